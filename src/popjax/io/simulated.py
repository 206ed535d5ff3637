"""Write a simulated survey in the layout of the model's tables, or make up a layout where there is none."""

import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from popjax.errors import InputError
from popjax.io.field_data.histories import histories_as_rows
from popjax.io.files import as_csv, write_files
from popjax.io.ownership import SIMULATED, claim, is_ours
from popjax.io.survey import SIMULATION_RECORD, digest, file_stem, input_files, listed_files
from popjax.model.data import Survey
from popjax.model.model import Model

TRUE_STATES = "true_states.csv"


def write_survey(
    model: Model,
    survey: Survey,
    folder: Path,
    about: Mapping[str, Any],
    inputs: Iterable[Path] = (),
    true_states: bytes | None = None,
) -> list[Path]:
    """Write each table with the survey's values in its cells, and a record that labels the simulated ones."""
    assert survey.tables is not None
    names = _file_names(model, survey.tables)
    contents = {names[name]: _filled(model, survey, name) for name in survey.tables}
    earlier = {key: listed_files(folder, key) for key in ("files", "copies")}

    def ours(path: Path) -> bool:
        if path.name not in contents:
            return is_ours(path)
        return any(path.name in files for files in earlier.values()) or path.read_bytes() == contents[path.name]

    extra = {} if true_states is None else {TRUE_STATES: true_states}
    claim(folder, [*contents, *extra, SIMULATION_RECORD], [*inputs, *input_files(survey)], ours)
    # Tables that another simulation left there keep their label.
    listed = {key: {name: x for name, x in files.items() if name not in contents} for key, files in earlier.items()}
    for table, name in names.items():
        listed["files" if table in survey.simulated else "copies"][name] = digest(contents[name])
    record = json.dumps({"format_version": 1, "note": SIMULATED, **about, **listed}, indent=2) + "\n"
    write_files({folder / name: x for name, x in ({SIMULATION_RECORD: record.encode()} | contents | extra).items()})
    return [folder / name for name in contents]


def _file_names(model: Model, tables: Iterable[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for table in tables:
        name = f"{file_stem(model, table)}.csv"
        if any(sign in name for sign in "/\\:\0"):
            raise InputError(
                f"the table '{table}' is named like a path. Give it a plain name, and its file under `data`."
            )
        if name.casefold() in map(str.casefold, [TRUE_STATES, *names.values()]):
            raise InputError(f"the table '{table}' would be saved as {name}, and so would another. Rename its file.")
        names[table] = name
    return names


def _filled(model: Model, survey: Survey, name: str) -> bytes:
    assert survey.tables is not None
    table = survey.tables[name]
    requests = {variable: r for variable, r in model.requests.items() if r.table == name and r.kind != "sites"}
    rows = {row: list(table.grid[row]) for row in table.rows}
    for variable, request in requests.items():
        series = survey.series[variable]
        assert series.places is not None
        regrouped = (
            request.kind == "rows" and request.layout["frequency"] and series.places[:, 0].tolist() != table.rows
        )
        if request.kind == "histories" or regrouped:
            if len(requests) > 1:
                raise InputError(f"simulating '{variable}' changes the rows of its table. Give it a table of its own.")
            if request.kind == "histories":
                lent = {title for group in model.tabled for title in survey.series[f"{group}_labels"].columns}
                own = {
                    title: x
                    for title, x in series.columns.items()
                    if title not in lent or table.find(title) is not None
                }
                return as_csv(*histories_as_rows(dataclasses.replace(series, columns=own), request))
            rows = {i: list(table.grid[row]) for i, row in enumerate(series.places[:, 0])}
            series = dataclasses.replace(series, places=np.column_stack([list(rows), series.places[:, 1]]))
        cells: list[tuple[np.ndarray, Any]] = [(series.values, series.places)]
        for title in (title for title in request.layout.get("needed", ()) if table.find(title) is not None):
            cells.append((series.columns[title], series.places * [1, 0] + [0, table.need(title)]))  # type: ignore[operator]
        for values, places in cells:
            for value, (row, column) in zip(values.ravel().tolist(), places.reshape(-1, 2), strict=True):
                if row >= 0:
                    rows[row][column] = value
    return as_csv(table.header, rows.values())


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
        tables[request.table] = {
            title: [row[i] for row in rows] for i, title in enumerate([model.step, *request.labels])
        }
        tables[request.table][(*request.columns, name)[0]] = [1] * len(rows)
    return tables
