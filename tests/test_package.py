import ast
import subprocess
import sys
from pathlib import Path

import popjax

LAYERS = ["errors", "compiling", "random", "model", "filters", "inference", "analysis", "io", "report", "api", "cli"]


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
import popjax
from jax._src import xla_bridge
assert not {"matplotlib", "typer", "jinja2", "openpyxl"} & set(sys.modules)
assert not xla_bridge.backends_are_initialized()
assert before.items() <= jax.config.values.items()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
