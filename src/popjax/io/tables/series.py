"""Take the yearly variables that a model asks for out of a table: wide or long, with the years down or across."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from popjax.errors import InputError, located, unknown
from popjax.io.notation import spelling
from popjax.io.tables.table import Table
from popjax.io.tables.workbooks import MOST_CELLS
from popjax.io.tables.years import TIME
from popjax.model.data import Request, Series

Columns = dict[tuple[int, tuple[int, ...]], int]
"""The table's column for each category and cell of the wide dimensions."""


class _Plan(NamedTuple):
    long: dict[str, int]
    """The column that holds each dimension's labels."""
    wide: list[str]
    columns: Columns


def known_names(requests: Mapping[str, Request]) -> set[str]:
    """What the header of a table with these variables may hold."""
    names = {*TIME, *requests}
    for request in requests.values():
        names.update(request.columns, request.labels, *request.labels.values())
    return names


def read_series(table: Table, requests: Mapping[str, Request], lists_sites: bool = False) -> dict[str, Series]:
    """All the variables that one table serves. In one that `lists_sites`, a column of years is no time."""
    dimensions = list(dict.fromkeys(d for request in requests.values() for d in request.labels))
    observed = [name for name, request in requests.items() if request.kind != "covariate"]
    timed = observed or table.calendar.origin or table.find(*TIME) is not None or not table.header[0]
    own = [table.find(*request.columns or (name,)) for name, request in requests.items() if name not in observed]
    has_own_columns = any(column is not None and not table.is_notes(column) for column in own)
    time = table.time_column(TIME) if timed and not (lists_sites and has_own_columns and not observed) else None
    if time is None and not has_own_columns and table.turn(dimensions, next(iter(requests))):
        time = 0
    if time is None and observed:
        raise InputError(
            f"there is no '{table.calendar.step}' column among {table.listed()}. Add one, rename one, or set the "
            "model's `step`.",
            table.name,
        )
    plans = {name: _plan(table, name, requests, time) for name in requests}
    held = {name: "animals" if r.animals and r.kind != "count" else r.kind for name, r in requests.items()}
    kinds = {column: held[name] for name, plan in plans.items() for column in plan.columns.values()}
    any_times = any(request.any_times for request in requests.values())
    table.will_read(kinds | ({} if time is None else {time: "real" if any_times else "year"}))
    # A variable that has fewer dimensions than its table is repeated on several rows.
    long = {d for plan in plans.values() for d in plan.long}
    return {
        name: _series(table, name, requests[name], plan, time, bool(long - set(plan.long)))
        for name, plan in plans.items()
    }


def _plan(table: Table, name: str, requests: Mapping[str, Request], time: int | None) -> _Plan:
    request = requests[name]
    long = {d: column for d in request.labels if (column := table.find(d)) is not None}
    wide = [d for d in request.labels if d not in long]
    claimed = {table.find(c) for other, r in requests.items() if other != name for c in r.columns or (other,)}
    free = [c for c in table.columns.values() if c != time and c not in long.values() and c not in claimed]
    if not wide:
        return _Plan(long, wide, _value_columns(table, name, request, free))
    with located(table.name):
        if len(request.columns) > 1:
            raise InputError(f"'{name}' has several columns, so it needs a row for each '{wide[0]}'. Add that column.")
        return _Plan(long, wide, _wide_columns(table, name, request, wide, free))


