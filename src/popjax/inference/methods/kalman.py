"""The quick fit: the posterior under the Kalman filter's likelihood, which is an approximation."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.inference import settings
from popjax.inference.adaptation.tuning import frozen
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.chains.running import FEWEST_DRAWS, chain_by_chain, in_lines, least_ess, run_until
from popjax.inference.diagnostics.cheap_evidence import cheap_evidence
from popjax.inference.diagnostics.evidence import with_evidence
from popjax.inference.diagnostics.verdict import judged
from popjax.inference.methods.exploring import settled_draws
from popjax.inference.posterior import Posterior, assembled
from popjax.inference.problem import Problem
from popjax.inference.targets import Evaluated, end_to_end, take
from popjax.likelihoods.gaussian.likelihood import Kalman
from popjax.likelihoods.particle.guide import StepGuide, build_guide
from popjax.model.parameters.space import ParameterSpace
from popjax.model.readings import Gaussian
from popjax.random.scores import normal_scores
from popjax.system.protocol import State, StateSpace, flatten, joined


@dataclass(frozen=True)
class GaussianPath:
    """The task that draws a state path from the Gaussian smoothing distribution."""

    space: ParameterSpace
    compile_fast: ClassVar[bool] = True

    def __call__(self, system: StateSpace, point: Array, seed: Array) -> dict[str, Array]:
        params = self.space.within(system, point)[0]
        guide = build_guide(system, params)

        def draw(t: Array | int, step: StepGuide, previous: Array) -> Gaussian:
            return Gaussian(step.steered(previous, normal_scores(seed, t, jnp.arange(step.scores.size)[:, None], 0)))

        def later(state: State, t: Array) -> tuple[State, dict[str, Array]]:
            state = system.step(draw(t, guide.at(t), flatten(state)), params, state, t)
            return system.carried(state), system.recorded(state)

        state = system.initial(draw(0, guide.at_start(), jnp.zeros((0, 1))), params)
        path = joined(system.recorded(state), lax.scan(later, system.carried(state), jnp.arange(1, system.steps))[1])
        return jax.tree.map(lambda x: x[..., 0], path)


def with_gaussian_paths(problem: Problem, points: np.ndarray) -> Evaluated:
    """The (chains, draws) points, each with a Gaussian state path. If the time runs out, later draws are dropped."""
    count, task = len(points), GaussianPath(problem.space)
    items = end_to_end(points.swapaxes(0, 1)), problem.seeds(count * points.shape[1])
    paths = problem.runner.map(task, problem.system, items, problem.batch(Kalman()), least=FEWEST_DRAWS * count)
    rows = chain_by_chain(len(jax.tree.leaves(paths)[0]), count)
    return Evaluated(points[:, : rows.shape[1]].astype(float), None, None, None, {"path": take(paths, rows)})


def kalman(problem: Problem, *, target_ess: float = 400) -> Posterior:
    """The default fit's gradient chains, with no correction."""
    chains = warmed_up(problem, Kalman())
    with problem.runner.budget.portion(settings.SAMPLING_SHARE):
        draws, thin, ess = settled_draws(chains, frozen(chains))
        if ess >= settings.SETTLED_ESS:
            draws, *_ = run_until(
                problem,
                chains.run,
                lambda draws: least_ess(problem, in_lines(draws.position)),
                target_ess,
                lambda: chains.spent() / (1 + target_ess / 200),
                kept=draws,
                thin=thin,
            )
    found = in_lines(with_gaussian_paths(problem, draws.position))
    posterior = assembled(problem, "kalman", found, Kalman().figures() | chains.figures())
    posterior = dataclasses.replace(posterior, approximation=Kalman.approximation)
    return judged(problem, with_evidence(problem, posterior, cheap_evidence(chains, draws)), target_ess)
