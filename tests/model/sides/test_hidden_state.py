"""Side data that read the hidden counts or the environment, against sums over every path."""

import dataclasses
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import popjax as pj
from popjax.model.observe import Histories, Rows

SIZES, COUNTS = np.arange(22), {"year": [1, 2, 3], "y": [6, 3, 2]}
BIRDS = {"ch": ["111", "101", "110", "100", "011", "010"], "freq": [3, 1, 4, 12, 4, 7]}


def birds_given(first, second):
    """Recapture is 0.6."""
    last = 1 - 0.6 * second
    chances = [
        first * second * 0.36,
        first * second * 0.24,
        first * 0.6 * last,
        1 - first + first * 0.4 * last,
        0.6 * second,
        last,
    ]
    return np.prod(
        [
            np.broadcast_arrays(chance**count, first, second)[0]
            for chance, count in zip(chances, BIRDS["freq"], strict=True)
        ],
        axis=0,
    )


def crowded(b):
    """The likelihood, and that times the first count."""
    one, two, three = np.meshgrid(SIZES, SIZES, SIZES, indexing="ij")
    first, second = special.expit(2 - b * one), special.expit(2 - b * two)
    joint = stats.poisson.pmf(one, 8) * stats.binom.pmf(two, one, first) * stats.binom.pmf(three, two, second)
    joint *= np.prod([stats.binom.pmf(y, n, 0.7) for y, n in zip(COUNTS["y"], (one, two, three), strict=True)], axis=0)
    joint *= birds_given(first, second)
    return joint.sum(), (joint * one).sum()


CROWDED = pj.Model(
    priors={"b": "Uniform(0, 0.6)"},
    define={"phi": "logistic(2 - b * start)"},
    initial="poisson(8)",
    processes=[pj.Survival("phi")],
    observations={"y": pj.observe.Binomial(0.7), "birds": Histories("phi", recapture=0.6, first_year=1)},
)
FOLLOWED = dataclasses.replace(
    CROWDED, observations={**CROWDED.observations, "birds": Histories(from_model=True, recapture=0.6, first_year=1)}
)
DATA = {"y": COUNTS, "birds": BIRDS}


def close(result, exact):
    estimate, error = result.pooled()
    return abs(estimate - np.log(exact)) < 4 * error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("model", "kind"), [(CROWDED, "guided"), (FOLLOWED, "bootstrap")], ids=["written", "followed"])
def test_density_dependence_in_ringing_is_unbiased(model, kind):
    assert close(pj.loglik(model, {"b": 0.3}, DATA, filter=kind, particles=64, replicates=400), crowded(0.3)[0])


def check_fit(fit, grid, likelihood, name, state):
    posterior, weights = fit.posterior, likelihood / likelihood.sum()
    for draws, exact, ess in ((posterior.params[name], weights @ grid, posterior.worst_ess), state):
        assert abs(draws.mean() - exact) < 4.5 * draws.std() / np.sqrt(ess)
    assert abs(posterior.log_evidence - np.log(likelihood.mean())) < 4.5 * posterior.log_evidence_error + 0.003


@pytest.mark.slow
def test_the_fit_with_density_dependence_is_exact_and_is_saved_whole(tmp_path):
    grid = np.linspace(0.005, 0.595, 60)
    likelihood, sizes = np.array([crowded(b) for b in grid]).T
    with warnings.catch_warnings(action="error"):
        fit = pj.fit(CROWDED, DATA, progress=False, out=tmp_path)
    state = fit.posterior.paths["n"][:, :, 0], sizes.sum() / likelihood.sum(), fit.posterior.ess["n"][0]
    check_fit(fit, grid, likelihood, "b", state)
    assert pj.load(tmp_path, CROWDED).survey.hashes() == fit.survey.hashes()
    assert "Summaries of the other data" in (tmp_path / "report.html").read_text()
    with pytest.raises(pj.InputError, match="SIS cannot take marked animals"):
        pj.fit(CROWDED, DATA, method="sis", particles=100, progress=False)


