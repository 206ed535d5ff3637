"""Take the variables that a model asks for out of a table, whether it is wide or long."""

import itertools
import re
from collections.abc import Mapping

import numpy as np

from popjax.errors import InputError, located, unknown
from popjax.io.notation import is_number
from popjax.io.table import Table, spelling
from popjax.model.data import Request, Series

TIME = ("year", "years", "time", "t", "occasion", "season")
RELEASE = ("release_year", "release", "cohort", *TIME)
_BLANK = "Write 0 if none were found. If nobody looked that year, leave its whole column blank."


def known_names(requests: Mapping[str, Request]) -> set[str]:
    """What the header of a table with these variables may hold."""
    names = {*RELEASE, "released", "never", *requests}
    for request in requests.values():
        names.update(request.columns, request.labels, *request.labels.values())
    return names


def extract(table: Table, name: str, requests: Mapping[str, Request]) -> Series:
    """The variable `name`; `requests` are all those that this table serves."""
    request = requests[name]
    if request.kind == "cohorts":
        return _cohorts(table)
    time = table.find(*TIME)
    if time is None and request.kind != "covariate":
        raise InputError(
            f"{table.name}: there is no 'year' column among {', '.join(filter(None, table.header))}. Add one."
        )
    long = {d: column for d in request.labels if (column := table.find(d)) is not None}
    wide = [d for d in request.labels if d not in long]
    claimed = {table.find(c) for other, r in requests.items() if other != name for c in r.columns or (other,)}
    free = [c for c in table.columns.values() if c != time and c not in long.values() and c not in claimed]
    with located(table.name):
        columns = (
            _wide_columns(table, name, request, wide, free) if wide else _value_columns(table, name, request, free)
        )
    years = [0 if time is None else table.year(row, time) for row in table.rows]
    order = {year: position for position, year in enumerate(sorted(set(years)))}
    shape = (len(order), max(len(request.columns), 1), *map(len, request.labels.values()))
    values, places = np.full(shape, np.nan), np.full((*shape, 2), -1)
    # A variable that has fewer dimensions than its table is repeated on several rows.
    finer = any(table.find(d) is not None for r in requests.values() for d in set(r.labels) - set(request.labels))
    for row, year in zip(table.rows, years, strict=True):
        labels = {d: _label(table, row, column, d, request.labels[d]) for d, column in long.items()}
        for (category, cell), column in columns.items():
            at = labels | dict(zip(wide, cell, strict=True))
            index = (order[year], category, *(at[d] for d in request.labels))
            value, earlier = table.number(row, column, request.kind), places[index][0]
            if earlier >= 0 and not (finer and (value == values[index] or np.isnan(value + values[index]))):
                what = ", ".join(
                    [*([] if time is None else [str(year)]), *(request.labels[d][i] for d, i in labels.items())]
                )
                place = table.place(row, column if time is None else time)
                if not what:
                    raise InputError(
                        f"{place}: '{name}' has several rows. Add a 'year' column, or say what it varies `by`."
                    )
                raise InputError(f"{place}: {what} is already in row {earlier + 1}. Keep one row for each.")
            if np.isnan(values[index]):
                values[index], places[index] = value, (row, column)
    if len(request.columns) < 2:
        values, places = values[:, 0], places[:, 0]
    if time is None:
        return Series(values[0], None, table.name, places[0], table.header)
    return Series(values, np.array(list(order)), table.name, places, table.header)


def _label(table: Table, row: int, column: int, dimension: str, labels: tuple[str, ...]) -> int:
    cell = table.grid[row][column]
    if cell in labels:
        return labels.index(cell)
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", cell) if isinstance(cell, str) else cell
    matches = [position for position, label in enumerate(labels) if spelling(label) == spelling(text)]
    if len(matches) != 1:
        with located(table.place(row, column)):
            raise unknown(dimension, cell, labels)
    return matches[0]


Columns = dict[tuple[int, tuple[int, ...]], int]
"""The table's column for each category and cell of the wide dimensions."""


def _value_columns(table: Table, name: str, request: Request, free: list[int]) -> Columns:
    # A lone column needs no name, unless a covariate shares its table, which would make that a guess.
    unnamed = not request.columns and table.find(name) is None and len(free) == 1
    if unnamed and (request.kind != "covariate" or request.table == name):
        return {(0, ()): free[0]}
    columns: Columns = {}
    for category, title in enumerate(request.columns or (name,)):
        if (column := table.find(title)) is None:
            present = ", ".join(filter(None, table.header))
            raise InputError(f"there is no column '{title}' among {present}. Rename one, or set `column` in the model.")
        columns[category, ()] = column
    return columns


