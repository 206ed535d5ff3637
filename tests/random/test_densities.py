import jax
import numpy as np
import pytest
from scipy import stats

from popjax import random

LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])


def tolerance(law):
    """Rounding the mean to float32 moves the log mass five SDs out by this much."""
    return 2e-5 + 5 * law.mean() * 2.0**-23 / max(law.std(), 1)


@pytest.mark.parametrize("scale", [1, 9, 400, 10**5, 10**7])
def test_log_densities_match_scipy_in_float32(scale):
    cases = [(stats.poisson(scale), random.poisson_log_density, (scale,))]
    cases += [(stats.binom(scale, p), random.binomial_log_density, (scale, p)) for p in (2.0**-9, 0.25, 0.875)]
    cases += [
        (stats.nbinom(size, size / (size + scale / 16)), random.negative_binomial_log_density, (scale / 16, size))
        for size in (1.5, 30, 1e6)
    ]
    for law, density, args in cases:
        counts = law.ppf(LEVELS)
        np.testing.assert_allclose(density(counts, *args), law.logpmf(counts), atol=tolerance(law))


def test_multinomial_matches_scipy_with_an_empty_category():
    counts, p = np.array([250_100, 0, 749_900]), np.array([0.25, 0, 0.75])
    expected = stats.multinomial(10**6, p).logpmf(counts)
    assert random.multinomial_log_density(counts, p) == pytest.approx(expected, abs=1e-4)
    assert random.multinomial_log_density(counts + 1, p) == -np.inf


def test_edges():
    assert (
        random.binomial_log_density(np.array([0, 5, 0]), np.array([5, 5, 0]), np.array([0, 1, 0.3])).tolist() == [0] * 3
    )
    assert np.isneginf(random.binomial_log_density(np.array([6, -1, 1.5]), 5, 0.5)).all()
    assert random.poisson_log_density(np.array([0, 1]), 0).tolist() == [0, -np.inf]
    assert np.isnan(random.poisson_log_density(1, np.array([-1, np.nan, np.inf]))).all()


@pytest.mark.parametrize("count", [0.0, 3.0, 10.0])
def test_gradient(count):
    slope = jax.grad(random.binomial_log_density, 2)(count, 10.0, 0.3)
    assert slope == pytest.approx(count / 0.3 - (10 - count) / 0.7, abs=1e-4)


def test_a_count_of_zero_has_a_gradient_however_small_its_mean():
    slopes = jax.vmap(jax.grad(lambda mean: random.poisson_log_density(0, mean)))(np.array([0, 1e-30, 1e-3, 5]))
    np.testing.assert_array_equal(slopes, -1)
