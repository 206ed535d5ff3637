import json

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popjax as pj
from popjax.api import progress
from popjax.io.modelfile import shipped_models
from tests import enumerated

TRUTH = shipped_models()["model-1"].with_suffix("") / "simulation.json"


def test_models_check_and_simulate(run, tmp_path):
    assert "grey-seal " in run("models")[1]
    status, printed, _ = run("check", "model-3", "--out", tmp_path)
    assert status == 0
    assert "2. movement (random)\n  3. aging (deterministic)" in printed
    assert {path.name for path in tmp_path.iterdir()} == {"diagram.png", "prior_predictive.png"}
    assert run("simulate", "model-1", "--years", 7, "--out", tmp_path / "s")[0] == 0
    assert pj.bind("model-1", tmp_path / "s").steps == 7
    assert run("simulate", "model-1", "--out", tmp_path / "s")[0] == 2


def test_loglik_prints_only_json(run):
    status, printed, notes = run("loglik", "model-1", "--params", TRUTH, "--filter", "kalman", "--replicates", 3)
    result = json.loads(printed)
    assert (status, len(result["log_likelihood"]), len(result["seconds"])) == (0, 3, 3)
    assert result["compile_seconds"] > max(result["seconds"])
    assert "simulated" in notes
    assert "approximate" in notes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["loglik", "model-l", "--params", TRUTH], "Did you mean 'model-"),
        (["loglik", "model-2", "--params", TRUTH], "parameter 'pi': it has no value"),
        (["loglik", "model-1", "--params", "absent.json"], "absent.json: cannot read it"),
        (["loglik", "model-1", "--params", TRUTH, "--data", "count=x.csv"], "Did you mean 'counts'"),
        (["fit", "model-1", "--method", "sls", "--out", "unused"], "Did you mean 'sis'"),
        (["demography", TRUTH], "simulation.json"),
        (["forecast", "absent"], "cannot open it as a saved fit"),
    ],
)
def test_bad_input_exits_with_status_2_and_no_traceback(run, arguments, message):
    status, printed, error = run(*arguments)
    assert (status, printed) == (2, "")
    assert message in error
    assert "Traceback" not in error


def test_demography_of_a_matrix(run, tmp_path):
    (tmp_path / "m.csv").write_text("to,young,adult\nadult,0.5,0.5\nyoung,0,3\n")
    result = json.loads(run("demography", tmp_path / "m.csv", "--json")[1])
    assert result["growth_rate"] == pytest.approx(1.5)
    np.testing.assert_allclose([result["stable_distribution"], result["reproductive_value"]], [[2 / 3, 1 / 3], [1, 3]])
    assert np.sum(result["elasticity"]) == pytest.approx(1)


def test_a_fit_from_command_to_forecast(run, tmp_path):
    status, printed, _ = run("fit", "model-1", "--out", tmp_path)
    assert status == 0
    assert "SIMULATED" in printed
    assert {p.name for p in tmp_path.iterdir()} == {
        "summary.csv",
        "states.csv",
        "posterior.nc",
        "run.json",
        "report.html",
        "fit.png",
    }
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="name")
    record = json.loads((tmp_path / "run.json").read_text())
    assert list(summary) == ["mean", "sd", "q2.5", "q50", "q97.5", "ess", "mcse", "r_hat", "note"]
    assert summary["r_hat"].between(0.99, 1.05).all()
    assert (abs(summary["mean"] - pd.Series(json.loads(TRUTH.read_text())["params"])) < 3.5 * summary["sd"]).all()
    assert (summary["ess"] >= 400).all()
    assert {"format_version", "model", "data_hashes", "seed", "versions", "device", "timings"} <= set(record)

    fit = pj.load(tmp_path)
    pd.testing.assert_frame_equal(fit.summary(), summary, rtol=1e-6)
    assert (fit.posterior.log_evidence, fit.survey.hashes()) == (record["log_evidence"], record["data_hashes"])
    assert arviz.from_netcdf(tmp_path / "posterior.nc").posterior["n"].dims == ("chain", "draw", "year", "age")
    groups = fit.to_arviz()
    assert list(arviz.summary(groups, var_names=["births"]).index) == ["births"]
    seen, expected = groups["observed_data"]["counts"], 0.6 * groups["posterior"]["n"]
    exact = stats.binom.logpmf(seen, groups["posterior"]["n"], 0.6)
    np.testing.assert_allclose(groups["log_likelihood"]["counts"].values.ravel(), exact.ravel(), atol=1e-3)
    assert abs((groups["posterior_predictive"]["counts"].values - expected.values).mean()) < 0.5
    assert "already holds a finished fit" in run("fit", "model-1", "--out", tmp_path)[2]

    (tmp_path / "plans.toml").write_text('[none]\n[cull]\nadd = [{ type = "Harvest", rate = 0.2 }]\n')
    assert (
        run("forecast", tmp_path, "--scenarios", tmp_path / "plans.toml", "--threshold", 300, "--out", tmp_path)[0] == 0
    )
    risk = pd.read_csv(tmp_path / "risk.csv", index_col="scenario")
    assert risk.loc["cull", "p_quasi_extinction"] > 0.9 > 0.1 > risk.loc["none", "p_quasi_extinction"]
    assert "growth_rate" in run("demography", tmp_path)[1]


