"""A system with priors, as batched functions of unconstrained points that methods can call from NumPy."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from popjax.errors import InputError
from popjax.execution.memory import check_memory
from popjax.execution.runner import Results, Runner
from popjax.filters import Filter
from popjax.inference.targets import EXACT, KALMAN, Estimate, Estimator, Evaluated
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.likelihoods.gaussian.groups import find_groups
from popjax.likelihoods.particle.filter import STEERED
from popjax.likelihoods.scores import needs_no_filter
from popjax.model.parameters.restricted import Restricted, restricted_prior
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import StateSpace, outline

_FEW_PARTICLES, _FEW_COUNTS = 256, 8192


class NothingFits(InputError):
    """No parameters that were tried give the data any chance. `point` is one of them, to diagnose."""

    point: np.ndarray | None = None


@dataclass(frozen=True)
class _Evaluate(Estimate):
    lean: bool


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

    @property
    def state_size(self) -> int:
        return outline(self.system, self.example).size

    @property
    def cheap(self) -> str | None:
        """The likelihood with a gradient that suits the system, if it has one."""
        if needs_no_filter(self.system, self.example):
            return EXACT
        return KALMAN if self.system.has_working_form() else None

    @property
    def matrix_size(self) -> int:
        """How many numbers the covariance of the state holds."""
        return self.state_size * find_groups(self.system, self.example).state.width

    @property
    def records(self) -> int:
        """The length of the longest list of positions in the data, by which records pick their parameters."""
        return max((x.size for x in jax.tree.leaves(self.system) if jnp.issubdtype(x.dtype, jnp.integer)), default=0)

    def is_lean(self, estimator: Estimator) -> bool:
        """Whether a program of this estimator is made of many small operations, and not a few large ones."""
        if isinstance(estimator, Filter):
            return estimator.particles <= min(_FEW_PARTICLES, _FEW_COUNTS / max(self.state_size, 1))
        return not (isinstance(estimator, Enumerated) and estimator.is_large)

    def seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)

    def evaluate(
        self, filter: Estimator, points: np.ndarray, seeds: np.ndarray | None = None, paths: bool = True
    ) -> Evaluated:
        """Each point's `log_prior` and `log_likelihood`.

        Args:
            filter: a `Filter`; or "kalman", which is approximate.
            points: (points, parameters), on the unconstrained scale.
            seeds: (points, 2) unsigned words; by default, fresh ones.
            paths: whether to keep a state path for each.
        """
        if not isinstance(filter, Filter | Enumerated) and filter not in (KALMAN, self.cheap):
            raise InputError(f"'{filter}' is not a filter. Give a `popjax.filters.Filter`, or 'kalman'.")
        items = np.asarray(points, float), self.seeds(len(points)) if seeds is None else seeds

        def trim(found: Evaluated) -> Evaluated:
            return found._replace(extras={name: x for name, x in found.extras.items() if paths or name != "path"})

        task = _Evaluate(self.space, filter, self.is_lean(filter))
        return in_float64(self.runner.map(task, self.system, items, self.batch(filter), trim))

    def prepare(self, estimator: Estimator) -> None:
        """Have `evaluate(estimator, ...)` compiled in the background."""
        items = np.zeros((1, self.space.size)), np.zeros((1, 2), np.uint32)
        task = _Evaluate(self.space, estimator, self.is_lean(estimator))
        self.runner.prepare(task, self.system, items, self.batch(estimator))

    def batch(self, estimator: Estimator) -> int:
        """How many evaluations to give one core or device at a time."""
        size, steps = self.state_size, self.system.steps
        if isinstance(estimator, Enumerated):
            return self.runner.batch_for(estimator.size * 4, 32)
        if not isinstance(estimator, Filter):
            return self.runner.batch_for(2 * (self.matrix_size if estimator == KALMAN else size) + 64, 32)
        floats = size * estimator.particles + (2 * self.matrix_size if estimator.kind in STEERED else 0)
        batch = self.runner.batch_for(floats * max(steps // 64, 1), 32)
        return check_memory(estimator.particles, (size + 4) * (steps + 8) * self.runner.threads, batch)

    def check_memory(self, particles: int, copies: int, at_once: int = 1) -> None:
        check_memory(particles, (self.state_size + 4) * copies * at_once)

    def filling(self, count: int, estimator: Estimator) -> int:
        """At least `count`, and as many more evaluations as cost nothing."""
        return self.runner.filling(count, self.batch(estimator))

    def from_prior(self, count: int) -> np.ndarray:
        """Points from the joint prior. Under constraints, they come from a pool of some thousands.

        Args:
            count: how many. They come as (points, parameters), on the unconstrained scale.
        """
        if self.space.allowed is None:
            return self.space.sample(self.rng, count)
        pool = self._restricted.points
        return pool[self.rng.choice(len(pool), count, replace=count > len(pool))]

    def middle(self, draws: np.ndarray) -> np.ndarray:
        """A plausible point among prior draws: their median, or 0 where that is within noise of it or is absurd."""
        low, median, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        return np.where((high - low < 20) & (np.abs(median) > 4 * (high - low) / len(draws) ** 0.5), median, 0.0)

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
