"""A system with priors, as batched functions of unconstrained points that samplers can call from NumPy."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.filters import Filter
from popjax.filters.groups import find_groups
from popjax.filters.kalman import gaussian_log_likelihood
from popjax.filters.particle import STEERED
from popjax.inference.cloud import PATH, Cloud
from popjax.inference.memory import check_memory
from popjax.inference.runner import Results, Runner
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import StateSpace, outline

_MASS_DRAWS = 2**16


class NothingFits(InputError):
    """No parameters that were tried give the data any chance. `point` is one of them, to diagnose."""

    point: np.ndarray | None = None


@dataclass(frozen=True)
class Evaluate:
    """The task that gives the likelihood of parameters laid end to end: by a filter, or by `"kalman"`."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    how: Filter | str

    def __call__(self, system: StateSpace, values: Array, seed: Array, scores: Array | None = None) -> dict[str, Array]:
        parts = jnp.split(values, np.cumsum([math.prod(shape) for _, shape in self.shapes])[:-1])
        params = {name: part.reshape(shape) for (name, shape), part in zip(self.shapes, parts, strict=True)}
        if not isinstance(self.how, Filter):
            return {"log_likelihood": gaussian_log_likelihood(system, params)}
        result = self.how.with_path(seed, system, params, scores)
        paths = {PATH + name: value for name, value in result.history.items()}
        return {"log_likelihood": result.log_likelihood, "status": result.status, **paths}


class Problem:
    """What a sampler needs: the model, its priors, a source of randomness, and somewhere to run."""

    def __init__(self, system: StateSpace, space: ParameterSpace, seed: int = 0, runner: Runner | None = None) -> None:
        if not space.size:
            raise InputError("the model has no priors, so there is nothing to fit. Give a parameter a prior.")
        self.system, self.space, self.runner = system, space, runner or Runner()
        self.rng = np.random.default_rng(seed)
        self.example = {
            name: jax.ShapeDtypeStruct(p.shape, jnp.result_type(float)) for name, p in space.parameters.items()
        }
        self.state_size = outline(system, self.example).size

    def seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)

    def evaluate(self, filter: Filter | str, points: np.ndarray, seeds: np.ndarray | None = None) -> Cloud:
        """Each point's `log_prior` and `log_likelihood`, by a `Filter` or, approximately, by "kalman"."""
        if not isinstance(filter, Filter) and filter != "kalman":
            raise InputError(f"'{filter}' is not a filter. Give a `popjax.filters.Filter`, or 'kalman'.")
        return self._evaluate(filter, points, self.seeds(len(points)) if seeds is None else seeds, self.batch(filter))

    def evaluate_from(self, how: Filter, points: np.ndarray, scores: np.ndarray, batch: int) -> Cloud:
        """`evaluate`, with all of each filter's randomness given as `scores`."""
        return self._evaluate(how, points, self.seeds(len(points)), batch, scores)

    def _evaluate(self, how: Filter | str, points: np.ndarray, seeds: np.ndarray, batch: int, *scores: Any) -> Cloud:
        points = points.astype(jnp.result_type(float)).astype(float)
        params, log_prior, _ = self.space.at(points)
        items = _side_by_side(params), seeds, *scores
        results = dict(self.runner.map(self._task(how), self.system, items, batch))
        return Cloud.of(points, seeds, log_prior, results.pop("log_likelihood"), results)

    def prepare(self, how: Filter | str) -> None:
        """Start compiling `evaluate(how, ...)` in the background."""
        items = np.zeros((1, len(self.space.names))), np.zeros((1, 2), np.uint32)
        self.runner.prepare(self._task(how), self.system, items, self.batch(how))

    def _task(self, how: Filter | str) -> Evaluate:
        return Evaluate(tuple((name, value.shape) for name, value in self.example.items()), how)

    def batch(self, how: Filter | str) -> int:
        size, width = self.state_size, find_groups(self.system, self.example).state.width
        if not isinstance(how, Filter):
            return self.runner.batch_for(2 * size * width + 64, 128)
        self.check_memory(how.particles, self.system.steps + 8, self.runner.threads)
        return self.runner.batch_for(size * (how.particles + 2 * width * (how.kind in STEERED)), 32)

    def check_memory(self, particles: int, copies: int, at_once: int = 1) -> None:
        check_memory(particles, (self.state_size + 4) * copies * at_once)

    def from_prior(self, count: int) -> np.ndarray:
        """Points from the joint prior."""
        kept: list[np.ndarray] = []
        for _ in range(100):
            points = self.space.sample(self.rng, 4096)
            kept.append(points[np.isfinite(self.space.at(points).log_prior)])
            if sum(map(len, kept)) >= count:
                return np.concatenate(kept)[:count]
        raise InputError("the constraints hold for almost none of the prior. Loosen them, or move the priors.")

    @functools.cached_property
    def log_prior_mass(self) -> float:
        """The log of the prior probability of the constraints, by which evidence must be divided."""
        if self.space.allowed is None:
            return 0.0
        return math.log(max(float(self.space.at(self.space.sample(self.rng, _MASS_DRAWS)).allowed.mean()), 1e-9))

    @property
    def log_prior_mass_variance(self) -> float:
        return math.expm1(-self.log_prior_mass) / _MASS_DRAWS

    def params(self, points: np.ndarray) -> Results:
        """The parameters at points, with the points on the first axis."""
        return self.space.at(points).params

    def flat_params(self, points: np.ndarray) -> np.ndarray:
        """`params`, with a column for each of `space.names`."""
        return _side_by_side(self.params(points))


def _side_by_side(params: Results) -> np.ndarray:
    return np.hstack([value.reshape(len(value), -1) for value in params.values()])
