"""A test bench: a grid of models, methods, particle counts and seeds, as one tidy table."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from popjax.errors import InputError
from popjax.io.benchfile import Bench, Cell, load_bench


def bench(config: str | Path) -> pd.DataFrame:
    """A row for each run in a grid of models, methods and seeds. Each run has a process of its own.

    Args:
        config: a bench file, or "suite" for the standard problems. A bench file may name Python code, which is run.
    """
    return pd.DataFrame(rows(load_bench(Path(config))))


def rows(config: Bench) -> Iterator[dict[str, Any]]:
    """The row of each cell, as it is finished."""
    for cell in _cells(config):
        yield cell._asdict() | {"particles": cell.particles or np.nan} | _in_a_fresh_process(config, cell)


def _cells(config: Bench) -> Iterator[Cell]:
    entries = [("filter", *entry) for entry in config.filters.items()]
    entries += [("fit", *entry) for entry in config.methods.items()]
    for model, (kind, method, options), seed in itertools.product(config.models, entries, config.seeds):
        for particles in np.atleast_1d(options.get("particles", 0)).tolist():
            yield Cell(model, kind, method, particles, seed)


def _in_a_fresh_process(config: Bench, cell: Cell) -> dict[str, Any]:
    """The figures of one cell, which owe nothing to the code or the memory of another."""
    environment = os.environ | {
        "POPJAX_CACHE": "off",
        "JAX_ENABLE_X64": str(int(jax.config.read("jax_enable_x64"))),
        "PYTHONPATH": os.pathsep.join(sys.path),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # this process may hold most of the card
    }
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "row.json"
        command = [sys.executable, "-m", "popjax.api.bench_row", str(config.path), json.dumps(cell), str(result)]
        status = subprocess.run(command, env=environment, check=False).returncode
        if not result.exists():
            return {"seconds": np.nan, "note": f"FAILED with status {status}"}
        figures = json.loads(result.read_text())
    if "refused" in figures:
        raise InputError(figures["refused"], f"'{cell.method}' on '{cell.model}'")
    return figures
