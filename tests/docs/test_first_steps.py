"""The README and the tutorial run as they are written, and give what they show."""

import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import popjax as pj
from benchmarks import reference
from tests.docs.pages import ROOT, blocks


def run_commands(run, page):
    for command in "".join(blocks(page, "sh")).splitlines():
        if command.startswith("popjax "):
            assert run(*shlex.split(command)[1:])[0] == 0, command


def assert_shows(page, fit):
    rows = {line.split()[0]: line.split()[1:] for line in blocks(page, "text")[0].splitlines() if line.strip()}
    for name, row in fit.summary().iterrows():
        assert float(rows[name][0]) == pytest.approx(row["mean"], abs=0.3 * row["sd"])


def test_the_readmes_model(monkeypatch):
    monkeypatch.chdir(ROOT)
    exec(*blocks("README.md", "python"), names := {})
    assert names["fit"].converged and not names["fit"].labels
    assert_shows("README.md", names["fit"])


@pytest.mark.slow
def test_the_readmes_commands(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "data", "data")
    run_commands(run, "README.md")
    fit = pj.load("seals")
    assert fit.converged and not fit.labels
    if reference.SEAL.is_dir():
        known = pd.read_csv(reference.SEAL / "reference_posterior.csv", index_col=0)
        assert ((fit.summary()["mean"] - known["mean"]) / known["sd"]).abs().max() < 0.3
    assert "population report" in Path("seals/report.html").read_text()


@pytest.mark.slow
def test_the_tutorial(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = blocks("docs/tutorial.md", "(?:csv|toml)")
    for name, text in zip(("counts.csv", "ibex.toml", "plans.toml"), texts, strict=True):
        Path(name).write_text(text)
    run_commands(run, "docs/tutorial.md")
    exec(*blocks("docs/tutorial.md", "python"), names := {})
    risk = pd.read_csv("ibex/risk.csv", index_col="scenario")["p_quasi_extinction"]
    assert names["fit"].converged
    assert risk["quota"] > risk["follow_the_count"] >= risk["no_harvest"]
    assert_shows("docs/tutorial.md", names["fit"])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("jags"), reason="JAGS is not installed")
def test_the_model_in_both_languages_is_one_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, years = np.random.default_rng(0), 10
    counts, phi = rng.poisson(np.linspace(100, 130, years)), rng.uniform(0.55, 0.8, years - 1)
    cells = np.array([[(j >= t) * phi[t : j + 1].prod() * 0.5 ** (j - t + 1) for j in range(9)] for t in range(9)])
    marray = rng.multinomial(60, np.column_stack([cells, 1 - cells.sum(1)]))
    files = {
        "model.bug": blocks("docs/from-bugs.md", "r")[0],
        "model.toml": blocks("docs/from-bugs.md", "toml")[0],
        "data.R": f"T <- {years}\ncounts <- c{tuple(counts.tolist())}\nreleased <- c{(60,) * 9}\n"
        f"marray <- structure(c{tuple(marray.T.ravel().tolist())}, .Dim = c(9, 10))\n",
        "run.cmd": "model in model.bug\ndata in data.R\ncompile\ninitialize\nupdate 5000\n"
        + "".join(f"monitor {name}\n" for name in ("mu", "sigma", "recruits", "p"))
        + "update 60000\ncoda *\n",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    subprocess.run(["jags", "run.cmd"], check=True, capture_output=True)
    names, theirs = np.loadtxt("CODAindex.txt", str)[:, 0], np.loadtxt("CODAchain1.txt")[:, 1].reshape(4, -1)
    tables = {
        "counts": pd.DataFrame({"year": range(2001, 2011), "birds": counts}),
        "marray": pd.DataFrame(marray, range(2001, 2010), [*range(2002, 2011), "never"]).reset_index(
            names="release_year"
        ),
    }
    ours = pj.fit("model.toml", tables, progress=False).summary().loc[names]
    np.testing.assert_array_less(abs(ours["mean"] - theirs.mean(1)), 0.2 * ours["sd"])
    np.testing.assert_allclose(ours["sd"], theirs.std(1), rtol=0.2)


@pytest.mark.slow
def test_the_integrated_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("docs/study.md", "python")), names := {})
    assert names["shares"].sum() == pytest.approx(1)
    assert {"phij", "phia", "omega", "lag(f1)", "lag(f2)"} < set(names["shares"].index)
    assert list(names["scores"].table.index) == ["count", "J1", "J2", "birds", "all"]
    assert names["checks"]["p_value"].between(0.01, 0.99).all()
    assert "could not be made" not in Path("hoopoe/report.html").read_text()
    assert Path("hoopoe/figures/rates.pdf").read_bytes().startswith(b"%PDF")
