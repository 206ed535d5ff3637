"""What published models need, each against a plain calculation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import popjax as pj
from popjax.analysis.pointwise import pointwise, side_terms
from popjax.model.observe import CaptureRecapture, ClosedCaptures, Distance, Histories, Poisson, Rows, Visits
from tests.analysis.made_up import fit_of

QUICK_TO_COMPILE = True
YEARS = {"y": {"year": [2001, 2002, 2003, 2004], "y": [5, 5, 5, 5]}}


def loglik(model, params, data):
    return pj.loglik(model, params, data, particles=1).log_likelihood[0]


def moments(*processes, **more):
    """The mean and variance of the counts after one step, for two ages at two sites."""
    classes = {"age": ["young", "adult"], "site": ["a", "b"]}
    initial = {"young, a": 10, "adult, a": 30, "young, b": 20, "adult, b": 60}
    model = pj.Model(classes=classes, initial=initial, processes=processes, observations={"y": Poisson()}, **more)
    system = pj.bind(model, YEARS)
    draw = pj.model.readings.Random(np.array([1, 2], np.uint32), 1, np.arange(20_000))
    counts = system.step(draw, {}, system.carried(system.initial(draw, {})), 1).counts
    return np.mean(counts, -1), np.var(counts, -1)


@pytest.mark.parametrize(
    ("process", "mean", "variance"),
    [
        (pj.Survival(0.5, into="adult"), [[0, 0], [20, 40]], [[0, 0], [10, 20]]),
        (
            pj.Survival({"young": 0.2, "adult": 0.5}, into="adult", record="d"),
            [[0, 0], [17, 34]],
            [[0, 0], [9.1, 18.2]],
        ),
        (pj.Survival(0.5, among="young", into="adult"), [[0, 0], [35, 70]], [[0, 0], [2.5, 5]]),
        (pj.Birth(2, parents="adult", survival=0.25, into="young"), [[25, 50], [30, 60]], [[15, 30], [0, 0]]),
        (pj.Immigration(rate=0.1, into="young"), [[14, 28], [30, 60]], [[4, 8], [0, 0]]),
        (pj.Immigration(rate=0.1, among="adult, b", into="young"), [[10, 26], [30, 60]], [[0, 6], [0, 0]]),
        (pj.Immigration(number=3, into="adult"), [[10, 20], [33, 63]], [[0, 0], [3, 3]]),
    ],
)
def test_blocks_for_life_cycles(process, mean, variance):
    found = moments(process)
    np.testing.assert_allclose(found[0], mean, atol=0.15)
    np.testing.assert_allclose(found[1], variance, rtol=0.05)


def test_sites_that_start_in_different_years():
    processes = [pj.Set("2 * n"), pj.Founding({"b": 2003, "c": 1990}, 7)]
    model = pj.Model(classes={"site": list("abc")}, initial=1, processes=processes, observations={"y": Poisson()})
    counts = pj.simulate(model, data=YEARS).states["n"]
    np.testing.assert_array_equal(counts, [[1, 0, 1], [2, 0, 2], [4, 7, 4], [8, 14, 8]])


def test_a_walk_from_a_value_and_a_rate_that_reads_one_year():
    priors = {"x": pj.Prior("RandomWalkFrom(3, 0.5)", by="year")}
    survey = Poisson(rate="x / at(x, 2002) * at(rain, 2003)")
    model = pj.Model(priors=priors, covariates=["rain"], initial=1, observations={"y": survey})
    data = YEARS | {"rain": {"year": [2003], "rain": [4.0]}}
    space = pj.bind(model, data).space
    walks = space.at(space.sample(np.random.default_rng(0), 4000)).params["x"]
    np.testing.assert_allclose(walks.var(0), [0, 0.25, 0.5, 0.75], rtol=0.1)
    assert (walks[:, 0] == 3).all()
    x = np.array([3, 2, 2.5, 4])
    assert loglik(model, {"x": x}, data) == pytest.approx(stats.poisson.logpmf(5, x / 2 * 4).sum(), abs=1e-4)
    with pytest.raises(pj.InputError, match="needs 'rain' for 2003"):
        pj.bind(model, YEARS | {"rain": {"year": [2002], "rain": [4.0]}})


def test_sums_and_products_over_a_group():
    model = pj.Model(
        groups={"stratum": pj.Sites("strata")},
        priors={"e": pj.Prior("Normal(0, 1)", by="stratum")},
        initial=1,
        observations={"y": Poisson()},
        summaries={"total": "sum(area * exp(e), 'stratum')", "product": "prod(e, 'stratum') * last(n)"},
    )
    system = pj.bind(model, YEARS | {"strata": {"stratum": list("abc"), "area": [1, 10, 100]}})
    e = np.array([0.5, -1, 2])
    found = pj.system.paths.summaries_of(system, {"e": e}, {"n": np.full((4, 1), 3.0)})[0]
    np.testing.assert_allclose([found["total"][0], found["product"][0]], [np.exp(e) @ [1, 10, 100], -3], rtol=1e-5)


def test_a_scenario_reads_the_fitted_value_of_what_it_changes():
    model = pj.Model(
        priors={"b": "Beta(2, 2)"},
        define={"half": "b / 2"},
        derived={"phi": "2 * half"},
        initial=1000,
        processes=[pj.Survival("phi", deterministic=True)],
        observations={"y": Poisson()},
    )
    plan = pj.Scenario(rates={"phi": "1.5 * phi", "half": "half - 0.05"})
    counts = fit_of(model, YEARS, [{"b": 0.5}] * 2).forecast(1, plan, draws=2).draws["population"][0, 0]
    assert counts[1] / counts[0] == pytest.approx(1.5 * 2 * 0.2)


VALUES = np.array([0, 1, 4, 9, 2, 0])


@pytest.mark.parametrize(
    ("rows", "truth"),
    [
        (
            Rows("Mixture(w, Poisson(1), 1 - w, NegativeBinomial(6, 2))"),
            np.log(0.3 * stats.poisson.pmf(VALUES, 1) + 0.7 * stats.nbinom.pmf(VALUES, 2, 0.25)),
        ),
        (
            Rows("Mixture(w, Normal(1, 1), 0.9, Normal(x, 3))", censored_above=9),
            np.log(
                np.where(
                    VALUES == 9,
                    0.25 * stats.norm.sf(9, 1) + 0.75 * stats.norm.sf(9, 2, 3),
                    0.25 * stats.norm.pdf(VALUES, 1) + 0.75 * stats.norm.pdf(VALUES, 2, 3),
                )
            ),
        ),
        (Rows("LogDensity(-abs(value - x) / w - log(2 * w))"), stats.laplace.logpdf(VALUES, 2, 0.3)),
    ],
)
def test_a_mixture_or_any_log_density_for_each_row(rows, truth):
    model = pj.Model(priors={"w": "Beta(2, 2)"}, observations={"y": rows})
    found = side_terms(fit_of(model, {"y": {"y": VALUES, "x": [2] * 6}}, [{"w": 0.3}]))["y"]
    np.testing.assert_allclose(found.log_densities[0], truth, atol=1e-4)


def test_a_mixture_is_simulated_in_its_proportions():
    model = pj.Model(priors={"w": "Beta(2, 2)"}, observations={"y": Rows("Mixture(w, Poisson(1), 0.9, Poisson(50))")})
    made = pj.simulate(model, {"w": 0.3}, {"y": {"y": [1] * 2000}}).data
    assert np.mean(made.series["y"].values < 20) == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("kind", ["classes", "groups"])
def test_m_arrays_by_site_or_group(kind):
    rows = [["b", 2001, 5, 2, 13], ["a", 2001, 3, 1, 6], ["a", 2002, 0, 4, 9]]
    table = pd.DataFrame(rows, columns=["place", "release_year", 2002, 2003, "never"])
    model = pj.Model(
        priors={"phi": pj.Prior("Beta(2, 2)", by="place")},
        observations={"m": CaptureRecapture("phi", 0.6, by="place")},
        **{kind: {"place": ["a", "b", "c"]}},
    )
    phi, truth = {"a": 0.5, "b": 0.7, "c": 0.1}, []
    for place, year, *counts in rows:
        cells = phi[place] * 0.6 * np.array([1, phi[place] * 0.4] if year == 2001 else [0, 1])
        truth.append(stats.multinomial.logpmf(counts, sum(counts), [*cells, 1 - cells.sum()]))
    assert loglik(model, {"phi": phi}, {"m": table}) == pytest.approx(sum(truth), abs=1e-4)
    found = pointwise(fit_of(model, {"m": table}, [{"phi": phi}]))
    np.testing.assert_allclose(
        found["log_likelihood"]["m"][0, 0], [[truth[1], truth[0], 0], [truth[2], 0, 0]], atol=1e-4
    )
    np.testing.assert_array_equal(found["posterior_predictive"]["m"][0, 0].sum("m_found"), [[10, 20, 0], [13, 0, 0]])


def test_each_animals_history_and_each_units_visits():
    birds = pd.DataFrame({"ch": ["1010", "0110", "1000", "0001", "1010"], "freq": [2, 1, 3, 1, 1]})
    visits = pd.DataFrame({"plot": list("bbaa"), "seen": [0, 0, 1, 0]})
    observations = {
        "birds": Histories("phi", recapture=0.6, first_year=2001),
        "seen": Visits("Binomial(hidden, 0.6)", hidden="Bernoulli(phi)", unit=["plot"]),
    }
    model, data = pj.Model(priors={"phi": "Beta(2, 2)"}, observations=observations), {"birds": birds, "seen": visits}
    fit = fit_of(model, data, [{"phi": 0.5}])
    never = [1.0]
    for _ in range(3):
        never.append(0.5 + 0.2 * never[-1])
    found = side_terms(fit)
    truth = np.log([0.2 * 0.3 * never[1], 0.3 * never[1], never[3], 1, 0.2 * 0.3 * never[1]])
    np.testing.assert_allclose(found["birds"].log_densities[0], truth, atol=1e-5)
    np.testing.assert_allclose(found["seen"].log_densities[0], np.log([0.5 + 0.5 * 0.16, 0.5 * 0.24]), atol=1e-5)
    total = sum(float(x.sum()) for x in pointwise(fit)["log_likelihood"].values())
    assert total == pytest.approx(loglik(model, {"phi": 0.5}, data), abs=1e-4)
    early = observations["birds"].until(fit.survey.series["birds"], 2002)
    np.testing.assert_array_equal(early.columns["frequency"], [2, 1, 3, 0, 1])
    assert np.isnan(early.values[[0, 1, 2, 4], 2:]).all()


def surveyed(survey, counts, animals):
    model = pj.Model(priors={"p": "Beta(2, 2)"}, initial=animals, observations={"y": survey})
    return loglik(model, {"p": 0.4}, {"y": {"year": [2001]} | {name: [x] for name, x in counts.items()}})


def test_closed_captures_against_every_set_of_histories():
    first, again, counts = [0.4, 0.3, 0.5], 0.7, {"u1": 1, "u2": 1, "u3": 0, "m2": 1, "m3": 1}
    truth = 0.0
    for histories in itertools.product(itertools.product([0, 1], repeat=3), repeat=3):
        caught = np.array(histories)
        known = caught.cumsum(1) - caught > 0
        if [*(caught * ~known).sum(0), *(caught * known).sum(0)[1:]] == list(counts.values()):
            truth += stats.bernoulli.pmf(caught, np.where(known, again, first)).prod()
    survey = ClosedCaptures({"u1": "p", "u2": 0.3, "u3": 0.5}, again={"m2": again, "m3": again})
    assert surveyed(survey, counts, 3) == pytest.approx(np.log(truth), abs=1e-4)
    assert surveyed(survey, counts, 1) == -np.inf


@pytest.mark.parametrize(("shape", "point"), list(itertools.product([None, 2.5], [False, True])))
def test_distance_sampling_against_quadrature(shape, point):
    def seen(x):
        chance = np.exp(-(x**2) / (2 * 40**2)) if shape is None else -np.expm1(-((x / 40) ** -shape))
        return 0.8 * chance * (2 * x / 100**2 if point else 1 / 100)

    cells = [integrate.quad(seen, *band)[0] for band in itertools.pairwise([0, 20, 50, 100])]
    truth = stats.multinomial.logpmf([7, 9, 3, 41], 60, [*cells, 1 - sum(cells)])
    survey = Distance({"near": 20, "mid": 50, "far": 100}, "100 * p", shape=shape, coverage=0.8, point=point)
    assert surveyed(survey, {"near": 7, "mid": 9, "far": 3}, 60) == pytest.approx(truth, abs=1e-3)


@pytest.mark.slow
def test_removals_at_two_sites_give_the_true_posterior():
    table = pd.DataFrame({"year": 2001, "site": ["a", "b"], "u1": [40, 20], "u2": [22, 14], "u3": [15, 6]})
    survey = ClosedCaptures(dict.fromkeys(["u1", "u2", "u3"], "p"), by="site")
    model = pj.Model(
        classes={"site": ["a", "b"]}, priors={"p": "Beta(1, 1)"}, initial="poisson(80)", observations={"y": survey}
    )
    p = np.linspace(0, 1, 2001)[1:-1, None]
    weights = np.exp(
        sum(stats.poisson.logpmf(row, 80 * p * (1 - p) ** np.arange(3)).sum(1) for row in table.iloc[:, 2:].values)
    )
    fit = pj.fit(model, {"y": table}, progress=False)
    found = fit.summary().loc["p"]
    assert fit.converged and abs(found["mean"] - np.average(p[:, 0], weights=weights)) < 4 * found["mcse"]
    assert abs(fit.posterior.log_evidence - np.log(weights.mean())) < 4 * fit.posterior.log_evidence_error + 0.01
    assert "is not shown: it could not" not in fit.report()


def test_jolly_seber_from_the_unmarked_animals_and_the_histories():
    """The manual's recipe. With Poisson entries, the numbers newly marked are independent Poisson counts."""
    model = pj.Model(
        priors={"phi": "Beta(2, 2)", "p": "Beta(2, 2)"},
        initial="poisson(9)",
        processes=[pj.Harvest(number="lag(u)"), pj.Survival("phi"), pj.Immigration(number=3)],
        observations={"u": pj.observe.Binomial("p"), "birds": Histories("phi", recapture="p", first_year=2001)},
    )
    data = {
        "u": {"year": [2001, 2002, 2003], "u": [3, 2, 1]},
        "birds": {"ch": ["110", "100", "010", "001"], "freq": [1, 2, 2, 1]},
    }
    unmarked = [9, 9 * 0.3 + 3, (9 * 0.3 + 3) * 0.3 + 3]
    truth = stats.poisson.logpmf([3, 2, 1], 0.5 * np.array(unmarked)).sum()
    truth += np.log(0.3 * 0.7) + 2 * np.log(0.4 + 0.3 * 0.7) + 2 * np.log(0.7)
    found, error = pj.loglik(model, {"phi": 0.6, "p": 0.5}, data, particles=4096, replicates=8).pooled()
    assert abs(found - truth) < 4 * error < 0.1
