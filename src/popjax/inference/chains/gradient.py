"""Hamiltonian chains on the cheap posterior, as the host holds them between chunks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.execution.memory import check_memory
from popjax.inference import settings
from popjax.inference.adaptation.centring import no_centring
from popjax.inference.adaptation.metric import rank_for
from popjax.inference.chains.running import affordable_chunk
from popjax.inference.kernels.base import CHUNK, Chunk, Kernel, first_draws, run_chunk
from popjax.inference.kernels.bends import Bend, Straightening
from popjax.inference.kernels.hamiltonian import Blend, HamiltonianState, leapfrog_kernel
from popjax.inference.kernels.jumps import jump
from popjax.inference.kernels.proposals import Metric, Mixture
from popjax.inference.problem import Problem
from popjax.inference.targets import CheapPosterior, concatenated, end_to_end
from popjax.likelihoods.base import Likelihood
from popjax.system.protocol import StateSpace

JUMPS_PER_GRADIENT = 4
"""About how many values of the log density cost as much as its gradient."""

_NO_TRAJECTORY = -10.0
"""As a number of leapfrog steps, this skips even the gradient at the start."""


class Tilt(NamedTuple):
    """A trend in the parameters, added to the cheap log density. It levels off at `most`, so the law stays proper."""

    slope: Any
    centre: Any
    most: Any

    def __call__(self, position: Array) -> Array:
        return self.most * jnp.tanh((self.slope * (position[: len(self.slope)] - self.centre)).sum() / self.most)


class Annealing(NamedTuple):
    """A way between the cheap posterior and a normal law with this `centre` and the metric's shape.

    The way runs from 0 at the normal law to 1. A chunk goes on from `start`, by one `stride` for each iteration.
    """

    centre: Any
    start: Any = 1.0
    stride: Any = 0.0

    def share(self, strides: Any) -> Array:
        """The power of the cheap posterior. It changes slowly at both ends, where the two laws differ most."""
        way = jnp.clip(self.start + self.stride * strides, 0, 1)
        return way**2 * (3 - 2 * way)


class Tuning(NamedTuple):
    """What all chains share. An iteration is `tries` draws from `jumps`, then a trajectory of `num_steps` on average.

    With too many unknowns for jumps to cross a curved ridge, trajectories follow a `straightening`, and the metric is
    that of its coordinates. `curvature` is 1 once the metric has been fitted, and 0 before.
    """

    axes: Any
    stretches: Any
    num_steps: Any
    jumps: Mixture | None
    tries: Any
    tilt: Tilt
    straightening: Straightening | None
    annealing: Annealing | None
    curvature: Any = 0.0
    blind: Any = False

    def density(self, cheap: CheapPosterior, system: StateSpace) -> Callable[[Array], Array]:
        """The tilted log density, in the parameters' own coordinates."""
        return lambda position: cheap(system, position) + self.tilt(position)

    def kernel(
        self,
        log_density: Callable[[Array], Array],
        scales: Array,
        step_size: Array,
        phase: Array,
        blend: Blend | None = None,
    ) -> Kernel:
        """One iteration's trajectory. Lengths follow the golden ratio, so that nothing keeps coming full circle."""
        num_steps = jnp.ceil(self.num_steps * (0.4 + 1.2 * (phase * 0.618034 % 1))).astype(int)
        metric = Metric(scales, self.axes, self.stretches)
        return leapfrog_kernel(log_density, step_size, num_steps, metric, self.curvature, blend)

    def log_ratio(self, state: HamiltonianState, scales: Array, centre: Array) -> Array:
        """The log of the cheap density over the normal law of annealing, but for that law's constant."""
        white = Metric(scales, self.axes, self.stretches).whitened(state.position - centre)
        return state.log_density + (white**2 - 1).sum() / 2

    def straightened(self, state: HamiltonianState) -> HamiltonianState:
        """On the host, the state in the coordinates in which trajectories run."""
        return self.straightening.straightened(state) if self.straightening else state

    def curved(self, state: HamiltonianState) -> HamiltonianState:
        """The inverse of `straightened`, in the state's own float type."""
        found = self.straightening.curved(state) if self.straightening else state
        return jax.tree.map(lambda new, old: new.astype(old.dtype, copy=False), found, state)


