"""Large systems, whose independent groups are filtered apart."""

import dataclasses

import jax
import numpy as np
import pytest

import popjax as pj
from popjax.filters.groups import find_groups
from popjax.filters.kalman import gaussian_log_likelihood
from popjax.random.kernels import quick_jit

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
    groups = find_groups(system, {})
    assert groups.state.positions.tolist() == [[site, SITES + site] for site in range(SITES)]
    assert (groups.observations.positions.shape, len(groups.shared)) == ((SITES, 1), 1)
    joined = dataclasses.replace(MODEL, processes=[*MODEL.processes, pj.Let("x", "sum(n)"), pj.Survival("x / (1 + x)")])
    assert len(find_groups(dataclasses.replace(system, model=joined), {}).state.positions) == 1


def test_by_group_the_likelihood_is_near_the_exact_one_and_the_guided_filter_is_unbiased(system):
    exact = quick_jit(pj.filters.kalman_filter)(system, {})
    assert quick_jit(gaussian_log_likelihood)(system, {}) == pytest.approx(float(exact.log_likelihood), abs=0.2)
    guided = quick_jit(jax.vmap(lambda key: pj.filters.Filter("guided", 64)(key, system, {}).log_likelihood))
    ratios = np.exp(np.asarray(guided(jax.random.split(jax.random.key(0), 400)), float) - float(exact.log_likelihood))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 400**0.5 < 0.3
