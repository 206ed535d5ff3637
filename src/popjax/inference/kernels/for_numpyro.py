"""A particle likelihood inside a NumPyro model. The Gaussian one needs nothing: put it in a `numpyro.factor`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import util
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from popjax.filters import Filter
from popjax.system.protocol import StateSpace


def particle_factor(name: str, filter: Filter, system: StateSpace, params: Any) -> None:
    """Add a filter's likelihood estimate to a NumPyro model, which `PseudoMarginal` must then sample.

    Args:
        name: that of the NumPyro site.
        filter: the estimator of the likelihood.
        system: from `popjax.bind` or `popjax.FromFunctions`.
        params: the parameters by name.
    """
    numpyro.factor(name, _estimate(filter, numpyro.prng_key(), system, params))


@partial(jax.jit, static_argnums=0)  # NumPyro also runs a model outside `jit`, to set it up
def _estimate(filter: Filter, key: Array, system: StateSpace, params: Any) -> Array:
    return filter(key, system, jax.lax.stop_gradient(params)).log_likelihood


class _State(NamedTuple):
    i: Array
    z: dict[str, Array]
    potential_energy: Array
    mean: Array
    covariance: Array
    log_scale: Array
    rng_key: Array


class PseudoMarginal(MCMCKernel):
    """Random-walk Metropolis for a model whose density is an unbiased estimate (Andrieu and Roberts 2009).

    The proposal adapts during warm-up only. Use it as `numpyro.infer.MCMC(PseudoMarginal(model), ...)`.

    Args:
        model: a NumPyro model that calls `particle_factor`.
    """

    sample_field = "z"

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model, self._warm_up = model, 0

    def _seeded(self, key: Array) -> Any:
        return numpyro.handlers.seed(self.model, key)

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> _State:
        self._warm_up = num_warmup
        if not is_prng_key(rng_key):  # a key for each of the vectorised chains
            return jax.vmap(lambda key, z: self.init(key, num_warmup, z, model_args, model_kwargs))(
                rng_key, init_params
            )
        rng_key, first, second = jax.random.split(rng_key, 3)
        info = util.initialize_model(
            first,
            self._seeded(second),
            init_strategy=numpyro.infer.init_to_median,
            model_args=model_args,
            model_kwargs=model_kwargs,
            validate_grad=False,
        )
        z = init_params or info.param_info.z
        flat = ravel_pytree(z)[0]
        return _State(
            jnp.zeros((), int), z, info.potential_fn(z), flat, 0.01 * jnp.eye(len(flat)), jnp.zeros(()), rng_key
        )

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        return lambda z: util.constrain_fn(
            self._seeded(jax.random.key(0)), model_args, model_kwargs, z, return_deterministic=True
        )

    def sample(self, state: _State, model_args: Any, model_kwargs: Any) -> _State:
        if state.i.ndim:
            return jax.vmap(lambda state: self.sample(state, model_args, model_kwargs))(state)
        rng_key, walk, noise, decide = jax.random.split(state.rng_key, 4)
        flat, unravel = ravel_pytree(state.z)
        factor = jnp.linalg.cholesky(state.covariance + 1e-9 * jnp.eye(len(flat)))
        proposed = flat + jnp.exp(state.log_scale) * factor @ jax.random.normal(walk, flat.shape)
        energy = util.potential_energy(self._seeded(noise), model_args, model_kwargs, unravel(proposed))
        accepted = -jax.random.exponential(decide) < state.potential_energy - energy
        flat = jnp.where(accepted, proposed, flat)
        gain = jnp.where(state.i < self._warm_up, (state.i + 10.0) ** -0.75, 0.0)
        return _State(
            state.i + 1,
            unravel(flat),
            jnp.where(accepted, energy, state.potential_energy),
            state.mean + gain * (flat - state.mean),
            state.covariance + gain * (jnp.outer(flat - state.mean, flat - state.mean) - state.covariance),
            state.log_scale + gain * (accepted - 0.2),
            rng_key,
        )