@pytest.mark.slow
def test_updating_and_comparing_saved_fits(run, tmp_path):
    (tmp_path / "early.csv").write_text("\n".join(enumerated.FILE.with_suffix(".csv").read_text().splitlines()[:5]))
    (tmp_path / "shy.toml").write_text(enumerated.FILE.read_text().replace("p = 0.6", "p = 0.3"))
    early = tmp_path / "early"
    updated = tmp_path / "updated"
    shy = tmp_path / "shy"
    whole = enumerated.FILE.parent
    assert run("fit", enumerated.FILE, "--data", tmp_path / "early.csv", "--out", early)[0] == 0
    assert run("update", early, "--data", whole / "enumerated.csv", "--out", updated)[0] == 0
    assert run("fit", tmp_path / "shy.toml", "--data", whole / "enumerated.csv", "--out", shy)[0] == 0
    assert "different data" in run("compare", early, shy)[2]
    assert run("compare", updated, shy, "--out", tmp_path)[0] == 0
    table = pd.read_csv(tmp_path / "comparison.csv")
    np.testing.assert_allclose(table["log_evidence"], [enumerated.truth(p).log_evidence for p in (0.6, 0.3)], atol=0.2)
    assert table[["aic", "predictive_score"]].notna().all(axis=None)
    assert "Averaged over" in run("forecast", updated, shy)[1]


MY_METHOD = """
import numpy as np
import popjax as pj

def rejection(problem, particles):
    points = problem.from_prior(20_000)
    likelihood = np.exp(problem.evaluate(pj.filters.Filter(particles=particles), points).log_likelihood)
    kept = problem.params(points[problem.rng.random(len(points)) * likelihood.max() < likelihood])
    draws, ess = ({name: f(x) for name, x in kept.items()} for f in (lambda x: x[None], len))
    return pj.inference.Posterior("rejection", draws, {}, ess)
"""


@pytest.mark.slow
def test_the_bench_runs_a_method_and_a_resampler_of_your_own_against_references(run, tmp_path):
    exact, likelihood = enumerated.truth(), enumerated.forward_backward(**enumerated.PARAMS)[0]
    resampler = enumerated.FILE.parents[1] / "examples" / "my_resampler.py"
    (tmp_path / "mine.py").write_text(MY_METHOD)
    pd.DataFrame({"mean": exact.mean, "sd": exact.sd}).to_csv(tmp_path / "truth.csv", index_label="name")
    (tmp_path / "bench.toml").write_text(f"""
        filters.searching = {{ filter = "bootstrap", resampler = '{resampler}:by_search' }}
        methods.mine = {{ method = "mine.py:rejection", particles = [32] }}
        [models.small]
        model = '{enumerated.FILE}'
        params = {{ phi = 0.6, births = 0.7 }}
        log_likelihood = {np.log(likelihood)}
        posterior = "truth.csv"
    """)
    assert run("bench", tmp_path / "bench.toml", "--out", tmp_path)[0] == 0
    searching, mine = pd.read_csv(tmp_path / "bench.csv").itertuples()
    assert searching.error < 4 * (searching.variance / 50) ** 0.5
    assert mine.error < 4 / mine.ess**0.5 < 0.3
    assert (tmp_path / "bench.png").exists()


def test_a_long_stage_keeps_a_log_informed(capfd, monkeypatch):
    with progress.showing_progress(True, {}) as show:
        show("Running chains", 0.1)
        show("Running chains", 0.2)
        monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
        show("Running chains", 0.3)
    lines = [line.split("] ")[1] for line in capfd.readouterr().err.splitlines() if line]
    assert lines == ["Running chains", "Running chains: 30%"]


@pytest.mark.parametrize("name", ["hoopoe", pytest.param("red-backed-shrike", marks=pytest.mark.slow)])
def test_check_notes_a_vague_prior_whose_middle_cannot_be_run(run, name, tmp_path):
    status, output, _ = run("check", name, "--out", tmp_path)
    assert status == 0
    assert "At the prior's median the population" in output
