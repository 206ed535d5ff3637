"""Bench files: the models, filters and methods for `popjax bench`."""

import math
import runpy
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from popjax.errors import InputError, located, one_of
from popjax.io.modelfile import SHIPPED, load_model
from popjax.io.tables.table import Table
from popjax.io.tables.text import read_bytes
from popjax.io.toml import check_keys, read_text, read_toml
from popjax.model.model import Model
from popjax.system.functions import FromFunctions
from popjax.system.panel import Panel

SUITE = SHIPPED / "suite" / "suite.toml"
_TOP = {"suite": bool | list, "models": dict, "filters": dict, "methods": dict, "seeds": list, "replicates": int}
_CASE = {
    **dict.fromkeys(("model", "data", "posterior", "note"), str),
    **dict.fromkeys(("log_likelihood", "log_evidence"), int | float),
    "params": str | dict,
}
_FILTER = ("filter", "particles", "resampler", "threshold", "exact", "proposal")


class Case(NamedTuple):
    """A model and its data, with whatever reference answers there are. A number that is not known is NaN."""

    model: Model | FromFunctions | Panel
    data: Path | None
    params: Any
    log_likelihood: float
    log_evidence: float
    posterior: pd.DataFrame | None
    labels: list[str]


class Cell(NamedTuple):
    """One run. Its `kind` is "filter" or "fit", and 0 `particles` leaves their number to the method."""

    model: str
    kind: str
    method: str
    particles: int
    seed: int


class Bench(NamedTuple):
    path: Path
    models: dict[str, Case]
    filters: dict[str, dict[str, Any]]
    methods: dict[str, dict[str, Any]]
    seeds: list[int]
    replicates: int


def load_bench(path: Path) -> Bench:
    """The bench in a file; or, for "suite", the one that comes with popjax."""
    path = SUITE if path == Path("suite") and not path.is_file() else path
    text = read_text(path)
    with located(path):
        fields = read_toml(text)
        check_keys(fields, _TOP, [], _TOP)
        models, filters, methods = (fields.get(section, {}) for section in ("models", "filters", "methods"))
        for section in (models, filters, methods):
            check_keys(section, section, [], dict.fromkeys(section, dict))
        if not (models or fields.get("suite")) or not (filters or methods):
            raise InputError("it needs a table under `models` or a `suite`, and one under `filters` or `methods`.")
        for options in filters.values():
            check_keys(options, _FILTER, [], {})
        return Bench(
            path,
            _standard(fields.get("suite", False)) | {name: _case(name, x, path.parent) for name, x in models.items()},
            {name: _with_code({"filter": name} | options, path.parent) for name, options in filters.items()},
            {name: _with_code({"method": name} | options, path.parent) for name, options in methods.items()},
            fields.get("seeds", [0]),
            max(fields.get("replicates", 50), 2),
        )


def _standard(wanted: bool | list[str]) -> dict[str, Case]:
    """Those problems of the suite that are named, or all of them."""
    if not wanted:
        return {}
    problems = read_toml(read_text(SUITE))["models"]
    names = problems if wanted is True else [one_of("problem of the suite", name, problems) for name in wanted]
    return {name: _case(name, problems[name], SUITE.parent) for name in names}


def _case(name: str, fields: dict[str, Any], folder: Path) -> Case:
    with located(f"model '{name}'"):
        check_keys(fields, _CASE, [], _CASE)
        model, params, reference = _resolved(fields.get("model", name), folder), fields.get("params"), None
        if isinstance(model, str):
            model = load_model(folder / model if Path(model).suffix else model)
        if not isinstance(model, Model | FromFunctions | Panel):
            raise InputError(f"'{fields['model']}' must be a Model, a FromFunctions or a panel.")
        if "data" in fields and not isinstance(model, Model):
            raise InputError("this model has its data already. Remove `data`.")
        if "posterior" in fields:
            table = Table(folder / fields["posterior"], fields["posterior"], {"name", "mean", "sd"})
            key, mean, sd = map(table.need, ("name", "mean", "sd"))
            table.will_read({mean: "real", sd: "real"})
            figures = {"mean": table.numbers(mean, "real"), "sd": table.numbers(sd, "real")}
            reference = pd.DataFrame(figures, table.texts(key))
        return Case(
            model,
            folder / fields["data"] if "data" in fields else None,
            folder / params if isinstance(params, str) else params,
            fields.get("log_likelihood", math.nan),
            fields.get("log_evidence", math.nan),
            reference,
            [fields["note"]] if "note" in fields else [],
        )


def _with_code(options: dict[str, Any], folder: Path) -> dict[str, Any]:
    return {key: _resolved(value, folder) for key, value in options.items()}


def _resolved(value: Any, folder: Path) -> Any:
    """The object that `file.py:name` names; any other value as it is."""
    if not isinstance(value, str) or ".py:" not in value:
        return value
    file, _, name = value.rpartition(":")
    read_bytes(folder / file)
    names = runpy.run_path(str(folder / file))
    return names[one_of(f"function in {file}", name, names)]
