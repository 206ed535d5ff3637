"""A system with priors, as batched functions of unconstrained points that methods can call from NumPy."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from popjax.errors import InputError
from popjax.execution.memory import check_memory
from popjax.execution.runner import Results, Runner
from popjax.inference.targets import Evaluated, ExactPosterior
from popjax.likelihoods import choices
from popjax.likelihoods.base import Cost, Likelihood
from popjax.likelihoods.gaussian.likelihood import KALMAN, Kalman
from popjax.likelihoods.particle.filter import Filter
from popjax.model.parameters.restricted import Restricted, restricted_prior
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import StateSpace, outline


class NothingFits(InputError):
    """No parameters that were tried give the data any chance. `point` is one to diagnose, if that may help."""

    point: np.ndarray | None = None


class Problem:
    """What a method needs: the model, its priors, a source of randomness, and somewhere to run.

    Args:
        system: from `popjax.bind` or `popjax.FromFunctions`.
        space: the priors.
        seed: of its generator, `rng`.
        runner: where its batches run.
    """

    def __init__(self, system: StateSpace, space: ParameterSpace, seed: int = 0, runner: Runner | None = None) -> None:
        if not space.size:
            raise InputError("the model has no priors, so there is nothing to fit. Give a parameter a prior.")
        self.system, self.space, self.runner = system, space, runner or Runner()
        self.rng = np.random.default_rng(seed)
        self.example = {
            name: jax.ShapeDtypeStruct(p.shape, jnp.result_type(float)) for name, p in space.parameters.items()
        }
        self._costs: dict[Likelihood, Cost] = {}
        self.seconds_each: dict[Likelihood, float] = {}
        """The time of one evaluation, as last measured."""

    @property
    def state_size(self) -> int:
        return outline(self.system, self.example).size

    @property
    def records(self) -> int:
        """The length of the longest list of positions in the data, by which records pick their parameters."""
        return max((x.size for x in jax.tree.leaves(self.system) if jnp.issubdtype(x.dtype, jnp.integer)), default=0)

    def cost(self, likelihood: Likelihood) -> Cost:
        if likelihood not in self._costs:
            self._costs[likelihood] = likelihood.cost(self.system, self.example)
        return self._costs[likelihood]

    def second_opinion(self, likelihood: Likelihood) -> Likelihood | None:
        return choices.second_opinion(likelihood, self.system, self.example)

    def filter_work(self, likelihood: Likelihood) -> float:
        """About how many draws one evaluation makes. Copying a number counts as a quarter of one."""
        shape = outline(self.system, self.example)
        cost = self.cost(likelihood)
        return cost.particles * cost.passes * self.system.steps * (shape.later_scores + shape.size / 4)

    def seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)

    def evaluate(
        self, filter: Likelihood | str, points: np.ndarray, seeds: np.ndarray | None = None, paths: bool = True
    ) -> Evaluated:
        """Each point's `log_prior` and `log_likelihood`.

        Args:
            filter: a `Filter`; or "kalman", which is approximate.
            points: (points, parameters), on the unconstrained scale.
            seeds: (points, 2) unsigned words; by default, fresh ones.
            paths: whether to keep a state path for each.
        """
        likelihood = Kalman() if filter == KALMAN else filter
        if not isinstance(likelihood, Likelihood):
            raise InputError(f"'{filter}' is not a filter. Give a `popjax.filters.Filter`, or 'kalman'.")
        return self._evaluated(likelihood, points, seeds, paths, least=None)

    def evaluate_in_time(
        self, likelihood: Likelihood, positions: np.ndarray, least: int = 1, paths: bool = False
    ) -> Evaluated:
        """`evaluate` for as many of the first positions as there is time for, and for at `least` so many."""
        return self._evaluated(likelihood, positions, None, paths, least)

    def _evaluated(
        self, likelihood: Likelihood, positions: np.ndarray, seeds: np.ndarray | None, paths: bool, least: int | None
    ) -> Evaluated:
        items = np.asarray(positions, jnp.result_type(float)), self.seeds(len(positions)) if seeds is None else seeds
        # Paths are always drawn. They add an eighth to a filter, which is less than compiling a second program.
        trim = (lambda found: found) if paths else Evaluated.without_path
        found = self.runner.map(self.posterior(likelihood), self.system, items, self.batch(likelihood), trim, least)
        self.seconds_each[likelihood] = self.runner.seconds / len(found.points)
        return in_float64(found)

    def posterior(self, likelihood: Likelihood) -> ExactPosterior:
        return ExactPosterior(self.space, likelihood, self.cost(likelihood).compile_fast)

    def prepare(self, likelihood: Likelihood) -> None:
        """Have `evaluate(likelihood, ...)` compiled in the background."""
        items = np.zeros((1, self.space.size + likelihood.latent_size)), np.zeros((1, 2), np.uint32)
        self.runner.prepare(self.posterior(likelihood), self.system, items, self.batch(likelihood))

    def batch(self, likelihood: Likelihood) -> int:
        """How many evaluations to give one core or device at a time."""
        cost = self.cost(likelihood)
        each = math.ceil(self.floats_for(likelihood) / cost.particles) * self.runner.threads
        return check_memory(cost.particles, each, self.runner.batch_for(cost.floats, 32))

    def floats_for(self, likelihood: Likelihood) -> int:
        """At most how many numbers one evaluation holds, with the priors' and the side data's."""
        return self.cost(likelihood).memory + 16 * (self.space.size + likelihood.latent_size) + 8 * self._data_size

    @functools.cached_property
    def _data_size(self) -> int:
        return sum(np.size(x) for x in jax.tree.leaves(self.system))

    def floats_in_swarm(self) -> int:
        """At most how many numbers a particle holds that has parameters of its own, and no history."""
        return Filter().floats_each(self.system, self.example, with_path=False) + 8 * self.space.size

    def check_memory(self, particles: int, copies: int, at_once: int = 1) -> None:
        check_memory(particles, (self.state_size + 4) * copies * at_once)

    def filling(self, count: int, likelihood: Likelihood) -> int:
        """At least `count`, and as many more evaluations as cost nothing."""
        return self.runner.filling(count, self.batch(likelihood))

    def from_prior(self, count: int) -> np.ndarray:
        """Points from the joint prior. Under constraints, they come from a pool of some thousands.

        Args:
            count: how many. They come as (points, parameters), on the unconstrained scale.
        """
        if self.space.allowed is None:
            return self.space.sample(self.rng, count)
        pool = self._restricted.points
        return pool[self.rng.choice(len(pool), count, replace=count > len(pool))]

    @functools.cached_property
    def _restricted(self) -> Restricted:
        return restricted_prior(self.space, self.rng) if self.space.allowed else Restricted(np.zeros(0), 0.0, 0.0)

    @property
    def log_prior_mass(self) -> float:
        """The log of the prior probability of the constraints, by which evidence must be divided."""
        return self._restricted.log_mass

    @property
    def log_prior_mass_variance(self) -> float:
        return self._restricted.log_mass_variance

    def params(self, points: np.ndarray) -> Results:
        """The parameters by name.

        Args:
            points: (..., parameters), on the unconstrained scale.
        """
        flat = self.space.at(points.reshape(-1, points.shape[-1])).params
        return {name: value.reshape(points.shape[:-1] + value.shape[1:]) for name, value in flat.items()}

    def flat_params(self, points: np.ndarray) -> np.ndarray:
        """`params`, with a last axis that follows `space.names`."""
        return np.concatenate([x.reshape(*points.shape[:-1], -1) for x in self.params(points).values()], axis=-1)


def in_float64(found: Evaluated) -> Evaluated:
    """For the host's own sums. The paths stay as they are."""
    fields: dict[str, Any] = {
        name: getattr(found, name).astype(float) for name in ("points", "log_prior", "log_likelihood")
    }
    return found._replace(**fields)
