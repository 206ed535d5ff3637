"""A filter as a backend: proposals, stepping, particles' own parameters, functions of time, and panels."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import popjax as pj
from popjax.filters import Filter, Status
from popjax.inference.diagnostics.weights import log_mean
from tests import enumerated

QUICK_TO_COMPILE = True
KEY = jax.random.key(0)
Y = np.array([0.3, 1.1, np.nan, 0.7, -0.2, -1.0, 0.4, 1.9])


def autoregression(y=Y, error=0.3, **more):
    return pj.FromFunctions(
        lambda draw, p: draw.normal(),
        lambda draw, p, x: draw.normal(p["a"] * x, 1.0),
        lambda p, x, y: norm.logpdf(y, x, error),
        y,
        **more,
    )


def exact(a, y=Y, error=0.3):
    lags = np.subtract.outer(np.arange(len(y)), np.arange(len(y)))
    factor, seen = np.tril(a ** np.abs(lags).astype(float)), ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[seen], cov=(factor @ factor.T + error**2 * np.eye(len(y)))[seen][:, seen])


def runs(filter, system, params, count=200):
    keys = jax.random.split(KEY, count)
    return np.asarray(jax.jit(jax.vmap(lambda key: filter(key, system, params).log_likelihood))(keys), float)


def agrees(values, truth):
    value, error = log_mean(values)
    return abs(value - truth) < 4 * error < 0.4


def test_a_proposal_of_ones_own_is_unbiased_and_steadier():
    def optimal(draw, p, x, y):
        variance = 1 / (1 + 1 / 0.09)
        mean = variance * (p["a"] * x + y / 0.09)
        new = draw.normal(mean, variance**0.5)
        return new, norm.logpdf(new, p["a"] * x, 1.0) - norm.logpdf(new, mean, variance**0.5)

    own, plain = (runs(Filter(particles=128, proposal=p), autoregression(), {"a": 0.5}) for p in (optimal, None))
    assert agrees(own, exact(0.5))
    assert own.var() < plain.var() / 4


def test_a_proposal_gives_the_counts_of_a_model():
    def wide(draw, p, n, observation):
        new = draw.normal(observation["y"], 0.5)
        return new, (norm.logpdf(new, p["a"] * n, 1.0) - norm.logpdf(new, observation["y"], 0.5))[0]

    model = pj.Model(
        priors={"a": "Uniform(0, 1)"},
        initial="normal(0, 1)",
        processes=[pj.Set("normal(a * n, 1)")],
        observations={"y": pj.observe.Distribution("Normal(sum(n), 0.3)")},
    )
    system = pj.bind(model, {"y": {"year": range(5), "y": Y[3:]}})
    assert agrees(runs(Filter(particles=128, proposal=wide), system, {"a": 0.5}), exact(0.5, Y[3:]))


@pytest.mark.parametrize("kind", ["bootstrap", pytest.param("guided", marks=pytest.mark.slow)])
def test_stepping_and_resuming_repeat_a_whole_run(kind):
    system, params, filter = pj.bind(enumerated.MODEL, enumerated.DATA), enumerated.PARAMS, Filter(kind, 64)
    whole, step = jax.jit(filter)(KEY, system, params), jax.jit(filter.step)
    state = step(jax.jit(filter.start)(KEY, system, params), system, params)
    assert state.log_likelihood == pytest.approx(float(whole.increments[:2].sum()), rel=1e-5)
    state = jax.jit(filter.resume)(pickle.loads(pickle.dumps(jax.device_get(state))), system, params)
    np.testing.assert_allclose([state.log_likelihood, state.ess], [whole.log_likelihood, whole.ess[-1]], rtol=1e-5)
    assert step(state, system, params).status == Status.INVALID
    with pytest.raises(pj.InputError, match="end of the data"):
        filter.step(state, system, params)


def test_observations_can_arrive_one_at_a_time():
    filter, first, params = Filter(particles=64), autoregression(Y[:1]), {"a": 0.5}
    state = filter.start(KEY, first, params)
    state = jax.lax.scan(lambda state, y: (filter.step(state, first, params, y), None), state, Y[1:])[0]
    assert state.log_likelihood == pytest.approx(float(filter(KEY, autoregression(), params).log_likelihood), rel=1e-5)


@pytest.mark.parametrize("tile", [None, 256])
def test_each_particle_keeps_its_own_parameters(tile):
    values, filter = np.repeat([-2.0, 0.5], 512), Filter(particles=1024, tile=tile)
    both = np.array([exact(-2.0), exact(0.5)])
    assert agrees(runs(filter, autoregression(), {"a": values}), special.logsumexp(both) - np.log(2))
    assert np.abs(special.logsumexp(both) - np.log(2) - both).min() > 0.4
    history = filter(KEY, autoregression(), {"a": values}, history=True).history
    own = history.state["params"]["a"]
    np.testing.assert_array_equal(own[1:], np.take_along_axis(own[:-1], history.parents[1:], 1))


def test_a_model_takes_a_value_for_each_particle_or_refuses_the_shape():
    system, births = pj.bind(enumerated.MODEL, enumerated.DATA), np.repeat([0.2, 0.9], 256)
    name = list(enumerated.PARAMS)[1]
    truth = np.log(np.mean([enumerated.forward_backward(**enumerated.PARAMS | {name: b})[0] for b in (0.2, 0.9)]))
    assert agrees(runs(Filter(particles=512), system, enumerated.PARAMS | {name: births}), truth)
    with pytest.raises(pj.InputError, match="for each particle"):
        Filter(particles=64)(KEY, system, enumerated.PARAMS | {name: births})


def test_a_vector_that_happens_to_be_as_long_as_the_particles_is_shared():
    system = pj.FromFunctions(
        lambda draw, p: draw.normal(), lambda draw, p, x: draw.normal(p["a"].sum() * x, 1.0), lambda p, x, y: -(x**2), Y
    )
    found = (Filter(particles=8)(KEY, system, {"a": a}).log_likelihood for a in (np.full(8, 1 / 16), np.array([0.5])))
    assert next(found) == pytest.approx(float(next(found)))


def test_functions_see_time_and_covariates():
    system = pj.FromFunctions(
        lambda draw, p, t: t + 0 * draw.normal(),
        lambda draw, p, x, covariates, dt: x + covariates["rate"] * dt,
        lambda p, x, y, t: -((x - y) ** 2) - t,
        [2, 3, 9],
        times=[2, 2.5, 4],
        covariates={"rate": [0, 2, 4]},
        sample=lambda draw, p, x: x,
    )
    assert pj.loglik(system, {}, particles=2).log_likelihood[0] == pytest.approx(-8.5)
    assert pj.simulate(system, {}).data.tolist() == [2, 3, 9]


def test_a_tuple_state_gives_the_exact_posterior():
    system = pj.FromFunctions(
        lambda draw, p: (draw.normal(), {"before": draw.normal()}),
        lambda draw, p, s: (draw.normal(p["a"] * s[0], 1.0), {"before": s[0]}),
        lambda p, s, y: norm.logpdf(y, s[0], 1.0),
        Y,
        priors={"a": "Uniform(-1, 1)"},
    )
    fit, grid = pj.fit(system, progress=False), np.linspace(-0.995, 0.995, 200)
    heights, row = np.array([exact(a, error=1.0) for a in grid]), fit.summary().loc["a"]
    assert fit.converged
    assert abs(row["mean"] - special.softmax(heights) @ grid) < 4 * row["mcse"]
    assert abs(fit.posterior.log_evidence - log_mean(heights)[0]) < 4 * fit.posterior.log_evidence_error + 0.01
    assert set(fit.states()["name"]) == {"state.0", "state.1.before"} == set(fit.to_arviz().posterior) - {"a"}


UNITS = {"north": Y, "south": -Y[::-1], "west": 2 * np.roll(Y, 3)}


@pytest.mark.parametrize("kind", ["bootstrap", "guided", "kalman"])
def test_a_panel_has_the_sum_of_its_units_likelihoods(kind):
    model = pj.Model(
        priors={"a": "Uniform(-1, 1)", "error": "HalfNormal(1)"},
        initial="normal(0, 1)",
        processes=[pj.Set("normal(a * n, 1)")],
        observations={"y": pj.observe.Distribution("Normal(sum(n), error)")},
    )
    units = pj.panel(model, {name: {"y": {"year": range(8), "y": y}} for name, y in UNITS.items()}, own=["a"])
    own = dict(zip(UNITS, (0.2, -0.5, 0.7), strict=True))
    value, error = pj.loglik(units, {"a": own, "error": 0.8}, filter=kind, particles=256, replicates=40).pooled()
    assert abs(value - sum(exact(own[name], y, 0.8) for name, y in UNITS.items())) < 4 * error + 1e-3 < 0.5


def test_a_panel_is_fitted_in_one_call():
    fit = pj.fit(pj.panel(autoregression(error=1.0, priors={"a": "Uniform(-1, 1)"}), UNITS, own=["a"]), progress=False)
    grid = np.linspace(-0.995, 0.995, 200)
    assert fit.converged
    for name, y in UNITS.items():
        row = fit.summary().loc[f"a[{name}]"]
        assert abs(row["mean"] - special.softmax([exact(a, y, 1.0) for a in grid]) @ grid) < 4 * row["mcse"]
    assert len(fit.states()) == 3 * 8


def test_units_of_different_lengths_are_refused():
    with pytest.raises(pj.InputError, match="missing values"):
        pj.panel(autoregression(), [Y, jnp.asarray(Y[1:])])
