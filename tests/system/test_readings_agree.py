"""Random small models, from all the blocks and observations: every reading must describe the same model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import popjax as pj
from popjax.filters import Filter
from popjax.inference.diagnostics.weights import log_mean
from popjax.model.readings import Expected
from popjax.system.simulation import histories

QUICK_TO_COMPILE = True
YEARS = 4
chance = st.sampled_from([0.2, 0.5, 0.8])
SWITCHING = [[0.7, 0.3], [0.4, 0.6]]

# Each is linear in the counts and in what it draws, so that its mean is its expected reading.
STEPS = {
    "survival": lambda p: [pj.Survival({"young": p, "adult": 0.9})],
    "harvest": lambda p: [pj.Harvest(p / 3, among="adult")],
    "hazards": lambda p: [pj.Hazards({"shot": p / 3, "north -> south": p})],
    "aging": lambda p: [pj.Aging()],
    "growth": lambda p: [pj.Growth(p)],
    "transition": lambda p: [pj.Transition({"adult -> young": p / 2})],
    "movement": lambda p: [pj.Movement(along="site", matrix=[[1 - p, p], [0.1, 0.9]])],
    "binomial birth": lambda p: [pj.Birth(p, parents="adult", into="young", law="binomial")],
    "clumped birth": lambda p: [pj.Birth(p, parents="adult", into="young", law="negative_binomial", size=2)],
    "release": lambda p: [pj.Release(f"{p} * start['adult']", into="young", law="poisson")],
    "environment": lambda p: [pj.Environment("e", 0.03), pj.Survival(f"{0.4 + p / 2} + e")],
    "regime": lambda p: [pj.MarkovChain("regime", [0.6, 0.9], SWITCHING), pj.Survival("regime", among="young")],
    "let and set": lambda p: [
        pj.Let("born", f"poisson({p} * sum(n))"),
        pj.Set({"young, north": "n['young, north'] + born"}),
    ],
    "repeat": lambda p: [pj.Repeat(3, [pj.Hazards({"shot": p / 3, "north -> south": p}, once=True)])],
    "gamma noise": lambda p: [pj.Release(f"gamma(40, 40 / {p}) * start['adult']", into="young", law="poisson")],
    "lag": lambda p: [pj.Lag("before", "5"), pj.Release("before", into="adult, south")],
}
SURVEYS = [
    pj.observe.Poisson(0.5, by="site"),
    pj.observe.Binomial(0.4, by="age"),
    pj.observe.NegativeBinomial(8),
    pj.observe.Normal(6),
    pj.observe.LogNormal(0.2),
    pj.observe.Distribution("StudentT(3, sum(n), 4)"),
    pj.observe.Distribution("Laplace(sum(n), 4)"),
]


@st.composite
def models(draw):
    names = draw(st.lists(st.sampled_from(list(STEPS)), min_size=3, max_size=4, unique=True))
    return pj.Model(
        classes={"age": ["young", "adult"], "site": ["north", "south"]},
        initial=f"poisson({draw(st.sampled_from([25, 6]))})",
        processes=[
            pj.Birth(0.2, parents="adult", into="young"),
            *(b for name in names for b in STEPS[name](draw(chance))),
        ],
        observations={"y": draw(st.sampled_from(SURVEYS))},
    )


def check_readings(model):
    data = pj.simulate(model, {}, years=YEARS).data
    system = pj.bind(model, data)

    def estimate(how):
        keys = jax.random.split(jax.random.key(0), 200)
        return log_mean(np.asarray(jax.jit(jax.vmap(lambda key: how(key, system, {}).log_likelihood))(keys), float))

    (guided, guided_error), (plain, plain_error) = estimate(Filter("guided", 32)), estimate(Filter("bootstrap", 128))
    assert abs(guided - plain) < 4.5 * np.hypot(guided_error, plain_error) < 1

    @jax.jit
    def expected(state):
        return system.carried(system.step(Expected(), {}, state, jnp.ones((), int)))

    start = system.carried(system.initial(Expected(), {}))
    simulated = histories(system, {}, np.uint32([1, 2]), 4000)[0]["n"][1]
    assert (
        np.abs(simulated.mean(-1) - expected(start).counts[..., 0]) <= 4.5 * simulated.std(-1) / 4000**0.5 + 1e-4
    ).all()

    growth, state = np.abs(np.linalg.eigvals(pj.check(model, data).matrix)).max(), start
    for _ in range(300):  # at so large a size, animals that are added in a fixed number do not count
        state = expected(state._replace(counts=state.counts / state.counts.sum() * 1e7))
    np.testing.assert_allclose(state.counts.sum() / 1e7, growth, rtol=5e-3)


def trying(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@pytest.mark.slow
@trying(2)
@given(models())
def test_a_few_random_models(model):
    check_readings(model)


@pytest.mark.slow
@trying(20)
@given(models())
def test_many_random_models(model):
    check_readings(model)
