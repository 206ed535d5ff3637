import dataclasses

import numpy as np
import pytest
from scipy import stats

import popjax as pj
from popjax.analysis.forecast import _continued

QUICK_TO_COMPILE = True
MODEL = pj.Model(
    name="<b>$deer$</b>",
    classes={"sex": ["<i>doe", "$buck$"]},
    priors={"phi": "Beta(40, 10)", "births": pj.Prior("Gamma(40, 160)", by="interval"), "unused": "Normal(0, 1)"},
    covariates={"effort": "counts"},
    initial="poisson(150)",
    processes=[pj.Harvest("0.02 * effort"), pj.Survival("phi"), pj.Birth("births")],
    observations={"counts": pj.observe.Poisson(0.5)},
)
TABLE = {"counts": {"year": range(2001, 2006), "counts": [148, 160, 141, 155, 139], "effort": [1, 2, 1, 0, 1]}}
STEADY = pj.Scenario(covariates={"effort": 1})


@pytest.fixture(scope="module")
def fit():
    return pj.fit(MODEL, TABLE, progress=False)


def test_forecast_moments_match_the_closed_form(fit):
    future = fit.forecast(3, STEADY, draws=4000)
    phi, start = fit.posterior.params["phi"].ravel(), fit.posterior.paths["n"][:, :, -1].sum(-1).ravel()
    final, survey = (future.series(name).values[0, :, -1].astype(float) for name in ("population", "counts"))
    growth = (
        0.98 * phi * (1 + fit.posterior.params["births"].mean(2).ravel())
    )  # each year repeats a fitted one's births
    assert final.mean() == pytest.approx(np.mean(start * growth**3), abs=4 * final.std() / 4000**0.5)
    assert stats.ttest_1samp((survey - final / 2) ** 2 - final / 2, 0).pvalue > 1e-4
    assert future.series("yield")[0, :, 1].mean() == pytest.approx(0.02 * start.mean(), rel=0.03)


def test_future_year_effects_follow_a_hierarchical_prior_or_else_repeat_fitted_years():
    effects = {"flat": "Uniform(0, 1)", "random": "Normal(0, sigma)", "scaled": "sigma * Normal(0, 1)"}
    priors = {"sigma": "Gamma(2, 1)"} | {name: pj.Prior(law, by="year") for name, law in effects.items()}
    model = pj.Model(priors=priors, initial=1, processes=[], observations={"y": pj.observe.Poisson()})
    fitted, longer = (pj.bind(model, {"y": {"year": range(years), "y": [1] * years}}) for years in (4, 5))
    rng = np.random.default_rng(0)
    params = _continued(fitted, longer, fitted.space.sample(rng, 2000) / 100, rng)
    assert (params["flat"][-1] == params["flat"][:-1]).any(0).all()
    for name in ("random", "scaled"):
        assert stats.kstest(params[name][-1] / params["sigma"], "norm").pvalue > 1e-4


def test_scenarios_share_their_random_numbers_and_rules_read_surveys(fit):
    scenarios = {
        "steady": STEADY,
        "release": dataclasses.replace(STEADY, add=[pj.Release(1)]),
        "rule": pj.Scenario(replace={"harvest": pj.Harvest(number="max(counts - 130, 0)")}),
        "hard winters": dataclasses.replace(STEADY, rates={"phi": "0.5 * phi"}),
    }
    future = fit.forecast(4, scenarios)
    risk = future.risk(threshold=100, target=250)
    assert 0 < risk.loc["release", "difference_sd"] < future.series()[0, :, -1].std() / 20
    rule = future.draws.sel(scenario="rule")
    np.testing.assert_array_equal(rule["yield"][:, 1:], np.maximum(rule["counts"][:, :-1] - 130, 0))
    assert risk.loc["hard winters", ["p_decline", "p_quasi_extinction", "p_target"]].tolist() == [1, 1, 0]
    assert (future.quasi_extinction(100).diff().dropna() >= 0).all(axis=None)


def test_a_missing_future_covariate_is_named(fit):
    with pytest.raises(pj.InputError, match="needs 'effort' for 2007"):
        fit.forecast(3, pj.Scenario(covariates={"effort": {2006: 1}}))


def test_checks_notice_what_they_should(fit):
    overlap, grid = fit.overlap(), np.linspace(0, 1, 1001)
    posterior = stats.gaussian_kde(fit.posterior.params["phi"].ravel())(grid)
    assert overlap["phi"] == pytest.approx(np.minimum(posterior, stats.beta.pdf(grid, 40, 10)).mean(), abs=0.05)
    assert overlap["unused"] > 0.85
    assert 0.05 < fit.predictive_check().loc["counts", "p_value"] < 0.95
    assert fit.residuals()["residual"].abs().max() < 2.5
    wild = {"counts": TABLE["counts"] | {"counts": [148, 260, 91, 205, 139]}}
    misfit = dataclasses.replace(fit, system=pj.bind(MODEL, wild), survey=pj.io.survey.read_survey(MODEL, wild))
    assert misfit.predictive_check().loc["counts", "p_value"] < 0.01
    assert misfit.residuals()["residual"][1] > 3


def test_the_report_leads_with_its_verdict_and_keeps_labels_as_text(fit):
    page = fit.report()
    assert page.index("The calculation converged") < page.index("<h2>")
    assert "&lt;b&gt;$deer$&lt;/b&gt;" in page
    assert not any(text in page for text in ("<b>", "<i>", "<script", 'src="http'))
    assert "The data say nothing about unused" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("priors", "recruitment", "rank"), [(["first", "fecundity"], "first * fecundity", 2), (["product"], "product", 2)]
)
def test_redundancy_flags_a_product(priors, recruitment, rank):
    model = pj.Model(
        priors=dict.fromkeys([*priors, "adult"], "Beta(5, 3)"),
        initial="poisson(300)",
        processes=[pj.Survival("adult"), pj.Birth(recruitment)],
        observations={"counts": pj.observe.Poisson(), "marked": pj.observe.Binomial("adult", of=40.0)},
    )
    tables = {
        "counts": {"year": range(5), "counts": [290, 270, 280, 240, 250]},
        "marked": {"year": [1], "marked": [25]},
    }
    result = pj.check(model, tables).redundancy()
    assert (result.rank, result.size) == (rank, len(priors) + 1)
    assert result.combinations == ["Raising first by 1% is undone by changing fecundity by -1%."][: len(priors) - 1]


def test_forecasts_keep_the_correlation_and_the_constraints_of_year_effects():
    model = pj.Model(
        priors={"a": pj.Prior("Normal(0, 1)", by="year"), "b": pj.Prior("Normal(0.9 * a, 0.436)", by="year")},
        constraints=["b < a + 1.2"],
        derived={"first": "a", "second": "b"},
        initial=1,
        processes=[],
        observations={"y": pj.observe.Exact()},
    )
    future = pj.fit(model, {"y": {"year": range(6), "y": [1] * 6}}, progress=False).forecast(4)
    first, second = (future.series(name).values[0, :, 1:].ravel() for name in ("first", "second"))
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(0.9, abs=4 * (1 - 0.81) / 400**0.5)
    assert (second < first + 1.2).all()


def test_a_report_that_fails_does_not_cost_the_draws(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(pj.Fit, "report", lambda fit: 1 / 0)
    with pytest.warns(UserWarning, match="report could not be made"):
        fit.save(tmp_path)
    np.testing.assert_array_equal(pj.load(tmp_path, fit.model).posterior.params["phi"], fit.posterior.params["phi"])
