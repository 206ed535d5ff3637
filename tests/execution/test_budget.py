"""The time limit, on a clock that only launches of compiled code advance. So no test here depends on the machine."""

import math
import warnings

import numpy as np
import pytest

import popjax as pj
from popjax.execution import runner
from popjax.execution.budget import Budget
from popjax.inference import METHODS, sample
from tests import enumerated

QUICK_TO_COMPILE = True
LONG = {
    "auto": {"target_ess": 1e7, "filter": "bootstrap"},
    "kalman": {"target_ess": 1e7},
    "pmmh": {"target_ess": 1e7, "filter": "bootstrap", "particles": 32, "max_iterations": 10**7},
    "gibbs": {"target_ess": 1e7, "particles": 8, "max_iterations": 10**7},
    "smc2": {"filter": "bootstrap", "particles": 32, "draws": 64, "runs": 16},
    "sis": {"particles": 400_000, "runs": 400},
    "mle": {"filter": "bootstrap", "particles": 64},
    "if2": {"particles": 64, "sweeps": 100_000},
}


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now

    perf_counter = monotonic


@pytest.fixture
def clock(monkeypatch):
    clock, launch = Clock(), runner._Program.__call__

    def ticking(*arguments):
        clock.now += 1
        return launch(*arguments)

    monkeypatch.setattr("popjax.execution.budget.time", clock)
    monkeypatch.setattr(runner, "time", clock)
    monkeypatch.setattr(runner._Program, "__call__", ticking)
    return clock


def test_a_stage_gets_its_share_of_what_is_left_and_hands_back_the_rest(clock):
    budget = Budget(100)
    clock.now = 20
    with budget.portion(0.25):
        assert budget.affordable(10, 2.0) == 10
        assert not budget.ran_out
        assert budget.affordable(50, 2.0) == 10
        clock.now = 41
        assert budget.is_spent()
    assert budget.ran_out
    assert not budget.is_spent()
    clock.now = 200
    with budget.at_least(5):
        assert budget.affordable(10, 1.0) == 5
    assert budget.is_spent()
    assert Budget().affordable(1e9, math.inf) == 1e9


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=pytest.mark.slow) if name in ("gibbs", "if2") else name for name in METHODS]
)
def test_every_method_ends_in_time_with_its_draws_and_a_true_verdict(clock, method):
    system, limit = pj.bind(enumerated.MODEL, enumerated.DATA), 150
    with warnings.catch_warnings(action="ignore"):
        posterior = sample(system, system.space, method, max_seconds=limit, **LONG[method])
    assert clock.now <= limit + max(limit / 10, 5)
    assert np.isfinite(posterior.params["phi"]).all()
    assert not posterior.converged
    assert "max_seconds" in " ".join(posterior.problems)


def test_a_search_for_a_start_that_is_cut_short_blames_the_time_and_not_the_data():
    model = pj.Model(
        priors={"p": "Uniform(0, 1)"},
        initial={"all": 10},
        processes=[pj.Survival("p")],
        observations={"y": pj.observe.Exact()},
    )
    counts = {"year": [2001, 2002], "y": [10, 11]}
    options = {"filter": "bootstrap", "particles": 8, "progress": False}
    with pytest.raises(pj.InputError, match=r"time ran out.*max_seconds") as cut:
        pj.fit(model, {"y": counts}, max_seconds=1e-3, **options)
    assert "Check that value" not in str(cut.value)
    with pytest.raises(pj.InputError, match="no particle could explain"):
        pj.fit(model, {"y": counts}, **options)


@pytest.mark.slow
def test_an_update_that_runs_out_of_time_says_so_and_keeps_the_earlier_fits_problems(clock):
    options = {"filter": "bootstrap", "particles": 32, "target_ess": 1e7, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        earlier = pj.fit(enumerated.MODEL, enumerated.DATA, max_seconds=100, **options)
        started = clock.now
        problems = pj.update(earlier, enumerated.DATA, max_seconds=10, progress=False).posterior.problems
        hurried = clock.now - started
        pj.update(earlier, enumerated.DATA, progress=False)
    assert hurried < clock.now - started - hurried
    assert any(text.startswith("The time ran out before the draws had moved") for text in problems)
    assert any(text.startswith("In the earlier fit") for text in problems)
