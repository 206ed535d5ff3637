import jax
import numpy as np
import pytest
from scipy import stats

import popjax as pj
from popjax.inference.problem import Problem

QUICK_TO_COMPILE = True
MODEL = pj.Model(
    groups={"rate": ["young", "old", "births"]},
    priors={
        "sd": pj.Prior("Uniform(0.5, 1.5)", by="rate"),
        "R": pj.Prior("LKJ(2)", by="rate"),
        "e": pj.Prior("MultivariateNormal(0, sd, R)", by=["year", "rate"]),
        "walk": pj.Prior("RandomWalk(3, 0.5)", by="interval"),
        "weather": pj.Prior("AR1(1, 0.6, 0.8)", by="year"),
    },
    derived={"young": "e['young']", "old": "e['old']", "level": "walk", "rain": "weather"},
    initial=5,
    observations={"y": pj.observe.Poisson()},
)
DATA = {"y": {"year": range(5), "y": 5}}


@pytest.fixture(scope="module")
def drawn():
    system = pj.bind(MODEL, DATA)
    points = (problem := Problem(system, system.space)).from_prior(20_000)
    return system, points, problem.params(points)


def test_draws_have_the_stated_moments(drawn):
    params, steps = drawn[2], np.arange(1, 5)
    np.testing.assert_allclose(np.cov(params["walk"].T), 0.25 * np.minimum.outer(steps, steps), atol=0.03)
    np.testing.assert_allclose(
        np.cov(params["weather"].T), 0.8 ** np.abs(np.subtract.outer(*[np.arange(5)] * 2)), atol=0.04
    )
    for row, column in ((1, 0), (2, 0), (2, 1)):  # each correlation is Beta(eta - 1 + size / 2) on (-1, 1)
        assert stats.kstest((params["R"][:, row, column] + 1) / 2, stats.beta(2.5, 2.5).cdf).pvalue > 1e-3
    white = np.linalg.solve(np.linalg.cholesky(params["R"].astype(float)), (params["e"] / params["sd"][:, None]).mT)
    np.testing.assert_allclose(np.cov(white.reshape(-1, 15).T), np.eye(15), atol=0.04)


def test_the_density_is_that_of_the_draws_and_the_map_can_be_undone(drawn):
    system, points, params = drawn
    wide = stats.multivariate_normal(np.zeros(3), 0.3)
    moved, part = np.zeros((20_000, system.space.size)), slice(3, 6)
    moved[:, part] = wide.rvs(20_000, np.random.default_rng(1))
    constant = (system.space.size - 3) * stats.norm.logpdf(0)
    weights = np.exp(system.space.at(moved).log_prior - constant - wide.logpdf(moved[:, part]))
    assert abs(weights.mean() - 1) < 4 * weights.std() / 20_000**0.5 < 0.05
    first = {name: values[0] for name, values in params.items()}
    np.testing.assert_allclose(jax.jit(system.space.unconstrain)(first), points[0], atol=1e-3)


def test_a_forecast_continues_each_of_them(drawn):
    system, points, params = drawn
    point = points[np.argmax(params["R"][:, 0, 1] > 0.7)]
    one = Problem(system, system.space).params(point[None, None])
    paths = {name: np.full((1, 1, 5, 1), 5.0) for name in ("n", *MODEL.derived)}
    posterior = pj.inference.Posterior("made up", one, paths, {}, sample_stats={"point": point[None, None]})
    ahead = (
        pj.Fit(system, pj.check(MODEL, DATA).survey, posterior).forecast(2, draws=20_000).draws.isel(scenario=0, year=2)
    )
    walk, weather = one["walk"][0, 0, -1], one["weather"][0, 0, -1]
    np.testing.assert_allclose([ahead["level"].mean(), ahead["level"].var()], [walk, 0.5], atol=0.02)
    np.testing.assert_allclose(
        [ahead["rain"].mean(), ahead["rain"].var()], [1 + 0.64 * (weather - 1), 0.36 * 1.64], atol=0.02
    )
    assert np.corrcoef(ahead["young"], ahead["old"])[0, 1] == pytest.approx(one["R"][0, 0, 0, 1], abs=0.015)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (pj.Prior("RandomWalk(0, 1)"), "say what it varies `by`"),
        (pj.Prior("AR1(0, 1, 1)", by="year"), "use a RandomWalk"),
        (pj.Prior("MultivariateNormal(0, 1, [[1, 0], [0, 1]])", by="rate"), "a column for each label of 'rate'"),
        (pj.Prior("Normal(0, 1)", by="rate"), r"pick one label, as in x\['young'\]"),
        (pj.Prior("Normal(0, 1)", by="yaer"), "Did you mean 'year'"),
    ],
)
def test_mistakes(prior, message):
    model = pj.Model(groups=MODEL.groups, priors={"x": prior}, initial="x", observations=MODEL.observations)
    with pytest.raises(pj.InputError, match=message):
        pj.bind(model, DATA)
