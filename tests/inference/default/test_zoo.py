"""The default fit on awkward models with known answers. `benchmarks.zoo` runs them all, over several seeds."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy import special

import popjax as pj
from benchmarks import zoo
from benchmarks.truths import errors_of_mean
from popjax.inference.diagnostics.second_opinion import shortfall

QUICK = ["student_outlier", "vague_priors", "fractional_catch", "no_observation_error"]


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in zoo.CASES])
def test_parameters_states_and_evidence(name):
    case = zoo.CASES[name]()
    with warnings.catch_warnings(action="error"):
        posterior = pj.fit(case.model, case.data, progress=False).posterior
    errors = zoo.errors(case, posterior)
    assert "evidence" in errors
    assert max(errors.values()) < zoo.LIMIT, errors
    if name.startswith("partly_impossible"):
        assert any("of the prior is impossible" in note for note in posterior.decisions)
    shifted = dataclasses.replace(posterior, log_evidence=posterior.log_evidence + 1)
    assert zoo.errors(case, shifted)["evidence"] > zoo.LIMIT


def test_the_judge_of_sds_passes_right_draws_from_a_far_tail_and_convicts_narrow_ones():
    values, masses = np.array([0.0, 1.0, 100.0]), np.array([0.5, 0.4999, 0.0001])
    squares, rng = (values - masses @ values) ** 2, np.random.default_rng(0)
    samples = rng.multinomial(500, masses, 2000) / 500
    assert samples[:, 2].any()
    assert max(errors_of_mean(shares @ squares, 500, squares, masses) for shares in samples) < zoo.LIMIT
    assert errors_of_mean(0.9 * samples[0] @ squares, 500, squares, masses) > zoo.LIMIT
    normal = np.linspace(-8, 8, 201)
    assert errors_of_mean(0.2, 400, normal, special.softmax(-(normal**2) / 2)) == pytest.approx(4)


def test_a_second_opinion_convicts_a_low_estimate_and_no_other():
    rng = np.random.default_rng(0)
    for sd in (0.1, 1.0, 4.0):
        others = rng.normal(-(sd**2) / 2, sd, (300, 64))
        assert not any(shortfall(np.zeros(64), row) for row in others)
        assert all(shortfall(np.full(64, -1 - 3 * sd), row) for row in others)


class Misleading(pj.observe.Distribution):
    """Reads a Student t survey as normal, so that the guide and the cheap posterior agree on a wrong answer."""

    def has_heavy_tails(self, arguments):
        return False


@pytest.mark.slow
def test_a_misled_guide_is_noticed_by_loglik_by_a_forced_fit_and_mended_by_the_default():
    case = zoo.CASES["student_outlier"]()
    model = dataclasses.replace(case.model, observations={"y": Misleading("StudentT(4, sum(n), 8)")})
    notes = pj.loglik(model, {"sigma": 0.08}, case.data, filter="guided", particles=64, replicates=4).notes
    assert any("too low" in note for note in notes)
    posterior = pj.fit(model, case.data, progress=False).posterior
    assert posterior.converged
    assert max(zoo.errors(case, posterior).values()) < zoo.LIMIT
    with warnings.catch_warnings(action="ignore"):
        forced = pj.fit(
            model, case.data, method="pmmh", filter="guided", particles=32, max_iterations=500, progress=False
        )
    assert not forced.posterior.converged or max(zoo.errors(case, forced.posterior).values()) < zoo.LIMIT
