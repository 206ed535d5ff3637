"""The gamma quantile against SciPy's distribution function, and the draws that rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from popjax.model.readings import Expected, Random
from popjax.random import gamma_quantile
from popjax.random.gamma import gamma_in_filter, log_gamma_in_filter, log_gamma_quantile

SCORES = np.linspace(-6.2, 6.2, 201, dtype=np.float32)
SHAPES = [1e-3, 0.02, 0.1, 0.55, 1, 1.8, 4, 7.99, 8, 13, 100, 1000]


def total_variation(quantiles, shape):
    below = special.gammainc(shape, np.asarray(quantiles, float))
    return np.abs(np.diff(below - special.ndtr(SCORES.astype(float)))[quantiles[:-1] > 1e-30]).sum() / 2


FORMS = {
    "defined": gamma_quantile,
    "in a filter": jax.jit(lambda scores, shape: gamma_in_filter(scores, shape, 1.0)),
    "a shape for each": jax.jit(lambda scores, shape: gamma_in_filter(scores, shape + 0 * scores, 1.0)),
    "from its log": jax.jit(lambda scores, shape: jnp.exp(log_gamma_in_filter(scores, shape))),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_law_is_within_the_stated_total_variation(shape, form):
    quantiles = np.asarray(FORMS[form](SCORES, np.float32(shape)))
    assert (np.diff(quantiles) >= 0).all()
    assert total_variation(quantiles, shape) < 1e-4
    assert total_variation(quantiles, shape + 0.01 * shape**0.5) > 1e-4


def test_float64_holds_the_quantiles_of_a_huge_shape():
    with jax.enable_x64():
        assert total_variation(np.asarray(gamma_quantile(SCORES.astype(float), 1e5)), 1e5) < 1e-4


def test_its_log_is_right_where_it_underflows():
    scores, shape = np.array([-5.0, -1.0, 1.0]), 0.001
    exact = (special.log_ndtr(scores) + special.gammaln(shape + 1)) / shape
    np.testing.assert_allclose(log_gamma_quantile(scores, shape), exact, rtol=1e-5)


@pytest.mark.parametrize("shape", [0.3, 2.0, 50.0])
def test_its_slopes_are_the_true_quantiles(shape):
    def true(score, shape):
        return stats.gamma.ppf(special.ndtr(score), shape)

    for score in (-2.0, 0.0, 1.5):
        exact = [(true(score + a, shape + b) - true(score - a, shape - b)) / 2e-5 for a, b in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(jax.grad(gamma_quantile, (0, 1))(score, shape), exact, rtol=2e-3)


def test_invalid_arguments_give_nan():
    assert np.isnan(gamma_quantile(0.0, jnp.array([0, -1, np.nan, 1]), jnp.array([1, 1, 1, 0]))).all()


DRAWS = {
    "gamma": (lambda draw: draw.gamma(0.6, 3), stats.gamma(0.6, scale=1 / 3)),
    "beta": (lambda draw: draw.beta(2, 7), stats.beta(2, 7)),
    "u-shaped beta": (lambda draw: draw.beta(0.02, 0.5), stats.beta(0.02, 0.5)),
    "log-normal": (lambda draw: draw.log_normal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "student t": (lambda draw: draw.student_t(3, 1, 2), stats.t(3, 1, 2)),
    "numpyro gamma": (lambda draw: draw.distribution(dist.Gamma(2, 2)), stats.gamma(2, scale=0.5)),
    "numpyro beta": (lambda draw: draw.distribution(dist.Beta(3, 1)), stats.beta(3, 1)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_draws_follow_their_law_and_are_expected_to_be_its_mean(name):
    drawn, law = DRAWS[name]
    values = np.asarray(drawn(Random(np.uint32([1, 2]), 0, jnp.arange(100_000))))
    chances = np.array([0.25, 0.5, 0.75, 0.9, 0.99])
    found = (values[:, None] <= law.ppf(chances)).mean(0)
    assert (np.abs(found - chances) < 4.5 * np.sqrt(chances * (1 - chances) / len(values))).all()
    np.testing.assert_allclose(drawn(Expected()), law.mean(), rtol=1e-5)
