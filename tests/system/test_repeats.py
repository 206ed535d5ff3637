"""Processes that repeat within a step: every reading, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import popjax as pj
from popjax.filters import Filter, conditional_states, kalman_filter
from popjax.likelihoods.particle.conditional import conditional_sweep, replay
from popjax.likelihoods.scores.likelihood import Scores
from popjax.model.readings import Expected
from popjax.system.independence import are_apart
from popjax.system.simulation import histories

QUICK_TO_COMPILE = True
Y = 100 + np.array([0.1, 1.2, 0.4, -0.9, -0.2, 1.1, 2.3, 1.4, 2.6, 1.5, 0.3, 1.0])
DATA = {"y": {"year": 2001 + np.arange(12), "y": Y}}
WALK = stats.multivariate_normal(np.full(12, 100.0), np.minimum.outer(range(12), range(12)) + 0.25 * np.eye(12))


def walk(process):
    return pj.Model(
        priors={"sd": "Uniform(0, 3)"}, initial=100, processes=[process], observations={"y": pj.observe.Normal(0.5)}
    )


def by_draw_repeat(draw, n, c):
    return draw.repeat(16, lambda draw, index, n: n + draw.normal(0.0, c.sd / 4), n)


BLOCK = pj.Repeat(16, [pj.Set("normal(n, sd * sqrt(dt))")])


@pytest.mark.slow
@pytest.mark.parametrize("process", [BLOCK, by_draw_repeat], ids=["block", "function"])
@pytest.mark.parametrize("kind", ["bootstrap", "guided", "kalman"])
def test_a_walk_in_sixteen_parts_has_the_exact_likelihood(process, kind):
    value, error = pj.loglik(walk(process), {"sd": 1.0}, DATA, filter=kind, particles=512, replicates=30).pooled()
    assert WALK.logpdf(Y) == pytest.approx(-16.68, abs=0.005)
    assert abs(value - WALK.logpdf(Y)) < 4 * error + 1e-3 < 0.3


def test_the_scores_of_each_repeat_are_its_own():
    system, params = pj.bind(walk(BLOCK), DATA), {"sd": 1.0}
    scores = Scores.of(system, params)
    latent = np.random.default_rng(0).standard_normal(scores.latent_size).astype(np.float32)
    path = 100 + np.append(0, latent.reshape(11, 16).sum(1).cumsum() / 4)
    expected = stats.norm.logpdf(Y, path, 0.5).sum()
    assert scores.log_density(system, params, latent) == pytest.approx(expected, rel=1e-4)
    assert scores.estimate(np.uint32([0, 0]), system, params, latent).log_likelihood == pytest.approx(
        expected, rel=1e-4
    )


def test_conditional_sweeps_keep_the_smoothed_law_and_replay_their_path():
    system, params = pj.bind(walk(BLOCK), DATA), {"sd": 1.0}
    paths = jax.jit(conditional_states, static_argnums=(3, 4))(jax.random.key(0), system, params, 32, 400)["n"][:, 0]
    gain = (WALK.cov - 0.25 * np.eye(12)) @ np.linalg.inv(WALK.cov)
    assert np.abs(paths.mean(-1) - 100 - gain @ (Y - 100)).max() < 0.2
    record, path, _ = jax.jit(conditional_sweep, static_argnums=3)(np.uint32([1, 2]), system, params, 8, None)
    np.testing.assert_allclose(replay(system, params, record)[1]["n"], path["n"], rtol=1e-6)


@pytest.mark.parametrize(
    ("process", "cure"),
    [
        (lambda draw, n, c: lax.fori_loop(0, 16, lambda i, n: n + draw.normal(0.0, c.sd), n), "draw.repeat"),
        (lambda draw, n, c: lax.scan(lambda n, _: (draw.poisson(n), None), n, length=3)[0], "draw.repeat"),
        (lambda draw, n, c: lax.while_loop(lambda n: n.max() < 9, lambda n: n + draw.uniform(), n), "draw.repeat"),
        (lambda draw, n, c: jax.vmap(lambda row: row + draw.normal())(n), "`shape`"),
    ],
)
def test_a_draw_in_a_jax_loop_is_refused_with_the_cure(process, cure):
    with pytest.raises(pj.InputError, match=cure):
        pj.bind(walk(process), DATA)
    system = pj.FromFunctions(
        lambda draw, p: jnp.ones((1, 1)),
        lambda draw, p, n: process(draw, n, type("Context", (), {"sd": 1.0})),
        lambda p, n, y: n[0],
        Y,
    )
    with pytest.raises(pj.InputError, match=cure):
        Filter()(jax.random.key(0), system, {})


def test_a_draw_under_jit_or_cond_or_before_a_loop_is_allowed():
    def process(draw, n, c):
        n = jax.jit(lambda n: lax.cond(n.max() > 0, lambda: n + draw.normal(), lambda: n))(n)
        return lax.scan(lambda n, noise: (n + noise, None), n, draw.normal(shape=(3,)))[0]

    assert Scores.of(pj.bind(walk(process), DATA), {"sd": 1.0}).later == 4


def test_the_program_does_not_grow_with_the_repeats():
    def length(times, run):
        system = pj.bind(walk(pj.Repeat(times, BLOCK.processes)), DATA)
        return str(jax.make_jaxpr(run)(system, {"sd": 1.0})).count("\n")

    for run in (lambda *given: Filter()(jax.random.key(0), *given), kalman_filter):
        assert length(400, run) < 1.1 * length(20, run)


def herd(*processes, **more):
    more = {"initial": 1000, "observations": {"y": pj.observe.Poisson()}} | more
    return pj.bind(pj.Model(processes=processes, **more), {"y": {"year": [0, 1], "y": [1, 1]}})


def simulated(system, count=20_000):
    return {name: x[1] for name, x in histories(system, {}, np.uint32([3, 4]), count)[0].items()}


def close(values, mean, variance):
    errors = (
        (values.mean() - mean) / (variance / values.size) ** 0.5,
        (values.var() / variance - 1) * (values.size / 4) ** 0.5,
    )
    return max(map(abs, errors)) < 4.5


def test_records_add_up_and_variables_keep_their_last_value():
    inner = [pj.Let("now", "time"), pj.Let("spent", "dt"), pj.Harvest("1 - exp(-0.5 * dt)", record="caught")]
    year = simulated(herd(pj.Repeat(5, inner, add_up=["spent"])))
    np.testing.assert_allclose([year["now"].mean(), year["spent"].mean()], [0.8, 1], rtol=1e-5)
    assert (year["caught"] + year["n"] == 1000).all()
    assert close(year["n"], 1000 * np.exp(-0.5), 1000 * np.exp(-0.5) * -np.expm1(-0.5))


def test_hazards_once_share_out_competing_exits_and_move_nobody_twice():
    hazards = pj.Hazards({"a -> b": 0.6, "a -> c": 0.3, "b -> c": 9.0, "shot": 0.1}, once=True, record="moved")
    year = simulated(herd(hazards, classes={"state": ["a", "b", "c"]}, initial={"a": 1000}))
    chances = -np.expm1(-1) * np.array([0.6, 0.3, 0.1])
    for values, chance in zip((*year["n"][1:], year["shot"][0]), chances, strict=True):
        assert close(values, 1000 * chance, 1000 * chance * (1 - chance))
    assert (year["moved"][0] == year["n"][1:].sum(0)).all()


@pytest.mark.parametrize("times", [1, 10])
def test_gamma_noise_does_not_depend_on_the_repeats(times):
    alive = simulated(herd(pj.Repeat(times, [pj.Hazards({"died": 0.7}, noise={"died": 0.5})])))["n"]
    one, both = ((1 + 0.25 * 0.7 * animals) ** -4 for animals in (1, 2))
    assert close(alive, 1000 * one, 1000 * (one - both) + 1000**2 * (both - one**2))


def test_sites_stay_apart_through_a_repeat_unless_it_ties_them():
    def apart(rate):
        more = {"classes": {"site": 3}, "observations": {"y": pj.observe.Poisson(by="site")}, "initial": 9}
        model = pj.Model(processes=[pj.Repeat(3, [pj.Survival(rate)])], **more)
        return are_apart(pj.bind(model, pj.simulate(model, {}, years=3).data), "site")[0]

    assert apart("exp(-dt * n / 50)")
    assert not apart("exp(-dt * sum(n) / 50)")


def test_the_projection_matrix_is_that_of_the_whole_step():
    model = pj.Model(
        initial=100,
        processes=[pj.Repeat(4, [pj.Survival("exp(-0.4 * dt)"), pj.Birth("0.8 * dt")])],
        observations={"y": pj.observe.Poisson()},
    )
    check = pj.check(model, {"y": {"year": [0, 1], "y": [100, 140]}})
    assert check.matrix.iloc[0, 0] == pytest.approx(np.exp(-0.4) * 1.2**4, rel=1e-5)


def test_a_lag_starts_from_its_history():
    for history in ([5, 6, 7], "10 + year"):
        lag = pj.Lag("before", "n", steps=3, history=history)
        system = pj.bind(walk(lag), {"y": {"year": range(-3, 3), "y": [100] * 6}})
        found = histories(system, {"sd": 1.0}, np.uint32([0, 0]), 1)[0]["before"]
        assert found[1:].ravel().tolist() == [5, 6, 7, 100, 100]


def test_seasons_are_a_periodic_cubic_spline_and_a_wave():
    from scipy.interpolate import BSpline

    levels = np.array([1.0, 4.0, -2.0, 0.5, 3.0])
    model = pj.Model(
        step="day",
        groups={"season": 5},
        priors={"level": pj.Prior("Normal(0, 1)", by="season")},
        derived={"spline": "seasonal(level, 20, 3)", "cosine": "wave(20, 3) - cos(2 * pi * (day - 3) / 20)"},
        initial=1,
        observations={"y": pj.observe.Poisson()},
    )
    states = pj.simulate(model, {"level": levels}, years=45).states
    exact = BSpline(np.arange(-4.0, 9), np.tile(levels, 3)[3:12], 3)((states["day"].values - 3) % 20 / 4)
    np.testing.assert_allclose(states["spline"], exact, atol=1e-5)
    np.testing.assert_allclose(states["cosine"], 0, atol=1e-5)


def test_an_interpolated_covariate_is_read_at_the_start_of_each_repeat():
    model = pj.Model(
        covariates={"rain": pj.Covariate(interpolate=True)},
        initial=0,
        processes=[pj.Repeat(4, [pj.Set("n + rain")])],
        observations={"y": pj.observe.Normal(1)},
    )
    data = {"y": {"year": [0, 1], "y": [0, 0]}, "rain": {"year": [-0.5, 0.5, 2.0], "rain": [0, 8, 2]}}
    system = pj.bind(model, data)
    assert system.step(Expected(), {}, system.initial(Expected(), {}), 1).counts.item() == pytest.approx(4 + 6 + 8 + 7)
    with pytest.raises(pj.InputError, match="needs 'rain' for 0"):
        pj.bind(model, data | {"rain": {"year": [0.5, 2.0], "rain": [8, 2]}})


@pytest.mark.slow
@pytest.mark.parametrize("delay", [3, 6, 9])
def test_a_path_holds_the_whole_queue_of_a_lag(delay):
    model = pj.Model(
        initial="poisson(30)",
        processes=[pj.Lag("before", "n", steps=delay, history=list(range(delay))), pj.Set("poisson(before + 20)")],
        observations={"y": pj.observe.Normal(10)},
    )
    system = pj.bind(model, {"y": {"year": range(6), "y": [30] * 6}})
    path = pj.filters.Filter(particles=16).with_path(np.uint32([1, 2]), system, {}).history
    queues, counts = path["memory.before"].reshape(6, delay), path["n"].ravel()
    np.testing.assert_array_equal(queues[0], range(delay))
    np.testing.assert_array_equal(queues[1:, :-1], queues[:-1, 1:])
    np.testing.assert_array_equal(queues[1:, -1], counts[:-1])
