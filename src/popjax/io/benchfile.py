"""Bench files: the models, filters and methods for `popjax bench`."""

import runpy
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from popjax.errors import InputError, located, one_of
from popjax.io.modelfile import load_model
from popjax.io.tables.table import Table
from popjax.io.tables.text import read_bytes
from popjax.io.toml import check_keys, read_text, read_toml
from popjax.model.model import Model

_TOP = {"models": dict, "filters": dict, "methods": dict, "seeds": list, "replicates": int}
_CASE = {"model": str, "data": str, "params": str | dict, "log_likelihood": int | float, "posterior": str}
_FILTER = ("filter", "particles", "resampler", "threshold", "exact")


class Case(NamedTuple):
    model: Model
    data: Path | None
    params: Any
    log_likelihood: float | None
    posterior: pd.DataFrame | None


class Bench(NamedTuple):
    models: dict[str, Case]
    filters: dict[str, dict[str, Any]]
    methods: dict[str, dict[str, Any]]
    seeds: list[int]
    replicates: int


def load_bench(path: Path) -> Bench:
    text = read_text(path)
    with located(path):
        fields = read_toml(text)
        check_keys(fields, _TOP, ["models"], _TOP)
        models, filters, methods = (fields.get(section, {}) for section in ("models", "filters", "methods"))
        for section in (models, filters, methods):
            check_keys(section, section, [], dict.fromkeys(section, dict))
        if not models or not (filters or methods):
            raise InputError("it needs a table under `models`, and one under `filters` or `methods`.")
        for options in filters.values():
            check_keys(options, _FILTER, [], {})
        return Bench(
            {name: _case(name, case, path.parent) for name, case in models.items()},
            {name: _with_code({"filter": name} | options, path.parent) for name, options in filters.items()},
            {name: _with_code({"method": name} | options, path.parent) for name, options in methods.items()},
            fields.get("seeds", [0]),
            max(fields.get("replicates", 50), 2),
        )


def _case(name: str, fields: dict[str, Any], folder: Path) -> Case:
    with located(f"model '{name}'"):
        check_keys(fields, _CASE, [], _CASE)
        model, params, reference = fields.get("model", name), fields.get("params"), None
        if "posterior" in fields:
            table = Table(folder / fields["posterior"], fields["posterior"], {"name", "mean", "sd"})
            key, mean, sd = map(table.need, ("name", "mean", "sd"))
            table.will_read({mean: "real", sd: "real"})
            figures = {"mean": table.numbers(mean, "real"), "sd": table.numbers(sd, "real")}
            reference = pd.DataFrame(figures, table.texts(key))
        return Case(
            load_model(folder / model if Path(model).suffix else model),
            folder / fields["data"] if "data" in fields else None,
            folder / params if isinstance(params, str) else params,
            fields.get("log_likelihood"),
            reference,
        )


def _with_code(options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Options, with each `file.py:name` replaced by that object."""

    def resolved(value: Any) -> Any:
        if not isinstance(value, str) or ".py:" not in value:
            return value
        file, _, name = value.rpartition(":")
        read_bytes(folder / file)
        names = runpy.run_path(str(folder / file))
        return names[one_of(f"function in {file}", name, names)]

    return {key: resolved(value) for key, value in options.items()}
