"""The sum over small counts, against forward algorithms written out with SciPy."""

import dataclasses
import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import popjax as pj
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.likelihoods.counts.structure import structure_of
from popjax.model.observe import Binomial, Poisson, Rows

QUICK_TO_COMPILE = True
N = np.arange(40)


def thinned(p):
    return stats.binom.pmf(N, N[:, None], p)


def added(mean):
    return stats.poisson.pmf(N - N[:, None], mean)


def bred(phi, rate):
    """Survivors, and the young of those that began the year."""
    return np.array([np.convolve(stats.binom.pmf(N, n, phi), stats.poisson.pmf(N, rate * n))[: len(N)] for n in N])


def forward(first, kernel, seen, counts):
    """The likelihood, and that times the count in each year."""
    masses = [np.ones(len(N)) if np.isnan(y) else seen(y) for y in counts]
    before, after = [first * masses[0]], [np.ones(len(N))]
    for t in range(1, len(counts)):
        before.append(before[-1] @ kernel(t) * masses[t])
        after.insert(0, kernel(len(counts) - t) @ (masses[-t] * after[0]))
    return before[-1].sum(), np.array([(a * b * N).sum() for a, b in zip(before, after, strict=True)])


Y = np.array([[2, 0, 3], [1, 1, np.nan], [np.nan, 0, 4], [3, 2, np.nan], [1, 0, np.nan]])
DATA = {
    "y": {"year": range(5), **dict(zip("abc", Y.T, strict=True))},
    "catch": {"year": range(5), "catch": [0, 1, 0, 2, 1]},
}
BASE = pj.Model(
    classes={"site": ["a", "b", "c"]},
    priors={"phi": "Uniform(0, 1)"},
    covariates=["catch"],
    initial="poisson(3)",
    processes=[pj.Survival("phi"), pj.Release(1.2, law="poisson")],
    observations={"y": Binomial(0.6, by="site")},
)
START = stats.poisson.pmf(N, 3)


def taken(catch):
    return np.eye(len(N))[np.maximum(N - catch, 0)]


CASES = {
    "immigration": ({}, START, lambda t, phi: thinned(phi) @ added(1.2)),
    "births to the first counts": (
        {"processes": [pj.Survival("phi"), pj.Birth(0.3, parents="start")], "initial": "round(uniform(0.5, 6))"},
        np.clip(6 - (N - 0.5), 0, 1) * (N > 0) / 5.5,
        lambda t, phi: bred(phi, 0.3),
    ),
    "births that are not independent": (
        {"processes": [pj.Survival("phi"), pj.Birth("where(start > 4 * phi, 0.1, 0.6)", parents="start")]},
        START,
        lambda t, phi: np.where(N[:, None] > 4 * phi, bred(phi, 0.1), bred(phi, 0.6)),
    ),
    "crowding and a catch": (
        {
            "processes": [
                pj.Survival("phi / (1 + n / 9)"),
                pj.Harvest(number="catch + 0 * n"),
                pj.Release("1 + year / 4", law="poisson"),
            ]
        },
        START,
        lambda t, phi: thinned(phi / (1 + N[:, None] / 9)) @ taken(DATA["catch"]["catch"][t]) @ added(1 + t / 4),
    ),
    "an expression": (
        {"processes": [pj.Set("binomial(n, phi) + negative_binomial(1, 8)")]},
        START,
        lambda t, phi: thinned(phi) @ stats.nbinom.pmf(N - N[:, None], 8, 8 / 9),
    ),
}


