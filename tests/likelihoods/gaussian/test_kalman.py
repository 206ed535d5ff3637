import jax
import numpy as np
import pytest
from scipy import stats

import popjax as pj
from popjax.backend.matrices import whitener
from popjax.filters import Filter, kalman_filter, kalman_smoother

QUICK_TO_COMPILE = True
Y = np.array([0.3, -1.2, np.nan, -2.5, 0.4])
SEEN = ~np.isnan(Y)


def joint(a):
    """The covariance of an autoregression's states, and of its observed values."""
    loading = np.tril(a ** np.maximum(np.arange(5)[:, None] - np.arange(5), 0)) * [2, 1, 1, 1, 1]
    states = loading @ loading.T
    return states, states[SEEN][:, SEEN] + 0.25 * np.eye(4)


def exact(a):
    return stats.multivariate_normal(cov=joint(a)[1]).logpdf(Y[SEEN])


def from_blocks():
    observations = {"y": pj.observe.Distribution("Normal(n, 0.5)")}
    model = pj.Model(
        priors={"a": "Normal(0, 1)"},
        initial="normal(0, 2)",
        processes=[pj.Set("normal(a * n, 1)")],
        observations=observations,
    )
    return pj.bind(model, {"y": {"year": range(5), "y": Y}})


def from_functions():
    return pj.FromFunctions(
        lambda draw, params: draw.normal(0, 2),
        lambda draw, params, x: draw.normal(params["a"] * x),
        lambda params, x, y: jax.scipy.stats.norm.logpdf(y, x, 0.5),
        Y,
        working=lambda params, x, y: (y - x, 0.25),
    )


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("build", [from_blocks, from_functions])
def test_exact_and_differentiable_for_a_linear_gaussian_model(build, x64):
    with jax.enable_x64(x64):
        system, tolerance = build(), 1e-8 if x64 else 1e-4
        value, slope = jax.jit(jax.value_and_grad(lambda a: kalman_filter(system, {"a": a}).log_likelihood))(0.7)
        smoothed = jax.jit(kalman_smoother)(system, {"a": 0.7})
        guided = jax.jit(Filter("guided", 2000))(jax.random.key(0), system, {"a": 0.7})
    assert float(value) == pytest.approx(exact(0.7), abs=tolerance)
    assert float(slope) == pytest.approx((exact(0.7 + 1e-6) - exact(0.7 - 1e-6)) / 2e-6, abs=10 * tolerance)
    assert float(guided.log_likelihood) == pytest.approx(exact(0.7), abs=0.06)
    states, observed = joint(0.7)
    gain = states[:, SEEN] @ np.linalg.inv(observed)
    np.testing.assert_allclose(np.ravel(smoothed.mean), gain @ Y[SEEN], atol=tolerance)
    np.testing.assert_allclose(np.ravel(smoothed.covariance), np.diag(states - gain @ states[SEEN]), atol=tolerance)


@pytest.mark.parametrize("size", [1, 7, 101])
def test_whitener_is_the_inverse_cholesky_factor(size):
    matrix = np.atleast_2d(np.cov(np.random.default_rng(0).normal(size=(size, 400))))
    np.testing.assert_allclose(jax.jit(whitener)(matrix), np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-5)
