"""Hamiltonian chains on the cheap posterior, as the host holds them between chunks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.inference.adaptation.metric import rank_for
from popjax.inference.adaptation.mixture import FEW_PARAMETERS
from popjax.inference.adaptation.straightening import MOST_TO_BEND
from popjax.inference.kernels.base import CHUNK, Chunk, Kernel, first_draws, run_chunk
from popjax.inference.kernels.bends import Bend, along
from popjax.inference.kernels.hamiltonian import HamiltonianState, hamiltonian
from popjax.inference.kernels.jumps import jump
from popjax.inference.kernels.proposals import Metric, Mixture
from popjax.inference.problem import Problem
from popjax.inference.targets import KALMAN, Cheap, end_to_end
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.system.protocol import StateSpace

ACCURACY = 0.8
"""The mean chance of acceptance that step sizes are tuned to, unless trajectories diverge."""

JUMPS_PER_LEAP = 4
"""About how many values of the log density cost as much as its gradient."""

_NO_TRAJECTORY = -10.0
"""As a number of leaps, this skips even the gradient at the start."""


class Tilt(NamedTuple):
    """A trend that is added to the cheap log density. It levels off at `most`, so the density stays proper."""

    slope: Any
    centre: Any
    most: Any

    def __call__(self, point: Array) -> Array:
        return self.most * jnp.tanh((self.slope * (point - self.centre)).sum() / self.most)


class Tuning(NamedTuple):
    """What all chains share. An iteration is `tries` draws from `jumps`, then a trajectory of `leaps` on average.

    With too many parameters for jumps to cross a curved ridge, trajectories follow a `bend`, and the metric is that of
    the straightened coordinates.
    """

    axes: Any
    stretches: Any
    leaps: Any
    jumps: Mixture | None
    tries: Any
    tilt: Tilt
    bend: Bend | None
    blind: Any = False

    def density(self, cheap: Cheap, system: StateSpace) -> Callable[[Array], Array]:
        return lambda point: cheap(system, point) + self.tilt(point)

    def kernel(self, log_density: Callable[[Array], Array], scales: Array, step_size: Array, phase: Array) -> Kernel:
        """One iteration's trajectory. Lengths follow the golden ratio, so that nothing keeps coming full circle."""
        leaps = jnp.ceil(self.leaps * (0.4 + 1.2 * (phase * 0.618034 % 1))).astype(int)
        make = partial(hamiltonian, step_size=step_size, leaps=leaps, metric=Metric(scales, self.axes, self.stretches))
        return along(self.bend, make, log_density) if self.bend else make(log_density)


class Info(NamedTuple):
    """The fields of `HamiltonianInfo`, and the share of jumps that were taken."""

    accepted: Any = 0.0
    accuracy: Any = 0.0
    divergent: Any = 0.0
    invalid: Any = 0.0
    jumped: Any = 0.0


@dataclass(frozen=True)
class Trajectories:
    """The task that runs one chain for a chunk. With a `gain`, the chain tunes its own step size as it goes."""

    cheap: Cheap
    lean: bool
    narrow: ClassVar[bool] = True

    def __call__(self, shared: Any, state: HamiltonianState, scales: Array, step_size: Array, seed: Array) -> Chunk:
        system, tuning, (draws, thin, done), gain = shared
        log_density = jax.jit(tuning.density(self.cheap, system))  # traced once, for both kinds of move

        def step(key: Array, carry: tuple[HamiltonianState, Array], iteration: Array) -> Any:
            (state, step_size), jumped = carry, jnp.zeros(())
            if tuning.jumps:
                state, jumped = jump(key, state, log_density, tuning.jumps, tuning.tries, tuning.blind)
            state, info = tuning.kernel(log_density, scales, step_size, done + iteration).step(key, state)
            step_size = jnp.clip(step_size * jnp.exp(gain * (info.accuracy - ACCURACY)), 1e-8, 10)
            return (state, step_size), Info(*info)._replace(jumped=jumped)

        return run_chunk(step, (state, step_size), seed, draws, thin, lambda carry: carry[0], Info())


