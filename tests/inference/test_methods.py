"""Every method against a posterior that is known by enumeration and quadrature."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, special, stats

import popjax as pj
from popjax.inference import sample
from tests import enumerated

METHODS = {
    "auto": ("auto", {"target_ess": 1000}),
    "pmmh": ("pmmh", {"filter": "guided"}),
    "pmmh correlated": ("pmmh", {"filter": "bootstrap", "particles": 16, "correlation": 0.9}),
    "pmmh delayed": ("pmmh", {"filter": "guided", "delayed": True}),
    "gibbs": ("gibbs", {"particles": 32}),
    "smc2": ("smc2", {"filter": "bootstrap", "particles": 64, "runs": 24, "draws": 64}),
    "sis looking ahead": ("sis", {"particles": 200_000, "look_ahead": True}),
    "sis": ("sis", {"particles": 480_000, "runs": 24, "smoothing": 0.0}),
}


@pytest.fixture(scope="module")
def system():
    return pj.bind(enumerated.MODEL, enumerated.DATA)


SLOW = ("gibbs", "smc2", "sis", "pmmh correlated")


@pytest.mark.parametrize("case", [pytest.param(case, marks=[pytest.mark.slow] * (case in SLOW)) for case in METHODS])
def test_posterior_paths_and_evidence(system, case):
    method, options = METHODS[case]
    posterior, exact = sample(system, system.space, method, **options), enumerated.truth()
    assert posterior.converged
    assert enumerated.errors(posterior, exact).max() < 4.5 < enumerated.errors(posterior, enumerated.truth(0.8)).max()
    assert abs(posterior.log_evidence - exact.log_evidence) < 4 * posterior.log_evidence_error < 0.25


def test_the_quick_fit_is_labelled_and_is_exact_for_a_linear_gaussian_model():
    data = np.array([1.2, 0.7, 1.9, 1.1])
    system = noisy_normal(data, working=lambda params, x, y: (y - x, 1.0))
    quick, variance = sample(system, {"mean": "Normal(0, 3)"}, "kalman"), 1 / (1 / 9 + 2)
    assert "Gaussian" in quick.approximation
    mean = variance * data.sum() / 2
    assert quick.params["mean"].mean() == pytest.approx(mean, abs=4 * (variance / quick.worst_ess) ** 0.5)
    np.testing.assert_allclose(
        quick.paths["state"].mean((0, 1)), (mean + data) / 2, atol=4 * 0.8 / quick.worst_ess**0.5
    )


def noisy_normal(data, working):
    return pj.FromFunctions(
        lambda draw, params: draw.normal(params["mean"]),
        lambda draw, params, x: draw.normal(params["mean"]),
        lambda params, x, y: -((y - x) ** 2) / 2 - np.log(2 * np.pi) / 2,
        data,
        working,
    )


@pytest.mark.slow
def test_depletion_is_reported_loudly():
    with pytest.warns(pj.ConvergenceWarning, match="depletion"):
        fit = pj.fit(enumerated.MODEL, enumerated.DATA, method="sis", particles=500, progress=False)
    assert "NOT CONVERGED" in repr(fit)
    assert "APPROXIMATE: Kernel smoothing" in repr(fit)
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


@pytest.mark.slow
def test_a_misleading_approximation_is_noticed_and_corrected(monkeypatch):
    """The working form points to the wrong place, and sharply."""
    monkeypatch.setattr("popjax.inference.settings.FEW_FOR_STEERING", 0)  # or particles alone would go first
    data = np.array([1.2, 0.7, 1.9, 1.1])
    system = noisy_normal(data, working=lambda params, x, y: (y - x + 6, 0.1))
    posterior = sample(system, {"mean": "Normal(0, 3)"})
    variance = 1 / (1 / 9 + 2)
    assert "the cheap posterior is far from the exact one" in " ".join(posterior.decisions)
    assert posterior.params["mean"].mean() == pytest.approx(
        variance * data.sum() / 2, abs=4 * (variance / posterior.worst_ess) ** 0.5
    )


@pytest.mark.slow
def test_data_that_nothing_can_explain_are_named():
    model = dataclasses.replace(enumerated.MODEL, initial=2)
    with pytest.raises(pj.InputError, match="series 'counts' in 1"):
        pj.fit(model, enumerated.DATA, method="sis", particles=100, progress=False)


def test_bad_options_and_impossible_sizes_are_refused_at_once(system):
    with pytest.raises(pj.InputError, match="no option 'chains'"):
        sample(system, system.space, "sis", chains=3)
    with pytest.raises(pj.InputError, match="Use at most"):
        sample(system, system.space, "sis", particles=10**12)


@pytest.mark.slow
def test_maximum_likelihood_against_the_exact_maximum(system):
    def loss(point):
        return -np.log(
            enumerated.forward_backward(*point)[0]
            * stats.beta.pdf(point[0], 4, 3)
            * stats.gamma.pdf(point[1], 4, scale=1 / 6)
        )

    exact = optimize.minimize(loss, [0.6, 0.7], method="Nelder-Mead").x
    sd = np.array(list(enumerated.truth().sd.values()))
    found = sample(system, system.space, "mle", use_prior=True)
    assert found.converged
    assert (np.abs(found.diagnostics["estimate"] - exact) < 0.15 * sd).all()
    np.testing.assert_allclose([draws.std() for draws in found.params.values()], sd, rtol=0.25)


@pytest.mark.slow
def test_aic_and_profile_against_a_normal_sample():
    y = np.random.default_rng(0).normal(20, 2, 30)
    model = pj.Model(
        priors={"mu": "Normal(15, 9)", "sd": "HalfNormal(5)"},
        initial="mu",
        processes=[],
        observations={"y": pj.observe.Normal("sd")},
    )
    fit = pj.fit(model, {"y": {"year": range(30), "y": y}}, method="mle", progress=False)
    np.testing.assert_allclose(fit.summary()["estimate"], [y.mean(), y.std()], rtol=1e-3)
    assert fit.summary().loc["mu", "sd"] == pytest.approx(y.std() / 30**0.5, rel=4 / 1000**0.5)
    assert fit.posterior.diagnostics["aic"] == pytest.approx(
        4 - 2 * stats.norm.logpdf(y, y.mean(), y.std()).sum(), abs=0.01
    )
    for mu, height in fit.profile("mu", 5).to_numpy():
        assert height == pytest.approx(stats.norm.logpdf(y, mu, np.mean((y - mu) ** 2) ** 0.5).sum(), abs=0.01)


@pytest.mark.slow
def test_updating_a_fit_with_more_years_and_refusing_to_compare_the_two():
    earlier = pj.fit(
        enumerated.MODEL,
        {"counts": {"year": range(1, 5), "counts": enumerated.COUNTS[:4]}},
        target_ess=3000,
        progress=False,
    )
    later = pj.update(earlier, enumerated.DATA, runs=24, draws=64, progress=False)
    exact = enumerated.truth()
    assert enumerated.errors(later.posterior, exact).max() < 4.5
    assert abs(later.posterior.log_evidence - exact.log_evidence) < 4 * later.posterior.log_evidence_error < 0.25
    with pytest.raises(pj.InputError, match="different data"):
        pj.compare([earlier, later])


@pytest.mark.slow
def test_every_route_gives_the_true_model_probabilities():
    fits = {
        str(p): pj.fit(enumerated.build(p) if p != 0.6 else enumerated.MODEL, enumerated.DATA, progress=False)
        for p in (0.6, 0.3)
    }
    truths = [enumerated.truth(), enumerated.truth(0.3)]
    exact = special.softmax([truth.log_evidence for truth in truths] + np.log([2, 1]))
    for route, options in {
        "evidence": {},
        "pmmh": {},
        "sis": {"particles": 240_000, "runs": 24, "smoothing": 0.0},
    }.items():
        result = pj.compare(fits, [2, 1], route=route, **options)
        assert (np.abs(result.table["probability"] - exact) < 4 * result.table["probability_error"]).all()
        assert (result.table["probability_error"] < 0.015).all()
    for draws in (result.states()["population"], result.forecast(2, draws=4000).series()[0].isel(year=[0])):
        expected = (exact @ [truth.path for truth in truths])[-draws.sizes["year"] :]
        assert (np.abs(draws.mean("draw") - expected) < 4 * draws.std("draw") / 400**0.5).all()
