"""Sites from a table: leaving out those with no data, predicting them, and what is reported."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popjax as pj
from benchmarks.plain_kestrel import kestrel_log_likelihood
from popjax.api.inputs import surveyed
from popjax.io.modelfile import parse_model, shipped_models

QUICK_TO_COMPILE = True
TEXT = """
format_version = 1
[classes]
square = { table = "squares", coordinates = ["x", "y"], covariates = ["wood"] }
[groups]
station = { table = "stations" }
[priors]
density = "Gamma(2, 1)"
spare = { distribution = "Normal(1, 2)", by = "square" }
[derived]
total = "sum(n)"
[summaries]
change = "last(total) - first(total)"
usual = "mean(n)"
at_station = { of = "density * wood * height", by = "station" }
[initial]
all = "poisson(density * wood)"
[[processes]]
type = "Survival"
rate = 0.5
[observations]
seen = { type = "Binomial", by = "square", p = 0.5 }
"""
MODEL = parse_model(TEXT, "woods", None)
WOOD, SEEN = np.linspace(1, 2, 80), np.array([1, 0, 3, 2, 1, 2])
SQUARES = pd.DataFrame(
    {"square": [f"s{i}" for i in range(80)], "x": np.arange(80) % 10, "y": np.arange(80) // 10, "wood": WOOD}
)
COUNTS = pd.DataFrame({"year": [2001] * 6 + [2003], "square": [f"s{7 * i}" for i in range(7)], "seen": [*SEEN, None]})
DATA = {
    "squares": SQUARES,
    "seen": COUNTS,
    "stations": {"station": ["high", "low"], "square": ["s79", "s0"], "height": [3, 1]},
}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("woods")
    with warnings.catch_warnings(action="error"):
        return pj.fit(MODEL, DATA, out=folder, progress=False), folder


def test_sites_without_data_are_left_out_and_then_predicted(fitted):
    """The density's posterior is a gamma law, and the birds that were missed are Poisson."""
    fit, surveyed_squares = fitted[0], 7 * np.arange(6)
    law = stats.gamma(2 + SEEN.sum(), scale=1 / (1 + WOOD[surveyed_squares].sum() / 2))
    first = law.mean() * WOOD
    first[surveyed_squares] = SEEN + first[surveyed_squares] / 2
    assert fit.system.classes.shape == (7,)  # with that of a station
    summary, sites = fit.summary(), fit.sites()
    expected = {
        "density": law.mean(),
        "total[2001]": first.sum(),
        "total[2003]": first.sum() / 4,
        "change": -0.75 * first.sum(),
    }
    for name, mean in (expected | {"at_station[high]": 6 * law.mean(), "at_station[low]": law.mean()}).items():
        assert abs(summary.loc[name, "mean"] - mean) < 4.5 * summary.loc[name, "mcse"], name
    assert list(sites.index) == list(SQUARES["square"])
    for name, mean in {
        "n[2001]": first,
        "n[2002]": first / 2,
        "usual": first * 7 / 12,
        "n.slope": -3 * first / 8,
        "spare": 1,
    }.items():
        assert (abs(sites[f"{name}.mean"] - mean) < 4.5 * sites[f"{name}.sd"] / 20).all(), name
    np.testing.assert_allclose(sites["spare.sd"], 2, rtol=0.15)
    ahead = fit.forecast(2).summary().loc["no change", "mean"]
    np.testing.assert_allclose(ahead, first.sum() / np.array([4, 8, 16]), rtol=0.06)


def test_such_a_fit_is_saved_whole_with_its_maps(fitted):
    fit, folder = fitted
    again = pj.load(folder)
    for table in ("summary", "states", "sites"):
        pd.testing.assert_frame_equal(getattr(again, table)(), getattr(fit, table)())
    assert again.survey.hashes() == fit.survey.hashes()
    np.testing.assert_allclose(
        pd.read_csv(folder / "sites.csv")["n[2003].mean"], fit.sites()["n[2003].mean"], rtol=1e-4
    )
    assert "Maps of abundance" in (folder / "report.html").read_text()
    with pytest.raises(pj.InputError, match="already holds a finished fit"):  # and sites.csv is known as ours
        fit.save(folder)


@pytest.mark.parametrize(
    "change",
    [
        {"processes": [pj.Survival("1 / (1 + sum(n))")]},
        {"processes": [pj.Survival("wood / sum(wood)")]},
        {"processes": [pj.Movement(0.1)]},
        {"processes": [lambda draw, n, context: n[::-1]]},
        {"processes": [pj.Survival({"s1": 0.5})]},
        {"initial": {"let shared": "poisson(3)", "all": "shared"}},
        {"priors": {"density": "Gamma(2, 1)", "walk": pj.Prior("RandomWalk(0, 1)", by="square")}},
        {"observations": {**MODEL.observations, "more": pj.observe.Likelihood("-density * wood")}},
        {
            "observations": {
                **MODEL.observations,
                "rows": pj.observe.Rows("Poisson(density * sum(wood))", table="seen", column="seen"),
            }
        },
    ],
)
def test_no_site_is_left_out_if_it_could_affect_the_data(change):
    assert surveyed(dataclasses.replace(MODEL, **change), DATA)[0].classes.shape == (80,)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"squares": SQUARES.replace({"square": {"s5": "s4"}})}, r"row \d+, column 'square': 's4' is already in row"),
        ({"squares": SQUARES.replace({"x": {3: None}})}, "column 'x': a coordinate is missing"),
        ({"squares": SQUARES.drop(columns="y")}, "no column 'y'"),
        ({"squares": SQUARES[1:]}, "unknown square 's0'"),
    ],
)
def test_a_faulty_table_of_sites_is_refused(tables, message):
    with pytest.raises(pj.InputError, match=message):
        pj.bind(MODEL, DATA | tables)


def test_a_summary_must_not_vary_by_year_or_read_a_missing_one():
    for summary, message in (("n", "varies by year"), ("mean(e)", "lacks some years")):
        priors = {**MODEL.priors, "e": pj.Prior("Normal(0, 1)", by="interval")}
        with pytest.raises(pj.InputError, match=f"summary 'z'.*{message}"):
            pj.bind(dataclasses.replace(MODEL, summaries={"z": summary}, priors=priors), DATA)


@pytest.mark.slow
def test_the_kestrel_likelihood_on_the_real_tables_matches_a_plain_forward_algorithm(real_data):
    params, exact = kestrel_log_likelihood(real_data / "kestrel")
    result = pj.loglik(shipped_models()["kestrel"], params, real_data / "kestrel", filter="enumerated")
    assert result.log_likelihood[0] == pytest.approx(exact, abs=0.02)
    assert not result.notes
