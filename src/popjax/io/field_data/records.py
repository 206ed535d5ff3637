"""Read a table with a row for each record: a nest, a visit or a marked animal."""

from collections.abc import Iterable, Mapping

import numpy as np

from popjax.errors import InputError
from popjax.io.notation import is_words, spelling
from popjax.io.tables.table import Table
from popjax.io.tables.years import TIME
from popjax.model.data import Request, Series


def record_names(name: str, request: Request) -> set[str]:
    """What the header of such a table may hold."""
    named = [value for value in request.layout.values() if isinstance(value, str)]
    return {name, *TIME, *named, *request.columns, *request.labels, *request.layout["optional"]}


def wanted_columns(table: Table, needed: Iterable[str], request: Request) -> dict[str, int]:
    """The `needed` columns, and those of the request's optional ones and dimensions that the table has."""
    found = {name: table.find(name) for name in (*request.layout["optional"], *request.labels)}
    return {name: j for name, j in found.items() if j is not None} | {name: table.need(name) for name in needed}


def holds_numbers(table: Table, name: str, column: int, request: Request) -> bool:
    return name not in request.labels and not any(map(is_words, set(table.cells(column))))


def read_column(table: Table, name: str, column: int, request: Request) -> np.ndarray:
    """Numbers; or else text, with the labels of a dimension spelt as the model spells them."""
    if holds_numbers(table, name, column, request):
        return table.numbers(column, "real")
    return respelt(table.texts(column), request.labels.get(name, ()))


def respelt(texts: list[str], labels: Iterable[str]) -> np.ndarray:
    exact = {label: label for label in labels}
    loose = {spelling(label): label for label in exact}
    known = {text: exact.get(text) or loose.get(spelling(text), text) for text in set(texts)}
    return np.array([known[text] for text in texts], str)


def read_rows(table: Table, name: str, request: Request) -> Series:
    kind, time = request.layout["kind"], table.find(*TIME[:3])
    labelled = [title for title in request.layout.get("labelled", ()) if title != "year" or time is None]
    columns = wanted_columns(table, [*request.layout["needed"], *labelled], request)
    value = table.find(*request.columns, name) if not request.columns else table.need(request.columns[0])
    if value is None:
        free = [j for j in table.columns.values() if j != time and j not in columns.values() and not table.is_notes(j)]
        usual = [j for j in free if spelling(table.header[j]) in ("count", "value")] or free
        value = usual[0] if len(usual) == 1 else table.need(name, "Rename one, or set `column` in the model.")
    numeric = {j: "real" for title, j in columns.items() if holds_numbers(table, title, j, request)}
    table.will_read(numeric | {value: kind} | ({} if time is None else {time: "year"}))
    values = table.numbers(value, kind)
    if np.isnan(values).all():
        raise InputError(f"the column '{table.header[value]}' has no values. Fill it in.", table.name)
    read = {title: read_column(table, title, j, request) for title, j in columns.items()}
    read |= {} if time is None else {"year": table.years(time).astype(float)}
    places = np.column_stack([table.rows, np.full(len(values), value)])
    return Series(values, None, table.name, places, table.place, columns=numbered(read, name, request, len(values)))


def numbered(columns: Mapping[str, np.ndarray], name: str, request: Request, count: int) -> dict[str, np.ndarray]:
    """With the number of each record, if a prior gives each an effect of its own."""
    own = f"{name}_row"
    return {**columns, own: np.arange(1, count + 1).astype(str)} if own in request.labels else dict(columns)
