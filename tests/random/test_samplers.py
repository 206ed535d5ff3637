import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from popjax import random
from popjax.random import scores

DRAWS = 200_000
KEY = jax.random.key(0)


def fit_p_value(draws, law):
    edges = np.unique(law.ppf(np.linspace(0.02, 0.98, 25)))
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    return stats.chisquare(observed, len(draws) * np.diff([0, *law.cdf(edges), 1])).pvalue


@pytest.mark.parametrize(
    ("sampler", "args", "law"),
    [
        (random.binomial, (12, 0.3), stats.binom(12, 0.3)),
        (random.binomial, (5000, 0.9), stats.binom(5000, 0.9)),
        (random.poisson, (2.5,), stats.poisson(2.5)),
        (random.poisson, (1e4,), stats.poisson(1e4)),
        (random.negative_binomial, (6, 2), stats.nbinom(2, 0.25)),
    ],
)
def test_draws_follow_their_law_and_shifted_ones_do_not(sampler, args, law):
    draws = np.asarray(sampler(KEY, *args, (DRAWS,)))
    assert fit_p_value(draws, law) > 1e-4
    assert fit_p_value(draws + 3, law) < 1e-10


def test_multinomial_with_trailing_zeros():
    p = np.array([0.2, 0, 0.5, 0.3, 0, 0])
    draws = np.asarray(random.multinomial(KEY, 40, p, (DRAWS,)))
    assert (draws.sum(0) == 40).all()
    assert (np.abs(draws.mean(1) - 40 * p) <= 4 * np.sqrt(40 * p * (1 - p) / DRAWS)).all()
    np.testing.assert_allclose(np.cov(draws), 40 * (np.diag(p) - np.outer(p, p)), atol=4 * 10 * (2 / DRAWS) ** 0.5)


@pytest.mark.parametrize("key", [jax.random.PRNGKey(1), jax.random.key(1), jax.random.key(1, impl="rbg")])
def test_any_key_broadcasts_under_jit(key):
    draws = jax.jit(random.binomial)(key, jnp.array([[1000], [2000]]), jnp.full(50, 0.5))
    assert draws.shape == (2, 50)
    assert len(np.unique(draws[0])) > 10


def test_large_counts_are_refused_in_float32_and_drawn_in_float64():
    with pytest.raises(ValueError, match="float64"):
        random.binomial(KEY, 2**24 + 1, 0.5)
    assert np.isnan(jax.jit(random.poisson)(KEY, 1e9))
    with jax.enable_x64():
        assert fit_p_value(np.asarray(random.poisson(KEY, 1e9, (DRAWS,))), stats.poisson(1e9)) > 1e-4


def test_the_bits_are_those_of_jaxs_own_threefry():
    key, counters = jax.random.bits(KEY, (2,)), jax.random.bits(KEY, (2, 100))
    expected = jax.extend.random.threefry_2x32(key, counters.ravel())[100:]
    np.testing.assert_array_equal(scores.threefry(tuple(key), *counters), expected)


def test_scores_are_normal_quantiles_of_their_bits():
    tails = np.unique(np.geomspace(1, 2**31 - 1, 20_000).astype(np.uint32) | 1)
    np.testing.assert_allclose(scores.normal_from_bits(jnp.array(tails)), special.ndtri(tails / 2**32), atol=2e-6)


def test_neighbouring_steps_rows_and_columns_are_uncorrelated():
    seed, columns = scores.seed_from(KEY), jnp.arange(DRAWS)
    streams = [scores.normal_scores(seed, t, row, columns + c) for t, row, c in [(0, 0, 0), *np.eye(3, dtype=int)]]
    assert np.abs(np.corrcoef(streams) - np.eye(4)).max() < 4 / DRAWS**0.5


def test_a_filters_scores_are_normal_and_unrelated_across_particles_rows_and_steps():
    seed, size = jnp.uint32([3, 4]), 2**17
    z = np.array([scores.filter_scores(seed, t, jnp.arange(8)[:, None], jnp.arange(size)) for t in range(4)], float)
    bins = np.floor(special.ndtr(z) * 16).astype(int).reshape(-1, size)
    pairs = [(row[:-lag], row[lag:]) for row in bins for lag in (1, 2, 3, 16, 1024, 2**16)]
    pairs += [(bins[i], bins[j]) for i in range(len(bins)) for j in range(i)]
    p_values = [stats.chi2_contingency(np.bincount(16 * a + b).reshape(16, 16)).pvalue for a, b in pairs]
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    assert min(p_values) > 1e-3 / len(pairs)
    assert stats.kstest(z.reshape(-1, 1024).mean(1) * 32, "norm").pvalue > 1e-3
