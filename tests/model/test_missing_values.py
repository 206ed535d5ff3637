"""Nothing stands in for a value that is missing, and nothing that is given is dropped in silence."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import popjax as pj
from benchmarks import zoo
from popjax.inference import Problem

QUICK_TO_COMPILE = True
STOCK = zoo.CASES["fractional_catch"]()


def log_likelihood(model, params, data):
    return pj.loglik(model, params, data, particles=4)


def test_a_likelihood_sums_over_the_years_that_it_has():
    case = zoo.CASES["yearly_side_data"]()
    model = dataclasses.replace(case.model, initial=15, processes=[])
    expected = stats.poisson.logpmf(case.table["y"], 15).sum() + 60 * np.log(0.8) + 15 * np.log(0.2)
    assert log_likelihood(model, {"phi": 0.8}, case.data).log_likelihood == pytest.approx(expected, abs=1e-3)
    with pytest.raises(pj.InputError, match="'collars' needs 'died' for 1"):
        pj.bind(model, {"y": case.data["y"] | {"died": [np.nan, np.nan, 4, np.nan, 5]}})


def test_a_likelihood_of_year_effects_counts_each_year_that_has_one():
    model = pj.Model(
        priors={"e": pj.Prior("Normal(0, 1)", by="interval")},
        initial=1,
        processes=[],
        observations={"y": pj.observe.Exact(), "side": pj.observe.Likelihood("-e")},
    )
    found = log_likelihood(model, {"e": [1, 10, 100]}, {"y": {"year": range(4), "y": [1] * 4}})
    assert found.log_likelihood == pytest.approx(-111)


def test_a_constraint_binds_in_every_year_and_its_mass_is_known():
    case = zoo.CASES["constraint_in_every_year"]()
    system = pj.bind(case.model, case.data)
    problem = Problem(system, system.space)
    params = problem.params(problem.from_prior(1000))
    assert (params["low"] < params["high"]).all()
    assert stats.kstest(params["low"][:, 7], stats.beta(1, 2).cdf).pvalue > 1e-4
    assert abs(problem.log_prior_mass + 14 * np.log(2)) < 4 * problem.log_prior_mass_variance**0.5 < 1


@pytest.mark.parametrize("classes", [1, 3])
def test_a_fractional_catch_or_release_is_kept(classes):
    model = pj.Model(
        classes={"size": classes},
        initial=2,
        processes=[pj.Harvest(number=0.45), pj.Release(0.3, into=1)],
        observations={"y": pj.observe.Normal(1)},
    )
    totals = pj.simulate(model, {}, years=4).states["n"].values.reshape(4, -1).sum(1)
    np.testing.assert_allclose(totals, 2 * classes - 0.15 * np.arange(4), rtol=1e-6)


def test_a_rule_takes_whole_animals_and_any_biomass():
    def last(initial):
        model = pj.Model(
            initial=initial, processes=[pj.Harvest(number="0.13 * n")], observations={"y": pj.observe.Normal(1)}
        )
        return float(pj.simulate(model, {}, years=2).states["n"][-1])

    assert [last("binomial(10, 1)"), last(10)] == pytest.approx([9, 8.7])


def test_catches_before_the_first_survey_are_noted():
    model = dataclasses.replace(STOCK.model, covariates=["catch"])
    data = {"y": {"year": range(4, 10), "y": STOCK.table["y"][4:]}, "catch": STOCK.data["y"]}
    params = {"r": 0.3, "size": 4}
    for notes in (log_likelihood(model, params, data).notes, pj.check(model, data).notes):
        assert "'catch' for 0 to 3 play no part" in notes[0]
    assert not log_likelihood(dataclasses.replace(model, first_year=0), params, data).notes


def test_a_derived_lag_is_missing_before_its_table_starts():
    model = dataclasses.replace(STOCK.model, derived={"exploitation": "lag(catch) / sum(n)"})
    states = pj.simulate(model, {"r": 0.3, "size": 4}, STOCK.data).states
    np.testing.assert_allclose(states["exploitation"][:2], [np.nan, 0.1 / 3.9], rtol=1e-5)


def test_a_blank_column_of_an_m_array_is_a_year_of_no_effort():
    model = pj.Model(
        priors={"phi": "Uniform(0, 1)"},
        initial=1,
        processes=[],
        observations={"y": pj.observe.Exact(), "marked": pj.observe.CaptureRecapture("phi", 0.5)},
    )
    marked = {"release_year": [1, 2, 3], "2": [8, 0, 0], "3": [np.nan] * 3, "4": [2, 5, 9], "never": [10, 15, 11]}
    rows = [([8, 2, 10], [0.4, 0.128, 0.472]), ([5, 15], [0.32, 0.68]), ([9, 11], [0.4, 0.6])]
    data = {"y": {"year": [1], "y": [1]}, "marked": marked}
    expected = sum(stats.multinomial.logpmf(counts, 20, chances) for counts, chances in rows)
    assert log_likelihood(model, {"phi": 0.8}, data).log_likelihood == pytest.approx(expected, abs=1e-3)
    with pytest.raises(pj.InputError, match="leave its whole column blank"):
        pj.bind(model, data | {"marked": marked | {"3": [np.nan, 1, 0]}})


def test_a_bugs_prior_is_translated():
    with pytest.raises(pj.InputError, match="SD and not a precision"):
        pj.bind(dataclasses.replace(STOCK.model, priors={"r": "dnorm(0, 0.001)", "size": "Gamma(1, 1)"}), STOCK.data)


def test_check_takes_vague_priors_and_says_how_much_of_a_prior_is_impossible():
    vague, loose = (zoo.CASES[name]() for name in ("vague_priors", "partly_impossible_prior"))
    checked = pj.check(vague.model, vague.data)
    assert checked.matrix.iloc[0, 0] == pytest.approx(1)
    assert checked.prior_predictive().axes
    share = int(pj.check(loose.model, loose.data).notes[0].partition("%")[0].split()[-1]) / 100
    assert share == pytest.approx(1 - np.diff(stats.norm.cdf([0, 1], 0.9, 0.5))[0], abs=4 * 0.5 / 1000**0.5)


def test_a_likelihood_counts_a_covariate_with_no_years_once():
    model = pj.Model(
        priors={"a": "Normal(0, 1)"},
        covariates=["prior_study"],
        initial=1,
        observations={"y": pj.observe.Exact(), "extra": pj.observe.Likelihood("-a * prior_study")},
    )
    data = {"y": {"year": [1, 2, 3], "y": [1, 1, 1]}, "prior_study": {"prior_study": [5]}}
    assert pj.loglik(model, {"a": 1}, data, particles=1).log_likelihood[0] == -5
