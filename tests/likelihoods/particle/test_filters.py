import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import popjax as pj
from benchmarks import reference
from popjax.filters import Filter, Status
from popjax.likelihoods.particle.resampling import RESAMPLERS
from tests import enumerated

EXACT, PREDICTED, FILTERED, SMOOTHED = enumerated.forward_backward(**enumerated.PARAMS)


@pytest.fixture(scope="module")
def small():
    system = pj.bind(enumerated.MODEL, enumerated.DATA)
    return system, system.space.read(enumerated.PARAMS)


def replicated(how, system, params, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: how(key, system, params).log_likelihood))(keys), dtype=float)


def standard_errors_from_one(ratios):
    return abs(ratios.mean() - 1) / ratios.std() * len(ratios) ** 0.5


@pytest.mark.parametrize("kind", ["bootstrap", pytest.param("auxiliary", marks=pytest.mark.slow), "guided"])
def test_estimate_over_truth_averages_one_for_every_resampler_and_threshold(small, kind):
    def estimate(key, which, threshold):  # both are traced, so that all cases compile once
        how = Filter(
            kind, 16, resampler=lambda *arguments: jax.lax.switch(which, list(RESAMPLERS.values()), *arguments)
        )
        object.__setattr__(how, "threshold", threshold)
        return how(key, *small).log_likelihood

    keys = jax.random.split(jax.random.key(0), 20_000)
    estimates = jax.jit(jax.vmap(estimate, (0, None, None)))
    for which, threshold in itertools.product(range(len(RESAMPLERS)), (0.0, 0.5, 1.0)):
        ratios = np.exp(np.asarray(estimates(keys, which, threshold), dtype=float)) / EXACT
        assert standard_errors_from_one(ratios) < 4 < standard_errors_from_one(ratios * 1.3)


@pytest.mark.slow
def test_particles_spread_across_devices_give_the_same_run_and_stay_unbiased(small):
    spread, key = Filter(particles=16, threshold=0.8, devices=tuple(jax.devices())), jax.random.key(1)
    together = jax.jit(dataclasses.replace(spread, devices=()))(key, *small)
    keys = jax.random.split(key, 2000).at[0].set(key)
    apart = jax.jit(lambda keys: jax.lax.map(lambda key: spread(key, *small), keys))(keys)
    np.testing.assert_allclose(apart.increments[0], together.increments, atol=1e-5)
    np.testing.assert_array_equal(apart.ancestors[0], together.ancestors)
    assert standard_errors_from_one(np.exp(np.asarray(apart.log_likelihood)) / EXACT) < 4


@pytest.mark.slow
def test_predicted_filtered_and_smoothed_states(small):
    def means(key):
        how = Filter(particles=1000)
        estimates = [
            pj.filters.predicted_states(key, *small, how),
            pj.filters.filtered_states(key, *small, how),
            pj.filters.smoothed_states(key, *small, how),
            pj.filters.smoothed_states(key, *small, how, lag=1),
            jax.tree.map(lambda x: x[..., 50:], pj.filters.conditional_states(key, *small, 8, 300)),
        ]
        return [states["n"][:, 0].mean(1) for states in estimates]

    found = np.array(jax.jit(lambda keys: jax.lax.map(means, keys))(jax.random.split(jax.random.key(0), 30)))
    lagged = [
        enumerated.forward_backward(**enumerated.PARAMS, counts=enumerated.COUNTS[: t + 2])[3][t] for t in range(6)
    ]
    assert (
        np.abs(found.mean(1) - [PREDICTED, FILTERED, SMOOTHED, lagged, SMOOTHED]) < 4.5 * found.std(1) / 30**0.5
    ).all()


def test_the_guided_filter_is_unbiased_with_a_tightly_steered_uniform_draw():
    model = pj.Model(initial="uniform(0, 10)", processes=[], observations={"y": pj.observe.Normal(1)})
    system = pj.bind(model, {"y": {"year": [1], "y": [9.5]}})
    ratios = np.exp(replicated(Filter("guided", 4), system, {}, 20_000)) / (special.ndtr(0.5) / 10)
    assert standard_errors_from_one(ratios) < 4 < standard_errors_from_one(ratios * 1.05)


