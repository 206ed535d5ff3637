"""Every method against a posterior that is known by enumeration and quadrature."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import popjax as pj
from popjax.inference import sample
from tests import enumerated

METHODS = {
    "auto": ("auto", {"target_ess": 1000}),
    "pmmh": ("pmmh", {"filter": "guided"}),
    "pmmh correlated": ("pmmh", {"filter": "bootstrap", "particles": 16, "correlation": 0.9}),
    "pmmh delayed": ("pmmh", {"filter": "guided", "delayed": True}),
    "sis": ("sis", {"particles": 20_000, "runs": 24, "smoothing": 0.0}),
}


@pytest.fixture(scope="module")
def system():
    return pj.bind(enumerated.MODEL, enumerated.DATA)


@pytest.mark.parametrize("case", METHODS)
def test_posterior_paths_and_evidence(system, case):
    method, options = METHODS[case]
    posterior, exact = sample(system, system.space, method, **options), enumerated.truth()
    assert posterior.converged
    assert (
        enumerated.errors(posterior, exact).max()
        < 4.5
        < enumerated.errors(posterior, enumerated.truth(0.8)).max()
    )
    assert abs(posterior.log_evidence - exact.log_evidence) < 4 * posterior.log_evidence_error < 0.25


def test_approximations_are_labelled(system):
    assert "smoothing" in sample(system, system.space, "sis", particles=500).approximation
    quick = sample(system, system.space, "kalman")
    assert "Gaussian" in quick.approximation
    assert quick.params["phi"].mean() == pytest.approx(
        enumerated.truth().mean["phi"], abs=0.5 * enumerated.truth().sd["phi"]
    )
    np.testing.assert_allclose(quick.paths["n"].mean((0, 1))[:, 0], enumerated.truth().path, atol=1)


def test_depletion_is_reported_loudly():
    with pytest.warns(pj.ConvergenceWarning, match="depletion"):
        fit = pj.fit(enumerated.MODEL, enumerated.DATA, method="sis", particles=500, progress=False)
    assert "NOT CONVERGED" in repr(fit)
    assert fit.summary()["note"].str.contains("NOT CONVERGED").all()


def test_two_modes_a_constraint_and_the_evidence():
    model = pj.Model(
        priors={"x": "Normal(0.5, 2)"},
        constraints=["x < 2"],
        initial="x * x",
        processes=[],
        observations={"y": pj.observe.Normal(0.3)},
    )
    posterior = pj.fit(model, {"y": {"year": [1, 2], "y": [3.9, 4.1]}}, progress=False).posterior
    grid = np.linspace(-10, 2, 200_001)
    mass = (
        stats.norm.pdf(grid, 0.5, 2)
        / stats.norm.cdf(2, 0.5, 2)
        * stats.norm.pdf([[3.9], [4.1]], grid**2, 0.3).prod(0)
        * 6e-5
    )
    assert posterior.params["x"].max() < 2
    assert (posterior.params["x"] > 0).mean() == pytest.approx(
        mass[grid > 0].sum() / mass.sum(), abs=2 / posterior.worst_ess**0.5
    )
    assert abs(posterior.log_evidence - np.log(mass.sum())) < 4 * posterior.log_evidence_error


def test_a_misleading_approximation_is_noticed_and_corrected():
    """The working form points to the wrong place, and sharply."""
    data = np.array([1.2, 0.7, 1.9, 1.1])
    system = pj.FromFunctions(
        lambda draw, params: draw.normal(params["mean"]),
        lambda draw, params, x: draw.normal(params["mean"]),
        lambda params, x, y: -((y - x) ** 2) / 2 - np.log(2 * np.pi) / 2,
        data,
        working=lambda params, x, y: (y - x + 6, 0.1),
    )
    posterior = sample(system, {"mean": "Normal(0, 3)"})
    variance = 1 / (1 / 9 + 2)
    assert any("tempering" in decision for decision in posterior.decisions)
    assert posterior.params["mean"].mean() == pytest.approx(
        variance * data.sum() / 2, abs=4 * (variance / posterior.worst_ess) ** 0.5
    )


def test_data_that_nothing_can_explain_are_named():
    model = dataclasses.replace(enumerated.MODEL, initial=2)
    with pytest.raises(pj.InputError, match="series 'counts' in 1"):
        pj.fit(model, enumerated.DATA, method="sis", particles=100, progress=False)


def test_bad_options_and_impossible_sizes_are_refused_at_once(system):
    with pytest.raises(pj.InputError, match="no option 'chains'"):
        sample(system, system.space, "sis", chains=3)
    with pytest.raises(pj.InputError, match="Use at most"):
        sample(system, system.space, "sis", particles=10**12)
