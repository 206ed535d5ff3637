"""Numbers in a table that may be no data: codes for a missing value, and rows of totals."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from popjax.errors import InputError
from popjax.io.notation import Cell, is_missing, is_words, readings

_CODES = (99, 999, 9999, 99999, 999999, 99.9, 999.9, 99.99)
_SUMMARY = re.compile(r"(?i)(grand |sub-? ?)?(totals?|sum|summe|gesamt|mean|average|median|all)\b:?(?P<rest>.*)")


def check_missing_codes(values: np.ndarray, seldom_negative: bool, place: Callable[[int], str]) -> list[str]:
    """Notes on values such as 999 that stand out from their column. One such as -999 is refused.

    So is any lone negative whole number, in a column that is `seldom_negative`. `place` finds a row.
    """
    distinct, rows = np.unique(values[~np.isnan(values)], return_counts=True)
    lone_negative = seldom_negative & (distinct < 0) & (distinct % 1 == 0) & ((distinct < 0).sum() == 1)
    notes = []
    for i in np.flatnonzero(np.isin(np.abs(distinct), _CODES) | (distinct == -9) | lone_negative):
        code, others = distinct[i], np.delete(distinct, i)
        where = place(int(np.argmax(values == code)))
        if lone_negative[i]:
            raise InputError(
                f"{code:g} is negative. If it stands for a missing value, write NA or leave it blank.", where
            )
        if not len(others):
            continue
        far = abs(code) > (5 if rows[i] == 1 else 2) * np.abs(others).max() or code < 0 <= others.min()
        if far or (abs(code) > 100 and rows[i] >= 5 * np.delete(rows, i).max()):
            doubt = f"{code:g} stands out from the other values. If it stands for a missing one, write NA or a blank."
            if code < -9 and far:
                raise InputError(doubt, where)
            notes.append(f"{where}: {doubt}")
    return notes


def rows_of_totals(rows: Sequence[Sequence[Cell]], place: Callable[[int], str]) -> set[int]:
    """The rows that are labelled as totals, and add up those above them. A last one that does not is refused."""
    totals, since = set[int](), 0
    for i, row in enumerate(rows):
        label = next((cell for cell in row if not is_missing(cell)), "")
        if not (match := _SUMMARY.fullmatch(str(label))) or not is_words(label) or i == 0:
            continue
        records = [j for j in range(i) if j not in totals]
        if any(_adds_up(row, [rows[j] for j in above]) for above in (range(since, i), records) if len(above) > 1):
            totals.add(i)
            since = i + 1
        elif i == len(rows) - 1 and not match["rest"] and not any(label in rows[j] for j in records):
            raise InputError(
                f"'{label}' looks like a summary of the rows above. Remove the row, or rename it.", place(i)
            )
    return totals


def _adds_up(row: Sequence[Cell], above: Sequence[Sequence[Cell]]) -> bool:
    """Whether most of a row's numbers are the sums of their columns, and not just zeros."""
    matches = [
        any(np.isclose(value, sum(readings(other[j]).get(mark, 0) for other in above)) for mark, value in own.items())
        for j, own in enumerate(map(readings, row))
        if any(own.values())
    ]
    return 2 * sum(matches) >= len(matches) > 0
