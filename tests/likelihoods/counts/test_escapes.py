"""Mass that leaps over a sum's bound is found, and judged by what the data make of it."""

import dataclasses

import jax
import numpy as np
import pytest

import popjax as pj
from benchmarks import random_models, reference
from popjax.likelihoods.counts.bounds import again

CASES = reference.FOLDER.parent / "cases" / "answers"
PARAMS = {"phi": 0.15, "flock": 0.2}


def lost_and_within(y, bound=14):
    made = random_models.Study(0, "flocks", 1.0, 2.0, np.array(y, float))
    system = pj.bind(made.model, made.data)
    summed = dataclasses.replace(again(system, bound, False), scouts=2**14)
    found = jax.jit(summed.estimate)(np.zeros(2, np.uint32), system, system.space.read(PARAMS))
    rates = {name: np.full((1, 1), value) for name, value in PARAMS.items()}
    whole = random_models.FAMILIES["flocks"].log_likelihood(made.y, made.size, **rates).item()
    return float(found.extras["at_bound"]), np.expm1(whole - float(found.log_likelihood))


def test_the_lost_mass_is_that_of_a_far_wider_sum():
    estimate, exact = lost_and_within([1, np.nan, np.nan, 3, 1, np.nan, 4, 1])
    assert exact > 1
    assert estimate == pytest.approx(exact, rel=0.1)


@pytest.mark.slow
def test_leaps_that_the_data_rule_out_lose_nothing():
    estimate, exact = lost_and_within([1, 2, 0, 1, 1, 2, 1, 1])
    assert max(estimate, exact) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "log_likelihood", "parameter", "mean", "sd"),
    [
        ("irruption", -23.31, "q", 0.119, 0.090),
        ("censored-flock", -18.65, "q", 0.256, 0.108),
        ("long-gap", None, "trend", 0.082, 0.062),
    ],
)
def test_cases_that_once_passed_with_a_wrong_answer(name, log_likelihood, parameter, mean, sd):
    if not (folder := CASES / name).is_dir():
        pytest.skip(f"the cases are not in {CASES}")
    if log_likelihood:
        found = pj.loglik(folder / "model.toml", folder / "params.json", folder, filter="enumerated")
        assert found.log_likelihood[0] == pytest.approx(log_likelihood, abs=0.01)
    fit = pj.fit(folder / "model.toml", folder, progress=False)
    assert fit.converged
    assert fit.summary().loc[parameter, ["mean", "sd"]].tolist() == pytest.approx([mean, sd], abs=0.2 * sd)