def test_history_diagnostics_tiles_and_exact_samplers(small):
    key, size = jax.random.key(3), 50_000
    result = jax.jit(lambda: Filter(particles=size)(key, *small, history=True))()
    counts, weights = result.history.state["n"][:, 0], np.exp(result.history.log_weights)
    assert result.status == Status.OK
    np.testing.assert_allclose((weights * counts).sum(1), FILTERED, atol=0.1)
    np.testing.assert_allclose(result.ess, 1 / (weights**2).sum(1), rtol=1e-3)
    founders = np.arange(size)
    for parents, alive in zip(np.asarray(result.history.parents), result.ancestors, strict=True):
        founders = founders[parents]
        assert alive == len(np.unique(founders))
    plain = jax.jit(lambda: Filter(particles=size, tile=size)(key, *small))()
    assert plain.history is None
    assert plain.log_likelihood == pytest.approx(float(result.log_likelihood), abs=1e-4)
    exact = jax.jit(lambda: Filter(particles=size, exact=True)(key, *small))()
    assert exact.log_likelihood == pytest.approx(np.log(EXACT), abs=0.06)


def test_one_nan_weight_does_not_collapse_the_filter():
    def log_density(params, state, y):
        return jax.numpy.zeros_like(state).at[0].set(np.nan)

    system = pj.FromFunctions(lambda draw, p: draw.normal(), lambda draw, p, x: x, log_density, [1.0])
    result = Filter(particles=100)(jax.random.key(0), system, {})
    assert (result.status, result.invalid[0]) == (Status.INVALID, 1)
    assert result.log_likelihood == pytest.approx(np.log(0.99), abs=1e-5)


@pytest.mark.parametrize("name", RESAMPLERS)
def test_resamplers_never_pick_dead_particles_among_millions(name):
    size = 2_000_000
    weights = (
        np.random.default_rng(0).exponential(size=size) * (np.arange(size) % 3 == 1) * (np.arange(size) < size - 99)
    )
    weights /= weights.sum()
    offspring = np.bincount(jax.jit(RESAMPLERS[name])(jax.random.key(0), weights.astype(np.float32)), minlength=size)
    assert offspring[weights == 0].sum() == 0
    blocks = (offspring - size * weights).reshape(100, -1).sum(1)
    assert np.abs(blocks).max() < (3 if name in ("systematic", "stratified") else 4.5 * (size / 100) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "particles", "replicates"), [("bootstrap", 32_768, 16), ("guided", 256, 100)])
def test_the_real_seal_likelihood(real_data, kind, particles, replicates):
    folder = real_data / "grey_seal"
    result = pj.loglik(
        "grey-seal", folder / "reference_params.json", folder, filter=kind, particles=particles, replicates=replicates
    )
    estimate, error = result.pooled()
    assert abs(estimate - reference.SEAL_LOG_LIKELIHOOD) < 3.5 * np.hypot(error, reference.SEAL_ERROR)
    assert result.log_likelihood.var() < (0.1 if kind == "guided" else 2)
    assert not result.notes


def test_the_guide_stops_at_the_end_of_a_uniform_start_that_the_data_pull_past():
    model = pj.Model(
        classes={"site": 3}, initial="uniform(0, 50)", observations={"y": pj.observe.Normal(sd=2.0, by="site")}
    )
    seen = np.array([56.0, 20.0, 55.0])
    data = {"y": {"year": [1], **{str(site): [y] for site, y in enumerate(seen, 1)}}}
    truth = np.log((stats.norm.cdf(50, seen, 2) - stats.norm.cdf(0, seen, 2)) / 50).sum()
    result = pj.loglik(model, {}, data, filter="guided", particles=256, replicates=100)
    estimate, error = result.pooled()
    assert abs(estimate - truth) < 4 * error < 0.3