class Info(NamedTuple):
    """The fields of `HamiltonianInfo`, the share of jumps that were taken, and the gain in annealing's log weight."""

    accepted: Any = 0.0
    mean_acceptance: Any = 0.0
    divergent: Any = 0.0
    invalid: Any = 0.0
    unstable: Any = 0.0
    jumped: Any = 0.0
    work: Any = 0.0


@dataclass(frozen=True)
class Trajectories:
    """The task that runs one chain for a chunk. With a `gain`, the chain tunes its own step size as it goes.

    Its states are in the straightened coordinates. The host converts them, which keeps the program small.
    """

    cheap: CheapPosterior
    compile_fast: bool
    narrow: ClassVar[bool] = True

    def __call__(self, shared: Any, state: HamiltonianState, scales: Array, step_size: Array, seed: Array) -> Chunk:
        system, tuning, (draws, thin, done), gain = shared
        own = tuning.density(self.cheap, system)
        # Where there are jumps, one trace serves both kinds of move.
        log_density = tuning.straightening.density(own) if tuning.straightening else jax.jit(own)

        def step(key: Array, carry: tuple[HamiltonianState, Array], iteration: Array) -> Any:
            (state, step_size), jumped = carry, jnp.zeros(())
            if tuning.jumps:
                state, jumped = jump(key, state, log_density, tuning.jumps, tuning.tries, tuning.blind)
            blend, work = None, jnp.zeros(())
            if way := tuning.annealing:
                blend = Blend(way.share(iteration + 1), way.centre)
                work = (blend.share - way.share(iteration)) * tuning.log_ratio(state, scales, way.centre)
            state, info = tuning.kernel(log_density, scales, step_size, done + iteration, blend).step(key, state)
            step_size *= jnp.exp(gain * (info.mean_acceptance - settings.ACCEPTANCE))
            step_size = jnp.clip(step_size, 1e-8, longest_step(tuning.curvature))
            return (state, step_size), Info(**info._asdict(), jumped=jumped, work=work)

        return run_chunk(step, (state, step_size), seed, draws, thin, lambda carry: carry[0], Info())


def longest_step(curvature: Any) -> Any:
    """The cap on step sizes. Under a fitted metric, a longer step would go no further."""
    return 10 - 8.5 * curvature


def _is_large(problem: Problem, likelihood: Likelihood) -> bool:
    return problem.cost(likelihood).work > settings.LARGE_STEP or problem.records > settings.MANY_RECORDS


def _trajectories(problem: Problem, likelihood: Likelihood) -> Trajectories:
    compile_fast = problem.cost(likelihood).compile_fast and not _is_large(problem, likelihood)
    return Trajectories(CheapPosterior(problem.space, likelihood), compile_fast)


