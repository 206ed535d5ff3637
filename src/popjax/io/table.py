"""A table: a grid with its header found, that can say where each of its cells is."""

import re
import unicodedata
from typing import Any

from popjax.errors import InputError, located
from popjax.io.grid import Cell, read_grid
from popjax.io.notation import Notation, is_missing, is_number


def spelling(name: Cell) -> str:
    """A name without its letter case, spacing and separators, for matching."""
    text = f"{name:g}" if isinstance(name, float) else unicodedata.normalize("NFKC", name)
    return re.sub(r"[\s_,:/'-]+|(?<!\d)\.|\.(?!\d)", "", text).casefold()


class Table:
    """`rows` are the positions in `grid` of the data rows, and `header` names the columns."""

    def __init__(self, source: Any, name: str, known: set[str]) -> None:
        """`known` are names that the header may hold, which tell it from a title above it."""
        self.name = name
        self.grid, delimiter = read_grid(source, name)
        filled = [i for i, row in enumerate(self.grid) if not all(map(is_missing, row)) and str(row[0])[:1] != "#"]
        if len(filled) < 2:
            raise InputError(f"{name}: the table is empty. It needs a header row and rows of numbers.")
        wanted = set(map(spelling, known))

        def likeness(row: int) -> tuple[int, int]:
            cells = [cell for cell in self.grid[row] if cell != ""]
            return len(wanted & {spelling(c) for c in cells if not is_number(c)}), len(cells)

        self.header_row = max(filled[:-1][:50], key=likeness)
        self.header = tuple(f"{c:g}" if isinstance(c, float) else c for c in self.grid[self.header_row])
        self.rows = [row for row in filled if row > self.header_row]
        self.columns: dict[str, int] = {}
        for column, title in enumerate(self.header):
            used = [row for row in self.rows if not is_missing(self.grid[row][column])]
            if not title and used and self.columns:
                raise InputError(
                    f"{name}, row {used[0] + 1}: there is a value in column {column + 1}, which has no name. "
                    "Name the column, or put quotes around a number that holds a comma."
                )
            if title and self.columns.setdefault(spelling(title), column) != column:
                raise InputError(f"{name}: two columns are named '{title}'. Rename or remove one.")
        self.notation = Notation((cell for row in self.rows for cell in self.grid[row]), delimiter)

    def find(self, *names: str) -> int | None:
        """The first of these columns that exists."""
        return next((self.columns[spelling(name)] for name in names if spelling(name) in self.columns), None)

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, row {row + 1}, column '{self.header[column]}'"

    def number(self, row: int, column: int, kind: str) -> float:
        """A cell's value, checked against a `Request.kind`; NaN if it is missing."""
        with located(self.place(row, column)):
            value = self.notation.number(self.grid[row][column], whole=kind == "count")
            if value < 0 and kind in ("count", "amount", "positive"):
                raise InputError(
                    f"{value:g} is negative. If it stands for a missing value, write NA or leave it blank."
                )
            if value == 0 and kind == "positive":
                raise InputError("a log-normal observation cannot be 0. Write NA, or use a count distribution.")
            if value % 1 > 0 and kind == "count":
                raise InputError(f"{value:g} is not a whole number. Correct it, or use a Normal observation.")
        return value

    def year(self, row: int, column: int) -> int:
        with located(self.place(row, column)):
            cell = self.grid[row][column]
            value = self.notation.number(cell, whole=True) if is_number(cell) else 0.5
            if value % 1 or abs(value) > 1e7:
                raise InputError(f"'{cell}' is not a year. Write a whole number, or remove the row.")
        return int(value)
