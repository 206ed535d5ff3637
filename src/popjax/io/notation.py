"""Read numbers as people type them, deciding from the whole table what a comma or a point means."""

import math
import re
from collections.abc import Iterable

from popjax.errors import InputError
from popjax.io.grid import Cell

_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", ".", "-", "--", "\u2013", "\u2014", "\u2212"}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<gap>[{thousands} '\u2019])\d{{3}}((?P=gap)\d{{3}})*)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def _read(cell: Cell, decimal: str) -> float | None:
    if isinstance(cell, str):
        text = cell.replace("\u2212", "-")
        if not _PATTERNS[decimal].fullmatch(text):
            return None
        cell = float(re.sub(rf"[^\deE+{decimal}-]", "", text).replace(",", "."))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return any(_read(cell, decimal) is not None for decimal in _PATTERNS)


class Notation:
    """The decimal mark of one table, as far as its cells reveal it."""

    def __init__(self, cells: Iterable[Cell], delimiter: str | None) -> None:
        self.delimiter = delimiter
        self.evidence: dict[str, Cell] = {}
        for cell in cells:
            if isinstance(cell, str) and ("," in cell or "." in cell):
                marks = [mark for mark in _PATTERNS if _read(cell, mark) is not None]
                if len(marks) == 1:
                    self.evidence.setdefault(marks[0], cell)

    def number(self, cell: Cell, whole: bool = False) -> float:
        """The cell's value, or NaN if it is missing. `whole` says that it must be a whole number."""
        if is_missing(cell):
            return math.nan
        readings = {mark: value for mark in _PATTERNS if (value := _read(cell, mark)) is not None}
        if not readings:
            raise InputError(f"'{cell}' is not a number. Write a number, or NA if it is missing.")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(self.evidence) == 1:
            return readings[next(iter(self.evidence))]
        if not self.evidence:
            # An unquoted point between commas, or in a sheet or frame, is a decimal point by convention.
            if "." in str(cell) and self.delimiter != ";" and not (whole and self.delimiter != ","):
                return readings["."]
            if whole and not min(readings.values(), key=abs).is_integer():
                return max(readings.values(), key=abs)
        why = "the table uses both marks" if self.evidence else "no other cell shows which"
        low, high = sorted(readings.values(), key=abs)
        raise InputError(
            f"'{cell}' could be {low:g} or {high:g}, and {why}. Save it without thousands separators, "
            "or with more decimals."
        )
