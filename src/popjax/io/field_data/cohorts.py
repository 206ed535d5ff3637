"""Read an m-array: marked animals by year of release (rows) and of their next encounter (columns)."""

import copy
import re
from collections.abc import Mapping

import numpy as np

from popjax.errors import InputError
from popjax.io.tables.table import Table
from popjax.io.tables.years import TIME, season_start
from popjax.model.data import Request, Series

RELEASE = ("release_year", "release", "cohort", *TIME)
COHORT_NAMES = (*RELEASE, "released", "never")
_BLANK = "Write 0 if none were found. If nobody looked that year, leave its whole column blank."
_COLUMNS = "Name each column by the full calendar year in which its interval ends"


def read_cohorts(table: Table, name: str, request: Request) -> Series:
    """One m-array; or one for each label of a dimension, along a last axis."""
    if not request.labels:
        return _m_array(table)
    [(dimension, labels)] = request.labels.items()
    if not labels:
        raise InputError(f"'{name}' is by '{dimension}'. List the labels of that under `groups`.")
    column = table.need(dimension)
    positions, parts = table.labels(column, dimension, labels), {}
    for label in np.unique(positions):
        own = copy.copy(table)
        own.rows = np.array(table.rows)[positions == label].tolist()
        parts[label] = _m_array(own, column)
    return _side_by_side(parts, len(labels), table)


def _side_by_side(parts: Mapping[int, Series], labels: int, table: Table) -> Series:
    """The m-arrays of some labels, on one calendar. A year that a label lacks is one with no releases."""
    met = next(iter(parts.values())).later_years
    for part in (part for part in parts.values() if not np.array_equal(part.later_years, met)):  # type: ignore[arg-type]
        year = np.setxor1d(part.later_years, met)[0]  # type: ignore[arg-type]
        raise InputError(
            f"{year} is blank for some of the m-arrays, and not for others. Write 0 there, and make the chance of "
            "being found 0 with a covariate.",
            table.name,
        )
    years = np.unique(np.concatenate([part.years for part in parts.values()]))  # type: ignore[arg-type]
    shape = (len(years), len(met) + 1, labels)  # type: ignore[arg-type]
    values, places = np.zeros(shape), np.full((*shape, 2), -1)
    for label, part in parts.items():
        rows = np.searchsorted(years, part.years)  # type: ignore[arg-type]
        values[rows, :, label], places[rows, :, label] = part.values, part.places
    return Series(values, years, table.name, places, table.place, met)


def _m_array(table: Table, labelling: int | None = None) -> Series:
    """That of a table's rows. `labelling` is a column that has been read already."""
    time, totals = table.time_column(RELEASE), {name: table.find(name) for name in ("released", "never")}
    later = _year_columns(table, {time, labelling, *totals.values()}) if time is not None else {}
    if time is None or not later or set(totals.values()) == {None}:
        raise InputError(
            f"it needs the columns 'release_year', one for each later year, and 'released' or 'never'. "
            f"It has {table.listed()}.",
            table.name,
        )
    totalled = {name: column for name, column in totals.items() if column is not None}
    table.will_read({time: "year"} | dict.fromkeys([*later.values(), *totalled.values()], "count"))
    releases, rows = table.years(time), np.array(table.rows)
    met, columns = np.array(list(later)), np.array(list(later.values()))
    _check_years(table, time, releases, met, columns)
    found = np.stack([table.numbers(column, "count") for column in columns], axis=1)
    at_large = met > releases[:, None]
    for i, j in np.argwhere(~at_large & (found > 0))[:1]:
        cure = f"{_COLUMNS}: finds in the year after a release in {releases[i]} go under {releases[i] + 1}."
        raise InputError(f"not possible for a release in {releases[i]}. {cure}", table.place(rows[i], columns[j]))
    # A year in which nobody looked is blank for every cohort at large, and is left out as if it had no column.
    sought = ~(np.isnan(found) | ~at_large).all(0) | ~at_large.any(0)
    sought |= (at_large.sum(0) == 1) & ~np.isnan(found).all(0)  # one blank among numbers is more likely a slip
    if not at_large[:, sought].any():
        raise InputError("every year's column is blank. Write 0 where animals were sought and not found.", table.name)
    if not sought.all():
        table.notes.append(f"Nobody looked in {', '.join(map(str, met[~sought]))}.")
    for i, j in np.argwhere(at_large & sought & np.isnan(found))[:1]:
        raise InputError(f"not possible for a release in {releases[i]}. {_BLANK}", table.place(rows[i], columns[j]))
    found, met, columns = np.nan_to_num(found[:, sought]), met[sought], columns[sought]
    rest = [table.numbers(c, "count") - (found.sum(1) if name == "released" else 0) for name, c in totalled.items()]
    kept = releases < met.max()
    if not kept.all():
        table.notes.append(f"Releases from {met.max()} on were never sought, and add nothing.")
    for i in np.flatnonzero(kept & ~((rest[0] == rest[-1]) & (rest[0] >= 0)))[:1]:
        place = f"{table.name}, row {rows[i] + 1}"
        raise InputError("'released' must be the sum of the years and 'never'. Correct it.", place)
    order = np.flatnonzero(kept)[np.argsort(releases[kept])]
    columns = np.append(columns, totalled.get("never", -1))
    places = np.stack(np.broadcast_arrays(np.where(columns >= 0, rows[order, None], -1), columns), axis=-1)
    return Series(np.column_stack([found, rest[0]])[order], releases[order], table.name, places, table.place, met)


def _year_columns(table: Table, others: set[int | None]) -> dict[int, int]:
    later: dict[int, int] = {}
    for title, column in table.columns.items():
        written = table.header[column]
        if season_start(written.lstrip("XxYy").replace(".", "/")):
            raise InputError(f"a season could be either of two years. {_COLUMNS}.", f"{table.name}, column '{written}'")
        if match := re.fullmatch(r"(?:y|x|yr|year)?(\d{1,7})", title, re.ASCII):
            if later.setdefault(int(match[1]), column) != column:
                raise InputError(f"two columns are for the year {match[1]}. Remove one.", table.name)
        elif column not in others and not table.is_notes(column):
            raise InputError(f"column '{written}' is not a year. Rename or remove it.", table.name)
    return dict(sorted(later.items()))


def _check_years(table: Table, time: int, releases: np.ndarray, met: np.ndarray, columns: np.ndarray) -> None:
    first: dict[int, int] = {}
    for row, year in zip(table.rows, releases.tolist(), strict=True):
        if first.setdefault(year, row) != row:
            raise InputError(
                f"{year} is already in row {first[year] + 1}. Keep one row for each.", table.place(row, time)
            )
    if met.max() <= releases.min():
        raise InputError(
            f"the columns run from {met.min()} to {met.max()}, and the releases from {releases.min()}. {_COLUMNS}, "
            f"such as {releases.min() + 1}, and not by years since release.",
            table.name,
        )
    for j in np.flatnonzero((met > releases.max() + 100 + len(met)) | (met < releases.min() - 100))[:1]:
        place = f"{table.name}, column '{table.header[columns[j]]}'"
        raise InputError(f"it is far from the releases of {releases.min()} to {releases.max()}. Correct it.", place)
    if met.max() - releases.min() > 1000:
        raise InputError("an m-array may span 1,000 years. Correct the years.", table.name)
