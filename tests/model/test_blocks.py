"""Each block's mean and variance against closed forms, under the random and the Gaussian readings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import popjax as pj
from popjax.model.readings import Random
from popjax.system.simulation import histories

QUICK_TO_COMPILE = True
DRAWS = 40_000
SEED = np.array([1, 2], np.uint32)
START = np.array([60.0, 25.0, 8.0])


def system_of(processes, years=2, classes=None, initial=None, **rest):
    model = pj.Model(
        classes=classes or {"stage": ["a", "b", "c"]},
        initial=dict(zip("abc", START, strict=True)) if initial is None else initial,
        processes=processes,
        observations={"y": pj.observe.Normal(1)},
        **rest,
    )
    return pj.bind(model, {"y": {"year": range(years), "y": [None] * years}})


def moved(chances):
    """Independent animals that go from row to column; what is missing from a row dies."""
    chances = np.array(chances)
    return START @ chances, START @ (chances * (1 - chances))


HAZARDS = np.array([[-0.7, 0.5, 0], [0.1, -0.6, 0.3], [0, 0, -0.2]])
DISTANCE = np.array([[0, 1, 3], [1, 0, 2], [3, 2, 0]])
KERNEL = np.exp(-DISTANCE) * (1 - np.eye(3))
PULL = np.where(np.eye(3), 2, START[:, None] / START)
MATRIX = [[0.7, 0.3, 0], [0.1, 0.8, 0.1], [1, 0, 0]]
CASES = {
    "survival": (pj.Survival({"a": 0.3, "b": 0.9}), moved(np.diag([0.3, 0.9, 1]))),
    "survival among": (pj.Survival("beverton_holt(sum(n), 93)", among="a, c"), moved(np.diag([0.5, 1, 0.5]))),
    "deterministic": (pj.Survival(0.33, deterministic=True), (START * 0.33, 0)),
    "harvest": (pj.Harvest({"b..c": 0.25}), moved(np.diag([1, 0.75, 0.75]))),
    "aging": (pj.Aging(), ([0, 60, 33], 0)),
    "aging out": (pj.Aging(plus_group=False), ([0, 60, 25], 0)),
    "growth": (pj.Growth({"a": 0.4, "b": 0.2}), moved([[0.6, 0.4, 0], [0, 0.8, 0.2], [0, 0, 1]])),
    "transition": (
        pj.Transition({"a -> b": 0.3, "a -> c": 0.2, "c -> a": 0.5}),
        moved([[0.5, 0.3, 0.2], [0, 1, 0], [0.5, 0, 0.5]]),
    ),
    "movement": (pj.Movement(0.2), moved(0.1 + 0.7 * np.eye(3))),
    "movement matrix": (pj.Movement(matrix=MATRIX), moved(MATRIX)),
    "movement kernel": (
        pj.Movement(0.4, weights="exp(-distance)", distance=DISTANCE.tolist()),
        moved(0.6 * np.eye(3) + 0.4 * KERNEL / KERNEL.sum(1, keepdims=True)),
    ),
    "movement by density": (pj.Movement(weights="n / to(n)", stay=2), moved(PULL / PULL.sum(1, keepdims=True))),
    "competing deaths": (
        pj.Hazards({"natural": 0.2, "hunted": {"b": 0.6}}, duration=0.5),
        moved(np.diag(np.exp([-0.1, -0.4, -0.1]))),
    ),
    "hazards with moves": (
        pj.Hazards({"died": 0.2, "a -> b": 0.5, "b -> a": 0.1, "b -> c": 0.3}),
        moved(linalg.expm(HAZARDS)),
    ),
    "poisson births": (pj.Birth({"b": 1, "c": 2}, into="a"), ([101, 25, 8], [41, 0, 0])),
    "binomial births": (pj.Birth(0.5, parents="b..c", into="a", law="binomial"), ([76.5, 25, 8], [8.25, 0, 0])),
    "overdispersed births": (
        pj.Birth(2, parents="c", into="a", law="negative_binomial", size=0.5),
        ([76, 25, 8], [80, 0, 0]),
    ),
    "assigned births": (pj.Birth(2, parents="c", into={"a": 0.25, "b": 0.75}), ([64, 37, 8], [4, 12, 0])),
    "release": (pj.Release(7, into="b"), ([60, 32, 8], 0)),
    "immigration": (pj.Release({"a": 3, "c": 30}, law="poisson"), ([63, 25, 38], [3, 0, 30])),
    "set": (pj.Set({"a": "uniform(0, 12)", "b..c": "normal(n, 2)"}), ([6, 25, 8], [12, 4, 4])),
}


def z_scores(draws, mean, variance):
    squares = (draws - draws.mean(-1, keepdims=True)) ** 2
    pairs = (draws, mean), (squares, variance)
    return np.abs([(x.mean(-1) - expected) / (x.std(-1) / x.shape[-1] ** 0.5 + 1e-5) for x, expected in pairs])


@pytest.mark.parametrize("case", CASES)
def test_mean_and_variance(case):
    block, (mean, variance) = CASES[case]
    system = system_of([block])
    counts = histories(system, {}, SEED, DRAWS)[0]["n"][1].astype(float)
    assert z_scores(counts, mean, variance).max() < 4.5 < z_scores(counts + 0.5, mean, variance).max()
    if case not in ("set", "deterministic"):
        assert (counts == np.round(counts)).all()
    predicted = jax.jit(pj.filters.kalman_filter)(system, {}).predicted
    np.testing.assert_allclose(predicted.mean[1], mean, rtol=1e-4)
    np.testing.assert_allclose(np.diag(predicted.covariance[1]), variance, rtol=1e-4, atol=1e-6)


def test_known_harvest_is_shared_in_whole_animals_and_never_exceeds_them():
    system = system_of([pj.Harvest(number={"a..b": 20, "c": 30}, record="taken")])
    states = histories(system, {}, SEED, 1)[0]
    assert states["taken"][1, :, 0].tolist() == [14, 6, 8]
    assert states["n"][1, :, 0].tolist() == [46, 19, 0]


def test_causes_of_death_share_the_dead_by_their_hazards():
    states = histories(system_of([pj.Hazards({"natural": 0.2, "hunted": 0.6})]), {}, SEED, DRAWS)[0]
    assert (states["n"][1] + states["natural"][1] + states["hunted"][1] == START[:, None]).all()
    assert z_scores(states["hunted"][1].astype(float), *moved(np.eye(3) * 0.75 * -np.expm1(-0.8))).max() < 4.5


def test_arma_is_stationary_from_the_first_year_with_the_right_autocovariance():
    block = pj.Environment("e", sd=2, mean=1, ar=[0.5, 0.2], ma=[0.4])
    e = histories(system_of([block], years=4), {}, SEED, DRAWS)[0]["e"][:, 0].astype(float)
    impulse = [1, 0.9]
    for _ in range(200):
        impulse.append(0.5 * impulse[-1] + 0.2 * impulse[-2])
    expected = linalg.toeplitz([4 * np.dot(impulse[lag:], impulse[: len(impulse) - lag]) for lag in range(4)])
    assert z_scores(e, 1, expected[0, 0]).max() < 4.5
    np.testing.assert_allclose(np.cov(e), expected, atol=4.5 * expected[0, 0] * (2 / DRAWS) ** 0.5)


def test_environment_is_correlated_between_rates_and_sites():
    blocks = [
        pj.Environment(["x", "w"], sd=[1, 3], correlation=[[1, -0.6], [-0.6, 1]]),
        pj.Environment("local", by="stage", correlation=0.3),
        pj.Let("own", "normal(0, 1)", by="stage"),
    ]
    states = histories(system_of(blocks), {}, SEED, DRAWS)[0]
    values = (
        np.concatenate([states[name][1] for name in ("x", "w", "local", "own")]) / np.array([1, 3, *[1] * 6])[:, None]
    )
    expected = linalg.block_diag([[1, -0.6], [-0.6, 1]], 0.3 + 0.7 * np.eye(3), np.eye(3))
    np.testing.assert_allclose(np.cov(values), expected, atol=4.5 * (2 / DRAWS) ** 0.5)


def test_markov_chain_starts_stationary_and_switches_by_its_matrix():
    block = pj.MarkovChain("wet", [0, 1], [[0.9, 0.1], [0.3, 0.7]])
    first, second = histories(system_of([block]), {}, SEED, DRAWS)[0]["wet"][:, 0].astype(int)
    assert (
        stats.chisquare(np.bincount(2 * first + second), DRAWS * np.array([0.675, 0.075, 0.075, 0.175])).pvalue > 1e-4
    )


def test_lag_remembers():
    blocks = [pj.Lag("before", "n['a']", years=2), pj.Release(1)]
    assert histories(system_of(blocks, years=6), {}, SEED, 1)[0]["before"][1:].ravel().tolist() == [60, 60, 60, 61, 62]


@functools.cache
def stepper(conserving):
    moves = [pj.Aging(), pj.Movement("p", along="site"), pj.Growth("q"), pj.Transition({"north, 1 -> south, 3": "p"})]
    changes = [pj.Survival("p"), pj.Harvest("q"), pj.Harvest(number="100 * p"), pj.Birth("q", parents="2..3", into="1")]
    classes = {"age": 3, "site": ["north", "south", "east"]}
    priors = {"p": "Beta(1, 1)", "q": "Beta(1, 1)"}
    system = system_of(moves if conserving else changes, classes=classes, initial=0, priors=priors)

    def step(counts, p, q, seed):
        draw, params = Random(seed, 1, jnp.arange(32)), {"p": p, "q": q}
        state = system.initial(draw, params)._replace(counts=jnp.broadcast_to(counts, (3, 3, 32)))
        return system.step(draw, params, state, 1).counts

    return jax.jit(step)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.lists(st.integers(0, 30) | st.integers(0, 10**6), min_size=9, max_size=9),
    st.floats(0, 1),
    st.floats(0, 1),
    st.integers(0, 2**32 - 1),
)
def test_counts_stay_whole_and_ageing_and_movement_conserve_animals(counts, p, q, seed):
    for conserving in (False, True):
        after = np.asarray(stepper(conserving)(np.reshape(counts, (3, 3, 1)).astype(float), p, q, np.uint32([seed, 0])))
        assert (after >= 0).all()
        assert (after == np.round(after)).all()
    assert (after.sum((0, 1)) == sum(counts)).all()