class GradientChains:
    """Each chain's state, diagonal scales and step size, along a first axis, and their shared tuning."""

    def __init__(self, problem: Problem, estimator: Enumerated | str) -> None:
        self.problem, size = problem, problem.space.size
        work = problem.matrix_size if estimator == KALMAN else problem.state_size
        work = estimator.size // 16 if isinstance(estimator, Enumerated) else work
        # Lean code has no vector loops, and runs a scatter number by number.
        large = work > 1000 or problem.records > 2000
        self.task = Trajectories(Cheap(problem.space, estimator), problem.is_lean(estimator) and not large)
        self.costly = large or work > 100 or work * problem.system.steps > 20_000
        self.block = (16 if self.costly else 32) // min(problem.runner.least_blocks, 2)
        if problem.runner.accelerated:
            self.block = max(problem.runner.batch_for(64 * work + size, 16), 8)
        self.count = self.block * problem.runner.least_blocks
        idle = Mixture.of(np.zeros(1), np.zeros((1, size)), np.eye(size)[None]) if size <= FEW_PARAMETERS else None
        rank, level = rank_for(size), Tilt(np.zeros(size), np.zeros(size), 1.0)
        bend = Bend.none(size) if FEW_PARAMETERS < size <= MOST_TO_BEND else None
        self.tuning = Tuning(np.zeros((size, rank)), np.ones(rank), 0.0, idle, 0, level, bend)
        self.accuracy, self.stretch, self.may_lengthen = ACCURACY, 1.0, True
        self.state = HamiltonianState(*np.zeros((3, 0)))
        self.scales, self.step_sizes = np.ones((0, size)), np.ones(0)
        self.iterations, self.gradients = 0, 0
        self._infos: list[Info] = []
        self._forgotten = self._infos

    def evaluate(self, points: np.ndarray) -> HamiltonianState:
        """The log density and its gradient at any points, by the chains' own program."""
        blank = HamiltonianState(points, np.full(len(points), np.nan), np.broadcast_to(np.nan, points.shape))
        return self._apart(blank, self.tuning._replace(leaps=0.0, tries=0), 1, lambda chunk: chunk.state[0])

    def sample(self, mixture: Mixture, count: int) -> HamiltonianState:
        """At least `count` independent draws of a mixture, with their log density and no gradient."""
        lanes = self.problem.runner.filling(math.ceil(count / CHUNK), self.block)
        points, draws = np.zeros((lanes, mixture.size)), math.ceil(count / lanes)
        tuning = self.tuning._replace(leaps=_NO_TRAJECTORY, jumps=mixture, tries=1, blind=True)
        start = HamiltonianState(points, np.zeros(lanes), points)
        return end_to_end(self._apart(start, tuning, draws, lambda chunk: first_draws(draws)(chunk).draws))

    def _apart(self, start: HamiltonianState, tuning: Tuning, draws: int, trim: Callable[[Chunk], Any]) -> Any:
        """A chunk of other chains than these."""
        count, shared = len(start.position), (self.problem.system, tuning, (draws, 1, 0), 0.0)
        items = start, np.broadcast_to(1.0, start.position.shape), np.ones(count), self.problem.seeds(count)
        return self.problem.runner.map(self.task, shared, items, self.block, trim)

    def run(self, draws: int, thin: int = 1, gain: float = 0.0) -> HamiltonianState:
        """Move on by one chunk. Gives the draws as (chains, draws, ...)."""
        shared = self.problem.system, self.tuning, (draws, thin, self.iterations % 4096), float(gain)
        items = self.state, self.scales, self.step_sizes, self.problem.seeds(len(self.scales))
        chunk = self.problem.runner.map(self.task, shared, items, self.block, first_draws(draws))
        self.state, self.step_sizes = chunk.state
        self.iterations += draws * thin
        self.gradients += math.ceil(
            len(self.scales) * draws * thin * (self.tuning.leaps + 1 + self.tuning.tries / JUMPS_PER_LEAP)
        )
        self._infos.append(chunk.info)
        return chunk.draws

    @property
    def info(self) -> Info:
        """Each chain's mean since the last `forget`; or before it, if they have not run since."""
        return jax.tree.map(lambda *parts: np.mean(parts, axis=0), *(self._infos or self._forgotten))

    @property
    def drivers(self) -> list[str]:
        """The parameters that drive the bend, if there is one."""
        bend = self.tuning.bend
        return [self.problem.space.names[j] for j in bend.drivers.nonzero()[0]] if bend else []

    def forget(self) -> None:
        self._infos, self._forgotten = [], self._infos or self._forgotten

    def spent(self) -> float:
        """The share used of the gradients that chains are allowed for settling."""
        return self.gradients / self.count / (25_000 if self.costly else 60_000)

    def figures(self) -> dict[str, Any]:
        info = jax.tree.map(lambda x: float(x.mean()), self.info)
        counts = {"chains": self.count, "iterations": self.iterations, "gradients": self.gradients}
        return counts | {"acceptance": info.accepted, "divergent": info.divergent, "nan_trajectories": info.invalid}

    def tilt(self, tilt: Tilt) -> None:
        """Follow a tilted density from now on, after some steps to get there."""
        self.tuning = self.tuning._replace(tilt=tilt)
        self.state = self.evaluate(self.state.position)
        self.run(1, CHUNK // 2)

    def keep(self, rows: np.ndarray) -> None:
        """Go on with these chains, which may repeat."""
        self.state, self.scales, self.step_sizes = jax.tree.map(
            lambda x: x[rows], (self.state, self.scales, self.step_sizes)
        )
