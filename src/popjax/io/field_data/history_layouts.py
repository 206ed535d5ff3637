"""The layouts of capture histories: a column for each occasion, strings, a row for each encounter, and MARK's."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from popjax.errors import InputError
from popjax.io.notation import as_text, spelling
from popjax.io.tables.grid import Grid
from popjax.io.tables.table import Table
from popjax.io.tables.text import decode, read_bytes
from popjax.io.tables.workbooks import MOST_CELLS
from popjax.io.tables.years import TIME
from popjax.model.data import Request

STRINGS = ("ch", "history", "capture_history", "encounter_history")
FREQUENCIES = ("freq", "frequency")
ANIMALS = ("animal", "id", "individual", "ring", "band", "tag", "bird")
_TITLE = re.compile(r"(.*?)[ _.]?(?:((?:1[5-9]|2[0-4])\d\d)(?:[-_./](\d{1,3}))?|(\d{1,4}))")
_USUAL = ("", "y", "x", "m", "year", "yr", "o", "occ", "occasion", "t", "v")

Layout = Mapping[str, Any]


class Codes(NamedTuple):
    """The codes as (records, occasions); each record's position among the table's rows; and the first occasion."""

    codes: np.ndarray
    rows: np.ndarray
    start: int | None
    """Counted in occasions from the year 0; None if the table does not say."""
    per_year: int


def inp_grid(path: Path, layout: Layout) -> Grid:
    """A MARK file as a table whose rows are its lines, with a frequency for each group."""
    text = re.sub(r"(?s)/\*.*?\*/", lambda comment: " " + "\n" * comment[0].count("\n"), decode(read_bytes(path), path))
    groups = [f"group {label}" for labels in (layout["inp_groups"] or {}).values() for label in labels]
    header = ["ch", *(groups or ["freq"]), *layout["inp_covariates"]]
    rows: list[list[Any]] = []
    for number, line in enumerate(text.split("\n"), 1):
        record, end, rest = line.partition(";")
        fields = record.split()
        if fields and (not end or rest.strip() or len(fields) != len(header)):
            raise InputError(
                f"each line needs {len(header)} fields ({', '.join(header)}), and then a semicolon. Correct it, or "
                "name the groups and covariates with `inp_groups` and `inp_covariates`.",
                f"{path}, row {number}",
            )
        rows.append(fields)
    return Grid([list(header), *rows], "\t", (), 0)


def read_codes(table: Table, request: Request) -> Codes:
    """The codes of a table in whichever layout its header shows."""
    layout = request.layout
    titled, strings = timed_columns(table), table.find(*([layout["column"]] if layout["column"] else STRINGS))
    prefix = _occasion_prefix(table, titled, request)
    if layout["marked"] and layout["found"] and (prefix is None or table.find(layout["marked"]) is not None):
        read = _by_ringing(table, layout)
    elif prefix is None and table.find(*STRINGS) is None and (layout["animal"] or table.find(*TIME) is not None):
        read = _by_encounter(table, layout)
    elif strings is not None:
        read = _from_strings(table, strings, layout)
    elif prefix is not None:
        read = _from_columns(table, titled[prefix], layout)
    else:
        raise InputError(
            f"it needs a column for each occasion (such as 2001, y2001 or m2001_04), or one of strings named 'ch', or "
            f"the columns 'animal' and 'year'. It has {table.listed()}.",
            table.name,
        )
    if read.codes.shape[1] < 2:
        raise InputError("histories need at least two occasions.", table.name)
    return read


def timed_columns(table: Table) -> dict[str, dict[tuple[int | None, int], int]]:
    """The columns whose titles end in a time, by what they start with and then by (year, number)."""
    found: dict[str, dict[tuple[int | None, int], int]] = {}
    for column, title in enumerate(table.header):
        if match := _TITLE.fullmatch(title):
            time = (int(match[2]), int(match[3] or 0)) if match[2] else (None, int(match[4]))
            if found.setdefault(spelling(match[1]), {}).setdefault(time, column) != column:
                raise InputError(f"two columns are for the same time as '{title}'. Remove one.", table.name)
    return found


def _occasion_prefix(table: Table, titled: Mapping[str, Any], request: Request) -> str | None:
    layout = request.layout
    if layout["column"] is not None:
        return spelling(layout["column"]) if spelling(layout["column"]) in titled else None
    taken = set(map(spelling, (*layout["optional"], *layout["columns"], "group")))
    free = [prefix for prefix, columns in titled.items() if prefix not in taken and len(columns) > 1]
    likely = [prefix for prefix in free if prefix in _USUAL] or free
    if len(likely) > 1 and table.find(*STRINGS) is None:
        starts = " or with ".join(f"'{prefix}'" for prefix in likely)
        raise InputError(f"the occasions' columns could start with {starts}. Say which with `column`.", table.name)
    return likely[0] if likely else None


def _positions(
    table: Table, columns: Mapping[tuple[int | None, int], int], layout: Layout
) -> tuple[np.ndarray, int, bool]:
    """Each column's time in occasions, how many of those a year has, and whether the times are dates."""
    kinds = {(year is None, number > 0) for year, number in columns if year is not None} | {
        (True, True) for y, _ in columns if y is None
    }
    if len(kinds) > 1:
        odd = min(
            columns, key=lambda time: sum((t[0] is None, t[1] > 0) == (time[0] is None, time[1] > 0) for t in columns)
        )
        raise InputError(
            f"column '{table.header[columns[odd]]}' is not named like the other occasions. Rename it.", table.name
        )
    undated, within = kinds.pop()
    per_year = layout["per_year"] or (12 if within and not undated else 1)
    for (year, number), column in columns.items():
        seasons = within and not undated and all(n == (y + 1) % 100 for y, n in columns if y) and len(columns) > 1
        if seasons or (not undated and (number > per_year or (per_year > 1 and not number))):
            cure = (
                "Name it by its year alone."
                if seasons
                else "Name it as in m2001_04, and set `per_year` if that is not 12."
            )
            raise InputError(f"column '{table.header[column]}' is no occasion of {year}. {cure}", table.name)
    return np.array([n if y is None else y * per_year + max(n, 1) - 1 for y, n in columns]), per_year, not undated