WEATHER = dataclasses.replace(
    CROWDED,
    priors={"sd": "Uniform(0, 2)"},
    define={"phi": "logistic(weather)"},
    processes=[pj.Environment("weather", "sd", ar=0.5), pj.Survival("phi")],
)


def in_weather(sd):
    """The likelihood, and that times the second year's weather."""
    nodes, weights = special.roots_hermitenorm(25)
    early = sd / 0.75**0.5 * nodes[:, None]
    first, second = special.expit(early), special.expit(0.5 * early + sd * nodes)
    seen = stats.binom.pmf(np.array(COUNTS["y"])[:, None], SIZES, 0.7)
    state = stats.poisson.pmf(SIZES, 8) * seen[0]
    for survival, chance in ((first, seen[1]), (second, seen[2])):
        state = (state[..., None] * stats.binom.pmf(SIZES, SIZES[:, None], survival[..., None, None])).sum(-2) * chance
    joint = state.sum(-1) * birds_given(first, second) * np.outer(weights, weights) / weights.sum() ** 2
    return joint.sum(), (joint * early).sum()


@pytest.mark.slow
def test_an_environment_that_marked_animals_share():
    assert close(pj.loglik(WEATHER, {"sd": 0.8}, DATA, particles=256, replicates=200), in_weather(0.8)[0])
    grid = np.linspace(0.025, 1.975, 40)
    likelihood, weather = np.array([in_weather(sd) for sd in grid]).T
    with warnings.catch_warnings(action="error"):
        fit = pj.fit(WEATHER, DATA, progress=False)
    draws = fit.posterior.paths["weather"][:, :, 1]
    check_fit(fit, grid, likelihood, "sd", (draws, weather.sum() / likelihood.sum(), fit.posterior.ess["weather"][1]))
    assert list(fit.summary().index) == ["sd"]
    ahead = fit.forecast(1, draws=8000).draws["weather"].values[0]
    assert np.polyfit(ahead[:, 0], ahead[:, 1], 1)[0] == pytest.approx(0.5, abs=0.05)


VISITS = pd.DataFrame(
    [(year, site, effort) for year, site, effort in itertools.product([1, 2, 4], "ab", np.linspace(0.2, 1, 9))][3:],
    columns=["year", "site", "effort"],
).assign(count=lambda table: np.random.default_rng(0).poisson(table["effort"] * (14 - table["year"])))


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [None, 0.2])
def test_visits_read_the_counts_of_their_year_and_site(zeros):
    model = pj.Model(
        classes={"site": ["a", "b"]},
        initial="poisson(25)",
        processes=[pj.Survival(0.9)],
        observations={"visits": Rows("Poisson(effort * n / 2)", zero_inflation=zeros)},
    )
    sizes, exact = np.arange(70), 1.0
    for site in "ab":
        state = stats.poisson.pmf(sizes, 25)
        for year in range(1, 5):
            state = state @ stats.binom.pmf(sizes, sizes[:, None], 0.9) if year > 1 else state
            for row in VISITS[(VISITS["year"] == year) & (VISITS["site"] == site)].itertuples():
                state = state * (
                    (zeros or 0) * (row.count == 0)
                    + (1 - (zeros or 0)) * stats.poisson.pmf(row.count, row.effort * sizes / 2)
                )
        exact *= state.sum()
    guided = pj.loglik(model, {}, {"visits": VISITS}, filter="guided", particles=64, replicates=200)
    assert close(guided, exact)
    assert guided.log_likelihood.var() < 0.1
    assert pj.loglik(model, {}, {"visits": VISITS}, filter="kalman").pooled()[0] == pytest.approx(
        np.log(exact), abs=0.5
    )


def test_marked_animals_from_before_the_population_cannot_read_it():
    with pytest.raises(pj.InputError, match=r"hidden state \('start'\).* earlier `first_year`"):
        pj.bind(CROWDED, {"y": COUNTS | {"year": [2, 3, 4]}, "birds": BIRDS})
