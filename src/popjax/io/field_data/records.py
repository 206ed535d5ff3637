"""Read a table with a row for each record: a nest, a visit or a marked animal."""

from collections.abc import Iterable, Mapping

import numpy as np

from popjax.errors import InputError
from popjax.io.field_data.labels import names_of, respelt
from popjax.io.field_data.occasion_columns import Timed, timed_columns
from popjax.io.field_data.roles import note_unused_tally
from popjax.io.notation import as_label, is_missing, is_words, readings, spelling
from popjax.io.tables.table import Table
from popjax.io.tables.years import TIME
from popjax.model.data import Request, Series

_VISITS = ("", "y", "x", "v", "c", "count", "visit", "survey", "rep")
"""What the columns of repeated visits usually start with."""


def record_names(name: str, request: Request) -> set[str]:
    """What the header of such a table may hold."""
    named = [value for value in request.layout.values() if isinstance(value, str)]
    return {name, *TIME, *named, *request.columns, *request.labels, *request.layout["optional"]}


def wanted_columns(table: Table, needed: Iterable[str], request: Request) -> dict[str, int]:
    """The `needed` columns, and those of the request's optional ones and dimensions that the table has."""
    found = {name: table.find(name) for name in (*request.layout["optional"], *request.labels)}
    return {name: j for name, j in found.items() if j is not None} | {name: table.need(name) for name in needed}


def holds_numbers(table: Table, name: str, column: int, request: Request) -> bool:
    """Whether a column is read as numbers. One that names units is not, if 1.1 and 1.10 would then be one."""
    cells = set(table.cells(column))
    if name in request.labels or any(map(is_words, cells)):
        return False
    if name not in request.layout.get("labelled", ()):
        return True
    numbers = {as_label(cell).lstrip("0"): readings(cell) for cell in cells if not is_missing(cell)}
    sizes = [max(values.values()) for values in numbers.values()]
    return len(set(sizes)) == len(sizes) and not any(size >= 1e9 for size in sizes)


def read_column(table: Table, name: str, column: int, request: Request) -> np.ndarray:
    """Numbers; or else text, with the labels of a dimension spelt as the model spells them."""
    if holds_numbers(table, name, column, request):
        return table.numbers(column, "real")
    tells_apart = name in request.labels or name in request.layout.get("labelled", ())
    return respelt(names_of(table, column) if tells_apart else table.texts(column), request.labels.get(name, ()))


def read_rows(table: Table, name: str, request: Request) -> Series:
    """A record for each value, with the columns that the model reads. A row may have a value for each visit."""
    table.skip_totals()
    layout, time = request.layout, table.find(*TIME[:3])
    visits = _visit_columns(table, name, request)
    clock = _clock_of(visits) if visits else {}
    varying = _by_visit(table, visits, (*layout["optional"], *layout["needed"], *request.labels)) if visits else {}
    supplied = {*clock, *varying, *(["year"] if time is not None else [])}
    labelled = [title for title in layout.get("labelled", ()) if title not in supplied]
    columns = wanted_columns(
        table, [*(title for title in layout["needed"] if title not in varying), *labelled], request
    )
    values_in = list(visits.values()) if visits else [_value_column(table, name, request, {time, *columns.values()})]
    sources = {title: [j] * len(values_in) for title, j in columns.items()} | varying
    numeric = {j: "real" for title, own in sources.items() for j in own if holds_numbers(table, title, j, request)}
    table.will_read(numeric | dict.fromkeys(values_in, layout["kind"]) | ({} if time is None else {time: "year"}))
    values = np.column_stack([table.numbers(j, layout["kind"]) for j in values_in]).ravel()
    if np.isnan(values).all():
        raise InputError(f"the column '{table.header[values_in[0]]}' has no values. Fill it in.", table.name)
    read = {title: np.tile(own, len(table.rows)) for title, own in clock.items()}
    for title, own in sources.items():
        each = {j: read_column(table, title, j, request) for j in set(own)}
        read[title] = np.column_stack([each[j] for j in own]).ravel()
    if time is not None and "year" not in clock:
        read["year"] = np.repeat(table.years(time).astype(float), len(values_in))
    if "visit" in request.labels and "visit" in clock and "visit" not in sources:
        read["visit"] = read["visit"].astype(int).astype(str)
    if layout["frequency"] is None and not visits:
        described = np.column_stack([x.astype(str) for x in (values, *read.values())])
        note_unused_tally(table, len(np.unique(described, axis=0)) == len(values), "record")
    places = np.column_stack([np.repeat(table.rows, len(values_in)), np.tile(values_in, len(table.rows))])
    return Series(values, None, table.name, places, table.place, columns=numbered(read, name, request, len(values)))


def _value_column(table: Table, name: str, request: Request, taken: set[int | None]) -> int:
    if request.columns:
        return table.need(request.columns[0])
    if (named := table.find(name)) is not None:
        return named
    lone = table.lone_values([j for j in table.columns.values() if j not in taken])
    return table.need(name, "Rename one, or set `column` in the model.") if lone is None else lone


def _visit_columns(table: Table, name: str, request: Request) -> Timed | None:
    """The numbered columns of values, such as y.1, y.2 and y.3, if the table has no single one."""
    if table.find(*(request.columns or (name, "count", "value"))) is not None or request.layout["frequency"]:
        return None
    families = {prefix: columns for prefix, columns in timed_columns(table).items() if len(columns) > 1}
    if (own := spelling((*request.columns, name)[0])) in families or request.columns:
        return families.get(own)
    read = set(map(spelling, (*request.layout["optional"], *request.layout["needed"], *request.labels)))
    likely = [prefix for prefix in families if prefix in _VISITS and prefix not in read]
    if len(likely) > 1:
        starts = " or with ".join(f"'{prefix}'" for prefix in likely)
        raise InputError(f"the visits' columns could start with {starts}. Say which with `column`.", table.name)
    if likely:
        titles = [table.header[j] for j in families[likely[0]].values()]
        table.notes.append(f"Each of the columns '{titles[0]}' to '{titles[-1]}' is a visit.")
    return families[likely[0]] if likely else None


def _clock_of(visits: Timed) -> dict[str, np.ndarray]:
    """The number of each visit, and its year if the titles give those."""
    clock = {"visit": np.array([max(number, 1) for _, number in visits], float)}
    years = [year for year, _ in visits]
    return clock if None in years else clock | {"year": np.array(years, float)}


def _by_visit(table: Table, visits: Timed, names: Iterable[str]) -> dict[str, list[int]]:
    """For each of the names that has numbered columns and no plain one, its column for each visit."""
    families, found = timed_columns(table), {}
    for name in (name for name in names if spelling(name) in families and table.find(name) is None):
        own = families[spelling(name)]
        for time in (time for time in visits if time not in own):
            raise InputError(
                f"'{name}' has no column for the visit '{table.header[visits[time]]}'. Add it.", table.name
            )
        found[name] = [own[time] for time in visits]
    return found


def numbered(columns: Mapping[str, np.ndarray], name: str, request: Request, count: int) -> dict[str, np.ndarray]:
    """With the number of each record, if a prior gives each an effect of its own."""
    own = f"{name}_row"
    return {**columns, own: np.arange(1, count + 1).astype(str)} if own in request.labels else dict(columns)
