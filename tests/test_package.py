import ast
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import popjax

LAYERS = ["errors", "backend", "random", "model", "system", "execution", "likelihoods", "filters", "inference"]
LAYERS += ["analysis", "io", "report", "api", "cli"]


def test_imports_point_up_the_layers():
    root, upward = Path(popjax.__file__).parent, []
    for path in root.glob("*/**/*.py"):
        layer = LAYERS.index(path.relative_to(root).parts[0])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("popjax"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, target) for target in targets if LAYERS.index(target) > layer]
    assert not upward


def test_importing_is_light_and_changes_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
from popjax import *
from jax._src import xla_bridge
assert not {"matplotlib", "typer", "jinja2", "openpyxl"} & set(sys.modules)
assert not xla_bridge.backends_are_initialized()
assert before.items() <= jax.config.values.items()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_help_needs_no_jax_and_names_every_method(run):
    script = "import sys, popjax.cli; assert not {'jax', 'numpy', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert ", ".join(popjax.inference.METHODS) in " ".join(run("fit", "--help")[1].split())


@pytest.mark.slow
def test_the_lowest_declared_versions_work(tmp_path):
    root = Path(__file__).parents[1]
    wanted = tomllib.loads((root / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [name.replace(">=", "==") for name in wanted]
    python = tmp_path / "venv" / "bin" / "python"
    for command in (
        [sys.executable, "-m", "venv", tmp_path / "venv"],
        [python, "-m", "pip", "install", "--quiet", "--no-compile", *lowest, root],
        [python, "-m", "popjax", "fit", "model-1", "--out", tmp_path / "fit"],
        [python, "-m", "popjax", "forecast", tmp_path / "fit"],
    ):
        result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
    assert "population report" in (tmp_path / "fit" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_works_installed_outside_the_checkout(source, tmp_path):
    root, target, pip = Path(__file__).parents[1], tmp_path / "installed", [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, root], check=True)
    elif not (root / ".git").exists():
        pytest.skip("this is not a git clone")
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{root.as_uri()}"
    subprocess.run([*pip, "install", "--no-deps", "--target", target, package], check=True)
    script = f"""
import popjax as pj
assert pj.__file__.startswith({str(target)!r})
assert pj.fit("model-1", out="fit").converged
"""
    environment = os.environ | {"PYTHONPATH": str(target)}
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=tmp_path, env=environment)
    assert result.returncode == 0, result.stderr
    assert "population report" in (tmp_path / "fit" / "report.html").read_text()
