"""What drove a population, against formulas worked out by hand."""

import numpy as np
import pytest

import popjax as pj
from popjax.analysis.drivers import as_table
from tests.analysis.made_up import fit_of

QUICK_TO_COMPILE = True
YEARS = range(2001, 2013)
DATA = {"y": {"year": list(YEARS), "y": [100] * len(YEARS)}}
RATES = {"sj": (0.2, 0.4), "sa": (0.4, 0.6), "f1": (0.8, 1.2), "f2": (1.2, 2.0), "omega": (0.05, 0.15)}
BLOCKS = [
    pj.Survival("sa", into="adult"),
    pj.Birth({"young": "f1", "adult": "f2"}, parents="start", survival="sj", into="young"),
    pj.Immigration(rate="omega", into="adult"),
]
SET = pj.Set(
    {
        "young": "poisson(sj * (f1 * start['young'] + f2 * start['adult']))",
        "adult": "binomial(sum(start), sa) + poisson(omega * sum(start))",
    }
)


def own_function(draw, counts, c):
    young = draw.poisson(c.sj * (c.f1 * counts[:1] + c.f2 * counts[1:]))
    total = counts.sum(0, keepdims=True)
    return counts.at[:1].set(young).at[1:].set(draw.binomial(total, c.sa) + draw.poisson(c.omega * total))


def two_classes(processes):
    priors = {name: pj.Prior("Uniform(0, 2)", by="interval") for name in RATES}
    model = pj.Model(
        classes={"age": ["young", "adult"]},
        priors=priors,
        initial={"young": 80, "adult": 120},
        processes=processes,
        observations={"y": pj.observe.Poisson()},
    )
    rng = np.random.default_rng(0)
    return fit_of(model, DATA, [{name: rng.uniform(*span, 11) for name, span in RATES.items()} for _ in range(3)])


def by_hand(sj, sa, f1, f2, omega, young, adult):
    """Growth and its derivatives, for a structure that sums to 1 (Koons and others 2017)."""
    fecundity = f1 * young + f2 * adult
    growth, one = sj * fecundity + sa + omega, np.ones_like(sj)
    slopes = {"sj": fecundity, "sa": one, "f1": sj * young, "f2": sj * adult, "omega": one}
    return growth, slopes | {"structure[young]": sj * (f1 - fecundity), "structure[adult]": sj * (f2 - fecundity)}


@pytest.mark.parametrize("processes", [BLOCKS, [SET], [own_function]], ids=["blocks", "set", "function"])
def test_two_classes_with_immigration(processes):
    fit = two_classes(processes)
    found, counts = fit.drivers().isel(draw=1), fit.posterior.paths["n"][0, 1].astype(float)
    growth, shares = counts[1:].sum(1) / counts[:-1].sum(1), counts[:-1] / counts[:-1].sum(1, keepdims=True)
    values = np.array([*(fit.posterior.params[name][0, 1] for name in RATES), *shares.T], float)
    at_means, midway = by_hand(*values.mean(1))[1], by_hand(*(values[:, 1:] + values[:, :-1]) / 2)[1]
    names, slopes, chance = list(at_means), np.array(list(at_means.values())), growth - by_hand(*values)[0]
    assert set(found["driver"].values) == set(names)
    found = found.sel(driver=names, source=[*names, "demographic chance", "interactions"])

    def close(name, truth, rows=slice(None)):
        np.testing.assert_allclose(found[name].values.T[rows], truth, rtol=1e-6, atol=1e-9)

    np.testing.assert_allclose(found["mean_growth"], (counts[-1].sum() / 200) ** (1 / 11))
    close("growth", growth)
    close("sensitivity", slopes)
    close("elasticity", slopes * values.mean(1) / growth.mean())
    close("correlation", np.corrcoef(growth, values)[0, 1:])
    close("variance_share", slopes * (np.cov(values) @ slopes) / growth.var(ddof=1), slice(-2))
    close("change", np.diff(values) * np.array(list(midway.values())), np.s_[:-2, 1:])
    np.testing.assert_allclose(found["demographic_share"], chance.var() / growth.var())
    steady = by_hand(*values[:5], *counts[:-1].mean(0) / counts[:-1].sum(1).mean())[0]
    np.testing.assert_allclose(found["environmental_share"], steady.var() / growth.var())
    np.testing.assert_allclose(found["variance_share"].sum(), 1)
    np.testing.assert_allclose(found["change"].sum("source")[1:], np.diff(growth))
    assert abs(found["change"].sel(source="interactions")).max() < 0.02 * abs(np.diff(growth)).max()


def one_class(*processes, **more):
    model = pj.Model(
        priors={"b": "Normal(0, 1)"}, initial=100, processes=processes, observations={"y": pj.observe.Poisson()}, **more
    )
    return fit_of(model, DATA, [{"b": 0.5}] * 2)


@pytest.mark.parametrize(
    ("rate", "name"), [("phi", "phi"), ("1 / (1 + exp(n / 300 - b - weather))", "rate of survival")]
)
def test_density_dependence_an_environment_and_a_number_of_immigrants(rate, name):
    fit = one_class(
        pj.Environment("weather", 0.3),
        pj.Survival(rate),
        pj.Immigration(number=60),
        define={"phi": "logistic(b + weather - n / 300)"},
    )
    found, paths = fit.drivers().isel(draw=0), fit.posterior.paths
    sizes, weather = paths["n"][0, 0, :-1, 0], paths["weather"][0, 0, 1:, 0]
    phi = 1 / (1 + np.exp(sizes / 300 - 0.5 - weather))
    assert list(found["driver"].values) == [name, "population size"]
    np.testing.assert_allclose(found["value"].sel(driver=name), phi, rtol=1e-5)
    np.testing.assert_allclose(found["sensitivity"], [1, -60 / sizes.mean() ** 2], rtol=1e-5)
    steady = 1 / (1 + np.exp(sizes.mean() / 300 - 0.5 - weather))
    np.testing.assert_allclose(found["environmental_share"], steady.var() / found["growth"].var(), rtol=1e-4)
    demography = fit.demography(draws=2)
    assert "closed population" in " ".join(demography.attrs["notes"])
    assert demography["growth_rate"].max() < 0.8 < 0.95 < demography["realised_growth_rate"].min()
    assert set(as_table(fit.drivers())["measure"]) == set(found.data_vars)


@pytest.mark.parametrize(
    ("process", "absent", "reason"),
    [
        (pj.Set("n * exp(normal(0, b))"), "demographic_share", "cannot be told apart"),
        (pj.Repeat(2, [pj.Survival("1 - b * dt / 9")]), "sensitivity", "change within a year"),
        (pj.Survival("b / 100"), "sensitivity", "no animals"),
        (pj.Survival("b", deterministic=True), "sensitivity", "the same in every year"),
    ],
)
def test_what_means_nothing_is_left_out_with_the_reason(process, absent, reason):
    found = one_class(process).drivers()
    assert "growth" in found and absent not in found
    assert reason in found.attrs["notes"][0]
