"""The gradient of a filter's log likelihood, against exact scores."""

import jax
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import popjax as pj
from popjax.filters import Filter, kalman_filter
from tests import enumerated

KEYS = jax.random.split(jax.random.key(0), 64)


def autoregression(steps=60):
    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(steps - 1):
        x.append(0.8 * x[-1] + rng.normal())
    return pj.FromFunctions(
        lambda draw, p: draw.normal(),
        lambda draw, p, x: draw.normal(p["a"] * x, p["sd"]),
        lambda p, x, y: norm.logpdf(y, x, p["error"]),
        x + 0.7 * rng.normal(size=steps),
        lambda p, x, y: (y - x, p["error"] ** 2),
    )


def slopes(filter, system, params):
    """The mean gradient over many keys, and its standard error."""
    one = jax.grad(lambda params, key: filter(key, system, params).log_likelihood)
    found = jax.jit(lambda: jax.lax.map(lambda key: one(params, key), KEYS))()
    values = np.array([found[name] for name in params])
    return values.mean(1), values.std(1) / len(KEYS) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter", [Filter("bootstrap", 4096), Filter("auxiliary", 4096), Filter("guided", 512)], ids=str
)
def test_continuous_states(filter):
    system, params = autoregression(), {"a": 0.5, "sd": 1.2, "error": 0.9}
    exact = jax.grad(lambda params: kalman_filter(system, params).log_likelihood)(params)
    mean, error = slopes(filter, system, params)
    assert (np.abs(mean - [exact[name] for name in params]) < 4 * error).all()
    assert 4 * error.max() < 3  # the slope of resampled paths alone is out by 3.6


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter",
    [Filter("bootstrap", 2048), Filter("guided", 2048)],
    ids=str,
)
def test_small_counts(filter):
    def exact(point):
        return np.log(enumerated.forward_backward(*point)[0])

    mean, error = slopes(filter, pj.bind(enumerated.MODEL, enumerated.DATA), enumerated.PARAMS)
    score = optimize.approx_fprime(list(enumerated.PARAMS.values()), exact, 1e-6)
    assert (np.abs(mean - score) < 4 * error).all()
    assert (error < 0.05 * np.abs(score).max()).all()


@pytest.mark.slow
def test_large_counts_are_near_the_kalman_gradient():
    system, params = pj.bind("model-1"), {"phi_0": 0.49, "phi_1": 0.795, "births": 0.44}
    near = jax.grad(lambda params: kalman_filter(system, params).log_likelihood)(params)
    mean, error = slopes(Filter("bootstrap", 8192), system, params)
    assert min(map(abs, near.values())) > 20
    assert (np.abs(mean - [near[name] for name in params]) < 4 * error + 0.05 * np.abs(mean)).all()


def slopes_of_survivors(survey):
    model = pj.Model(
        priors={"size": "Uniform(0, 999)", "rate": "Uniform(0, 9)"},
        initial="round(size)",
        processes=[pj.Repeat(3, [pj.Hazards({"died": "rate"}, once=True)])],
        observations={"y": survey},
    )
    system = pj.bind(model, {"y": {"year": [0, 1], "y": [np.nan, 130]}})
    return slopes(Filter("bootstrap", 4096), system, {"size": 200.0, "rate": 0.5})


@pytest.mark.slow
def test_through_a_repeat_with_particles_that_die():
    (_, mean), (_, error) = slopes_of_survivors(pj.observe.Binomial(0.95))
    alive = 0.95 * np.exp(-0.5)
    assert abs(mean - (-130 + 70 * alive / (1 - alive))) < 4 * error < 0.3


def test_through_a_rounded_start_where_the_survey_is_smooth_in_the_count():
    (mean, _), (error, _) = slopes_of_survivors(pj.observe.Normal(5))
    alive = np.arange(202)[:, None]
    heights = np.log((stats.binom.pmf(alive, [199, 201], np.exp(-0.5)) * stats.norm.pdf(130, alive, 5)).sum(0))
    assert abs(mean - np.diff(heights)[0] / 2) < 4 * error + 1e-3 < 0.01


@pytest.mark.slow
def test_values_stay_as_they_are_and_closures_and_forward_mode_agree():
    system, filter, key = autoregression(20), Filter("bootstrap", 256), KEYS[0]

    def by_params(a):
        return filter(key, system, {"a": a, "sd": 1.0, "error": 0.7}).log_likelihood

    def by_closure(a):
        functions = dict(system.functions) | {"step": lambda draw, p, x: draw.normal(a * x, 1.0)}
        return filter(key, pj.FromFunctions(data=system.data, **functions), {"error": 0.7}).log_likelihood

    value, slope = jax.jit(jax.value_and_grad(by_params))(0.5)
    assert value == jax.jit(by_params)(0.5)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(by_closure))(0.5), (value, slope), rtol=1e-4)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(by_params))(0.5), slope, rtol=1e-4)


def test_memory_grows_with_the_root_of_the_steps():
    def memory(steps):
        system = autoregression(steps)
        gradient = jax.grad(lambda p: Filter("bootstrap", 8192)(KEYS[0], system, p).log_likelihood)
        return (
            jax.jit(gradient).lower({"a": 0.5, "sd": 1.0, "error": 1.0}).compile().memory_analysis().temp_size_in_bytes
        )

    assert memory(1601) < 4.5 * memory(101)


@pytest.mark.slow
def test_optax_climbs_to_the_exact_maximum():
    system, solver = pj.bind(enumerated.MODEL, enumerated.DATA), optax.adam(optax.cosine_decay_schedule(0.1, 300))

    def loss(point, key):
        params, log_prior = system.space.constrain(point, jacobian=False)
        return -log_prior - Filter("bootstrap", 1024)(key, system, params).log_likelihood

    def step(carry, key):
        change, state = solver.update(jax.grad(loss)(carry[0], key), carry[1])
        return (carry[0] + change, state), None

    start = system.space.unconstrain({"phi": 0.3, "births": 0.25})  # much further out, every particle dies
    (point, _), _ = jax.lax.scan(step, (start, solver.init(start)), jax.random.split(KEYS[0], 300))
    prior = stats.beta(4, 3), stats.gamma(4, scale=1 / 6)
    exact = optimize.minimize(
        lambda x: -np.log(enumerated.forward_backward(*x)[0] * prior[0].pdf(x[0]) * prior[1].pdf(x[1])),
        [0.6, 0.7],
        method="Nelder-Mead",
    ).x
    np.testing.assert_allclose(list(system.space.constrain(point)[0].values()), exact, atol=0.02)