def _from_columns(table: Table, columns: Mapping[tuple[int | None, int], int], layout: Layout) -> Codes:
    times, per_year, dated = _positions(table, columns, layout)
    if np.ptp(times) + 1 > 20 * len(times) + 12 or (np.ptp(times) + 1) * len(table.rows) > 5 * MOST_CELLS:
        far = list(columns.values())[np.abs(times - np.median(times)).argmax()]
        raise InputError(f"column '{table.header[far]}' is far from the other occasions. Correct its name.", table.name)
    first, last = min(columns.values()), max(columns.values())
    for column in (
        j for j in range(first, last) if j not in columns.values() and not _TITLE.fullmatch(table.header[j])
    ):
        if re.search(r"\d\d", table.header[column]):
            raise InputError(
                f"column '{table.header[column]}' is not named like the occasions beside it. Rename it.", table.name
            )
    texts = np.array([table.texts(column) for column in columns.values()]).T
    codes = np.full((len(texts), np.ptp(times) + 1), "", texts.dtype)
    codes[:, times - times.min()] = texts
    if skipped := codes.shape[1] - len(times):
        table.notes.append(f"{skipped} occasions have no column, so nobody looked then.")
    return Codes(codes, np.arange(len(codes)), int(times.min()) if dated else None, per_year)


def by_occasion(table: Table, columns: Mapping[tuple[int | None, int], int], read: Codes, layout: Layout) -> np.ndarray:
    """A covariate with a column for each occasion, as (records, occasions)."""
    times, _, dated = _positions(table, columns, {"per_year": read.per_year})
    times = times - ((first_occasion(read, layout) or 0) if dated else 1)
    values = np.full(read.codes.shape, np.nan)
    for time, column in zip(times, columns.values(), strict=True):
        if 0 <= time < read.codes.shape[1]:
            values[:, time] = table.numbers(column, "real")[read.rows]
    return values


def _from_strings(table: Table, column: int, layout: Layout) -> Codes:
    table.texts(column)
    strings, each = [as_text(cell).lstrip("'") for cell in table.cells(column)], 2 if layout["pairs"] else 1
    per_year, width = layout["per_year"] or 1, max(map(len, strings))
    if layout["first_year"] is not None and layout["last_year"] is not None and per_year == 1:
        width = each * (layout["last_year"] - layout["first_year"] + 1)
    elif any(len(text) < width for text in strings) and not any(text[:1] == "0" for text in strings):
        table.cautions.append(
            f"{table.name}: the histories have lost their leading zeros, and the longest was taken to be whole. If no "
            "animal was marked on the first occasion, give both `first_year` and `last_year`."
        )
    zeros_kept = any(text[:1] == "0" for text in strings)
    for text, cell, row in zip(strings, table.cells(column), table.rows, strict=True):
        if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", text) or (isinstance(cell, float) and cell >= 1e15):
            reason = f"a spreadsheet has rounded this history to {text}. Type it again in a column of text."
        elif len(text) > width or (len(text) < width and (zeros_kept or not text.isdigit())):
            reason = f"'{text}' has {len(text)} codes, and not {width}. Correct it."
        else:
            continue
        raise InputError(reason, table.place(row, column))
    width += width % each
    codes = np.array([text.zfill(width) for text in strings], f"U{width}").view("U1").reshape(len(strings), width)
    codes = np.where(np.isin(codes, (".", "-")), "", codes)
    return Codes(_unpaired(codes, layout) if layout["pairs"] else codes, np.arange(len(codes)), None, per_year)


