"""Read a table with a row for each site, and lend a group's columns to the records that name it."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from popjax.errors import InputError, located, unknown
from popjax.io.field_data.labels import names_of
from popjax.io.field_data.records import holds_numbers, read_column
from popjax.io.tables.table import Table
from popjax.model.classes import Classes
from popjax.model.data import Request, Series
from popjax.model.model import Model
from popjax.model.sides.columns import as_labels


def read_sites(table: Table, name: str, request: Request) -> Series:
    """The labels come under their dimension's name. Knots have none."""
    table.skip_totals()
    dimension, axes = request.layout["dimension"], {title: table.need(title) for title in request.layout["coordinates"]}
    found = {title: table.find(title) for title in (*request.layout["optional"], *request.labels) if title != dimension}
    others = {title: j for title, j in found.items() if j is not None and title not in axes}
    numeric = [j for title, j in others.items() if holds_numbers(table, title, j, request)]
    table.will_read(dict.fromkeys([*axes.values(), *numeric], "real"))
    columns = {title: table.numbers(j, "real") for title, j in axes.items()}
    for title, j in axes.items():
        for i in np.flatnonzero(np.isnan(columns[title]))[:1]:
            raise InputError("a coordinate is missing. Fill it in, or remove the row.", table.place(table.rows[i], j))
    columns |= {title: read_column(table, title, j, request) for title, j in others.items()}
    if request.columns:
        columns[dimension] = _labels(table, dimension, table.need(request.columns[0], "Add it, or set `column`."))
    places = np.column_stack([table.rows, np.full(len(table.rows), -1)])
    return Series(np.ones(len(table.rows)), None, table.name, places, table.place, columns=columns)


def _labels(table: Table, dimension: str, column: int) -> np.ndarray:
    labels, first = names_of(table, column), dict[str, int]()
    for row, label in zip(table.rows, labels, strict=True):
        if not label or first.setdefault(label, row) != row:
            why = (
                f"'{label}' is already in row {first[label] + 1}. Keep one row for each."
                if label
                else "Give it a label."
            )
            raise InputError(why, table.place(row, column))
    with located(table.name):
        Classes({dimension: labels})
    return np.array(labels, str)


def with_group_columns(model: Model, series: Mapping[str, Series]) -> dict[str, Series]:
    """Each record takes the columns that it lacks from the row of its group, such as the site of its station."""
    joined = dict(series)
    for group in (group for group in model.tabled if group in model.groups):
        lent = series[f"{group}_labels"].columns
        rows = {label: i for i, label in enumerate(lent[group].tolist())}
        for name in (name for name in model.sides if name in series and group in series[name].columns):
            records, request = joined[name], model.requests[name]
            labels = as_labels(records.columns[group])
            for label in set(labels.ravel().tolist()) - set(rows):
                place = records.record_place(int(np.argwhere(labels == label)[0, 0]))
                raise InputError(str(unknown(group, label, list(rows)[:2000])), place)
            wanted = set(request.layout["optional"]) | set(request.labels)
            index = np.vectorize(rows.get)(labels)
            columns = {title: x[index] for title, x in lent.items() if title in wanted}
            joined[name] = dataclasses.replace(records, columns={**columns, **records.columns})
    return joined
