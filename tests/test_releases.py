"""What each release promised: its public signatures still hold, and the files that it wrote still open.

`python -m tests.test_releases VERSION` records the present state as a new release.
"""

import inspect
import json
import math
import re
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import typer

import popjax as pj
from popjax.api import checking, comparing, likelihood, many, result, simulating
from popjax.cli.app import app
from popjax.io.results.checkpoint import Checkpoint
from popjax.report import plots
from tests import enumerated
from tests.kinds import KINDS, KINDS_FOLDER

FOLDER, DOCS = Path(__file__).parent / "released", Path(__file__).parents[1] / "docs"
RELEASES = sorted(FOLDER.glob("*"))
OPTIONS = {"filter": "bootstrap", "particles": 64, "progress": False}
PACKAGES = (pj, pj.observe, pj.filters, pj.inference, pj.random)
RECEIVED = ("popjax.Context", "popjax.Fit", "filters.Status")  # users are given these, and never make them
MEMBERS = {
    pj.Fit: "converged labels summary states forecast demography profile predictive_check residuals overlap "
    "correlations redundancy plot report to_arviz save model sites save_report drivers cross_validate "
    "prior_sensitivity save_figures",
    pj.Draw: "binomial poisson negative_binomial normal uniform multinomial distribution sample round "
    "gamma beta log_normal student_t repeat",
    pj.filters.Filter: "__call__ start step resume",
    pj.inference.Problem: "from_prior evaluate params",
    pj.inference.Posterior: "converged worst_ess",
    checking.Check: "diagram prior_predictive redundancy",
    comparing.Comparison: "states forecast",
    likelihood.Likelihood: "pooled",
    simulating.Simulation: "save",
    result.Forecast: "series summary risk quasi_extinction plot",
    plots: "fit_to_data population priors_and_posteriors residuals correlations elasticities forecast side_data maps "
    "rates growth changes traces",
    many.Fits: "verdicts summary save",
}


