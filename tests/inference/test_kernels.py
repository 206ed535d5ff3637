"""The pure kernels, used as the author of another tool would: inside `jit`, `vmap` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import popjax as pj
from popjax.inference import hamiltonian, particle_mcmc
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.diagnostics.chains import mean_ess
from popjax.inference.kernels.jumps import jump
from tests import enumerated

SHAPES = np.array([0.7, 3.0, 30.0])
MIXING = np.array([[1, 0, 0], [0.5, 1, 0], [0, 1, 5]])


def log_gammas(point):
    """A skewed and correlated law: independent logs of gamma variables, mixed."""
    x = point @ np.linalg.inv(MIXING)
    return (SHAPES * x - jnp.exp(x)).sum()


def ends(step, states, iterations):
    def chain(key, state):
        return jax.lax.scan(lambda state, key: step(key, state), state, jax.random.split(key, iterations))

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), len(jax.tree.leaves(states)[0])), states)


@pytest.mark.slow
@pytest.mark.parametrize("move", ["trajectories", "jumps"])
def test_the_moves_find_and_keep_a_skewed_law(move):
    rng = np.random.default_rng(0)
    start = rng.normal(np.log(SHAPES), 0.7 * SHAPES**-0.5, (8000, 3)) @ MIXING
    kernel, mixture = hamiltonian(log_gammas, 0.25, 8), jax.device_put(fit_mixture(rng, 2 * start - start.mean(0)))
    step = kernel.step if move == "trajectories" else lambda key, state: jump(key, state, log_gammas, mixture, 5)
    end = ends(step, jax.vmap(kernel.init)(start), 60)[0].position
    for points, right in ((start, False), (end, True)):
        columns = zip((points @ np.linalg.inv(MIXING)).T, SHAPES, strict=True)
        assert [stats.kstest(x, stats.loggamma(shape).cdf).pvalue > 1e-4 for x, shape in columns] == [right] * 3


def test_a_nan_is_a_rejection_and_is_counted():
    kernel = hamiltonian(lambda x: jnp.log(x[0]) - x[0], 0.5, 4)
    state, info = ends(kernel.step, jax.vmap(kernel.init)(np.ones((4000, 1))), 60)
    assert info.invalid.any()
    assert not (info.invalid & info.accepted).any()
    assert stats.kstest(state.position[:, 0], stats.gamma(2).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_particle_mcmc_inside_a_scan_gives_the_true_posterior():
    system, exact = pj.bind(enumerated.MODEL, enumerated.DATA), enumerated.truth()
    kernel = particle_mcmc(system, system.space, pj.filters.Filter("bootstrap", 32), scale=0.4)
    start = jax.jit(jax.vmap(lambda key: kernel.init(key, {"phi": 0.8, "births": 0.3})))
    state, info = ends(kernel.step, start(jax.random.split(jax.random.key(1), 400)), 150)
    assert 0.1 < info.accepted.mean() < 0.7
    for name, draws in state.current.extras["params"].items():
        assert abs(draws.mean() - exact.mean[name]) < 4 * exact.sd[name] / 400**0.5
    path = state.current.extras["path"]["n"][..., 0]
    assert (np.abs(path.mean(0) - exact.path) < 4 * path.std(0) / 400**0.5).all()


@pytest.mark.slow
def test_pseudo_marginal_chains_run_vectorised_in_numpyro():
    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal(0, 1))
        noise = 0.5 * jax.random.normal(numpyro.prng_key()) - 0.125  # its exponential has a mean of 1
        numpyro.factor("y", -((x - 2) ** 2) / 2 + noise)

    kernel = pj.inference.PseudoMarginal(model)
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=300, num_samples=2000, num_chains=4, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    draws = np.asarray(mcmc.get_samples(group_by_chain=True)["x"])
    assert abs(draws.mean() - 1) < 4 * (0.5 / mean_ess(draws)) ** 0.5 < 0.2