class GradientChains:
    """Each chain's state, diagonal scales and step size, along a first axis, and their shared tuning.

    A position has `size` coordinates. The metric's axes and the bend cover the first `span` of them.
    """

    def __init__(self, problem: Problem, likelihood: Likelihood) -> None:
        self.problem, self.likelihood = problem, likelihood
        runner, parameters, cost = problem.runner, problem.space.size, problem.cost(likelihood)
        self.size = parameters + likelihood.latent_size
        self.span = min(self.size, parameters + settings.MOST_SCORES_IN_METRIC)
        self.rank = rank_for(parameters, self.span)
        self.task = _trajectories(problem, likelihood)
        self.costly = (
            _is_large(problem, likelihood)
            or cost.work > settings.COSTLY_STEP
            or cost.work * problem.system.steps > settings.COSTLY_PASS
            or likelihood.latent_size > settings.MOST_SCORES_IN_METRIC
        )
        self.block = 16 // min(runner.least_blocks, 2) if self.costly else 32
        if runner.accelerated:
            # The host fits the tuning to every chain's draws, so more chains than these would keep the card waiting.
            most = 2 ** int(math.log2(max(settings.MOST_CHAIN_COORDINATES / self.size, 8)))
            wanted = min(max(runner.batch_for(round(64 * cost.work) + self.size, 8), 8), most)
            self.block = check_memory(1, self.floats_each, wanted)
        self.count = self.block * runner.least_blocks
        self.tuning = self._untuned()
        self.acceptance = settings.ACCEPTANCE
        self.state = HamiltonianState(*np.zeros((3, 0)))
        self.scales, self.step_sizes = np.ones((0, self.size)), np.ones(0)
        self.iterations, self.gradients = 0, 0
        self.seconds_each = 0.0
        """The time of one gradient of one chain, as last measured."""
        self._infos: list[Info] = []
        self._forgotten = self._infos

    @property
    def floats_each(self) -> int:
        """At most how many numbers one chain holds during a chunk."""
        return self.problem.floats_for(self.likelihood) + 6 * CHUNK * self.size

    def _untuned(self) -> Tuning:
        """A tuning that changes nothing, in the shapes that every later one has."""
        size, rank, parameters = self.size, self.rank, self.problem.space.size
        few = size <= settings.FEW_PARAMETERS
        return Tuning(
            axes=np.zeros((self.span, rank)),
            stretches=np.ones(rank),
            num_steps=0.0,
            jumps=Mixture.of(np.zeros(1), np.zeros((1, size)), np.eye(size)[None]) if few else None,
            tries=0,
            tilt=Tilt(np.zeros(parameters), np.zeros(parameters), 1.0),
            straightening=None if few else Straightening(Bend.none(self.span), no_centring(self.problem.space)),
            annealing=None if few else Annealing(np.zeros(size)),
        )

    def evaluate(self, positions: np.ndarray, least: int | None = None) -> HamiltonianState:
        """The log density and its gradient at any positions. With `least`, it stops once the time is up."""
        unknown = np.broadcast_to(np.float32(np.nan), positions.shape)
        start = HamiltonianState(positions, np.full(len(positions), np.nan), unknown)
        tuning = self._untuned()._replace(tilt=self.tuning.tilt)
        return self._apart(start, tuning, 1, lambda chunk: chunk.state[0], least)

    def sample(self, mixture: Mixture, count: int) -> HamiltonianState:
        """About `count` independent draws of a mixture, or what there is time for, with their log density."""
        lanes = self.problem.runner.filling(math.ceil(count / CHUNK), self.block)
        points, draws = np.zeros((lanes, mixture.size)), math.ceil(count / lanes)
        tuning = self.tuning._replace(num_steps=_NO_TRAJECTORY, jumps=mixture, tries=1, blind=True)
        start = HamiltonianState(points, np.zeros(lanes), points)
        return end_to_end(self._apart(start, tuning, draws, lambda chunk: first_draws(draws)(chunk).draws, 1))

    def _apart(
        self, start: HamiltonianState, tuning: Tuning, draws: int, trim: Callable[[Chunk], Any], least: int | None
    ) -> Any:
        """A chunk of other chains than these."""
        count, shared = len(start.position), (self.problem.system, tuning, (draws, 1, 0), 0.0)
        scales = np.broadcast_to(np.float32(1), start.position.shape).astype(jnp.result_type(float), copy=False)
        items = start, scales, np.ones(count), self.problem.seeds(count)
        found = self.problem.runner.map(self.task, shared, items, self.block, trim, least)
        self.seconds_each = self.seconds_each or self.problem.runner.seconds / count
        return found

    def anneal(self, start: HamiltonianState, tuning: Tuning, scales: np.ndarray, steps: int) -> np.ndarray:
        """The log weight of each of other chains, once `tuning` has annealed it for so many steps."""
        count, shared = len(start.position), (self.problem.system, tuning, (1, steps, 0), 0.0)
        start = tuning.straightened(start)
        items = start, np.tile(scales, (count, 1)), np.full(count, self.step_sizes[0]), self.problem.seeds(count)
        self.gradients += math.ceil(count * steps * (tuning.num_steps + 1))
        return steps * self.problem.runner.map(self.task, shared, items, self.block, lambda chunk: chunk.info.work)

    def run(self, draws: int, thin: int = 1, gain: float = 0.0) -> HamiltonianState:
        """The next draws, as (chains, draws, ...). There are fewer if the time runs out."""
        parts = [self._chunk(min(draws, CHUNK), thin, gain)]
        for done in range(CHUNK, draws, CHUNK):
            if self.problem.runner.budget.is_spent():
                break
            parts.append(self._chunk(min(draws - done, CHUNK), thin, gain))
        return concatenated(parts, axis=1)

    def _chunk(self, draws: int, thin: int, gain: float) -> HamiltonianState:
        runner, tuning, count = self.problem.runner, self.tuning, len(self.scales)
        each = tuning.num_steps + 1 + tuning.tries / JUMPS_PER_GRADIENT
        draws, thin = affordable_chunk(runner.budget, draws, thin, each * count * self.seconds_each)
        if (allowed := runner.budget.affordable(each, draws * thin * count * self.seconds_each)) < each:
            tuning, each = tuning._replace(num_steps=max(allowed - 1, 1.0), tries=0), max(allowed, 2)
        shared = self.problem.system, tuning, (draws, thin, self.iterations % 4096), float(gain)
        items = tuning.straightened(self.state), self.scales, self.step_sizes, self.problem.seeds(count)
        chunk = runner.map(self.task, shared, items, self.block, first_draws(draws))
        self.state, self.step_sizes = tuning.curved(chunk.state[0]), chunk.state[1]
        self.iterations += draws * thin
        gradients = math.ceil(count * draws * thin * each)
        self.gradients += gradients
        self.seconds_each = runner.seconds / gradients or self.seconds_each
        self._infos.append(chunk.info)
        return tuning.curved(chunk.draws)

    @property
    def info(self) -> Info:
        """Each chain's mean since the last `forget`; or before it, if they have not run since."""
        return jax.tree.map(lambda *parts: np.mean(parts, axis=0), *(self._infos or self._forgotten))

    @property
    def stuck(self) -> np.ndarray:
        """Which chains have hardly moved, beside the others. R-hat misses one among many, though it spoils an SD."""
        moves = self.info.accepted + self.info.jumped
        return moves < settings.STUCK * np.median(moves)

    @property
    def drivers(self) -> list[str]:
        """The parameters that drive the bend, if there is one."""
        way = self.tuning.straightening
        return [self.problem.space.free_names[j] for j in way.bend.drivers.nonzero()[0]] if way else []

    def forget(self) -> None:
        self._infos, self._forgotten = [], self._infos or self._forgotten

    def spent(self) -> float:
        """The share used of the gradients that chains are allowed for settling."""
        most = settings.MOST_COSTLY_GRADIENTS if self.costly else settings.MOST_GRADIENTS
        return self.gradients / self.count / most

    def figures(self) -> dict[str, Any]:
        info = jax.tree.map(lambda x: float(x.mean()), self.info)
        counts = {"chains": self.count, "iterations": self.iterations, "gradients": self.gradients}
        shares = {"acceptance": info.accepted, "divergent": info.divergent, "nan_trajectories": info.invalid}
        return counts | shares | {"stuck": int(self.stuck.sum())}

    def follow(self, likelihood: Likelihood, tilt: Tilt | None = None) -> None:
        """Follow a like density from now on, with the same tuning, after some steps to get there."""
        self.likelihood, self.task = likelihood, _trajectories(self.problem, likelihood)
        self.tuning = self.tuning._replace(tilt=tilt or self._untuned().tilt)
        self.state = self.evaluate(self.state.position)
        self.run(1, CHUNK // 2)

    def keep(self, rows: np.ndarray) -> None:
        """Go on with these chains, which may repeat."""
        self.state, self.scales, self.step_sizes = jax.tree.map(
            lambda x: x[rows], (self.state, self.scales, self.step_sizes)
        )

    def replace(self, unwanted: np.ndarray) -> None:
        """Put copies of other chains in the place of these."""
        others = self.problem.rng.choice(np.flatnonzero(~unwanted), len(unwanted))
        self.keep(np.where(unwanted, others, np.arange(len(unwanted))))
