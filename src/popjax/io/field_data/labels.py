"""Labels are text. Those that differ only in how they were typed are brought together, and the user is told."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from popjax.errors import InputError
from popjax.io.notation import label_spelling
from popjax.io.tables.table import Table
from popjax.model.data import Series
from popjax.model.model import Model

_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d+")


def names_of(table: Table, column: int) -> list[str]:
    """A column that tells records apart, such as ring numbers. A missing one is empty."""
    refuse_rounded(table, column, "name")
    return table.texts(column)


def refuse_rounded(table: Table, column: int, what: str) -> None:
    """Refuse a long run of digits that a spreadsheet took for a number, and cut short."""
    for cell, row in zip(table.cells(column), table.rows, strict=True):
        if abs(cell) >= 1e15 if isinstance(cell, float) else _ROUNDED.fullmatch(cell.lstrip("'")):
            raise InputError(
                f"a spreadsheet has rounded this {what} to {cell}. Type it again in a column of text.",
                table.place(row, column),
            )


def respelt(texts: list[str], labels: Iterable[str]) -> np.ndarray:
    """The texts, spelt as the model spells its `labels` where they differ only in case or spacing."""
    exact = {label: label for label in labels}
    loose = {label_spelling(label): label for label in exact}
    known = {text: exact.get(text) or loose.get(label_spelling(text), text) for text in set(texts)}
    return np.array([known[text] for text in texts], str)


def near_duplicates(texts: Iterable[str]) -> list[list[str]]:
    """Each set of labels that differ only in case or spacing, with its most frequent first."""
    alike: dict[str, list[str]] = {}
    for text, _ in Counter(texts).most_common():
        alike.setdefault(label_spelling(text), []).append(text)
    return [labels for key, labels in alike.items() if key and len(labels) > 1]


def in_words(sets: list[list[str]]) -> str:
    more = f", and {len(sets) - 3:,} more such" if len(sets) > 3 else ""
    return "; ".join(" and ".join(f"'{label}'" for label in labels) for labels in sets[:3]) + more


def _case_may_matter(labels: list[str]) -> bool:
    """Whether they could be genotypes or colour rings, such as 'Aa' and 'aa', or 'RgB' and 'RGb'."""
    unusual = any(label not in (label.lower(), label.upper(), label.capitalize(), label.title()) for label in labels)
    differ_in_case = len({re.sub(r"[\W_]", "", label) for label in labels}) > 1
    return differ_in_case and (unusual or bool(re.fullmatch(r"[^\W\d]{2}", labels[0])))


def with_one_spelling(model: Model, series: Mapping[str, Series]) -> tuple[dict[str, Series], list[str]]:
    """The records with one spelling for each label of a group or unit, in all tables; and notes that say so."""
    series, notes = dict(series), []
    units = [title for request in model.requests.values() for title in request.layout.get("labelled", ())]
    for group in dict.fromkeys([*model.group_names, *units]):
        if group in model.groups or group in model.structure.names:  # the model has said how these are spelt
            continue
        held = {name: series[name].columns[group] for name in model.sides if _has_text(series.get(name), group)}
        sets = near_duplicates(text for column in held.values() for text in column.ravel().tolist())
        merged = [labels for labels in sets if not _case_may_matter(labels)]
        usual = {label: labels[0] for labels in merged for label in labels}
        for name, column in held.items() if usual else ():
            columns = {**series[name].columns, group: np.vectorize(lambda x, to=usual: to.get(x, x))(column)}
            series[name] = dataclasses.replace(series[name], columns=columns)
        for found, verdict in ((merged, "as one label"), ([x for x in sets if x not in merged], "as different labels")):
            if found:
                notes.append(
                    f"{series[next(iter(held))].source}: in '{group}', {in_words(found)} were read {verdict}. If that "
                    "is wrong, correct their spelling, or list the labels under `groups`."
                )
    return series, notes


def _has_text(series: Series | None, title: str) -> bool:
    return series is not None and title in series.columns and series.columns[title].dtype.kind == "U"
