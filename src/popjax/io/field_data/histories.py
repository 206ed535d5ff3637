"""Read capture histories into events with their covariates, and write them back."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from popjax.errors import InputError, unknown
from popjax.io.field_data.codes import Codes, Layout
from popjax.io.field_data.history_layouts import read_codes
from popjax.io.field_data.labels import respelt
from popjax.io.field_data.mark_files import group_title, groups_of
from popjax.io.field_data.occasion_columns import by_occasion, timed_columns
from popjax.io.field_data.records import holds_numbers, numbered, read_column, wanted_columns
from popjax.io.field_data.roles import FREQUENCIES, frequency_column, naming_columns, note_unused_tally
from popjax.io.notation import is_missing, spelling
from popjax.io.tables.table import Table
from popjax.model.data import Request, Series
from popjax.model.sides.marked import FREQUENCY
from popjax.model.sides.segments import RESTART, UNSEEN


def read_histories(table: Table, name: str, request: Request) -> Series:
    """A record for each history, with its events, its frequency and the columns that the model reads."""
    layout = request.layout
    if not 1 <= layout["first_month"] <= (layout["per_year"] or 1):
        raise InputError("`per_year` is at least 1, and `first_month` from 1 up to it.")
    table.skip_totals()
    read = read_codes(table, layout)
    groups, counted = _frequency_columns(table, read, layout)
    columns = _covariates(table, read, request, counted)
    frequencies = np.stack([table.numbers(j, "real")[read.rows] for j in counted] or [np.ones(len(read.rows))], axis=1)
    lines = np.array(table.rows)[read.rows]
    for record, j in np.argwhere(frequencies % 1 != 0)[:1]:
        raise InputError(
            "a frequency is a whole number. Correct it; or if the column counts no animals, set frequency = false.",
            table.place(lines[record], counted[j]),
        )
    records, group = np.nonzero(frequencies)
    if not len(records):
        raise InputError("every frequency is 0. Correct them.", table.name)
    columns = {title: values[records] for title, values in columns.items()}
    columns[FREQUENCY] = np.abs(frequencies[records, group])
    for dimension in groups[0]:
        columns[dimension] = respelt([groups[g][dimension] for g in group], request.labels.get(dimension, ()))
    series = Series(
        np.zeros(0),
        None,
        table.name,
        np.column_stack([lines[records], np.full(len(records), -1)]),
        table.place,
        columns=numbered(columns, name, request, len(records)),
        occasions=_occasions(table, read, layout),
    )
    lost = (frequencies[records, group] < 0) | _lost(table, layout, read)[records]
    events = _events(read.codes[records], lost, series, layout)
    _describe(table, events, series, layout)
    if read.animal is None:
        _note_doubts(table, read, series, layout, bool(counted))
    return series.with_records(np.arange(len(events)), events, {})


def _frequency_columns(table: Table, read: Codes, layout: Layout) -> tuple[list[dict[str, str]], list[int]]:
    """The labels of each group that has frequencies of its own, and the columns of those."""
    groups = groups_of(layout)
    if groups[0] and table.find(group_title(groups[0])) is not None:
        return groups, [table.need(group_title(labels)) for labels in groups]
    if layout["frequency"] is None and table.find(*FREQUENCIES) not in table.unused():
        return [{}], []
    column = frequency_column(table, layout["frequency"])
    if column is not None and read.animal is not None and layout["frequency"] is None:
        names = table.cells(read.animal)
        if len({(name, str(size).lstrip("-")) for name, size in zip(names, table.cells(column), strict=True)}) > len(
            set(names)
        ):  # it counts the times that an animal was met
            return [{}], []
    return [{}], [] if column is None else [column]


def _covariates(table: Table, read: Codes, request: Request, counted: list[int]) -> dict[str, np.ndarray]:
    """The columns that the model reads, for each record, or for each record and occasion."""
    layout, titled = request.layout, timed_columns(table)
    wanted = wanted_columns(table, [title for title in layout["columns"] if title not in titled], request)
    wanted |= _own_clock(table, read, layout)
    varying = {
        title: titled[spelling(title)]
        for title in (*layout["optional"], *layout["columns"])
        if title not in wanted and spelling(title) in titled
    }
    numeric = [j for title, j in wanted.items() if holds_numbers(table, title, j, request)]
    numeric += [j for columns in varying.values() for j in columns.values()]
    table.will_read(dict.fromkeys(numeric, "real") | dict.fromkeys(counted, "year"))
    return (
        {title: read_column(table, title, j, request)[read.rows] for title, j in wanted.items() if j not in counted}
        | {title: by_occasion(table, columns, read, layout) for title, columns in varying.items()}
        | dict(read.columns)
    )


def _own_clock(table: Table, read: Codes, layout: Layout) -> dict[str, int]:
    """A column 'month', if a rate reads that name and the occasions have no months of their own."""
    own = {}
    for name in (name for name in layout["clock"] if table.find(name) in table.unused()):
        if name == "month" and read.per_year == 1:
            own[name] = table.need(name)
        else:
            table.cautions.append(
                f"{table.name}: in a rate, `{name}` is worked out from the occasions, and the column of that name is "
                "not used. To read the column, rename it."
            )
    return own


def _lost(table: Table, layout: Layout, read: Codes) -> np.ndarray:
    if not layout["lost"]:
        return np.zeros(len(read.rows), bool)
    flags = np.nan_to_num(table.numbers(table.need(layout["lost"]), "count")) > 0
    if read.animal is None:
        return flags[read.rows]
    names = np.array(table.texts(read.animal))
    return np.isin(names[read.rows], names[flags])


def _occasions(table: Table, read: Codes, layout: Layout) -> np.ndarray:
    """The year of each occasion, and its number within that."""
    start, count, lengths = read.first_occasion(layout), read.codes.shape[1], layout["intervals"]
    if lengths and len(lengths) != count - 1:
        raise InputError(f"it has {count - 1} intervals, and `intervals` {len(lengths)}. Correct one.", table.name)
    if lengths and start is not None:
        years = start + np.floor(np.cumsum([0, *lengths]) + 1e-9).astype(int)
        return np.column_stack([years, np.arange(count) - np.searchsorted(years, years) + 1])
    times = (read.per_year + layout["first_month"] - 1 if start is None else start) + np.arange(count)
    return np.column_stack([times // read.per_year * (-1 if start is None else 1), times % read.per_year + 1])


def _note_doubts(table: Table, read: Codes, series: Series, layout: Layout, counted: bool) -> None:
    """Note what may have been misread in a table with a row for each animal."""
    met = ~np.isin(read.codes, ("0", ""))
    missed = (read.codes == "") & met.any(0) & (met.cumsum(1) > 0) & (met[:, ::-1].cumsum(1)[:, ::-1] > 0)
    after = (read.codes == "") & met.any(0) & (met.cumsum(1) > 0)
    if not layout.get("tracked") and not (read.codes == "0").any() and (missed.any() or after.any(1).mean() > 0.5):
        table.cautions.append(
            f"{table.name}: it has no 0, and a blank means that nobody looked. Write 0 where an animal was not met."
        )
    if not counted and layout["frequency"] is None:
        described = [read.codes, *(x.reshape(len(x), -1).astype(str) for x in series.columns.values())]
        distinct = len(np.unique(np.hstack(described), axis=0)) == len(read.codes)
        note_unused_tally(table, distinct, "animal", any_title=True)
    for column in naming_columns(table):
        names = [cell for cell in table.cells(column) if not is_missing(cell)]
        if column in table.unused() and len(names) / 2 < len(set(names)) < len(names):
            twice = next(name for name, rows in Counter(names).items() if rows > 1)
            table.cautions.append(
                f"{table.name}: each row counts as another animal, yet '{twice}' has several in the column "
                f"'{table.header[column]}'. Give each animal one row, or rename the column."
            )


def _events(codes: np.ndarray, lost: np.ndarray, series: Series, layout: Layout) -> np.ndarray:
    """The number of each event, with NaN for a blank. Nothing comes before the marking, or after a death or loss."""
    assert series.occasions is not None
    known = {"0": UNSEEN, "": np.nan, **({"+": RESTART} if layout.get("tracked") else {})} | layout["aliases"]
    known |= {code: event for event, code in enumerate(layout["codes"], 1)}
    loose = {code.casefold(): event for code, event in known.items()}
    distinct, inverse = np.unique(codes, return_inverse=True)
    for code in (code for code in distinct if code not in known and code.casefold() not in loose):
        error = unknown("code", code, filter(None, known))
        raise InputError(
            f"{error} Say what it means under `codes`.", series.record_place(int(np.argmax((codes == code).any(1))))
        )
    events = np.array([known.get(code, loose.get(code.casefold())) for code in distinct], float)[inverse].reshape(
        codes.shape
    )
    times, dead = np.arange(codes.shape[1]), np.isin(events, layout["dead"])
    live = (events > UNSEEN) & ~dead
    for record in np.flatnonzero(~live.any(1))[:1]:
        raise InputError(
            "the animal is never met alive, so was never marked. Remove the row.", series.record_place(record)
        )
    since = times - live.argmax(1)[:, None]
    if layout.get("only_dead"):  # a second 1 can then only be a recovery
        events = np.where(live & (since > 0) & (len(layout["codes"]) == 2), layout["dead"][0], events)
        dead = np.isin(events, layout["dead"])
    if layout.get("tracked"):  # zeros may also stand before the marking, and for ever after a death
        dead &= since > 0
        events = np.where(np.isin(events, layout["dead"]) & ~(dead & (dead.cumsum(1) == 1)), np.nan, events)
    after = np.pad(dead.cumsum(1)[:, :-1] > 0, [(0, 0), (1, 0)])
    for record in np.flatnonzero(((after | (since < 0)) & (events > UNSEEN)).any(1))[:1]:
        raise InputError(
            "the history is impossible: the animal is met after it was found dead. Correct it.",
            series.record_place(record),
        )
    idle = np.isin(series.occasions[:, 0], layout["no_effort"]) & (since > 0)
    for record in np.flatnonzero((idle & (events > UNSEEN)).any(1))[:1]:
        raise InputError(
            "the animal is met in a year of `no_effort`. Correct one of them.", series.record_place(record)
        )
    last = np.where(events > UNSEEN, times, 0).max(1)
    return np.where(idle | after | (since < 0) | (lost[:, None] & (times > last[:, None])), np.nan, events)


def _describe(table: Table, events: np.ndarray, series: Series, layout: Layout) -> None:
    assert series.occasions is not None
    weights, titles = series.columns[FREQUENCY], _titles(series.occasions)
    later = np.where((events > UNSEEN).cumsum(1) > 1, events, np.nan)
    totals = [f"{weights @ (later == e).sum(1):,.0f} coded '{code}'" for e, code in enumerate(layout["codes"], 1)]
    table.notes.append(
        f"{weights.sum():,.0f} animals on {len(titles)} occasions, {titles[0][1:]} to {titles[-1][1:]}. "
        f"Encounters after marking: {', '.join(totals)}."
    )
    empty = [titles[t][1:] for t in np.flatnonzero((weights @ (events == UNSEEN) > 30) & ~(events > UNSEEN).any(0))]
    if empty and not layout.get("only_dead"):
        table.cautions.append(
            f"{table.name}: no animal was met in {', '.join(empty[:8])}. "
            "If nobody looked, leave it blank or give `no_effort`."
        )


def _titles(occasions: np.ndarray) -> list[str]:
    if occasions[0, 0] < 0:
        return [f"o{i + 1}" for i in range(len(occasions))]
    return [f"m{year}_{month:02d}" if occasions[:, 1].max() > 1 else f"y{year}" for year, month in occasions]


def histories_as_rows(series: Series, request: Request) -> tuple[list[str], list[Sequence[Any]]]:
    """A header and rows, with a column for each occasion, that read back as the same histories."""
    assert series.occasions is not None
    layout = request.layout
    titles = _titles(-series.occasions if layout["intervals"] and series.occasions[0, 0] > 0 else series.occasions)
    codes = {UNSEEN: "0", RESTART: "+"} | dict(enumerate(layout["codes"], 1))
    columns: dict[str, Any] = {}
    if layout["frequency"] is not False:
        columns[layout["frequency"] or "freq"] = series.columns[FREQUENCY]
    columns |= {layout["lost"]: np.zeros(len(series.values))} if layout["lost"] else {}
    for name, values in series.columns.items():
        if values.ndim == 2:
            columns |= {name + title[1:]: part for title, part in zip(titles, values.T, strict=True)}
        elif name != FREQUENCY:
            columns[name] = values
    prefix = layout["column"] or titles[0][0]
    for title, events in zip(titles, series.values.T, strict=True):
        columns[prefix + title[1:]] = [codes.get(event, "") for event in events.tolist()]
    return list(columns), list(zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True))
