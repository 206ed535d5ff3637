"""Read cells as people type them: names, missing values, and numbers with either decimal mark."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from popjax.errors import InputError

Cell = str | float
"""Text as it was typed, or a number that the source stored as a number."""

_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", ".", "-", "--", "---", "\u2013", "\u2014", "\u2212"}
_LARGEST = np.finfo(float).max
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<gap>[{thousands} '\u2019])\d{{3}}((?P=gap)\d{{3}})*)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark, other) for mark, other in _OTHER.items()}


def as_cell(value: object) -> Cell:
    if isinstance(value, str):
        return " ".join(value.replace("\u200b", "").split())
    if isinstance(value, int | float | np.integer | np.floating | np.bool_):
        return "" if value != value else float(value) if -_LARGEST < value < _LARGEST else "infinity"
    return "" if value is None else as_cell(str(value))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


@functools.lru_cache(maxsize=2**16)
def spelling(name: Cell) -> str:
    """A name without its letter case, spacing and separators, for matching."""
    text = unicodedata.normalize("NFKC", as_text(name))
    return re.sub(r"[\s_,:/'-]+|(?<!\d)\.|\.(?!\d)", "", text).casefold()


def label_spelling(label: Cell) -> str:
    """A label's `spelling`, except that a break between two digits counts: 1_12 is not 11_2."""
    parts = re.split(r"(?<=\d)[\s_,:/'-]+(?=\d)", as_text(label))
    sign = "-" if re.match(r"[-\u2212]\d", parts[0]) else ""
    return sign + "_".join(map(spelling, parts))


@functools.lru_cache(maxsize=2**16)
def as_label(cell: Cell) -> str:
    """A cell as text, without the .0 that a whole number gains when it is saved as a fraction."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", as_text(cell))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


@functools.lru_cache(maxsize=2**16)
def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    found = dict.fromkeys(_PATTERNS, cell)
    if isinstance(cell, str):
        text = cell.replace("\u2212", "-")
        found = {
            mark: float(re.sub(rf"[^\deE+{mark}-]", "", text).replace(",", "."))
            for mark, pattern in _PATTERNS.items()
            if pattern.fullmatch(text)
        }
    return {mark: value for mark, value in found.items() if isinstance(value, float) and math.isfinite(value)}


def is_number(cell: Cell) -> bool:
    return bool(readings(cell))


def is_words(cell: Cell) -> bool:
    return not is_number(cell) and not is_missing(cell)


class Notation:
    """The decimal mark of one table, as far as the columns that are read reveal it.

    Args:
        columns: the cells of each, and what they hold: a "count" or "year", an estimate of "animals", or any other.
        delimiter: what separates the cells, if the table is text.
    """

    def __init__(self, columns: Iterable[tuple[Iterable[Cell], str]], delimiter: str | None) -> None:
        self.delimiter, self.contested = delimiter, False
        self.cautions: list[str] = []
        """A reading that rests on convention or on size, and so could be wrong."""
        self._proved: set[str] = set()
        self._implied: set[str] = set()
        for cells, kind in columns:
            self._learn(set(cells), kind in ("count", "year"), kind == "animals")

    def _learn(self, cells: set[Cell], whole: bool, animals: bool) -> None:
        found = [readings(cell) for cell in cells]
        self._proved.update(mark for values in found if len(values) == 1 for mark in values)
        hundreds = any(len(values) == 2 and 100 <= values["."] == values[","] < 1000 for values in found)
        for values in (values for values in found if len(set(values.values())) == 2):
            mark = min(values, key=lambda mark: abs(values[mark]))
            # A count has no fraction, and a column that holds 980 is unlikely to hold 1.210 as well.
            thousands = (whole and not values[mark].is_integer()) or (hundreds and abs(values[mark]) < 20)
            usual = (mark == ".") == (self.delimiter == ";")  # the mark that such files have between thousands
            if (animals and usual) or (thousands and (mark == "," or (whole and self.delimiter != ","))):
                self._implied.add(_OTHER[mark])
            self.contested |= thousands and mark == "."

    def number(self, cell: Cell, whole: bool = False) -> float:
        """The cell's value, or NaN if it is missing. `whole` says that it must be a whole number."""
        if is_missing(cell):
            return math.nan
        values = readings(cell)
        if not values:
            cure = "Write 0 if there were none" if str(cell).casefold() in ("none", "nil") else "Write a number"
            raise InputError(f"'{cell}' is not a number. {cure}, or NA if it is missing.")
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        marks = self._proved or self._implied
        # A point between commas or spaces is a decimal point by convention; and so, less surely, is any other.
        plain = self.delimiter in (",", " ")
        if not marks and "." in str(cell) and (plain or not (whole or self.contested or self.delimiter == ";")):
            marks = {"."}
        if len(marks) == 1:
            value = values[min(marks)]
            if not (self._proved or whole or self.cautions or self.delimiter == ","):
                self.cautions.append(f"'{cell}' was read as {value:g}. If that is wrong, save it with no separator.")
            return value
        low, high = sorted(values.values(), key=abs)
        raise InputError(
            f"'{cell}' could be {low:g} or {high:g}, and "
            f"{'the table uses both marks' if marks else 'no other cell shows which'}. "
            "Save it without thousands separators, or with more decimals."
        )
