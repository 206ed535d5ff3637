"""Users' own functions are checked where they enter; the pure functions agree with and without `jit`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from tests import enumerated

QUICK_TO_COMPILE = True
KEY = jax.random.key(0)


def two_classes(*processes):
    return pj.Model(
        classes={"age": 2}, initial=10, processes=processes, observations={"counts": pj.observe.Poisson(by="age")}
    )


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (lambda draw, counts, context: None, "Add a `return`"),
        (lambda draw, counts, context: counts.sum(0), r"must return counts of shape \(2, \d+\)"),
        (lambda draw, counts, context: counts * 1j, "real numbers"),
        (pj.Survival(lambda context: jnp.full((3, 1), 0.5)), "does not broadcast"),
        (pj.Survival(lambda context: "high"), "must return numbers, not str"),
    ],
)
def test_a_process_or_rate_of_the_wrong_form_is_named(process, message):
    with pytest.raises(pj.InputError, match=rf"process '.*{message}"):
        pj.simulate(two_classes(process), years=3)


def walk(**changed):
    parts = {
        "initial": lambda draw, params: draw.normal(),
        "step": lambda draw, params, state: draw.normal(state, params["sd"]),
        "log_density": lambda params, state, y: -((y - state) ** 2) / 2,
        "working": lambda params, state, y: (y - state, 1.0),
    }
    return pj.FromFunctions(data=[0.3, 0.1, -0.4], **parts | changed)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"initial": lambda draw, params: jnp.zeros(3)}, "`initial` returned the shape"),
        ({"step": lambda draw, params, state: (state, state)}, "like the one that it is given"),
        ({"log_density": lambda params, state, y: None}, "Add a `return`"),
    ],
)
def test_so_is_each_of_three_functions(changed, message):
    with pytest.raises(pj.InputError, match=message):
        jax.eval_shape(pj.filters.Filter(particles=8), KEY, walk(**changed), {"sd": 1.0})


def test_and_a_resampler():
    short = pj.filters.Filter(particles=8, resampler=lambda key, weights: jnp.arange(4))
    with pytest.raises(pj.InputError, match=r"resampler must return ancestors of shape \(8,\)"):
        jax.eval_shape(short, KEY, walk(), {"sd": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bootstrap", "auxiliary", pytest.param("guided", marks=pytest.mark.slow)])
def test_a_filter_gives_the_same_with_jit_as_op_by_op(kind):
    run = pj.filters.Filter(kind, 8)
    with jax.disable_jit():
        eager = run(KEY, walk(), {"sd": 0.7})
    chex.assert_trees_all_close(jax.jit(run)(KEY, walk(), {"sd": 0.7}), eager, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("sampler", "arguments"),
    [(pj.random.binomial, ([3, 40, 900], 0.3)), (pj.random.poisson, ([0.5, 20, 900],))],
)
def test_and_so_does_a_sampler(sampler, arguments):
    arrays = [np.asarray(argument, "f4") for argument in arguments]
    with jax.disable_jit():
        eager = sampler(KEY, *arrays)
    chex.assert_trees_all_equal(jax.jit(sampler)(KEY, *arrays), eager)


@pytest.mark.slow
@pytest.mark.parametrize(
    "likelihood",
    [pj.filters.Filter("guided", 8), lambda key, system, params: pj.filters.kalman_filter(system, params)],
    ids=["guided", "kalman"],
)
def test_other_data_parameters_and_keys_are_not_traced_again(likelihood):
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(lambda *arguments: likelihood(*arguments).log_likelihood, n=1))
    model, results = pj.load_model(enumerated.FILE), set()
    for seed in range(3):
        simulation = pj.simulate(model, seed=seed)
        system = pj.bind(model, simulation.data)
        results.add(float(run(jax.random.key(seed), system, system.space.read(simulation.params))))
    assert len(results) == 3
