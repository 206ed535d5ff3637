"""Bends, which straighten a ridge for chains of too many parameters to jump along it."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

import popjax as pj
from popjax.inference.adaptation.straightening import fit_bend
from popjax.inference.kernels.bends import Straightening, along
from popjax.inference.kernels.hamiltonian import HamiltonianState, hamiltonian
from popjax.inference.kernels.proposals import Metric
from tests.inference.test_kernels import ends

# Coordinate 7 hugs a curved surface in coordinates 3 and 20.
HUGS = np.arange(32) == 7
WIDTHS = np.where(HUGS, 0.1, 1.0)


def surface(x):
    return (0.3 * x[..., 3] ** 2 - 0.25 * x[..., 3] * x[..., 20])[..., None] * HUGS


def ridge(x):
    return -(((x - surface(x)) / WIDTHS) ** 2).sum() / 2


def with_gradients(log_density, points):
    return jax.device_get(HamiltonianState(points, *jax.vmap(jax.value_and_grad(log_density))(points)))


@pytest.fixture(scope="module")
def draws():
    straight = WIDTHS * np.random.default_rng(0).standard_normal((500, 32))
    return with_gradients(ridge, straight + surface(straight))


def test_a_bend_finds_its_drivers_keeps_volumes_and_carries_gradients(draws):
    bend = fit_bend(draws, 32, 32)
    assert list(bend.drivers.nonzero()[0]) == [3, 20]
    straight = bend.straightened(draws)
    assert straight.position[:, 7].std() < 0.12 < 0.4 < draws.position[:, 7].std()
    jacobians = jax.vmap(jax.jacfwd(bend.bent))(straight.position)
    np.testing.assert_allclose(np.linalg.det(jacobians), 1, atol=1e-5)
    by_autodiff = with_gradients(lambda x: ridge(bend.bent(x)), straight.position)
    np.testing.assert_allclose(straight.gradient, by_autodiff.gradient, atol=1e-3)
    for back, start in zip(bend.curved(straight), draws, strict=True):
        np.testing.assert_allclose(back, start, atol=1e-5)


def test_laws_with_no_ridge_get_no_bend():
    scores = np.random.default_rng(0).standard_normal((500, 32))
    mixing = np.triu(np.ones((32, 32)))

    def funnel(x):
        return -(x[0] ** 2 + ((x[1:] * jax.numpy.exp(-x[0])) ** 2).sum()) / 2 - 31 * x[0]

    for log_density, points in (
        (lambda x: -((x @ np.linalg.inv(mixing)) ** 2).sum() / 2, scores @ mixing),
        (funnel, np.hstack([scores[:, :1], scores[:, 1:] * np.exp(scores[:, :1])])),
    ):
        assert not fit_bend(with_gradients(log_density, points), 32, 32).forms.any()


@pytest.mark.slow
def test_trajectories_along_a_bend_find_and_keep_the_law(draws):
    make = partial(hamiltonian, step_size=0.3, leaps=5, metric=Metric(WIDTHS, np.zeros((32, 0)), np.zeros(0)))
    kernel, start = along(Straightening(fit_bend(draws, 32, 32)), make, ridge), np.zeros((4000, 32))
    end, info = ends(kernel.step, jax.vmap(kernel.init)(start), 30)
    assert info.accepted.mean() > 0.8
    scores = np.asarray(end.position - surface(end.position)) / WIDTHS
    assert min(stats.kstest(column, "norm").pvalue for column in scores.T) > 1e-4
    np.testing.assert_allclose(end.gradient, with_gradients(ridge, end.position).gradient, atol=1e-2)


def test_abundance_and_detection_that_only_the_priors_tell_apart():
    """The counts see the product of the two. The year effects are normal, so they leave a grid of two dimensions."""
    years, seen = 40, "size * p + e"
    counts = np.random.default_rng(0).normal(100, 5, years)
    model = pj.Model(
        priors={"size": "LogNormal(5.5, 1)", "p": "Beta(2, 2)", "e": pj.Prior("Normal(0, 3)", by="year")},
        initial=seen,
        processes=[pj.Set(seen)],
        observations={"y": pj.observe.Normal(sd=4)},
    )
    posterior = pj.fit(model, {"y": {"year": range(years), "y": counts}}, progress=False).posterior

    p, mean = np.meshgrid(np.arange(0.0005, 1, 0.001), counts.mean() + np.arange(-6, 6, 0.05))
    log_mass = stats.norm.logpdf(counts, mean[:, :1], 5).sum(1, keepdims=True) + stats.beta.logpdf(p, 2, 2)
    log_mass += stats.lognorm.logpdf(mean / p, 1, scale=np.exp(5.5)) + np.log(0.001 * 0.05 / p)
    weights, found = special.softmax(log_mass), posterior.params
    assert posterior.converged
    assert "curved ridge" in " ".join(posterior.decisions)
    for truth, drawn in ((p, found["p"]), (p < 0.2, found["p"] < 0.2), (mean, found["size"] * found["p"])):
        assert abs(drawn.mean() - (weights * truth).sum()) < 4 * drawn.std() / posterior.worst_ess**0.5
    assert abs(posterior.log_evidence - special.logsumexp(log_mass)) < 4 * posterior.log_evidence_error < 0.5
