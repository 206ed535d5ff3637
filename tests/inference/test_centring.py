"""Random effects in the coordinates that suit their data, against a model whose posterior is known."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from popjax.inference.adaptation.centring import _evidence_on, fit_centring, no_centring
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.model.parameters.priors import Prior
from popjax.model.parameters.space import ParameterSpace

QUICK_TO_COMPILE = True
ERRORS = np.array([0.02, 0.05, 0.1, 0.3, 1.0, 3.0, 30.0, 0.05])
SEEN = np.array([0.4, -0.7, 0.9, -0.2, 1.1, -2.0, 10.0, 0.1])
SPACE = ParameterSpace(
    {"other": "Normal(0, 1)", "sd": "Uniform(0, 3)", "e": Prior("Normal(0, sd)", by="site")}, {"site": range(8)}
)


def log_posterior(point):
    params, log_prior = SPACE.constrain(point)
    return log_prior - (((params["e"] - SEEN) / ERRORS) ** 2).sum() / 2


def with_gradients(log_density, points):
    return jax.device_get(HamiltonianState(points, *jax.jit(jax.vmap(jax.value_and_grad(log_density)))(points)))


@pytest.fixture(scope="module")
def draws():
    rng, grid = np.random.default_rng(0), np.linspace(0.002, 2.998, 1499)
    chances = special.softmax(stats.norm.logpdf(SEEN, 0, np.hypot(grid[:, None], ERRORS)).sum(1))
    sd = rng.choice(grid, (2000, 1), p=chances)
    variances = 1 / (1 / sd**2 + 1 / ERRORS**2)
    effects = rng.normal(variances * SEEN / ERRORS**2, variances**0.5)
    return with_gradients(log_posterior, np.hstack([rng.normal(size=sd.shape), special.ndtri(sd / 3), effects / sd]))


def test_effects_come_out_standard_normal_whatever_their_sd_and_their_data(draws):
    straight, low = fit_centring(SPACE, draws).unbent(draws.position)[0][:, 2:], draws.position[:, 1] < -0.9
    assert 0.2 < low.mean() < 0.8
    assert abs(draws.position[low, 2].mean() - draws.position[~low, 2].mean()) > 2 * draws.position[low, 2].std()
    for part in straight[low], straight[~low]:
        assert np.abs(part.mean(0)).max() < 0.25
        np.testing.assert_allclose(part.std(0), 1, atol=0.25)


def test_the_map_carries_densities_and_gradients_both_ways(draws):
    centring, some = fit_centring(SPACE, draws), jax.tree.map(lambda x: x[:50], draws)
    straight = centring.straightened(some)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda x: centring.bent(x)[0])))(straight.position)
    np.testing.assert_allclose(centring.bent(straight.position)[1], np.linalg.slogdet(jacobians)[1], atol=1e-3)

    def standardised(x):
        point, log_volume = centring.bent(x)
        return log_posterior(point) + log_volume

    for ours, by_autodiff in zip(straight, with_gradients(standardised, straight.position), strict=True):
        np.testing.assert_allclose(ours, by_autodiff, atol=5e-3)
    for back, start in zip(centring.curved(straight), some, strict=True):
        np.testing.assert_allclose(back, start, atol=1e-4)


def test_a_model_with_no_random_effects_has_no_centring():
    assert no_centring(ParameterSpace({"a": "Normal(0, 1)", "b": "Uniform(0, exp(a))"})) is None


def test_coefficients_that_the_data_pin_only_together_are_centred_less():
    rng, size = np.random.default_rng(0), 20
    precision = np.eye(size) + 99 * np.ones((size, size))  # only their sum is seen
    effects = rng.multivariate_normal(np.zeros(size), np.linalg.inv(precision), 4000)
    in_a_basis = np.arange(size) < size // 2
    informations, _ = _evidence_on(effects, -effects @ precision, np.ones((len(effects), 1)), in_a_basis)
    marginal = 1 / np.linalg.inv(precision)[0, 0]
    np.testing.assert_allclose(1 + informations, np.where(in_a_basis, (100 * marginal) ** 0.5, 100), rtol=0.1)
