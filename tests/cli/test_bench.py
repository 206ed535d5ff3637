"""The bench judges a method by its draws, and keeps its rows apart."""

import numpy as np
import pytest

import popjax as pj
from popjax.api.bench_row import measured_mixing

BOASTING = """
import os
import numpy as np
import popjax as pj

def one_point(problem):
    draws = {name: np.full((1, 400), 0.5) for name in problem.space.parameters}
    return pj.inference.Posterior("one point", draws, {}, dict.fromkeys(draws, 1e6))

def crash(problem):
    os._exit(9)
"""


@pytest.mark.slow
def test_a_claimed_ess_is_not_believed_and_a_crash_costs_one_row(tmp_path):
    (tmp_path / "mine.py").write_text(BOASTING)
    (tmp_path / "bench.toml").write_text("""
        suite = ["linear-gaussian"]
        methods.crash.method = "mine.py:crash"
        methods.boast.method = "mine.py:one_point"
    """)
    crash, boast = pj.bench(tmp_path / "bench.toml").itertuples()
    assert crash.note == "FAILED with status 9"
    assert (boast.ess, boast.claimed_ess, boast.sd_error) == (1, 1e6, 1)
    assert "simulated" in boast.note


def test_shuffled_copies_count_once():
    rng = np.random.default_rng(0)
    independent = rng.normal(size=(4, 500, 2))
    assert measured_mixing(independent)[0] > 1400
    assert measured_mixing(independent[0, rng.integers(50, size=(4, 500))])[0] == pytest.approx(50, rel=0.05)


def test_an_unknown_problem_is_refused(tmp_path):
    (tmp_path / "bench.toml").write_text('suite = ["riker"]\n[methods.auto]')
    with pytest.raises(pj.InputError, match="Did you mean 'ricker'"):
        pj.bench(tmp_path / "bench.toml")