def _wide_columns(table: Table, name: str, request: Request, wide: list[str], free: list[int]) -> Columns:
    """Columns named by their labels, or `variable_label` where a table holds several variables."""
    cells = list(itertools.product(*(range(len(request.labels[d])) for d in wide)))
    titles = {cell: [request.labels[d][i] for d, i in zip(wide, cell, strict=True)] for cell in cells}
    if len({spelling("_".join(labels)) for labels in titles.values()}) < len(titles):
        raise InputError(f"some labels differ only in case or spacing. Use a long table, with a column '{wide[0]}'.")
    for prefix in (*request.columns, name, *wide[:1], ""):
        found = {
            (0, cell): table.find(*("_".join([prefix, *order]) for order in itertools.permutations(labels)))
            for cell, labels in titles.items()
        }
        columns = {key: column for key, column in found.items() if column is not None}
        if columns:
            break
    absent = ["_".join([prefix, *titles[cell]]).lstrip("_") for (_, cell), column in found.items() if column is None]
    strays = [
        table.header[c]
        for c in free
        if c not in columns.values() and table.header[c].lower().startswith(prefix.lower())
    ]
    if absent and strays:
        raise InputError(
            f"row {table.header_row + 1}, column '{strays[0]}': {unknown(' and '.join(wide), strays[0], absent)}"
        )
    if absent:
        raise InputError(f"there is no column '{absent[0]}'. Add it, left blank if it was never surveyed.")
    return columns


def _cohorts(table: Table) -> Series:
    time, released, never = table.find(*RELEASE), table.find("released"), table.find("never")
    later = {int(m[1]): c for title, c in table.columns.items() if (m := re.fullmatch(r"(?:y|x|year)?(\d+)", title))}
    if time is None or not later or (released is None and never is None):
        raise InputError(
            f"{table.name}: it needs the columns 'release_year', one for each later year, and 'released' or 'never'."
        )
    for column in set(table.columns.values()) - {time, released, never, *later.values()}:
        if any(is_number(table.grid[row][column]) for row in table.rows):  # a column of notes is harmless
            raise InputError(f"{table.name}: column '{table.header[column]}' is not a year. Rename or remove it.")
    later, rows = dict(sorted(later.items())), dict[int, int]()
    # A year in which nobody looked is blank for every cohort at large, and is left out as if it had no column.
    releases = {row: table.year(row, time) for row in table.rows}
    for met, column in list(later.items()):
        cells = {row: table.number(row, column, "count") for row in table.rows}
        at_large = [count for row, count in cells.items() if releases[row] < met]
        if at_large and np.isnan(at_large).all() and not np.nansum(list(cells.values())):
            del later[met]
    if not later:
        raise InputError(
            f"{table.name}: every year's column is blank. Write 0 where animals were sought and not found."
        )
    last = max(int(m[1]) for title in table.columns if (m := re.fullmatch(r"(?:y|x|year)?(\d+)", title)))
    for row in table.rows:
        if (earlier := rows.setdefault(year := table.year(row, time), row)) != row:
            raise InputError(
                f"{table.place(row, time)}: {year} is already in row {earlier + 1}. Keep one row for each."
            )
        if year >= last:
            raise InputError(f"{table.place(row, time)}: no column follows the release in {year}. Remove the row.")
    values, places = [], []
    rows = {year: row for year, row in rows.items() if year < max(later)}  # later releases were never sought
    for year, row in sorted(rows.items()):
        found = [table.number(row, column, "count") for column in later.values()]
        for count, (met, column) in zip(found, later.items(), strict=True):
            if (met <= year and count > 0) or (met > year and np.isnan(count)):
                cure = "Columns are the year in which an interval ends." if count > 0 else _BLANK
                raise InputError(f"{table.place(row, column)}: not possible for a release in {year}. {cure}")
        total = np.nansum(found)
        rest = [table.number(row, c, "count") - less for c, less in ((released, total), (never, 0)) if c is not None]
        if not rest[0] == rest[-1] >= 0:
            raise InputError(
                f"{table.name}, row {row + 1}: 'released' must be the sum of the years and 'never'. Correct it."
            )
        values.append([*np.nan_to_num(found), rest[0]])
        places.append([(-1, -1) if column is None else (row, column) for column in (*later.values(), never)])
    return Series(
        np.array(values), np.array(sorted(rows)), table.name, np.array(places), table.header, np.array(list(later))
    )
