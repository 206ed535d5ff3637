"""Shifted draws find mass that the chains missed, and do not invent any."""

import numpy as np

import popjax as pj
from popjax.inference.diagnostics.second_opinion import _beyond_the_draws
from popjax.inference.problem import Problem
from popjax.likelihoods import choices

QUICK_TO_COMPILE = True
SEEN, SD = 1.2, 0.2


def missed_by_seed(of, seeds, spoil=lambda points, log_likelihood: None):
    """The missed log evidence that each seed finds, beside draws of the mode near `SEEN`."""
    model = pj.Model(priors={"x": "Normal(0, 10)"}, initial=0, observations={"y": pj.observe.Normal(SD, of=of)})
    system = pj.bind(model, {"y": {"year": [0, 1], "y": [SEEN, np.nan]}})
    problem = Problem(system, system.space)
    exact = choices.unguided(system, problem.example)
    points = np.random.default_rng(0).normal(SEEN, SD, (1536, 1)) * np.asarray(system.space.unconstrain({"x": 1.0}))
    log_likelihood = problem.evaluate(exact, points).log_likelihood
    spoil(points, log_likelihood)
    problems = (Problem(system, system.space, seed) for seed in range(seeds))
    return np.array([_beyond_the_draws(each, [exact], points, log_likelihood) for each in problems])


def test_a_mirror_mode_is_found_to_double_the_evidence():
    np.testing.assert_allclose(missed_by_seed("abs(x) + n", 10), np.log(2), atol=0.05)


def test_the_copies_of_one_odd_draw_do_not_refute_a_right_answer():
    def spoil(points, log_likelihood):
        points[700:716], log_likelihood[700:716] = points.max(), -60

    assert not missed_by_seed("x + n", 100, spoil).any()
