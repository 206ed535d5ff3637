import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import popjax as pj
from popjax import observe
from popjax.system.simulation import histories

QUICK_TO_COMPILE = True
N, Y = np.array([400.0, 150.0]), np.array([380.0, 141.0])
FAMILIES = {
    "known sd": (observe.Normal(20, by="site"), stats.norm(N, 20)),
    "constant cv": (observe.Normal(cv=0.1, by="site"), stats.norm(N, 0.1 * N)),
    "log-normal": (observe.LogNormal(0.2, by="site"), stats.lognorm(0.2, scale=N)),
    "poisson": (observe.Poisson(0.9, by="site"), stats.poisson(0.9 * N)),
    "negative binomial": (observe.NegativeBinomial(30, by="site"), stats.nbinom(30, 30 / (30 + N))),
    "binomial": (observe.Binomial(0.94, by="site"), stats.binom(N.astype(int), 0.94)),
    "expression": (observe.Distribution("n + 5 * StudentT(30, 0, 4)", by="site"), stats.t(30, N, 20)),
    "function": (observe.Distribution(lambda c: dist.Gamma(c.n, 1.05), by="site"), stats.gamma(N, scale=1 / 1.05)),
    "shortfall": (observe.Distribution("Normal(15, 9)", of="n", by="site"), stats.norm(N - 15, 9)),
}


def system_of(observation, table, **rest):
    rest = {"initial": {"a": N[0], "b": N[1]}, "processes": []} | rest
    return pj.bind(pj.Model(classes={"site": ["a", "b"]}, observations={"y": observation}, **rest), {"y": table})


@jax.jit
def likelihoods(system, params):
    particle = pj.filters.Filter(particles=2)(jax.random.key(0), system, params)
    return particle.log_likelihood, pj.filters.kalman_filter(system, params).log_likelihood


@pytest.mark.parametrize("family", FAMILIES)
def test_density_working_form_and_draws(family):
    observation, law = FAMILIES[family]
    system = system_of(observation, {"year": [1, 3], "a": [Y[0], None], "b": [None, Y[1]]})
    exact = (law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(Y).sum()
    particle, gaussian = likelihoods(system, {})
    assert particle == pytest.approx(exact, abs=2e-3)
    assert gaussian == pytest.approx(exact, abs=0.25)
    draws = histories(system, {}, np.uint32([0, 1]), 20_000)[1]["y"][0]
    assert (np.abs(draws.mean(1) - law.mean()) < 4 * law.std() / 20_000**0.5).all()
    np.testing.assert_allclose(draws.std(1), law.std(), rtol=4 / 20_000**0.5)


def test_composition_and_exact_counts():
    table = {"year": [1], "a": [70], "b": [30]}
    particle, gaussian = likelihoods(system_of(observe.Multinomial(by="site"), table), {})
    assert particle == pytest.approx(stats.multinomial(100, N / N.sum()).logpmf([70, 30]), abs=1e-4)
    assert gaussian == pytest.approx(float(particle), abs=0.01)
    exact = [likelihoods(system_of(observe.Exact(), {"year": [1], "y": [y]}), {})[0] for y in (550, 551)]
    assert exact == [0, -np.inf]


def test_a_survey_within_the_first_year_sees_the_counts_of_that_moment():
    observation, table = observe.Normal(1, of="a", after="spring"), {"year": [2001], "y": [200]}
    processes = [pj.Survival(0.5, deterministic=True, name="spring"), pj.Survival(0.1, deterministic=True)]
    system = system_of(observation, table, processes=processes, first_year="before")
    assert likelihoods(system, {})[0] == pytest.approx(stats.norm.logpdf(0))
    with pytest.raises(pj.InputError, match="first_year='before'"):
        system_of(observation, table, processes=processes)


@pytest.mark.parametrize("kind", [observe.RingRecovery, observe.CaptureRecapture])
def test_marked_animals_against_their_cell_probabilities(kind):
    young, adult, found = 0.4, {2002: 0.7, 2003: 0.8}, 0.3
    if kind is observe.RingRecovery:
        first = [
            (1 - young) * found,
            young * (1 - adult[2002]) * found,
            young * adult[2002] * (1 - adult[2003]) * found,
        ]
        second = [(1 - young) * found, young * (1 - adult[2003]) * found]
    else:
        first = [
            young * found,
            young * (1 - found) * adult[2002] * found,
            young * (1 - found) ** 2 * adult[2002] * adult[2003] * found,
        ]
        second = [young * found, young * (1 - found) * adult[2003] * found]
    exact = sum(
        stats.multinomial(sum(x), [*p, 1 - sum(p)]).logpmf(x)
        for x, p in (([15, 4, 2, 79], first), ([9, 3, 38], second))
    )
    model = pj.Model(
        initial=1,
        processes=[],
        observations={"y": observe.Exact(), "marked": kind([young, "0.7 + 0.1 * (year - 2002)"], found)},
    )
    marked = {"release_year": [2000, 2001], "released": [100, 50], "2001": [15, None], "2002": [4, 9], "2003": [2, 3]}
    system = pj.bind(model, {"y": {"year": [2002], "y": [1]}, "marked": marked})
    assert jax.jit(lambda s: s.side_log_likelihood({}))(system) == pytest.approx(exact, abs=1e-4)


def test_a_gap_in_a_survey_covariate_matters_only_where_the_survey_was_made():
    table = {"year": [1, 2, 3], "y": [540, None, 560], "se": [10, None, 20]}

    def build():
        return system_of(observe.Normal("se * k"), table, covariates={"se": "y"}, priors={"k": "Gamma(1, 1)"})

    slope = jax.jit(jax.grad(lambda k, s: likelihoods(s, {"k": k})[1]))(jnp.array(1.0), build())
    assert slope == pytest.approx(1 + 0.25 - 2, abs=1e-4)
    table["se"][2] = None
    with pytest.raises(pj.InputError, match="row 4, column 'se': 'y' needs 'se' for 3"):
        build()