def arguments(thing):
    """Their names in order, with `*` before one that needs its keyword, and `=` after one that has a default."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    optional = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    return [
        "*" * (p.kind >= p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty or p.kind in optional)
        for p in parameters
    ]


def surface():
    """The arguments of each public name. Those of the blocks and observations are also a model file's keys."""
    owners = {module: module.__all__ for module in PACKAGES}
    owners |= {owner: names.split() for owner, names in MEMBERS.items()}
    things = {f"{o.__name__.split('.')[-1]}.{name}": getattr(o, name) for o, names in owners.items() for name in names}
    things |= {f"method {name}": method for name, method in pj.inference.METHODS.items()}
    commands = {
        f"command {name}": [
            (f"*{p.opts[0]}" if p.opts[0].startswith("-") else p.name) + "=" * (not p.required) for p in command.params
        ]
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {name: [] if name in RECEIVED else arguments(thing) for name, thing in things.items()} | commands


def breaks(old, new):
    """Whether some call that suits the arguments `old` fails with `new`."""
    names = [[argument.strip("*=") for argument in side if not argument.startswith("*")] for side in (old, new)]
    required = [{argument.strip("*") for argument in side if not argument.endswith("=")} for side in (old, new)]
    lost = {argument.strip("*=") for argument in old} - {argument.strip("*=") for argument in new}
    return bool(lost or required[1] - required[0]) or names[1][: len(names[0])] != names[0]


@pytest.mark.parametrize("new", [["b", "a", "*c="], ["a", "b"], ["a", "b", "*c"], ["a", "*b", "*c="]])
def test_a_break_is_recognised(new):
    assert breaks(["a", "b", "*c="], new)
    assert not breaks(["a", "b", "*c="], ["a", "b=", "d=", "*c="])


def test_the_references_name_all_that_is_public():
    python, commands, files = ((DOCS / f"{page}.md").read_text() for page in ("python", "commands", "model-files"))
    wanted = [(name, python) for module in (pj, pj.filters, pj.inference, pj.random) for name in module.__all__]
    wanted += [(name, files) for name in pj.observe.__all__]
    flags = {flag.strip("*=") for name, flags in surface().items() if name.startswith("command") for flag in flags}
    wanted += [(flag, commands) for flag in flags if flag.startswith("--")]
    assert not [name for name, page in wanted if not re.search(rf"[`.]{name}\b", page)]


def test_every_public_argument_is_described():
    things = [getattr(module, name) for module in PACKAGES for name in module.__all__]
    things += [getattr(owner, name) for owner, names in MEMBERS.items() for name in names.split()]
    undescribed = []
    for thing in set(filter(callable, things)) - {pj.Context, pj.Fit, pj.filters.Status, pj.Draw}:
        described = "".join(inspect.getsource(part) for part in getattr(thing, "__mro__", ()) if is_ours(part))
        described = described if inspect.isclass(thing) else inspect.getdoc(thing) or ""
        names = {argument.strip("*=") for argument in arguments(thing)} - {"self"}
        in_docstring = r"(?m)^\s+\**{0}: [^\n]*[a-z`] [a-z`]|^    {0}: [^\n]*\n    \"\"\"|^\s+\**{0}: .*\.$"
        undescribed += [(thing, name) for name in names if not re.search(in_docstring.format(name), described)]
    assert not undescribed


def is_ours(kind):
    return kind.__module__.startswith("popjax")


def assert_opens_whole(folder):
    fit, record = pj.load(folder), json.loads((folder / "run.json").read_text())
    for table, name in ((fit.summary().reset_index(), "summary.csv"), (fit.states(), "states.csv")):
        saved = pd.read_csv(folder / name, parse_dates=["date"] if "date" in table else None)
        pd.testing.assert_frame_equal(table[list(saved)], saved, rtol=1e-6, check_dtype=False)
    assert (fit.posterior.log_evidence, fit.survey.hashes()) == (record["log_evidence"], record["data_hashes"])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
class TestRelease:
    def test_programs_keep_working(self, release):
        promised, now = json.loads((release / "surface.json").read_text()), surface()
        assert not [name for name, old in promised.items() if name not in now or breaks(old.split(), now[name])]

    def test_its_saved_fit_opens_whole(self, release):
        assert_opens_whole(release / "fit")

    def test_its_fits_of_each_kind_of_data_open_whole(self, release):
        folders = list(release.glob("kinds/*"))
        if not folders:
            pytest.skip("this release recorded just the one fit")
        for folder in folders:
            assert_opens_whole(folder)

    def test_its_model_file_means_the_same(self, release):
        estimate, error = pj.loglik(release / "enumerated.toml", enumerated.PARAMS, replicates=50).pooled()
        assert abs(estimate - math.log(enumerated.forward_backward(**enumerated.PARAMS)[0])) < 4 * error

    @pytest.mark.filterwarnings("ignore:.*the work that differs")
    def test_its_checkpoint_resumes(self, release, tmp_path, monkeypatch):
        monkeypatch.setattr(pj.Fit, "report", lambda fit: "")
        shutil.copytree(release / "unfinished", tmp_path / "out")
        fit = pj.fit(release / "enumerated.toml", out=tmp_path / "out", resume=True, **OPTIONS)
        assert enumerated.errors(fit.posterior, enumerated.truth()).max() < 4.5


def record(release):
    release.mkdir()
    promised = {name: " ".join(arguments) for name, arguments in surface().items()}
    (release / "surface.json").write_text(json.dumps(promised, indent=2) + "\n")
    for suffix in (".toml", ".csv"):
        shutil.copy(enumerated.FILE.with_suffix(suffix), release)

    for name, tables in KINDS.items():
        fit = pj.fit(KINDS_FOLDER / f"{name}.toml", tables, target_ess=100, report=False, out=release / "kinds" / name)
        assert fit.converged

    def keep_the_start(checkpoint):
        (kept := release / "unfinished" / "checkpoint").mkdir(parents=True)
        for name in ("identity.json", "000000.npz"):
            shutil.copy(checkpoint.folder / name, kept)
        shutil.rmtree(checkpoint.folder)

    Checkpoint.remove = keep_the_start
    pj.fit(release / "enumerated.toml", out=release / "fit", **OPTIONS)
    for name in ("report.html", "fit.png"):
        (release / "fit" / name).unlink()


if __name__ == "__main__":
    record(FOLDER / sys.argv[1])