def exact(name, phi):
    _, first, kernel = CASES[name]
    found = [forward(first, lambda t: kernel(t, phi), lambda y: stats.binom.pmf(y, N, 0.6), y) for y in Y.T]
    return sum(np.log(total) for total, _ in found), np.array([sizes / total for total, sizes in found]).T


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_its_gradient_and_the_paths(name):
    system = pj.bind(dataclasses.replace(BASE, **CASES[name][0]), DATA)
    summed, params = Enumerated.of(system, structure_of(system, 3), 20), {"phi": np.float32(0.7)}
    assert summed.structure.segments[1].branching == (name == "births to the first counts")
    value, slopes = jax.jit(jax.value_and_grad(summed.log_density, 1))(system, params, np.zeros(0))
    truth, means = exact(name, 0.7)
    assert float(value) == pytest.approx(truth, abs=2e-4)
    assert float(slopes["phi"]) == pytest.approx((exact(name, 0.7001)[0] - exact(name, 0.6999)[0]) / 2e-4, abs=5e-3)
    seeds = np.random.default_rng(0).integers(2**32, size=(2000, 2), dtype=np.uint32)
    found = jax.jit(jax.vmap(lambda seed: summed.estimate(seed, system, params)))(seeds)
    paths = np.asarray(found.extras["path"]["n"])
    assert not found.status.any()
    assert (np.abs(paths.mean(0) - means) < 4.5 * paths.std(0) / 2000**0.5).all()


@pytest.mark.slow
def test_two_classes_with_a_survey_of_the_dead_within_the_year():
    model = pj.Model(
        classes={"age": ["young", "old"]},
        initial={"young": 1, "old": "poisson(2)"},
        processes=[
            pj.Survival({"young": 0.5, "old": 0.8}, record="dead"),
            pj.Transition({"young -> old": 0.6}),
            pj.Birth(0.4, parents="old", into="young"),
        ],
        observations={"found": Binomial(0.5, of="dead", after="survival"), "y": Poisson(of="old")},
    )
    data = {"found": {"year": [1, 2], "found": [1, 0]}, "y": {"year": [0, 1, 2], "y": [2, 3, 1]}}
    size = np.arange(13)
    state = np.outer(size == 1, stats.poisson.pmf(size, 2) * stats.poisson.pmf(2, size))
    young, old, a, b = np.meshgrid(*[size] * 4, indexing="ij")
    for found, y in ((1, 3), (0, 1)):
        chances = stats.binom.pmf(a, young, 0.5) * stats.binom.pmf(b, old, 0.8)
        alive = (
            state[..., None, None] * chances * np.nan_to_num(stats.binom.pmf(found, young + old - a - b, 0.5))
        ).sum((0, 1))
        state = np.zeros((40, 40))
        for i, j, moved in itertools.product(size, repeat=3):
            if moved <= i:
                weight = alive[i, j] * special.comb(i, moved) * 0.6**moved * 0.4 ** (i - moved)
                state[i - moved : i - moved + 13, j + moved] += weight * stats.poisson.pmf(size, 0.4 * (j + moved))
        state = state[:13, :13] * stats.poisson.pmf(y, size)
    result = pj.loglik(model, {}, data, filter="enumerated", bound=11)
    assert result.log_likelihood[0] == pytest.approx(np.log(state.sum()), abs=1e-3)


@pytest.mark.slow
def test_loglik_finds_its_bound_and_notes_a_short_one():
    assert pj.loglik(BASE, {"phi": 0.7}, DATA, filter="enumerated").pooled()[0] == pytest.approx(
        exact("immigration", 0.7)[0], abs=2e-4
    )
    assert "reach the bound of 5" in pj.loglik(BASE, {"phi": 0.7}, DATA, filter="enumerated", bound=5).notes[0]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (
            {"classes": {"site": ["a", "b", "c"], "age": 2}, "processes": [pj.Survival("phi / (1 + sum(n))")]},
            "no independent",
        ),
        ({"processes": [pj.Survival(0.5, deterministic=True)]}, "not whole"),
        ({"processes": [pj.Release("phi")]}, "parameters set counts"),
        ({"processes": [pj.Environment("e", by="site"), pj.Survival("logistic(e)")]}, "not a count"),
        ({"processes": [pj.Lag("before", "n"), pj.Survival("1 / (1 + before)")]}, "remembers"),
        ({"initial": "uniform(0, 5)"}, "not a count"),
    ],
)
def test_what_cannot_be_summed_is_refused(change, reason):
    with pytest.raises(pj.InputError, match=f"cannot be summed over.*{reason}"):
        pj.loglik(dataclasses.replace(BASE, **change), {"phi": 0.7}, DATA, filter="enumerated")


