"""Many data sets at once."""

import pandas as pd
import pytest
from scipy import stats

import popjax as pj
from popjax.execution.batched_fits import side_by_side
from popjax.execution.runner import Runner
from popjax.inference.problem import Problem
from popjax.inference.sampling import run_method

QUICK_TO_COMPILE = True
TEXT = """format_version = 1
[priors]
rate = "Gamma(2, 1)"
[initial]
all = "rate"
[observations]
seen = { type = "Poisson" }
"""
SETS = {"few": [0, 1, 0], "some": [4, 6, 2], "many": [30, 41, 35]}


def table(counts):
    return pd.DataFrame({"year": [1, 2, 3], "seen": counts})


def agrees(mean, error, counts):
    return abs(mean - stats.gamma.mean(2 + sum(counts), scale=1 / 4)) < 4.5 * error


@pytest.mark.slow
def test_the_command_gives_each_data_set_its_own_posterior_and_verdict(run, tmp_path):
    (model := tmp_path / "model.toml").write_text(TEXT)
    for name, counts in SETS.items():
        (tmp_path / name).mkdir()
        table(counts).to_csv(tmp_path / name / "seen.csv", index=False)
    arguments = ["fit-many", model, *(tmp_path / name for name in SETS), "--out", tmp_path / "out"]
    assert "3 of 3 fits passed" in run(*arguments)[1]
    rows = pd.read_csv(tmp_path / "out" / "summaries.csv").itertuples()
    assert all(agrees(row.mean, row.mcse, counts) for row, counts in zip(rows, SETS.values(), strict=True))
    assert "--overwrite" in run(*arguments)[2]
    with pytest.warns(pj.ConvergenceWarning, match="1 of these fits"):
        fits = pj.fit_many(model, [table([1, 2, 3])], target_ess=1e6, max_seconds=0.01, progress=False)
    fits.save(tmp_path / "out")
    assert "short of the target" in pd.read_csv(tmp_path / "out" / "verdicts.csv")["problems"][0]


@pytest.mark.slow
def test_joined_launches_are_fewer_and_keep_the_data_sets_apart(tmp_path):
    (tmp_path / "model.toml").write_text(TEXT)
    model, runner, alone = pj.load_model(tmp_path / "model.toml"), Runner(), Runner()
    runner.accelerated = True
    systems = [pj.bind(model, table(counts)) for counts in SETS.values()]
    jobs = [
        lambda own, system=system: run_method(Problem(system, system.space, 0, own), "auto", {}) for system in systems
    ]
    for posterior, counts in zip(side_by_side(jobs, runner, joined=True), SETS.values(), strict=True):
        assert posterior.converged
        assert agrees(
            posterior.params["rate"].mean(), posterior.params["rate"].std() / posterior.worst_ess**0.5, counts
        )
    jobs[0](alone)
    assert runner.usage["launches"] < alone.usage["launches"]
