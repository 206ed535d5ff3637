"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), with any proposal."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.filters import Filter
from popjax.inference.kernels.base import Kernel, exponential, normals, select, words_of
from popjax.inference.kernels.proposals import Mixture
from popjax.inference.targets import Evaluated, ExactPosterior
from popjax.model.parameters.space import ParameterSpace
from popjax.random.scores import normal_scores, random_bits
from popjax.system.protocol import StateSpace

Proposal = Callable[[Array, Array, Any], tuple[Array, Array, Any, Array]]
"""From `(key, position, memory)`: a position, the log ratio of backward to forward density, a memory, and the reach.

The reach is roughly the share of an independent draw that the move would be worth.
"""


class MetropolisState(NamedTuple):
    """`current` with a log likelihood of NaN is evaluated, and not moved, by the next step.

    `memory` is the proposal's own. `scores` fix the filter's randomness in a correlated chain.
    """

    current: Evaluated
    memory: Any = None
    scores: Any = None


class MetropolisInfo(NamedTuple):
    """Whether the move was `accepted`, whether it was `local`, whether both, and the reach that was `travelled`."""

    accepted: Any = 0.0
    local: Any = 0.0
    accepted_local: Any = 0.0
    travelled: Any = 0.0


def metropolis(
    target: Callable[[Array, Array, Any], Evaluated], propose: Proposal, temperature: Any = 1.0, correlation: Any = 0.0
) -> Callable[[Array, MetropolisState], tuple[MetropolisState, MetropolisInfo]]:
    """The step that keeps prior times likelihood to the power `temperature`, where `target(position, seed, scores)`
    estimates the likelihood without bias. Successive scores have this `correlation` (Deligiannidis et al. 2018).
    """

    def step(key: Array, state: MetropolisState) -> tuple[MetropolisState, MetropolisInfo]:
        old, fresh = state.current, jnp.isnan(state.current.log_likelihood)
        moving, seed, deciding = random_bits(words_of(key), 1, np.arange(3)[:, None], np.arange(2))
        position, log_ratio, memory, reach = propose(moving, old.points, state.memory)
        position, memory = select(fresh, (old.points, state.memory), (position, memory))
        scores = state.scores
        if scores is not None:
            noise = normal_scores(deciding, 1, np.arange(scores.size), 0).reshape(scores.shape)
            kept = jnp.where(fresh, 0.0, correlation)
            scores = kept * scores + jnp.sqrt(1 - kept**2) * noise
        new = target(position, seed, scores)
        log_ratio += new.log_prior - old.log_prior + temperature * (new.log_likelihood - old.log_likelihood)
        rescued = (old.log_likelihood == -jnp.inf) & (new.log_likelihood > -jnp.inf)
        accepted = rescued | (-exponential(normals(deciding, 2)[0]) < log_ratio)
        info = MetropolisInfo(accepted, reach < 1, accepted & (reach < 1), jnp.where(accepted, reach, 0.0))
        return select(accepted | fresh, MetropolisState(new, memory, scores), state), info

    return step


def about_mixture(mixture: Mixture, step: Any) -> Proposal:
    """Local moves of size `step`, below 1, and now and then an independent draw, which can cross between modes."""

    def propose(key: Array, position: Array, memory: Any) -> tuple[Array, Array, Any, Array]:
        scores, (chance,) = normals(key, mixture.scores_needed, 1)
        size = jnp.where(chance < jnp.where(step > 0.9, 0.5, -1.3), 1.0, step)
        moved = jnp.where(size < 1, mixture.move(scores, position, step), mixture.draw(scores))
        log_ratio = -jnp.diff(mixture.log_density(jnp.stack([position, moved])))[0]
        return moved, log_ratio, memory, 1 - jnp.sqrt(1 - size**2)

    return propose


def screened(cheap: Kernel) -> Proposal:
    """Delayed acceptance (Christen and Fox 2005): a Hamiltonian step on a cheap posterior, which the filter corrects.

    Its memory is that kernel's state, already evaluated.
    """

    def propose(key: Array, position: Array, memory: Any) -> tuple[Array, Array, Any, Array]:
        moved, info = cheap.step(key, memory)
        return moved.position, memory.log_density - moved.log_density, moved, jnp.where(info.accepted, 0.5, 1.0)

    return propose


def particle_mcmc(
    system: StateSpace, priors: ParameterSpace | Mapping[str, Any], filter: Filter, scale: Any = 0.1
) -> Kernel:
    """Random-walk particle MCMC as a pure kernel, for your own `jit`, `vmap` or `scan`.

    `init(key, params)` gives a state, and `step(key, state)` the next one and an info with `accepted`. A state's
    `current` has `log_prior`, `log_likelihood`, the unconstrained `points`, and in `extras` the "params" and a "path".

    Args:
        system: from `popjax.bind` or `popjax.FromFunctions`.
        priors: by name, or `system.space`.
        filter: the estimator of the likelihood.
        scale: of the walk on the unconstrained scale: an SD, one for each coordinate, or a Cholesky factor.
    """
    space = priors if isinstance(priors, ParameterSpace) else ParameterSpace(priors)

    def target(position: Array, seed: Array, scores: Any = None) -> Evaluated:
        found = ExactPosterior(space, filter)(system, position, seed)
        return found._replace(extras=found.extras | {"params": space.constrain(position)[0]})

    def walk(key: Array, position: Array, memory: Any) -> tuple[Array, Array, Any, Array]:
        (noise,) = normals(key, space.size)
        return position + (scale @ noise if np.ndim(scale) == 2 else scale * noise), jnp.zeros(()), memory, jnp.ones(())

    def init(key: Array, params: Mapping[str, Any]) -> MetropolisState:
        values = {
            name: jnp.broadcast_to(jnp.asarray(params[name], float), p.shape) for name, p in space.parameters.items()
        }
        return MetropolisState(target(space.unconstrain(values), random_bits(words_of(key), 2, 0, np.arange(2))))

    return Kernel(init, metropolis(target, walk))
