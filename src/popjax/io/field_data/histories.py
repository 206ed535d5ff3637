"""Read capture histories into events with their covariates, and write them back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from popjax.errors import InputError, unknown
from popjax.io.field_data.history_layouts import (
    ANIMALS,
    FREQUENCIES,
    Codes,
    Layout,
    by_occasion,
    first_occasion,
    read_codes,
    timed_columns,
)
from popjax.io.field_data.records import holds_numbers, numbered, read_column, respelt, wanted_columns
from popjax.io.notation import spelling
from popjax.io.tables.table import Table
from popjax.model.data import Request, Series
from popjax.model.sides.marked import FREQUENCY
from popjax.model.sides.segments import RESTART, UNSEEN


def read_histories(table: Table, name: str, request: Request) -> Series:
    layout = request.layout
    if not 1 <= layout["first_month"] <= (layout["per_year"] or 1):
        raise InputError("`per_year` is at least 1, and `first_month` from 1 up to it.")
    read, titled = read_codes(table, request), timed_columns(table)
    occasions = _occasions(read, layout)
    needed = [*layout["columns"], *filter(None, [layout["frequency"]])]
    wanted = wanted_columns(table, [title for title in needed if title not in titled], request)
    groups = dict(layout["inp_groups"] or {}) if table.path and table.path.suffix.lower() == ".inp" else {}
    counted = [table.need(f"group {label}") for labels in groups.values() for label in labels]
    counted = counted or [
        j for j in [table.find(*([layout["frequency"]] if layout["frequency"] else FREQUENCIES))] if j is not None
    ]
    varying = {
        title: titled[spelling(title)]
        for title in (*layout["optional"], *needed)
        if title not in wanted and spelling(title) in titled
    }
    numeric = [j for title, j in wanted.items() if holds_numbers(table, title, j, request)]
    table.will_read(
        dict.fromkeys([*numeric, *(j for part in varying.values() for j in part.values())], "real")
        | dict.fromkeys(counted, "year")
    )
    columns = {
        title: read_column(table, title, j, request)[read.rows] for title, j in wanted.items() if j not in counted
    }
    columns |= {title: by_occasion(table, part, read, layout) for title, part in varying.items()}
    frequencies = np.stack([table.numbers(j, "real")[read.rows] for j in counted] or [np.ones(len(read.rows))], axis=1)
    lines = np.array(table.rows)[read.rows]
    for record, j in np.argwhere(frequencies % 1 != 0)[:1]:
        raise InputError("a frequency is a whole number. Correct it.", table.place(lines[record], counted[j]))
    records, group = np.nonzero(frequencies)
    if not len(records):
        raise InputError("every frequency is 0. Correct them.", table.name)
    columns = {title: values[records] for title, values in columns.items()} | {
        FREQUENCY: np.abs(frequencies[records, group])
    }
    for dimension, labels in groups.items():
        columns[dimension] = respelt([str(labels[g]) for g in group], request.labels.get(dimension, ()))
    places = np.column_stack([lines[records], np.full(len(records), -1)])
    series = Series(
        np.zeros(0),
        None,
        table.name,
        places,
        table.place,
        None,
        numbered(columns, name, request, len(records)),
        occasions,
    )
    lost = (frequencies[records, group] < 0) | _lost(table, layout, read)[records]
    events = _events(read.codes[records], lost, series, layout)
    _describe(table, events, series, layout)
    return series.with_records(np.arange(len(events)), events, {})


def _lost(table: Table, layout: Layout, read: Codes) -> np.ndarray:
    if not layout["lost"]:
        return np.zeros(len(read.rows), bool)
    flags = np.nan_to_num(table.numbers(table.need(layout["lost"]), "count")) > 0
    if len(read.rows) == len(flags):
        return flags[read.rows]
    names = np.array(table.texts(table.find(*filter(None, [layout["animal"]]), *ANIMALS) or 0))
    return np.isin(names[read.rows], names[flags])


def _occasions(read: Codes, layout: Layout) -> np.ndarray:
    start = first_occasion(read, layout)
    times = (read.per_year + layout["first_month"] - 1 if start is None else start) + np.arange(read.codes.shape[1])
    return np.column_stack([times // read.per_year * (-1 if start is None else 1), times % read.per_year + 1])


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
    layout, titles = request.layout, _titles(series.occasions)
    codes = {UNSEEN: "0", RESTART: "+"} | dict(enumerate(layout["codes"], 1))
    columns: dict[str, Any] = {layout["frequency"] or "freq": series.columns[FREQUENCY]}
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
