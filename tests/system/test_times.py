"""Steps that are not years, surveys that fall within a step or on dates, and totals between surveys."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popjax as pj
from popjax.model.calendar import Calendar

QUICK_TO_COMPILE = True
TIMES = np.array([0.3, 0.45, 1.0, 2.6, 2.61, 4.25])
Y = np.array([0.9, 1.4, 2.2, 5.5, 5.1, 8.9])


def drifting(**more):
    """Brownian motion, with a jump at the start of each step and another at its end."""
    parts = {
        "step": "week",
        "first_step": 0,
        "priors": {"sd": "LogNormal(0, 0.5)"},
        "initial": 0,
        "processes": [
            pj.Let("drift", "normal(1, 0.5)"),
            pj.Repeat(4, [pj.Set("normal(n + drift * dt, sd * sqrt(dt))")]),
            pj.Set("n + 1"),
        ],
        "observations": {"y": pj.observe.Normal(0.4)},
    }
    return pj.Model(**parts | more)


def law_of_drifting(sd):
    exposure = np.clip(TIMES[:, None] - np.arange(5), 0, 1)
    covariance = sd**2 * np.minimum.outer(TIMES, TIMES) + 0.25 * exposure @ exposure.T + 0.16 * np.eye(len(TIMES))
    return stats.multivariate_normal(TIMES + np.floor(TIMES), covariance)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bootstrap", "guided", "kalman"])
def test_surveys_within_a_step_have_the_exact_likelihood(kind):
    found = pj.loglik(drifting(), {"sd": 0.7}, {"y": {"week": TIMES, "y": Y}}, filter=kind, replicates=30)
    value, error = found.pooled()
    assert abs(value - law_of_drifting(0.7).logpdf(Y)) < 4 * error + 1e-3 < 0.15


def test_dates_are_the_same_as_their_times():
    dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.round(7 * TIMES * 24 * 60), "min")
    found = pj.loglik(drifting(first_step="2021-03-01"), {"sd": 0.7}, {"y": {"date": dates, "y": Y}}, filter="kalman")
    assert found.log_likelihood[0] == pytest.approx(law_of_drifting(0.7).logpdf(Y), abs=2e-3)


@pytest.mark.parametrize(
    ("step", "origin", "date", "time"),
    [
        ("day", "2020-02-27", "2020-03-01", 3),
        ("week", "2021-01-04", "2020-12-31 12:00", -0.5),
        ("month", "2021-01-01", "2021-02-15", 1.5),
        ("month", "2021-02-28", "2022-03-31", 13),
        ("month", "2021-01-30", "2021-02-28", 1),
        ("year", "1890-07-01", "2020-07-01", 130),
    ],
)
def test_the_calendar(step, origin, date, time):
    calendar = Calendar(step, origin)
    assert calendar.time_of(date) == pytest.approx(time)
    assert calendar.dates(np.array(time)) == np.datetime64(date)


def catches(times, accumulate, repeats=3):
    model = pj.Model(
        step="month",
        first_step=0,
        initial=1000,
        processes=[pj.Repeat(repeats, [pj.Harvest("1 - exp(-0.2 * dt)", record="caught", deterministic=True)])],
        observations={"y": pj.observe.Normal(1e-4, of="caught", accumulate=accumulate)},
    )
    table = {"month": times, "y": [1.0, np.nan, *[1.0] * (len(times) - 2)]}
    return pj.simulate(model, {}, {"y": table}).data.series["y"].values


@pytest.mark.parametrize("times", [[2, 3, 7, 8], [0.5, 1.25, 1.5, 4, 6.1]])
def test_a_total_runs_from_the_previous_row_even_if_that_is_blank(times):
    exact = -np.diff(1000 * np.exp(-0.2 * np.array([0, *times])))
    np.testing.assert_allclose(np.delete(catches(times, accumulate=True), 1), np.delete(exact, 1), rtol=1e-4)


def test_a_flow_that_does_not_accumulate_runs_from_the_start_of_its_step():
    times = np.array([0.5, 1.25, 1.5, 4])
    exact = 1000 * (np.exp(-0.2 * (np.ceil(times) - 1)) - np.exp(-0.2 * times))
    np.testing.assert_allclose(np.delete(catches(times, accumulate=False), 1), np.delete(exact, 1), rtol=1e-4)


def test_inputs_of_whole_steps_hold_in_each_piece():
    model = drifting(
        priors={"push": pj.Prior("Normal(0, 1)", by="week")},
        covariates=["rain"],
        processes=[pj.Repeat(2, [pj.Set("n + (push + lag(rain) + week) * dt")])],
    )
    data = {"y": {"week": [0.5, 1.75], "y": [0, 0]}, "rain": {"week": [0, 1], "rain": [10, 20]}}
    states = pj.simulate(model, {"push": [0, 100, 200]}, data).states["n"]
    assert states["week"].values.tolist() == [0, 0.5, 1, 1.75, 2]
    np.testing.assert_allclose(states, [0, 55.5, 111, 111 + 166.5, 333], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "table", "cure"),
    [
        ({"processes": [pj.Set("n")]}, {"week": TIMES, "y": Y}, "just one Repeat"),
        ({"processes": [pj.Repeat(4, [pj.Set("n + 1")])]}, {"week": TIMES, "y": Y}, "no rate reads `dt`"),
        ({}, {"year": range(6), "y": Y}, "no 'week' column"),
        ({}, {"date": ["2021-03-08", "2021-03-15"], "y": [1, 2]}, "`first_step`"),
        ({"first_step": "2021-03-01"}, {"date": ["08/03/2021", "09/03/2021"], "y": [1, 2]}, "2021-03-14"),
        ({"priors": {"sd": "Uniform(0, 1)", "dt": "Uniform(0, 1)"}}, {"week": TIMES, "y": Y}, "rename 'dt'"),
    ],
)
def test_what_could_be_misread_is_refused(changes, table, cure):
    with pytest.raises(pj.InputError, match=cure):
        pj.bind(drifting(**changes), {"y": table})


def test_a_released_model_keeps_its_own_time_and_dt():
    model = pj.Model(priors={"dt": "Uniform(0, 9)"}, define={"time": "5"}, initial="dt * time")
    model = dataclasses.replace(model, observations={"y": pj.observe.Poisson()})
    assert pj.simulate(model, {"dt": 2}, years=1).states["n"].item() == 10


@pytest.mark.slow
def test_a_dated_fit_goes_through_every_output(tmp_path):
    dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.round(7 * TIMES * 24 * 60), "min")
    model = drifting(first_step="2021-03-01")
    fit = pj.fit(model, {"y": {"date": dates, "y": Y}}, out=tmp_path, progress=False)
    grid = np.exp(np.linspace(-3, 3, 400))
    weights = stats.norm.pdf(np.log(grid), 0, 0.5) * [law_of_drifting(sd).pdf(Y) for sd in grid]
    row = fit.summary().loc["sd"]
    assert abs(row["mean"] - weights @ grid / weights.sum()) < 4 * row["mcse"]
    states = pd.read_csv(tmp_path / "states.csv")
    assert list(states)[:3] == ["name", "week", "date"]
    assert "The next 10 weeks" in (tmp_path / "report.html").read_text()
    future = pj.load(tmp_path, model).forecast(3).summary()
    assert future.index.names == ["scenario", "week"]
    assert future["date"].iloc[-1] == pd.Timestamp("2021-04-26")
    np.testing.assert_allclose(np.diff(future["mean"]), 2, atol=0.15)
    fit.save(tmp_path, overwrite=True, report=False)
