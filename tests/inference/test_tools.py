import numpy as np
import pytest
from scipy import stats

from popjax.inference.mixture import fit_mixture
from popjax.inference.posterior import chain_ess, r_hat
from popjax.inference.weights import log_mean, pareto_k


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=4 * (1 + shape) / 948**0.5)


def test_a_bent_mixture_is_a_normalised_density_that_its_moves_preserve():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 3000))
    mixture = fit_mixture(rng, np.column_stack([x, 2 * x + 0.3 * x**2 + 0.2 * noise])).widened()
    assert mixture.warp.bends
    draws = mixture.sample(rng, 100_000)
    true = stats.norm.logpdf(draws[:, 0]) + stats.norm.logpdf(
        draws[:, 1], 2 * draws[:, 0] + 0.3 * draws[:, 0] ** 2, 0.2
    )
    total, error = log_mean(true - mixture.log_density(draws))
    assert abs(total) < 4 * error < 0.03
    moved = mixture.move(rng, mixture.sample(rng, 100_000), 0.6)
    assert stats.ks_2samp(mixture.log_density(moved), mixture.log_density(draws)).pvalue > 1e-4


def test_chain_diagnostics():
    chains = np.random.default_rng(0).normal(size=(8, 5000))
    for t in range(1, 5000):
        chains[:, t] += 0.8 * chains[:, t - 1]
    assert chain_ess(chains) == pytest.approx(chains.size / 9, rel=0.2)
    assert r_hat(chains) < 1.01 < 1.05 < r_hat(chains + np.arange(8)[:, None] / 2)
