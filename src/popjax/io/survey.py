"""Gather a model's tables from files, folders and frames."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from popjax.errors import InputError, located, one_of
from popjax.io.field_data.cohorts import COHORT_NAMES, read_cohorts
from popjax.io.field_data.encounters import NEST_COLUMNS
from popjax.io.field_data.histories import read_histories
from popjax.io.field_data.labels import with_one_spelling
from popjax.io.field_data.mark_files import histories_grid, mark_text, recovery_grid
from popjax.io.field_data.records import read_rows, record_names
from popjax.io.field_data.roles import ANIMALS, FREQUENCIES
from popjax.io.field_data.sites import read_sites, with_group_columns
from popjax.io.field_data.strings import STRINGS
from popjax.io.ownership import read_record
from popjax.io.tables.series import known_names, read_series
from popjax.io.tables.table import Table
from popjax.io.tables.text import read_bytes
from popjax.model.calendar import Calendar
from popjax.model.data import Request, Series, Survey
from popjax.model.model import Model
from popjax.model.placing import placed

SIMULATION_RECORD = "simulation.json"
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".inp")
_READERS: dict[str, Callable[[Table, str, Request], Series]] = {
    "cohorts": read_cohorts,
    "rows": read_rows,
    "histories": read_histories,
    "sites": read_sites,
}
_MARK_FILES = {"histories": histories_grid, "cohorts": recovery_grid}


def read_survey(model: Model, data: Any = None) -> Survey:
    """Read a model's tables. `data` is a folder, `{table: file or frame}`, or a list of those."""
    if isinstance(data, Survey):
        return data.whole
    given: dict[str, Any] = {}
    for part in [] if data is None else data if isinstance(data, list | tuple) else [data]:
        given.update(_sources(model, part))
    series, tables, sources = dict[str, Series](), {}, {**model.data, **given}
    for name in (name for name in model.tables if name not in sources):
        raise InputError(f"the table '{name}' has no file. Give one, as in --data {name}=FILE.csv.")
    for variable, request in model.requests.items():  # the other tables are read by the labels that these give
        series |= (
            _read(request.table, sources[request.table], {variable: request}, Calendar())[1]
            if request.kind == "sites"
            else {}
        )
    model = placed(model, series)
    for name in model.tables:
        requests = {variable: r for variable, r in model.requests.items() if r.table == name}
        tables[name], found = _read(name, sources[name], requests, model.calendar)
        series |= found
    series, respellings = with_one_spelling(model, with_group_columns(model, series))
    simulated = tuple(name for name in tables if _is_path(sources[name]) and _is_simulated(Path(sources[name])))
    cautions = (*(text for table in tables.values() for text in table.cautions), *respellings)
    return Survey(series, simulated, tables, tuple(name for name in tables if name not in given), cautions)


def _read(
    name: str, source: Any, requests: Mapping[str, Request], calendar: Calendar
) -> tuple[Table, dict[str, Series]]:
    yearly = {variable: request for variable, request in requests.items() if request.kind not in _READERS}
    known, grid = known_names(yearly), None
    for variable, request in requests.items():
        if request.kind == "cohorts":
            known |= {*COHORT_NAMES, *request.labels}
        elif request.has_records:
            known |= {*record_names(variable, request), *request.layout.get("coordinates", ())}
        if request.kind == "histories":
            known |= {*STRINGS, *FREQUENCIES, *ANIMALS, *NEST_COLUMNS}
        if request.kind in _MARK_FILES and _is_path(source) and (text := mark_text(Path(source))) is not None:
            grid = _MARK_FILES[request.kind](text, Path(source), request.layout)
    table = Table(source, os.fspath(source) if _is_path(source) else f"table '{name}'", known, name, grid, calendar)
    series = {
        variable: _READERS[r.kind](table, variable, r) for variable, r in requests.items() if variable not in yearly
    }
    lists_sites = any(request.kind == "sites" for request in requests.values())
    return table, series | (read_series(table, yearly, lists_sites) if yearly else {})


def input_files(survey: Survey) -> list[Path]:
    return [table.path for table in (survey.tables or {}).values() if table.path]


def _is_path(source: Any) -> bool:
    return isinstance(source, str | Path)


def file_stem(model: Model, table: str) -> str:
    return Path(model.data[table]).stem if _is_path(model.data.get(table)) else table


def _sources(model: Model, data: Any) -> dict[str, Any]:
    if isinstance(data, Mapping):
        by_file = {file_stem(model, table): table for table in model.tables} | {table: table for table in model.tables}
        with located("data"):
            return {by_file[one_of("table", name, by_file)]: source for name, source in data.items()}
    if _is_path(data) and Path(data).is_dir():
        found = {}
        for table in model.tables:
            stem = file_stem(model, table).casefold()
            files = sorted(
                f for f in Path(data).iterdir() if f.stem.casefold() == stem and f.suffix.lower() in _SUFFIXES
            )
            if len(files) > 1:
                raise InputError(f"{data} has both {files[0].name} and {files[1].name}. Choose: --data {table}=FILE.")
            found.update({table: files[0]} if files else {})
        if not found:
            wanted = ", ".join(f"{file_stem(model, table)}.csv" for table in model.tables)
            raise InputError(f"{data} holds none of the model's tables. It needs files named {wanted}.")
        return found
    if _is_path(data) and not Path(data).exists():
        raise InputError(f"{data}: there is no such file or folder. Check the path.")
    named = [table for table in model.tables if _is_path(data) and file_stem(model, table) == Path(data).stem]
    if not named and len(model.tables) > 1:
        raise InputError(f"say which table this is, as NAME=FILE. The tables are {', '.join(model.tables)}.")
    return {(named or model.tables)[0]: data}


def digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def listed_files(folder: Path, key: str) -> dict[str, str]:
    """The digest of each file that a simulation's record lists under `key`, and that is unchanged."""
    listed = read_record(folder / SIMULATION_RECORD).get(key)
    files = {folder / name: value for name, value in listed.items()} if isinstance(listed, dict) else {}
    present = [path for path in files if path.parent == folder and path.is_file()]
    return {path.name: files[path] for path in present if digest(read_bytes(path)) == files[path]}


def _is_simulated(path: Path) -> bool:
    return path.name in listed_files(path.parent, "files")