def test_many_sites_with_repeated_visits_and_a_shared_environment():
    """This takes the path for large models. Given its scores, the environment leaves the sites independent."""
    rng, sites = np.random.default_rng(1), 60
    visits = pd.DataFrame(itertools.product(range(4), range(1, 42), range(2)), columns=["year", "site", "visit"])
    visits = visits.assign(count=rng.binomial(4, 0.4, len(visits))).query("year < 3 or site > 9")
    model = pj.Model(
        classes={"site": pj.Sites("sites", covariates=["wet"])},
        priors={"b": "Normal(0, 1)"},
        initial="poisson(3)",
        processes=[pj.Environment("e", 0.5), pj.Survival("logistic(b * wet + e)"), pj.Release(1.2, law="poisson")],
        observations={"visits": Rows("Binomial(n, 0.4)", column="count")},
    )
    wet, scores = rng.normal(size=sites), np.array([0.5, -1.0, 1.5])
    system = pj.bind(model, {"sites": {"site": range(1, sites + 1), "wet": wet}, "visits": visits})

    def truth(b):
        total = 0.0
        for site, rows in visits.groupby("site"):
            state = START
            for year in range(4):
                state = (
                    state @ thinned(special.expit(b * wet[site - 1] + scores[year - 1] / 2)) @ added(1.2)
                    if year
                    else state
                )
                state = state * stats.binom.pmf(rows.query("year == @year")["count"].to_numpy()[:, None], N, 0.4).prod(
                    0
                )
            total += np.log(state.sum())
        return total

    summed = Enumerated.of(system, structure_of(system, 3), 18)
    assert summed.is_large
    assert len(summed.structure.last) < sites
    params = system.space.read({"b": 0, "environment_first_scores": 0, "environment_scores": scores[:, None]})
    function = jax.value_and_grad(lambda b: summed.log_density(system, params | {"b": b}, np.zeros(0)))
    values, slopes = jax.jit(jax.vmap(function))(np.array([0.3, -0.6]))
    np.testing.assert_allclose(values, [truth(0.3), truth(-0.6)], atol=3e-3)
    assert float(slopes[0]) == pytest.approx((truth(0.301) - truth(0.299)) / 0.002, abs=0.01)


@pytest.mark.slow
def test_the_default_fit_sums_widens_its_bound_and_can_be_updated():
    """Few are seen of many, so the first bound is too low."""
    model = dataclasses.replace(BASE, processes=[pj.Survival("phi"), pj.Release(4, law="poisson")])
    model = dataclasses.replace(model, observations={"y": Binomial(0.15, by="site")})
    grid = np.linspace(0.005, 0.995, 100)

    kernels = [thinned(phi) @ added(4) for phi in grid]

    def posterior(years):
        logs = [
            sum(
                np.log(forward(START, lambda t, k=kernel: k, lambda y: stats.binom.pmf(y, N, 0.15), y[:years])[0])
                for y in Y.T
            )
            for kernel in kernels
        ]
        return special.softmax(logs) @ grid, special.logsumexp(logs) - np.log(len(grid))

    with warnings.catch_warnings(action="error"):
        early = pj.fit(model, DATA | {"y": pd.DataFrame(DATA["y"])[:4]}, progress=False)
        later = pj.update(early, DATA, progress=False)
    assert early.posterior.diagnostics["filter"] == "enumerated"
    assert "lost too much" in " ".join(early.posterior.decisions)
    for fit, (mean, evidence) in ((early, posterior(4)), (later, posterior(5))):
        row = fit.summary().loc["phi"]
        assert abs(row["mean"] - mean) < 4.5 * row["mcse"]
        assert abs(fit.posterior.log_evidence - evidence) < 4.5 * fit.posterior.log_evidence_error + 0.003


