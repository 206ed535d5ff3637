"""Cross-validation, prior sensitivity and ArviZ's groups, on models with closed forms."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popjax as pj
from benchmarks import reference
from popjax.io.scenarios import load_scenarios

rng = np.random.default_rng(1)
COUNTS = (50 + np.cumsum(rng.normal(0, 3, 12)) + rng.normal(0, 1.5, 12)).round(1)
BROODS = pd.DataFrame({"year": rng.integers(2001, 2013, 40), "young": rng.poisson(3, 40)})
STEPS = np.arange(12)
COVARIANCE = 25 + 9 * np.minimum.outer(STEPS, STEPS) + 2.25 * np.eye(12) + np.outer(STEPS, STEPS)


@pytest.fixture(scope="module")
def fit():
    """A random walk with a trend, whose counts are jointly normal; and broods with a conjugate prior."""
    model = pj.Model(
        priors={"trend": "Normal(0, 1)", "f": "Gamma(20, 10)"},
        initial="normal(50, 5)",
        processes=[pj.Set("n + normal(trend, 3)")],
        observations={"y": pj.observe.Normal(1.5), "young": pj.observe.Rows("Poisson(f)")},
    )
    return pj.fit(model, {"y": {"year": 2001 + STEPS, "y": COUNTS}, "young": BROODS}, target_ess=1500, progress=False)


def given(target, others):
    weights = np.linalg.solve(COVARIANCE[np.ix_(others, others)], COVARIANCE[others, target])
    variance = COVARIANCE[target, target] - weights @ COVARIANCE[others, target]
    return stats.norm.logpdf(COUNTS[target], 50 + weights @ (COUNTS[others] - 50), variance**0.5)


def test_leaving_one_out_is_honest_about_the_hidden_state(fit):
    found = fit.cross_validate(refits=12)
    counts, broods = (part for _, part in found.points.groupby("series", sort=False))
    shape, rate = 20 + BROODS["young"].sum() - BROODS["young"], 10 + 39
    np.testing.assert_allclose(
        broods["elpd"], stats.nbinom.logpmf(BROODS["young"], shape, rate / (rate + 1)), atol=0.03
    )
    truth = [given(t, np.delete(STEPS, t)) for t in STEPS]
    assert counts["refitted"].any() and not broods["refitted"].any()
    assert abs(counts["elpd"] - truth).mean() < 0.15
    assert found.table.loc["all", "observations"] == 52
    assert "doubtful" in repr(fit.cross_validate(refits=0))


def test_leaving_the_future_out(fit):
    found = fit.cross_validate("future", refits=2).points
    assert list(found["label"]) == ["2011", "2012"]
    np.testing.assert_allclose(found["elpd"], [given(t, STEPS[:t]) for t in (10, 11)], atol=0.3)


def test_other_priors_by_weighting(fit):
    total = BROODS["young"].sum()
    sd = (20 + total) ** 0.5 / 50

    def check(row, shape, rate):
        assert row["reliable"] and abs(row["mean"] - (shape + total) / (rate + 40)) < 0.15 * sd

    check(fit.prior_sensitivity({"f": "Gamma(12, 5)"}).set_index("parameter").loc["f"], 12, 5)
    powers = fit.prior_sensitivity().query("prior == 'f' and parameter == 'f'").set_index("change")
    check(powers.loc["half as strong"], 10, 5)
    assert powers.loc["twice as strong", "shift"] < -0.3
    assert not fit.prior_sensitivity({"f": "Gamma(1000, 1000)"})["reliable"].any()
    assert not fit.prior_sensitivity({"f": "Normal(1, 5)"})["reliable"].any()


def test_a_statistic_of_the_users_and_freeman_tukey(fit):
    assert fit.predictive_check("freeman-tukey")["p_value"].between(0.03, 0.97).all()
    shape, rate = 20 + BROODS["young"].sum(), 50
    truth = stats.nbinom.sf(BROODS["young"].sum(), shape, rate / (rate + 40))
    assert fit.predictive_check(lambda data, mean: data.sum()).loc["young", "p_value"] == pytest.approx(truth, abs=0.1)
    with pytest.raises(pj.InputError, match="one number"):
        fit.predictive_check(lambda data, mean: data - mean)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_arviz_gets_every_kind_of_data(fit):
    tree, flat = fit.to_arviz(), fit.to_arviz(flat=True)
    for name in ("y", "young"):
        dims = ("chain", "draw", *tree.observed_data[name].dims)
        assert tree.log_likelihood[name].dims == tree.posterior_predictive[name].dims == dims
    truth = stats.poisson.logpmf(BROODS["young"], fit.posterior.params["f"][..., None])
    np.testing.assert_allclose(tree.log_likelihood["young"], truth, atol=1e-4)
    assert arviz.loo(flat, pointwise=True).pareto_k.size == 52
    assert arviz.loo_pit(flat, y="y").shape == (52,)


@pytest.mark.slow
def test_a_population_that_immigrants_keep_up(real_data, tmp_path):
    case = reference.FOLDER.parent / "cases" / "analysis" / "immigrants"
    fit = pj.fit(case / "model.toml", progress=False)
    found = fit.demography()
    assert found["growth_rate"].mean() < 0.6 and abs(found["realised_growth_rate"].mean() - 1) < 0.03
    assert "immigrants" in " ".join(found.attrs["notes"])
    assert set(fit.to_arviz().log_likelihood) == set(fit.to_arviz().posterior_predictive) == {"counts", "marray"}
    plans = {"same": pj.Scenario(), **load_scenarios(case / "plans.toml")}
    future = fit.forecast(3, plans).draws
    np.testing.assert_allclose(future["phi"][1, :, 1:], 1.1 * future["phi"][0, :, 1:], rtol=1e-5)
    assert future["population"][1, :, -1].mean() > 1.04 * future["population"][0, :, -1].mean()
    assert len(fit.cross_validate("future", refits=1).points) == 1
    assert "What drove the population" in fit.report()
    assert {"growth.pdf", "traces.pdf"} <= {path.name for path in fit.save_figures(tmp_path)}
    fit.save_figures(tmp_path)
