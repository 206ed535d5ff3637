"""Metropolis chains on an estimated likelihood: those of PMMH, and the moves of tempering and SMC2."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from popjax.inference.chains.gradient import Tuning
from popjax.inference.chains.running import affordable_chunk
from popjax.inference.kernels.base import Chunk, first_draws, run_chunk
from popjax.inference.kernels.bends import along
from popjax.inference.kernels.metropolis import MetropolisInfo, MetropolisState, about_mixture, metropolis, screened
from popjax.inference.kernels.proposals import Mixture
from popjax.inference.problem import Problem, in_float64
from popjax.inference.targets import CheapPosterior, Evaluated, ExactPosterior
from popjax.likelihoods.base import Likelihood

LONGEST_STEP = 0.99


class Walk(NamedTuple):
    """Proposals about a mixture."""

    mixture: Mixture
    step: float


class Screen(NamedTuple):
    """Proposals by a trajectory on the cheap posterior."""

    tuning: Tuning
    scales: np.ndarray
    step_size: float


@dataclass(frozen=True)
class Moves:
    """The task that runs one chain for a chunk. `target` is called as `ExactPosterior` is."""

    target: Callable[..., Evaluated]
    cheap: CheapPosterior | None
    compile_fast: bool

    def __call__(self, shared: Any, state: MetropolisState, seed: Array) -> Chunk:
        inputs, proposal, (draws, thin, done), temperature, correlation = shared

        def step(key: Array, state: MetropolisState, iteration: Array) -> tuple[MetropolisState, MetropolisInfo]:
            if self.cheap:
                tuning, *own = proposal
                density = tuning.density(self.cheap, inputs)
                kernel = along(tuning.straightening, lambda f: tuning.kernel(f, *own, done + iteration), density)
                propose = screened(kernel)
            else:
                propose = about_mixture(*proposal)
            return metropolis(lambda *at: self.target(inputs, *at), propose, temperature, correlation)(key, state)

        return run_chunk(step, state, seed, draws, thin, lambda state: state.current, MetropolisInfo())


class ParticleChains:
    """Each chain's state along a first axis, and their shared proposal.

    Args:
        state: of chains that `problem.evaluate` or `target` has evaluated.
        target, inputs: what the chains follow and its first argument, if that is not the problem's own posterior.
        cheap: the posterior that a `Screen` moves on.
    """

    def __init__(
        self,
        problem: Problem,
        likelihood: Likelihood,
        state: MetropolisState,
        proposal: Walk | Screen,
        *,
        target: Callable[..., Evaluated] | None = None,
        inputs: Any = None,
        cheap: CheapPosterior | None = None,
        correlation: float = 0.0,
    ) -> None:
        self.problem, self.likelihood, self.state, self.proposal = problem, likelihood, state, proposal
        self.task = Moves(
            target or ExactPosterior(problem.space, likelihood), cheap, problem.cost(likelihood).compile_fast
        )
        self.inputs, self.correlation = problem.system if inputs is None else inputs, correlation
        self.count, self.iterations = len(state.current.points), 0
        self.block = min(problem.batch(likelihood), math.ceil(self.count / problem.runner.least_blocks))
        self.infos: list[MetropolisInfo] = []
        """The mean over the chains, for each chunk."""
        self.seconds_each = problem.seconds_each.get(likelihood, 0.0) * self.count * (1 + (target is not None))
        """The time of one iteration of all chains, as last measured."""

    @property
    def current(self) -> Evaluated:
        return self.state.current

    def run(self, draws: int, thin: int = 1, temperature: float = 1.0) -> Evaluated:
        """Move on by one chunk. Gives the draws as (chains, draws, ...), and fewer if the time runs out."""
        runner = self.problem.runner
        draws, thin = affordable_chunk(runner.budget, draws, thin, self.seconds_each)
        counts = draws, thin, self.iterations % 4096
        shared = self.inputs, self.proposal, counts, float(temperature), float(self.correlation)
        items = self.state, self.problem.seeds(self.count)
        chunk = runner.map(self.task, shared, items, self.block, first_draws(draws))
        self.seconds_each = runner.seconds / (draws * thin) or self.seconds_each
        self.state = chunk.state._replace(current=in_float64(chunk.state.current))
        self.iterations += draws * thin
        self.infos.append(jax.tree.map(lambda x: float(x.mean()), chunk.info))
        return in_float64(chunk.draws)

    def adapt(self, aim: float = 0.15) -> None:
        """Scale the local moves towards an acceptance of `aim`, by the last chunk."""
        info = self.infos[-1]
        factor = math.exp(3 * (info.accepted_local / info.local - aim)) if info.local else 0.7
        if isinstance(self.proposal, Walk):
            self.proposal = self.proposal._replace(step=float(np.clip(self.proposal.step * factor, 0.01, LONGEST_STEP)))
        elif factor < 1:  # the filter refuses too many: take fewer leapfrog steps, and then shorter ones
            tuning, scales, step_size = self.proposal
            num_steps = tuning.num_steps * factor**2
            self.proposal = Screen(
                tuning._replace(num_steps=max(num_steps, 1.0)), scales, step_size * min(num_steps, 1.0)
            )
