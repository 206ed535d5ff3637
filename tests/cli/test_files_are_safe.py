"""No command harms a file that popjax did not write, nor one that it read."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import popjax as pj
from popjax.io.modelfile import shipped_models
from popjax.report import figures
from tests import enumerated

QUICK_TO_COMPILE = True
RELEASED = Path(__file__).parents[1] / "released" / "0.1.0"
FIT_FILES = "summary.csv states.csv posterior.nc run.json report.html fit.png"
COMMANDS = {
    "check": (["model-1"], "diagram.png prior_predictive.png"),
    "simulate": (["model-1", "--overwrite"], "counts.csv simulation.json true_states.csv"),
    "fit": (["model-1", "--overwrite"], f"{FIT_FILES} checkpoint checkpoint/identity.json checkpoint/000000.npz"),
    "fit-many": (["model-1", RELEASED, "--overwrite"], "verdicts.csv summaries.csv"),
    "update": ([RELEASED / "fit", "--overwrite"], FIT_FILES),
    "forecast": ([RELEASED / "fit", "--threshold", 1], "forecast.csv risk.csv quasi_extinction.csv forecast.png"),
    "compare": ([RELEASED / "fit"] * 2, "comparison.csv averaged_population.csv"),
    "bench": ([Path(__file__).parents[2] / "examples" / "bench.toml"], "bench.csv bench.png"),
}


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("command", "name"), [(c, name) for c, (_, names) in COMMANDS.items() for name in names.split()]
)
def test_a_users_file_is_refused_and_unharmed(run, tmp_path, command, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("year,mine\n2001,1\n")
    before = contents(tmp_path)
    status, _, error = run(command, *COMMANDS[command][0], "--out", tmp_path)
    assert (status, contents(tmp_path)) == (2, before)
    assert str(tmp_path / name) in error


@pytest.mark.slow
@pytest.mark.parametrize("command", ["check", "simulate", "forecast", pytest.param("compare", marks=pytest.mark.slow)])
def test_a_command_runs_again_over_its_own_files(run, tmp_path, command):
    for _ in range(2):
        assert run(command, *COMMANDS[command][0], "--out", tmp_path)[0] == 0
        assert sorted(path.name for path in tmp_path.iterdir()) == sorted(COMMANDS[command][1].split())


def test_the_report_can_be_left_out_and_made_later(run, tmp_path):
    pj.load(RELEASED / "fit").save(tmp_path, report=False)
    assert not (tmp_path / "report.html").exists()
    (tmp_path / "fit.png").write_text("mine")
    assert (run("report", tmp_path)[0], (tmp_path / "fit.png").read_text()) == (2, "mine")
    (tmp_path / "fit.png").unlink()
    assert run("report", tmp_path)[0] == 0
    assert "<h2>The estimates</h2>" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_fit_replaces_that_of_a_release_and_leaves_all_else(tmp_path, monkeypatch):
    shutil.copytree(RELEASED / "fit", tmp_path, dirs_exist_ok=True)
    shutil.copytree(RELEASED / "unfinished", tmp_path, dirs_exist_ok=True)
    (mine := tmp_path / "checkpoint" / "mine.csv").write_text("x")

    def report(fit):
        assert pj.load(tmp_path).run["seed"] == 5  # the draws are on disk by now
        raise MemoryError

    monkeypatch.setattr(pj.Fit, "report", report)
    with pytest.warns(UserWarning, match=r"\(MemoryError: \)\. The fit itself is saved"):
        fit = pj.fit(enumerated.FILE, method="kalman", seed=5, out=tmp_path, overwrite=True, progress=False)
    assert list((tmp_path / "checkpoint").iterdir()) == [mine]
    monkeypatch.setattr(pj.Fit, "report", lambda fit: "")
    fit.save(tmp_path, overwrite=True)


def test_an_input_is_never_replaced(run, tmp_path):
    shutil.copytree(shipped_models()["model-1"].with_suffix(""), own := tmp_path / "own")
    shutil.copytree(RELEASED / "fit", fit := tmp_path / "fit")
    before = contents(tmp_path)
    for arguments in (
        ["simulate", "model-1", "--data", own, "--out", own],
        ["simulate", "model-1", "--params", own / "simulation.json", "--out", own],
        ["update", fit, "--out", fit],
    ):
        assert "is an input of this command" in run(*arguments, "--overwrite")[2]
    assert contents(tmp_path) == before


def test_nothing_is_written_outside_the_folder(run, tmp_path):
    model = pj.Model(initial=5, processes=[], observations={"y": pj.observe.Poisson(table="../y")})
    with pytest.raises(pj.InputError, match="named like a path"):
        pj.simulate(model, years=3).save(tmp_path / "out")
    (tmp_path / "checkpoint").symlink_to(tmp_path.parent)
    assert "is a link" in run("fit", "model-1", "--out", tmp_path)[2]


def test_a_refused_fit_leaves_nothing(run, tmp_path):
    assert run("fit", "model-1", "--method", "sis", "--runs", 1, "--out", tmp_path / "out")[0] == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dimension", ["name", "mean", "age/stage", "phi"])
def test_any_name_of_a_dimension_survives_saving(tmp_path, monkeypatch, dimension):
    survey = pj.observe.Poisson(by=dimension)
    model = pj.Model(
        classes={dimension: ["a", "b"]},
        priors={"phi": pj.Prior("Beta(2, 2)", by=dimension)},
        initial=20,
        processes=[pj.Survival("phi", deterministic=True)],
        observations={"y": survey},
    )
    system = pj.bind(model, data := pj.simulate(model, years=3).data)
    params, paths = {"phi": np.full((2, 4, 2), 0.5)}, {"n": np.ones((2, 4, 3, 2))}
    ess = {name: x[0, 0] for name, x in (params | paths).items()}
    monkeypatch.setattr(pj.Fit, "report", lambda fit: "")
    pj.Fit(system, data, pj.inference.Posterior("made up", params, paths, ess)).save(tmp_path)
    states = pj.load(tmp_path, model).states()
    assert states.iloc[:2, :4].to_numpy().tolist() == [["n", 1, "a", 1], ["n", 1, "b", 1]]


def test_letters_that_no_font_has_give_one_note():
    with pytest.warns(UserWarning, match="No installed font") as caught:
        figures.as_png(figures.panels(["\U000f1234 and \U000f1235"])[0])
    assert len(caught) == 1


def test_the_legend_lists_every_scenario():
    forecast = pj.load(RELEASED / "fit").forecast(2, {"_low": pj.Scenario(), "_child": pj.Scenario()}, draws=10)
    assert [text.get_text() for text in forecast.plot().axes[0].get_legend().get_texts()] == ["_low", "_child"]