def _series(table: Table, name: str, request: Request, plan: _Plan, time: int | None, repeats: bool) -> Series:
    times = np.zeros(len(table.rows), int) if time is None else table.years(time, request.any_times)
    years, steps = np.unique(times, return_inverse=True)
    shape = (len(years), max(len(request.columns), 1), *map(len, request.labels.values()))
    if math.prod(shape) > MOST_CELLS:
        raise InputError(f"'{name}' has over {MOST_CELLS:,} years times classes. Merge some classes.", table.name)
    labels = {d: table.labels(column, d, request.labels[d]) for d, column in plan.long.items()}
    values, places, rows = np.full(math.prod(shape), np.nan), np.full((math.prod(shape), 2), -1), np.array(table.rows)
    for (category, cell), column in plan.columns.items():
        at = labels | dict(zip(plan.wide, cell, strict=True))
        cells = np.ravel_multi_index((steps, category, *(at[d] for d in request.labels)), shape)  # type: ignore[arg-type]
        numbers = table.numbers(column, "animals" if request.animals and request.kind == "amount" else request.kind)
        order = np.lexsort((np.isnan(numbers) & repeats, cells))
        distinct, first, copies = np.unique(cells[order], return_index=True, return_counts=True)
        kept = np.repeat(order[first], copies)
        clash = (order != kept) & (not repeats or (numbers[order] != numbers[kept]) & ~np.isnan(numbers[order]))
        if clash.any():
            later, earlier = min(zip(order[clash], kept[clash], strict=True))
            what = [request.labels[d][positions[later]] for d, positions in labels.items()]
            what = what if time is None else [table.calendar.words(years[steps[later]]), *what]
            raise InputError(
                _repeated(name, what, rows[earlier], table.calendar.step),
                table.place(rows[later], column if time is None else time),
            )
        values[distinct], places[distinct, 0], places[distinct, 1] = numbers[order[first]], rows[order[first]], column
    shape = shape if len(request.columns) > 1 else (shape[0], *shape[2:])
    shape = shape[1:] if time is None else shape
    return Series(
        values.reshape(shape), None if time is None else years, table.name, places.reshape(*shape, 2), table.place
    )


def _repeated(name: str, what: list[str], earlier: int, step: str) -> str:
    if not what:
        return f"'{name}' has several rows. Add a '{step}' column, or say what it varies `by`."
    return (
        f"{', '.join(what)} is already in row {earlier + 1}. Keep one row for each; or, if these are repeated visits, "
        "give the observation the type 'Rows'."
    )


def _value_columns(table: Table, name: str, request: Request, free: list[int]) -> Columns:
    # A lone column needs no name, unless a covariate shares its table, which would make that a guess.
    unnamed = not request.columns and table.find(name) is None
    if unnamed and (request.kind != "covariate" or request.table == name):
        lone = table.lone_values(free)
        if lone is not None:
            return {(0, ()): lone}
    cure = "Rename one, or set `column` in the model."
    return {(category, ()): table.need(title, cure) for category, title in enumerate(request.columns or (name,))}


def _wide_columns(table: Table, name: str, request: Request, wide: list[str], free: list[int]) -> Columns:
    """Columns named by their labels, or `variable_label` where a table holds several variables."""
    cells = list(itertools.product(*(range(len(request.labels[d])) for d in wide)))
    titles = {cell: [request.labels[d][i] for d, i in zip(wide, cell, strict=True)] for cell in cells}
    if len({spelling("_".join(labels)) for labels in titles.values()}) < len(titles):
        raise InputError(f"some labels differ only in case or spacing. Use a long table, with a column '{wide[0]}'.")

    def column_of(prefix: str, labels: list[str]) -> int | None:
        orders = itertools.islice(itertools.permutations(labels), 24)
        return table.find(*("_".join([prefix, *order]).lstrip("_") for order in orders))

    for prefix in (*request.columns, name, *wide[:1], ""):
        found = {(0, cell): column_of(prefix, labels) for cell, labels in titles.items()}
        columns = {key: column for key, column in found.items() if column is not None}
        if columns:
            break
    absent = ["_".join([prefix, *titles[cell]]).lstrip("_") for (_, cell), column in found.items() if column is None]
    if not absent:
        return columns
    for column in sorted(set(free) - set(columns.values())):
        if (stray := table.header[column]).lower().startswith(prefix.lower()) and not table.is_notes(column):
            error = unknown(" and ".join(wide), stray, absent[:2000])
            raise InputError(f"row {table.header_row + 1}, column '{stray}': {error}")
    raise InputError(f"there is no column '{absent[0]}'. Add it, left blank if it was never surveyed.")