@pytest.mark.slow
def test_a_small_site_is_summed_over_beside_a_large_one():
    sizes, counts = np.arange(420), {"year": range(4), "small": [2, 1, 0, 1], "large": [150, 110, 85, 60]}
    model = pj.Model(
        classes={"site": ["small", "large"]},
        priors={"phi": "Uniform(0.5, 1)"},
        derived={"total": "sum(n)", "small": "n['small']"},
        covariates={"tagged": "tagged", "big": pj.Covariate(by="site")},
        initial={"all": "poisson(first)"},
        define={"first": "3 + 297 * big"},
        processes=[pj.Survival("phi")],
        observations={"y": Binomial(0.5, by="site"), "alive": Binomial("phi", of="tagged")},
    )
    data = {"y": counts, "big": {"site": ["small", "large"], "big": [0, 1]}, "tagged": {"tagged": [30]}}
    grid, logs, firsts = np.linspace(0.505, 0.995, 50), [], []
    for phi in grid:
        kernel, total, first = stats.binom.pmf(sizes, sizes[:, None], phi), stats.binom.logpmf(27, 30, phi), []
        for site, mean in (("small", 3), ("large", 300)):
            after = np.ones(len(sizes))
            for y in counts[site][:0:-1]:
                after = kernel @ (after * stats.binom.pmf(y, sizes, 0.5))
            joint = after * stats.binom.pmf(counts[site][0], sizes, 0.5) * stats.poisson.pmf(sizes, mean)
            total, first = total + np.log(joint.sum()), [*first, joint @ sizes / joint.sum()]
        logs, firsts = [*logs, total], [*firsts, first]
    with warnings.catch_warnings(action="error"):
        fit = pj.fit(model, data | {"alive": {"year": [3], "alive": [27]}}, progress=False)
    assert "at the 1 smallest" in fit.posterior.decisions[0]
    weights, summary = special.softmax(logs), fit.summary()
    for name, values in {"phi": grid, "small[0]": np.array(firsts)[:, 0], "total[0]": np.sum(firsts, 1)}.items():
        assert abs(summary.loc[name, "mean"] - weights @ values) < 4.5 * summary.loc[name, "mcse"]
    evidence = special.logsumexp(logs) - np.log(len(grid))
    assert abs(fit.posterior.log_evidence - evidence) < 4.5 * fit.posterior.log_evidence_error + 0.003


@pytest.mark.slow
@pytest.mark.parametrize("rate", [{"a": 0.2, "b, c": 0.4}, "own"])
def test_independent_animals_whose_rates_differ_between_sites(rate):
    priors = {"phi": "Uniform(0, 1)", "own": pj.Prior("Uniform(0, 1)", by="site")}
    model = dataclasses.replace(BASE, priors=priors, processes=[pj.Survival("phi"), pj.Birth(rate, parents="start")])
    pairs = zip((0.2, 0.4, 0.4), Y.T, strict=True)
    truth = sum(
        np.log(forward(START, lambda t, b=b: bred(0.7, b), lambda y: stats.binom.pmf(y, N, 0.6), y)[0])
        for b, y in pairs
    )
    result = pj.loglik(model, {"phi": 0.7, "own": [0.2, 0.4, 0.4]}, DATA, filter="enumerated", bound=22)
    assert result.log_likelihood[0] == pytest.approx(truth, abs=2e-4)


@pytest.mark.parametrize("mean", ["n * effort * phi", "effort / 2 * (n + phi) * 2", "n * effort + phi"])
def test_rows_of_one_year_and_site_give_the_same_whether_or_not_they_pool(mean):
    rows = pd.DataFrame(
        [(0, "a", 0.5, 2, 1), (0, "a", 2.0, 3, 2), (1, "a", 1.5, 0, 1), (2, "b", 0.0, 0, 1), (2, "b", 3.0, 4, 1)],
        columns=["year", "site", "effort", "y", "like"],
    )
    model = dataclasses.replace(BASE, covariates=[], observations={"y": Rows(f"Poisson({mean})", frequency="like")})
    truth = 0.0
    for _, own in rows.groupby("site"):
        chances = START
        for year in range(3):
            chances = chances @ thinned(0.7) @ added(1.2) if year else chances
            for row in own[own.year == year].itertuples():
                rate = pd.eval(mean, local_dict={"n": N, "effort": row.effort, "phi": 0.7})
                chances = chances * stats.poisson.pmf(row.y, rate) ** row.like
        truth += np.log(chances.sum())
    result = pj.loglik(model, {"phi": 0.7}, {"y": rows}, filter="enumerated", bound=22)
    assert result.log_likelihood[0] == pytest.approx(truth, abs=2e-4)
