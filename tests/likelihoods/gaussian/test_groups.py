"""Large systems, whose independent groups are filtered apart."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import popjax as pj
from popjax.backend.jit import quick_jit, tuned_jit
from popjax.likelihoods.gaussian import groups
from popjax.likelihoods.gaussian.groups import find_groups, own_observations
from popjax.likelihoods.gaussian.kalman import gaussian_log_likelihood

SITES = 33
MODEL = pj.Model(
    classes={"age": ["young", "adult"], "site": SITES},
    initial="normal(50, 8)",
    processes=[pj.Set({"young": "normal(0.6 * n['adult'], 4)", "adult": "normal(0.5 * sum(start, 'age'), 3)"})],
    observations={"counts": pj.observe.Normal(5, of="young", by="site"), "census": pj.observe.Normal(20, of="adult")},
)


@pytest.fixture(scope="module")
def system():
    data = pj.simulate(MODEL, years=4).data
    data.series["census"].values[:-1] = np.nan
    return pj.bind(MODEL, data)


def test_sites_are_groups_unless_animals_move_between_them(system):
    found = find_groups(system, {})
    assert found.state.positions.tolist() == [[site, SITES + site] for site in range(SITES)]
    assert (found.observations.positions.shape, len(found.shared)) == ((SITES, 1), 1)
    joined = dataclasses.replace(MODEL, processes=[*MODEL.processes, pj.Let("x", "sum(n)"), pj.Survival("x / (1 + x)")])
    assert len(find_groups(dataclasses.replace(system, model=joined), {}).state.positions) == 1


def log_ratios(kind, particles, system, runs=400):
    """Estimates against the exact log likelihood of a linear Gaussian model."""
    estimate = quick_jit(jax.vmap(lambda key: pj.filters.Filter(kind, particles)(key, system, {}).log_likelihood))
    exact = quick_jit(pj.filters.kalman_filter)(system, {}).log_likelihood
    return np.asarray(estimate(jax.random.split(jax.random.key(0), runs)), float) - float(exact)


def test_by_group_the_gaussian_likelihood_is_near_the_exact_one(system):
    exact = quick_jit(pj.filters.kalman_filter)(system, {})
    assert quick_jit(gaussian_log_likelihood)(system, {}) == pytest.approx(float(exact.log_likelihood), abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["guided", "grouped"])
def test_the_steered_filters_are_unbiased_with_a_survey_of_all_groups(kind, system):
    ratios = np.exp(log_ratios(kind, 64, system))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 400**0.5 < 0.3


@pytest.mark.slow
def test_the_grouped_filter_is_unbiased_on_small_counts_and_its_paths_are_smoothed(monkeypatch):
    monkeypatch.setattr(groups, "LARGEST_WHOLE", 0)
    sites, runs, years = 6, 2000, np.arange(3)
    counts = np.array([[2, 1, 0], [3, 3, 2], [1, 0, 1], [4, 2, 0], [0, 1, 1], [2, 2, 2]])
    model = pj.Model(
        classes={"site": sites},
        initial="poisson(4)",
        processes=[pj.Survival(0.7)],
        observations={"counts": pj.observe.Binomial(0.6, by="site")},
    )
    system = pj.bind(model, {"counts": {"year": years, **{str(i + 1): row for i, row in enumerate(counts)}}})
    how = pj.filters.Filter("grouped", 32)
    seeds = np.random.default_rng(0).integers(2**32, size=(runs, 2), dtype=np.uint32)
    result = tuned_jit(jax.vmap(lambda seed: how.with_path(seed, system, {})))(seeds)

    n = np.arange(30)
    survival, seen = stats.binom.pmf(n, n[:, None], 0.7), stats.binom.pmf(counts[..., None], n, 0.6)
    by_start = stats.poisson.pmf(n, 4) * seen[:, 0] * ((seen[:, 1] * (seen[:, 2] @ survival.T)) @ survival.T)
    ratios = np.exp(np.asarray(result.log_likelihood, float)) / by_start.sum(1).prod()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / runs**0.5 < 0.1
    errors = ratios[:, None] * (result.history["n"][:, 0] - by_start @ n / by_start.sum(1))
    assert (np.abs(errors.mean(0)) < 4 * errors.std(0) / runs**0.5).all()


@pytest.mark.slow
def test_a_link_with_no_slope_is_still_seen_and_the_grouped_filter_refused(system):
    assert own_observations(system, {}).owners.tolist() == [-1, *range(SITES)]
    cull = pj.Survival("where(sum(n) > 1e6, 0.5, 1)", deterministic=True)
    linked = dataclasses.replace(system, model=dataclasses.replace(MODEL, processes=[*MODEL.processes, cull]))
    assert len(find_groups(linked, {}).state.positions) == 1
    with pytest.raises(pj.InputError, match="never affect each other"):
        pj.filters.Filter("grouped")(jax.random.key(0), linked, {})


def test_regions_that_exchange_animals_as_poisson_arrivals_get_a_kalman_filter_each():
    moving = dataclasses.replace(MODEL, processes=[*MODEL.processes, pj.Movement(0.05, along="site", law="poisson")])
    system = pj.bind(moving, pj.simulate(moving, years=4).data)
    assert len(find_groups(system, {}).state.positions) == SITES
    assert own_observations(system, {}) is None
