"""A system with priors, as batched functions of unconstrained points that samplers can call from NumPy."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import Array

from popjax.errors import InputError
from popjax.filters import Filter, kalman_filter
from popjax.inference.runner import Results, Runner
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import StateSpace, outline
from popjax.random.kernels import tuned_for_cpu

PATH = "path."


class NothingFits(InputError):
    """No parameters that were tried give the data any chance. `point` is one of them, to diagnose."""

    point: np.ndarray | None = None


@dataclass(frozen=True)
class Evaluate:
    """The task that evaluates one point: with a filter, by the Kalman filter (`"gaussian"`), or its prior alone."""

    space: ParameterSpace
    how: Filter | str

    def __call__(self, system: StateSpace, point: Array, seed: Array, scores: Array | None = None) -> dict[str, Array]:
        params, log_prior = self.space.constrain(point)
        if self.how == "prior":
            allowed = jnp.all(self.space.allowed(params)) if self.space.allowed else jnp.array(True)
            return {
                "log_prior": log_prior,
                "allowed": allowed,
                **{PATH + name: value for name, value in params.items()},
            }
        if not isinstance(self.how, Filter):
            return {"log_prior": log_prior, "log_likelihood": kalman_filter(system, params).log_likelihood}
        result = self.how.with_path(seed, system, params, scores)
        paths = {PATH + name: value for name, value in result.kept.items()}
        return {
            "log_prior": log_prior,
            "log_likelihood": result.log_likelihood,
            "status": result.status,
            **paths,
        }


class Cloud(NamedTuple):
    """Evaluated points. With its seed, a point fixes its likelihood estimate and its state path."""

    points: np.ndarray
    seeds: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    extras: Results

    @property
    def log_posterior(self) -> np.ndarray:
        return self.log_prior + self.log_likelihood

    def take(self, index: Any) -> "Cloud":
        return jax.tree.map(lambda x: x[index], self)

    def replaced(self, where: np.ndarray, other: "Cloud") -> "Cloud":
        return jax.tree.map(lambda old, new: np.where(where.reshape(-1, *[1] * (old.ndim - 1)), new, old), self, other)

    @staticmethod
    def joined(clouds: list["Cloud"]) -> "Cloud":
        return jax.tree.map(lambda *parts: np.concatenate(parts), *clouds)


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
        self.state_size = state_size(system, self.example)

    def seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)

    def evaluate(
        self,
        how: Filter | str,
        points: np.ndarray,
        seeds: np.ndarray | None = None,
        *scores: np.ndarray,
        batch: int | None = None,
    ) -> Cloud:
        """Each point's log prior and log likelihood; a NaN in either becomes minus infinity."""
        seeds = self.seeds(len(points)) if seeds is None else seeds
        points = points.astype(jnp.result_type(float)).astype(float)
        results = dict(
            self.runner.map(Evaluate(self.space, how), self.system, (points, seeds, *scores), batch or self.batch(how))
        )
        prior, likelihood = (
            results.pop("log_prior").astype(float),
            results.pop("log_likelihood", np.zeros(len(points))).astype(float),
        )
        possible = np.isfinite(prior) & np.isfinite(likelihood)
        return Cloud(
            points,
            seeds,
            np.where(np.isfinite(prior), prior, -np.inf),
            np.where(possible, likelihood, -np.inf),
            results,
        )

    def prepare(self, how: Filter | str) -> None:
        """Start compiling `evaluate(how, ...)` in the background."""
        items = np.zeros((1, self.space.size)), np.zeros((1, 2), np.uint32)
        self.runner.prepare(Evaluate(self.space, how), self.system, items, self.batch(how))

    def batch(self, how: Filter | str) -> int:
        if how == "prior":
            return 1024
        size = self.state_size
        if not isinstance(how, Filter):
            return self.runner.batch_for(2 * size * size + 64, 128)
        self.check_memory(how.particles, self.system.steps + 8, self.runner.threads)
        return self.runner.batch_for(size * (how.particles + 2 * size * (how.kind == "guided")), 32)

    def check_memory(self, particles: int, copies: int, at_once: int = 1) -> None:
        check_memory(particles, (self.state_size + 4) * copies * at_once)

    def from_prior(self, count: int) -> np.ndarray:
        """Points from the joint prior."""
        kept: list[np.ndarray] = []
        for _ in range(100):
            cloud = self.evaluate("prior", self.space.sample(self.rng, 4096))
            kept.append(cloud.points[np.isfinite(cloud.log_prior)])
            if sum(map(len, kept)) >= count:
                return np.concatenate(kept)[:count]
        raise InputError("the constraints hold for almost none of the prior. Loosen them, or move the priors.")

    @functools.cached_property
    def log_prior_mass(self) -> float:
        """The log of the prior probability of the constraints, by which evidence must be divided."""
        if self.space.allowed is None:
            return 0.0
        batches = [self.evaluate("prior", self.space.sample(self.rng, 4096)).extras["allowed"] for _ in range(16)]
        return math.log(max(float(np.mean(batches)), 1e-9))

    @property
    def log_prior_mass_variance(self) -> float:
        return math.expm1(-self.log_prior_mass) / (16 * 4096)

    def params(self, points: np.ndarray) -> Results:
        """The parameters at points, with the points on the first axis."""
        values = paths_of(self.evaluate("prior", points, np.zeros((len(points), 2), np.uint32)).extras)
        return {name: values[name] for name in self.space.parameters}


def state_size(system: StateSpace, params: Any) -> int:
    """How many numbers one particle carries."""
    return sum(leaf.size for leaf in jax.tree.leaves(outline(system, params).carried))


def paths_of(results: Results) -> Results:
    return {name.removeprefix(PATH): value for name, value in results.items() if name.startswith(PATH)}


def check_memory(particles: int, floats_each: int) -> None:
    """Refuse at once a run that cannot fit, and say what would."""
    each = floats_each * jnp.result_type(float).itemsize
    stats = None if tuned_for_cpu() else jax.local_devices()[0].memory_stats()
    room = stats["bytes_limit"] if stats and "bytes_limit" in stats else psutil.virtual_memory().total
    if particles * each > room:
        raise InputError(
            f"{particles:,} particles need about {particles * each / 1e9:,.1f} GB, "
            f"and this device has {room / 1e9:.1f} GB. "
            f"Use at most {int(0.8 * room / each):,} particles."
        )
