"""Gather a model's tables from files, folders and frames, and write simulated ones in the same layout."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from popjax.errors import InputError, located, one_of
from popjax.io.files import write_csv, write_text
from popjax.io.grid import read_bytes
from popjax.io.series import extract, known_names
from popjax.io.table import Table
from popjax.model.data import Series, Survey
from popjax.model.model import Model

SIMULATION_RECORD = "simulation.json"
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def read_survey(model: Model, data: Any = None) -> Survey:
    """Read a model's tables. `data` is a folder, `{table: file or frame}`, or a list of those."""
    if isinstance(data, Survey):
        return data
    given: dict[str, Any] = {}
    for part in [] if data is None else data if isinstance(data, list | tuple) else [data]:
        given.update(_sources(model, part))
    series, tables, sources = dict[str, Series](), {}, {**model.data, **given}
    for name in model.tables:
        if name not in sources:
            raise InputError(f"the table '{name}' has no file. Give one, as in --data {name}=FILE.csv.")
        requests = {variable: r for variable, r in model.requests.items() if r.table == name}
        label = os.fspath(sources[name]) if _is_path(sources[name]) else f"table '{name}'"
        tables[name] = Table(sources[name], label, known_names(requests))
        series |= {variable: extract(tables[name], variable, requests) for variable in requests}
    simulated = tuple(name for name in tables if _is_path(sources[name]) and _is_simulated(Path(sources[name])))
    return Survey(series, simulated, tables, tuple(name for name in tables if name not in given))


def _is_path(source: Any) -> bool:
    return isinstance(source, str | Path)


def _stem(model: Model, table: str) -> str:
    return Path(model.data[table]).stem if _is_path(model.data.get(table)) else table


def _sources(model: Model, data: Any) -> dict[str, Any]:
    if isinstance(data, Mapping):
        by_file = {_stem(model, table): table for table in model.tables} | {table: table for table in model.tables}
        with located("data"):
            return {by_file[one_of("table", name, by_file)]: source for name, source in data.items()}
    if _is_path(data) and Path(data).is_dir():
        found = {}
        for table in model.tables:
            stem = _stem(model, table).casefold()
            files = sorted(
                f for f in Path(data).iterdir() if f.stem.casefold() == stem and f.suffix.lower() in _SUFFIXES
            )
            if len(files) > 1:
                raise InputError(f"{data} has both {files[0].name} and {files[1].name}. Choose: --data {table}=FILE.")
            found.update({table: files[0]} if files else {})
        if not found:
            wanted = ", ".join(f"{_stem(model, table)}.csv" for table in model.tables)
            raise InputError(f"{data} holds none of the model's tables. It needs files named {wanted}.")
        return found
    if _is_path(data) and not Path(data).exists():
        raise InputError(f"{data}: there is no such file or folder. Check the path.")
    named = [table for table in model.tables if _is_path(data) and _stem(model, table) == Path(data).stem]
    if not named and len(model.tables) > 1:
        raise InputError(f"say which table this is, as NAME=FILE. The tables are {', '.join(model.tables)}.")
    return {(named or model.tables)[0]: data}


def _file_digest(path: Path) -> str:
    return hashlib.sha256(read_bytes(path).replace(b"\r\n", b"\n")).hexdigest()


def _is_simulated(path: Path) -> bool:
    """Whether the record beside a file lists it, unchanged."""
    try:
        return json.loads((path.parent / SIMULATION_RECORD).read_bytes())["files"][path.name] == _file_digest(path)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def write_survey(model: Model, survey: Survey, folder: Path, about: Mapping[str, Any]) -> list[Path]:
    """Write each table with the survey's values in its cells, and a record that labels the simulated ones."""
    assert survey.tables is not None
    paths = {name: folder / f"{_stem(model, name)}.csv" for name in survey.tables}
    for name, table in survey.tables.items():
        rows = {row: list(table.grid[row]) for row in table.rows}
        for variable in (variable for variable, request in model.requests.items() if request.table == name):
            series = survey.series[variable]
            assert series.places is not None
            for value, (row, column) in zip(series.values.ravel(), series.places.reshape(-1, 2), strict=True):
                if row >= 0:
                    rows[row][column] = float(value)
        write_csv(paths[name], table.header, list(rows.values()))
    files = {paths[name].name: _file_digest(paths[name]) for name in survey.simulated}
    record = {"format_version": 1, "note": "These files are simulated, not real data.", **about, "files": files}
    write_text(folder / SIMULATION_RECORD, json.dumps(record, indent=2) + "\n")
    return list(paths.values())


def blank_tables(model: Model, years: Sequence[int]) -> dict[str, dict[str, list[Any]]]:
    """Long tables in which every yearly observation is made in each of `years`, to be filled by simulation."""
    tables: dict[str, dict[str, list[Any]]] = {}
    for name, observation in model.surveys.items():
        request = model.requests[name]
        if observation.joint or sum(other.table == request.table for other in model.requests.values()) > 1:
            raise InputError(
                f"simulating '{name}' needs a table to copy its layout and sample sizes from. Give it as data."
            )
        rows = [
            (year, *cell.split(",")) for year in years for cell in model.structure.flat_labels(list(request.labels))
        ]
        tables[request.table] = {title: [row[i] for row in rows] for i, title in enumerate(["year", *request.labels])}
        tables[request.table][(*request.columns, name)[0]] = [1] * len(rows)
    return tables