def _unpaired(pairs: np.ndarray, layout: Layout) -> np.ndarray:
    """MARK's LD format, with a code for each occasion. A death in an interval is recorded at its end."""
    live: Any = np.pad(pairs[:, ::2], [(0, 0), (0, 1)], constant_values="0")
    died: Any = np.pad(pairs[:, 1::2], [(0, 0), (1, 0)], constant_values="0")
    dead, died = layout["codes"][layout["dead"][0] - 1] if layout["dead"] else "dead", ~np.isin(died, ("0", ""))
    if layout.get("tracked"):  # a 1 says that the animal was watched through the interval
        watched = live == "1"
        before = np.roll(watched, 1, axis=1)
        return np.where(
            died, dead, np.where(before, "1", np.where(watched, np.where(watched.cumsum(1) > 1, "+", "1"), ""))
        )
    return np.where(died, np.where(np.isin(live, ("0", "")), dead, np.char.add(live, " and dead")), live)


def _by_encounter(table: Table, layout: Layout) -> Codes:
    animal = table.need(layout["animal"]) if layout["animal"] else table.find(*ANIMALS)
    time, month = table.time_column(TIME), table.find("month") if (layout["per_year"] or 1) > 1 else None
    if animal is None or time is None or ((layout["per_year"] or 1) > 1 and month is None):
        raise InputError(
            "with a row for each encounter, it needs the columns 'animal', 'year', "
            "and 'month' if there are several a year. Add or rename them.",
            table.name,
        )
    per_year, event = (
        layout["per_year"] or 1,
        table.need(layout["column"]) if layout["column"] else table.find("event", "state", "code", "fate"),
    )
    table.will_read({time: "year"})
    months = np.ones(len(table.rows)) if month is None else table.numbers(month, "count")
    names, codes = (
        np.array(table.texts(animal)),
        np.array([layout["codes"][0]] * len(months) if event is None else table.texts(event)),
    )
    if event is None and len(layout["codes"]) > 1:
        raise InputError(
            "it needs a column 'event' with each encounter's code. Add it, or name it with `column`.", table.name
        )
    times = table.years(time) * per_year + np.nan_to_num(months).astype(int) - 1
    first = times.min() if layout["first_year"] is None else layout["first_year"] * per_year + layout["first_month"] - 1
    last = times.max() if layout["last_year"] is None else (layout["last_year"] + 1) * per_year - 1
    for i in np.flatnonzero(
        (names == "") | (codes == "") | (times < first) | (times > last) | ~(months >= 1) | (months > per_year)
    )[:1]:
        raise InputError(
            "it lacks its animal or its code, or lies outside the study. Correct it.",
            table.place(table.rows[i], animal),
        )
    order = np.argsort(times, kind="stable")
    _, marking, records = np.unique(names[order], return_index=True, return_inverse=True)
    if len(marking) * (last - first + 1) > 5 * MOST_CELLS:
        raise InputError("there are too many animals times occasions. Check the years.", table.name)
    made = np.full((len(marking), last - first + 1), "" if layout.get("tracked") else "0", codes.dtype)
    made[records[::-1], times[order][::-1] - first] = codes[order][::-1]
    for i in order[made[records, times[order] - first] != codes[order]][:1]:
        raise InputError(
            f"'{names[i]}' already has another code for this occasion. Keep one; a death counts for the next occasion.",
            table.place(table.rows[i], time),
        )
    table.notes.append(
        f"Each row is an encounter, and covariates are those of an animal's first. "
        f"The study ends in {last // per_year}."
    )
    return Codes(made, order[marking], int(first), per_year)


def _by_ringing(table: Table, layout: Layout) -> Codes:
    marked, found = table.need(layout["marked"]), table.need(layout["found"])
    table.will_read({marked: "year", found: "year"})
    years, deaths = table.years(marked), table.numbers(found, "count")
    first, last = years.min(), layout["last_year"] or int(np.nanmax(deaths, initial=years.max()))
    if not layout["dead"] or not 0 <= last - first < 1000:
        raise InputError("years of marking and finding need a `recovery`, and may span 1,000 years.", table.name)
    for i in np.flatnonzero((deaths <= years) | (deaths > last) | (years > last))[:1]:
        cure = f"A death counts for the year that ends its interval, from {years[i] + 1} to {last}. Correct it."
        raise InputError(f"it is impossible for a marking in {years[i]}. {cure}", table.place(table.rows[i], found))
    times, (alive, dead) = np.arange(first, last + 1), (layout["codes"][e - 1] for e in (1, layout["dead"][0]))
    table.notes.append(f"The study ends in {last}.")
    codes = np.where(times == years[:, None], alive, np.where(times == deaths[:, None], dead, "0"))
    return Codes(codes, np.arange(len(years)), int(first), 1)


def first_occasion(read: Codes, layout: Layout) -> int | None:
    if read.start is not None:
        return read.start
    if layout["first_year"] is not None:
        return layout["first_year"] * read.per_year + layout["first_month"] - 1
    if layout["last_year"] is not None and read.per_year == 1:
        return layout["last_year"] + 1 + layout["pairs"] - read.codes.shape[1]
    return None
