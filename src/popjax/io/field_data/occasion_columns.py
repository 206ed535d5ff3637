"""Columns whose titles end in a time: the occasions of capture histories, and covariates that change with them."""

import re
from collections.abc import Mapping

import numpy as np

from popjax.errors import InputError
from popjax.io.field_data.codes import Codes, Layout, known_codes
from popjax.io.notation import as_label, is_missing, spelling
from popjax.io.tables.table import Table
from popjax.io.tables.workbooks import MOST_CELLS

USUAL_PREFIXES = ("", "y", "x", "m", "year", "yr", "o", "occ", "occasion", "t", "v")
_YEAR = r"(?:1[5-9]|2[0-4])\d\d"
_TITLE = re.compile(rf"(.*?)[ _.]?(?:({_YEAR})(?:[-_./](\d{{1,3}}))?|(\d{{1,4}}))")

Timed = Mapping[tuple[int | None, int], int]
"""Columns by the year in their titles, if there is one, and the number."""


def timed_columns(table: Table) -> dict[str, Timed]:
    """The columns whose titles end in a time, by what they start with."""
    found: dict[str, dict[tuple[int | None, int], int]] = {}
    for column, title in enumerate(table.header):
        if match := _TITLE.fullmatch(title):
            time = (int(match[2]), int(match[3] or 0)) if match[2] else (None, int(match[4]))
            if found.setdefault(spelling(match[1]), {}).setdefault(time, column) != column:
                raise InputError(f"two columns are for the same time as '{title}'. Remove one.", table.name)
    return dict(found)


def holds_codes(table: Table, column: int, layout: Layout) -> bool:
    """Whether a column holds codes of events, and nothing else."""
    cells = {as_label(cell).casefold() for cell in set(table.cells(column)) if not is_missing(cell)}
    return bool(cells) and cells <= known_codes(layout)


def _positions(table: Table, columns: Timed, per_year: int | None) -> tuple[np.ndarray, int, bool]:
    """Each column's time in occasions, how many of those a year has, and whether the times are dates."""
    kinds = {time: (time[0] is None, time[0] is None or time[1] > 0) for time in columns}
    if len(set(kinds.values())) > 1:
        odd = min(columns, key=lambda time: list(kinds.values()).count(kinds[time]))
        raise InputError(
            f"column '{table.header[columns[odd]]}' is not named like the other occasions. Rename it.", table.name
        )
    undated, within = next(iter(kinds.values()))
    per_year = per_year or (12 if within and not undated else 1)
    seasons = within and not undated and all(n == (y + 1) % 100 for y, n in columns if y) and len(columns) > 1
    for (year, number), column in columns.items():
        if seasons or (not undated and (number > per_year or (per_year > 1 and not number))):
            cure = (
                "Name it by its year alone."
                if seasons
                else "Name it as in m2001_04, and set `per_year` if that is not 12."
            )
            raise InputError(f"column '{table.header[column]}' is no occasion of {year}. {cure}", table.name)
    return np.array([n if y is None else y * per_year + max(n, 1) - 1 for y, n in columns]), per_year, not undated


def _check_times(table: Table, columns: list[int], times: np.ndarray, dated: bool, per_year: int) -> None:
    """Refuse titles that must be mistyped, and note those that may be."""
    far = table.header[columns[np.abs(times - np.median(times)).argmax()]]
    if np.ptp(times) + 1 > 20 * len(times) + 12 or (np.ptp(times) + 1) * len(table.rows) > 5 * MOST_CELLS:
        raise InputError(f"column '{far}' is far from the other occasions. Correct its name.", table.name)
    order = np.argsort(times)
    gaps = np.diff(times[order])
    if not len(gaps):
        return
    before, after = (table.header[columns[order[gaps.argmax() + i]]] for i in (0, 1))
    if not dated and times.max() < 100 and gaps.max() > 50:
        raise InputError(
            f"the occasions jump from '{before}' to '{after}'. If they are years, write them with their century.",
            table.name,
        )
    if len(gaps) > 1 and gaps.max() > max(5 * per_year, gaps.sum() - gaps.max()):
        table.cautions.append(
            f"{table.name}: no column lies between '{before}' and '{after}', so nobody looked then. If that is right, "
            "add a blank column for an occasion between them."
        )


def _check_strays(table: Table, columns: Timed, layout: Layout) -> None:
    """Refuse a column that would be an occasion if it were named like the others."""
    first, last = min(columns.values()), max(columns.values())
    years = {year for year, _ in columns}
    read = set(map(spelling, (*layout["optional"], *layout["columns"])))
    for column, title in enumerate(table.header):
        match = _TITLE.fullmatch(title)
        if column in columns.values() or spelling(title) in read or (match and spelling(match[1]) in read):
            continue
        if match:
            stray = spelling(match[1]) in USUAL_PREFIXES and match[2] is not None and int(match[2]) not in years
            stray = stray and layout["column"] is None and None not in years and holds_codes(table, column, layout)
        elif first < column < last:
            stray = bool(re.search(r"\d\d", title))
        else:
            beside = column in (first - 1, last + 1) and re.search(r"\d", title)
            stray = bool(beside or re.search(_YEAR, title)) and holds_codes(table, column, layout)
        if stray:
            raise InputError(
                f"column '{title}' is not named like the occasions beside it. Rename it; if it is no occasion, leave "
                "the digits out of its name.",
                table.name,
            )


def from_columns(table: Table, columns: Timed, layout: Layout) -> Codes:
    """The codes of a table with a column for each occasion."""
    times, per_year, dated = _positions(table, columns, layout["per_year"])
    if layout["intervals"]:  # they say how far apart the columns are
        times = times.min() + np.argsort(np.argsort(times))
    _check_times(table, list(columns.values()), times, dated, per_year)
    _check_strays(table, columns, layout)
    texts = np.array([table.texts(column) for column in columns.values()]).T
    codes = np.full((len(texts), np.ptp(times) + 1), "", texts.dtype)
    codes[:, times - times.min()] = texts
    if skipped := codes.shape[1] - len(times):
        table.notes.append(f"{skipped} occasions have no column, so nobody looked then.")
    return Codes(codes, np.arange(len(codes)), int(times.min()) if dated else None, per_year)


def by_occasion(table: Table, columns: Timed, read: Codes, layout: Layout) -> np.ndarray:
    """A covariate with a column for each occasion, as (records, occasions)."""
    times, _, dated = _positions(table, columns, read.per_year)
    if dated and layout["intervals"]:
        raise InputError(
            f"with `intervals`, number the occasions of '{table.header[min(columns.values())]}' from 1.", table.name
        )
    times = times - ((read.first_occasion(layout) or 0) if dated else 1)
    values = np.full(read.codes.shape, np.nan)
    for time, column in zip(times, columns.values(), strict=True):
        if 0 <= time < read.codes.shape[1]:
            values[:, time] = table.numbers(column, "real")[read.rows]
    return values
