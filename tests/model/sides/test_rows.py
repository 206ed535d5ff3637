"""Rows against SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import popjax as pj
from popjax.io.survey import read_survey
from popjax.model.observe import Rows
from popjax.system.model_system import System

QUICK_TO_COMPILE = True
rng = np.random.default_rng(0)
NESTS = pd.DataFrame(
    {
        "year": rng.integers(2001, 2004, 40),
        "wood": rng.choice(["oak", "ash 2", "ash 10"], 40),
        "date": rng.normal(size=40).round(2),
        "eggs": rng.integers(6, 9, 40),
        "flag": rng.choice([0, 0, 1, -1], 40),
        "y": rng.integers(1, 6, 40).astype(float),
    }
)
PRIORS = {"a": pj.Prior("Normal(0, 1)", by="year"), "b": pj.Prior("Normal(0, 1)", by="wood")}
PARAMS = {"a": {2001: 0.5, 2002: 1.0, 2003: 1.4}, "b": {"oak": 0.1, "ash 2": -0.2, "ash 10": 0.3}}
MEAN = np.exp(NESTS["year"].map(PARAMS["a"]) + NESTS["wood"].map(PARAMS["b"]) + 0.2 * NESTS["date"]).to_numpy()
Y, FLAG, EGGS = (NESTS[name].to_numpy() for name in ("y", "flag", "eggs"))
WITH_ZEROS = np.where(FLAG == 1, 0, Y)
poisson, gamma = stats.poisson(MEAN), stats.gamma(3, scale=MEAN / 3)


def model_of(rows):
    return pj.Model(priors=PRIORS, define={"m": "exp(a + b + 0.2 * date)"}, observations={"y": rows})


def censored(law, density, below):
    return np.where(FLAG == 1, law.logsf(below), np.where(FLAG == -1, law.logcdf(Y), density))


CASES = {
    "poisson": (Rows("Poisson(m)"), Y, poisson.logpmf(Y)),
    "negative binomial": (Rows("NegativeBinomial(m, 2)"), Y, stats.nbinom.logpmf(Y, 2, 2 / (2 + MEAN))),
    "binomial": (Rows("Binomial(eggs, m / 9)"), Y, stats.binom.logpmf(Y, EGGS, MEAN / 9)),
    "beta-binomial": (Rows("BetaBinomial(m, 2, eggs)"), Y, stats.betabinom.logpmf(Y, EGGS, MEAN, 2)),
    "categorical": (Rows("Categorical(m, 1, 1, 1, 1)"), Y, np.log(np.where(Y == 1, MEAN, 1) / (MEAN + 4))),
    "weighted": (Rows("Normal(m, 2)", frequency="eggs"), Y, EGGS * stats.norm.logpdf(Y, MEAN, 2)),
    "function": (
        Rows(lambda row: dist.Laplace(row.m, row.eggs), columns=["eggs", "date"]),
        Y,
        stats.laplace.logpdf(Y, MEAN, EGGS),
    ),
    "zero-inflated": (
        Rows("Poisson(m)", zero_inflation=0.3),
        WITH_ZEROS,
        np.log(0.3 * (WITH_ZEROS == 0) + 0.7 * poisson.pmf(WITH_ZEROS)),
    ),
    "hurdle": (
        Rows("Poisson(m)", zero_inflation=0.3, low=1),
        WITH_ZEROS,
        np.where(WITH_ZEROS, np.log(0.7) + poisson.logpmf(Y) - poisson.logsf(0), np.log(0.3)),
    ),
    "continuous hurdle": (
        Rows("Gamma(3, 3 / m)", zero_inflation=0.3),
        WITH_ZEROS,
        np.where(WITH_ZEROS, np.log(0.7) + gamma.logpdf(Y), np.log(0.3)),
    ),
    "truncated": (
        Rows("Poisson(m)", low=1, high="eggs"),
        Y,
        poisson.logpmf(Y) - np.log(poisson.cdf(EGGS) - poisson.cdf(0)),
    ),
    "truncated normal": (
        Rows("Normal(m, 2)", low=0.5),
        Y,
        stats.norm.logpdf(Y, MEAN, 2) - stats.norm.logsf(0.5, MEAN, 2),
    ),
    "censored": (Rows("Poisson(m)", censored="flag"), Y, censored(poisson, poisson.logpmf(Y), Y - 1)),
    "censored gamma": (Rows("Gamma(3, 3 / m)", censored="flag"), Y, censored(gamma, gamma.logpdf(Y), Y)),
    "capped far out": (
        Rows("Poisson(m / 50)", censored_above=4),
        Y,
        np.where(Y >= 4, stats.poisson.logsf(3, MEAN / 50), stats.poisson.logpmf(Y, MEAN / 50)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_its_gradient(name):
    rows, values, exact = CASES[name]
    system = pj.bind(model_of(rows), {"y": NESTS.assign(y=values)})
    assert system.space.names[-3:] == ["b[ash 2]", "b[ash 10]", "b[oak]"]
    value, slopes = jax.jit(jax.value_and_grad(System.side_log_likelihood, 1))(system, system.space.read(PARAMS))
    assert value == pytest.approx(exact.sum(), rel=2e-5)
    assert float(slopes["a"].sum()) == pytest.approx(float(slopes["b"].sum()), rel=1e-3)


def test_simulation_respects_truncation_extra_zeros_and_censoring(tmp_path):
    rows = Rows("Poisson(2)", zero_inflation=0.3, low=1, censored_above=4, frequency="copies")
    model = pj.Model(observations={"y": rows})
    simulation = pj.simulate(model, {}, {"y": {"y": [1, None], "copies": [20_000, 1]}})
    values = simulation.data.series["y"].values
    chances = np.array(
        [0.3, *(0.7 * np.append(stats.poisson.pmf([1, 2, 3], 2), stats.poisson.sf(3, 2)) / -special.expm1(-2))]
    )
    assert np.abs((np.bincount(values[:-1].astype(int)) - 20_000 * chances) / np.sqrt(20_000 * chances)).max() < 4
    simulation.save(tmp_path)
    assert read_survey(model, tmp_path).hashes() == simulation.data.hashes()


def test_a_simulated_column_feeds_the_observations_that_read_it(tmp_path):
    model = pj.Model(observations={"eggs": Rows("Poisson(2)", table="t"), "y": Rows("Binomial(eggs, 1)", table="t")})
    pj.simulate(model, {}, {"t": NESTS}).save(tmp_path)
    table = pd.read_csv(tmp_path / "t.csv")
    assert table["y"].equals(table["eggs"])
    assert table["eggs"].mean() < 4


@pytest.mark.parametrize(
    ("rows", "change", "message"),
    [
        (Rows("Poisson(m)"), {"y": 2.5}, "row 5, column 'y': 2.5 is not a whole number"),
        (Rows("Binomial(eggs, 0.5)"), {"y": 12}, "row 5: 12 is impossible: it is more than the number of trials"),
        (Rows("LogNormal(m, 1)"), {"y": 0}, "row 5: 0 is impossible"),
        (Rows("Poisson(m)", low=1), {"y": 0}, "row 5: 0 is impossible: it lies outside the truncation"),
        (Rows("Poisson(m)"), {"date": np.nan}, "row 5: .* has no value here"),
        (Rows("Poisson(m)"), {"wood": None}, "row 5: 'wood' has no value here"),
        (Rows("Poisson(m * (date < 9))"), {"date": 10}, "row 5: the value is .*, and it is impossible"),
        (Rows("Poisson(m * wood)"), {}, "in the column 'wood' is not a number"),
        (Rows("dpois(m)"), {}, "is from BUGS. Write Poisson"),
        (Rows("StudentT(m, 0, 1)", censored="flag"), {}, "cannot be censored"),
    ],
)
def test_an_impossible_row_is_refused_with_its_line(rows, change, message):
    table = NESTS.copy()
    for column, value in change.items():
        table.loc[3, column] = value
    with pytest.raises(pj.InputError, match=message):
        pj.check(model_of(rows), {"y": table})
