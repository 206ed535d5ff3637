import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from benchmarks.accuracy import binomial_error, negative_binomial_error, poisson_error, total_variation
from popjax import random

PROBABILITIES = [0, 1e-7, 1e-4, 0.003, 0.05, 0.16, 0.3, 0.5, 0.51, 0.84, 0.99, 0.99999, 1]


@pytest.mark.parametrize("n", [0, 1, 2, 7, 13, 15, 16, 17, 27, 32, 54, 100, 161, 320, 1000, 5400, 10**5, 10**6, 10**7])
def test_binomial_total_variation(n):
    assert max(binomial_error(n, p) for p in PROBABILITIES) <= (1e-4 if n <= 10**5 else 1e-3)


@pytest.mark.parametrize("rate", [0, 1e-6, 0.1, 1, 3, 5, 7.99, 8, 9, 16, 100, 1234.5, 1e5, 1e6, 1e7])
def test_poisson_total_variation(rate):
    assert poisson_error(rate) <= (1e-4 if rate <= 1e5 else 1e-3)


@pytest.mark.parametrize("size", [pytest.param(0.3, marks=pytest.mark.slow), 2, 39, 40, 150, 1e6])
def test_negative_binomial_total_variation(size):
    assert max(negative_binomial_error(mean, size) for mean in [0, 0.2, 5, 31, 32, 60, 300]) <= 1e-4


@pytest.mark.parametrize("size", [0.1, 1, 5, 39])
def test_a_skewed_negative_binomial_of_large_counts_has_the_true_distribution_function(size):
    scores, means = np.linspace(-4, 4, 801)[:, None], np.array([20, 300, 8e3, 1e5])
    counts = np.asarray(random.negative_binomial_quantile(scores, means, size), float)
    law, target = stats.nbinom(size, size / (size + means)), stats.norm.cdf(scores)
    assert (np.diff(counts, axis=0) >= 0).all()
    assert np.maximum(law.cdf(counts - 1) - target, target - law.cdf(counts)).max() < 1e-5


@pytest.mark.slow
def test_exact_quantiles_remove_the_error_of_the_expansion():
    assert poisson_error(8, exact=True) < 3e-6 < poisson_error(8)
    assert negative_binomial_error(32, 40, exact=True) < 3e-6 < negative_binomial_error(32, 40)
    assert max(binomial_error(n, p, exact=True) for n in [0, 3, 54, 5000] for p in PROBABILITIES) < 1e-5
    with jax.enable_x64():
        assert binomial_error(54, 0.3, exact=True) < 1e-10


def test_the_measure_of_error_sees_a_shift_of_one():
    assert total_variation(lambda z: random.poisson_quantile(z, 1e5) + 1, stats.poisson(1e5)) > 1e-3


@pytest.mark.parametrize("exact", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_quantiles_rise_with_the_score(exact):
    scores = jnp.linspace(-7, 7, 4001)[:, None, None]
    n, p = jnp.array([1, 16, 20, 33, 170, 9000.0])[:, None], jnp.array(PROBABILITIES)
    for counts in (
        random.binomial_quantile(scores, n, p, exact=exact),
        random.poisson_quantile(scores, n * p, exact=exact),
        random.negative_binomial_quantile(scores, jnp.minimum(n * p, 200), 45.0, exact=exact),
    ):
        assert (np.diff(counts, axis=0) >= 0).all()


def test_invalid_arguments_give_nan_and_not_extinction():
    n = jnp.array([5, 5, 5, -1, 2.5, jnp.inf, 2.0**24])
    p = jnp.array([jnp.nan, 1.1, -0.1, 0.5, 0.5, 0.5, 0.5])
    rates = jnp.array([jnp.nan, jnp.inf, -1, 2.0**24])
    assert np.isnan(random.poisson_quantile(1.0, 2.0**24 - 2))
    for exact in (False, True):
        assert np.isnan(random.binomial_quantile(1.0, n, p, exact=exact)).all()
        assert np.isnan(random.poisson_quantile(1.0, rates, exact=exact)).all()
    assert np.isnan(random.negative_binomial_quantile(1.0, rates, 100.0)).all()


def test_the_small_mean_branch_stays_a_branch_under_vmap():
    batched, scores = jax.vmap(random.poisson_quantile), jnp.zeros((2, 2**14))
    assert "cond[" in str(jax.make_jaxpr(batched)(scores, jnp.ones(2)))
    assert batched(scores, jnp.array([2.0, 200.0]))[:, 0].tolist() == [2, 200]
