"""A table: a grid with its header found, that can say where each cell is, and what became of it."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from popjax.errors import InputError, located, unknown
from popjax.io.notation import (
    Cell,
    Notation,
    as_label,
    as_text,
    is_missing,
    is_number,
    is_words,
    label_spelling,
    readings,
    spelling,
)
from popjax.io.tables.grid import Grid, read_grid
from popjax.io.tables.layout import find_layout, names_records
from popjax.io.tables.suspects import check_missing_codes, rows_of_totals
from popjax.io.tables.years import YEARS, doubts_about, is_calendar_year, is_date, season_start, year_in_title
from popjax.model.calendar import Calendar, rounded

_MOST_LISTED = 12
_MOST_CHARACTERS = 50_000_000
"""Of a column of labels, each counted at the length of the longest, which is how arrays hold them."""


class Table:
    """`rows` are the positions in `grid` of the data rows, and `header` names the columns.

    Args:
        source: a path or a data frame.
        known: names that the header may hold, which tell it from a title above it.
        sheet: the workbook's sheet to prefer.
        grid: its cells, if the source is of a kind that has been read already.
        calendar: the model's. Readers find its column of times as "year", whatever the step is called.
    """

    def __init__(
        self,
        source: Any,
        name: str,
        known: Iterable[str],
        sheet: str = "",
        grid: Grid | None = None,
        calendar: Calendar = Calendar(),  # noqa: B008
    ) -> None:
        self.calendar = calendar
        known = [*known, *self._time_titles]
        self.name, self.path = name, Path(source) if isinstance(source, str | Path) else None
        spellings = {spelling(form) for title in known for form in (title, _as_in_r(title))}
        grid = grid or read_grid(source, name, spellings, sheet)
        try:
            self.header_row, header, self.rows, self._skipped = find_layout(grid, spellings)
        except InputError as error:
            raise InputError(error.reason, ", ".join(map(str, [name, *error.places]))) from None
        width = max(len(header), *(len(grid.rows[row]) for row in self.rows))
        self.grid = [row + [""] * (width - len(row)) for row in grid.rows]
        self.delimiter, self.notes, self._first_line = grid.delimiter, list(grid.notes), grid.first_line
        self.cautions = [f"{name}: {text}" for text in grid.cautions]
        """What may have been misread, which goes wherever results do."""
        self._name_columns((*header, *[""] * (width - len(header))))
        self._turned: list[int] = []
        """If the years ran across, the file's row for each column."""
        self._read: dict[int, np.ndarray | None] = {}
        self.notation = Notation([], self.delimiter)

    def _name_columns(self, header: tuple[str, ...]) -> None:
        self.header, self.columns = header, dict[str, int]()
        if all(is_number(title) or not title for title in header) and not all(map(year_in_title, filter(None, header))):
            raise InputError(f"{self.name}: its first row holds only numbers. Add a header that names the columns.")
        for column, title in enumerate(header):
            if title and self.columns.setdefault(spelling(title), column) != column:
                raise InputError(f"{self.name}: two columns are named '{title}'. Rename or remove one.")
        if not self.calendar.is_plain:
            time = self.find(*self._time_titles)
            self.columns = {title: j for title, j in self.columns.items() if title not in YEARS and j != time}
            self.columns |= {} if time is None else {"year": time}

    @property
    def _time_titles(self) -> list[str]:
        step = self.calendar.step
        return [] if self.calendar.is_plain else [*["date"] * bool(self.calendar.origin), step, f"{step}s"]

    def find(self, *names: str) -> int | None:
        """The first of these columns that exists, under its own name or the one that R gives it."""
        forms = (spelling(form) for name in names for form in (name, _as_in_r(name)))
        return next((self.columns[form] for form in forms if form in self.columns), None)

    def need(self, name: str, cure: str = "Add it, or rename one.") -> int:
        if (column := self.find(name)) is None:
            raise InputError(f"there is no column '{name}' among {self.listed()}. {cure}", self.name)
        return column

    def listed(self) -> str:
        return _some([title for title in self.header if title])

    def cells(self, column: int) -> list[Cell]:
        return [self.grid[row][column] for row in self.rows]

    def is_notes(self, column: int) -> bool:
        """Whether a column holds words or nothing, and never a number."""
        return not any(map(is_number, set(self.cells(column))))

    def unused(self) -> list[int]:
        """The columns that have a title, and have not been read."""
        return [column for column in self.columns.values() if column not in self._read]

    def has_title_of_labels(self, column: int) -> bool:
        return names_records(self.header[column])

    def numbers_its_rows(self, column: int) -> bool:
        """Whether a column only counts up from its first row."""
        numbers = [readings(cell).get(".", math.nan) for cell in self.cells(column)]
        return len(numbers) > 2 and bool((np.diff(numbers) == 1).all())

    def lone_values(self, free: Sequence[int]) -> int | None:
        """The one column among these that can hold a variable's values, if there is just one."""
        numeric = [j for j in free if not self.is_notes(j)] if len(free) > 1 else free
        fitting = [j for j in free if spelling(self.header[j]) in ("count", "value")] or numeric
        if len(fitting) != 1:
            return None
        blank = [j for j in free if all(map(is_missing, self.cells(j))) and j != fitting[0]]
        is_label = self.has_title_of_labels(fitting[0]) or (self.numbers_its_rows(fitting[0]) and blank)
        return None if is_label and len(free) > 1 else fitting[0]

    def skip_totals(self) -> None:
        """Leave out the rows that add up the records above them."""
        totals = rows_of_totals([self.grid[row] for row in self.rows], lambda i: self.place(self.rows[i], -1))
        if totals:
            self._skipped["a total of the rows above"] = [self.rows[i] for i in totals]
            self.rows = [row for i, row in enumerate(self.rows) if i not in totals]

    def place(self, row: int, column: int) -> str:
        """A cell in words; or with a column of -1, its row."""
        if self._turned:
            return f"{self.name}, row {self._turned[column] + 1}, column '{self.grid[row][0]}'"
        line = f"{self.name}, row {row + self._first_line}"
        return line if column < 0 else f"{line}, column '{self.header[column] or column + 1}'"

    def time_column(self, names: Sequence[str]) -> int | None:
        """The column of one of these names, or else row names that are years."""
        time = self.find(*names)
        dated = [j for j in range(len(self.header)) if all(map(is_date, self.cells(j)[:20]))]
        if self.calendar.origin is not None:
            return dated[0] if time is None and len(dated) == 1 else time
        if dated and (time is None or time in dated or spelling(self.header[time]) == "time"):
            step = self.calendar.step
            raise InputError(
                f"it has dates, but no '{step}' column. Add one that says which {step} each survey counts for; or give "
                "the model the date of its initial state, as `first_step`.",
                f"{self.name}, column '{self.header[dated[0]]}'",
            )
        if time is None and self.calendar.is_plain and not self.header[0] and all(map(is_calendar_year, self.cells(0))):
            self.notes.append("The row names were taken as years.")
            return 0
        if time is not None and self.calendar.is_plain and spelling(self.header[time]) not in YEARS[:3]:
            self._refuse_other_years(time)
        return time

    def _refuse_other_years(self, time: int) -> None:
        """Refuse to take a column such as 'T' for the time, where another holds years that do not keep step with it."""
        if all(map(is_calendar_year, self.cells(time))):
            return
        times = np.array([readings(cell).get(".", math.nan) for cell in self.cells(time)])
        for column in (j for j in self.unused() if all(map(is_calendar_year, self.cells(j)))):
            years = np.array([readings(cell).get(".", math.nan) for cell in self.cells(column)])
            if np.ptp(years) < 1.5 * len(set(years)) and len(set(years)) > 2 and np.ptp(years - times) != 0:
                titles = f"'{self.header[time]}' and '{self.header[column]}'"
                raise InputError(f"{titles} could each hold the times. Rename the right one 'year'.", self.name)

    def turn(self, dimensions: Collection[str], name: str) -> bool:
        """If the years run across, make them run down, with a column for each row. A lone row is called `name`."""
        years = [j for j, title in enumerate(self.header) if year_in_title(title) is not None]
        others = [j for j in range(len(self.header)) if j not in years and not all(map(is_missing, self.cells(j)))]
        if not self.calendar.is_plain or len(years) < max(len(others) - len(dimensions), 1):
            return False
        for j in range(years[0], years[-1] + 2):  # a mistyped year must not be dropped
            if j in others and re.search(r"\d\d", self.header[j]):
                raise InputError(f"{self.name}: column '{self.header[j]}' is not a year. Rename or remove it.")
        keys = [column for column in map(self.find, dimensions) if column is not None]
        keys = keys or ([j for j in others if all(map(is_words, self.cells(j)))] or others)[:1]
        titles = ["_".join(as_text(self.grid[row][j]) for j in keys) or name for row in self.rows]
        self.notes.append("The years run across, so each row is shown here as a column.")
        self.notes += [f"Column '{self.header[j] or j + 1}' is not used." for j in others if j not in keys]
        if any(season_start(self.header[j]) for j in years):
            self.notes.append("Each season counts as the year in which it starts.")
        self._turned = [self.header_row, *self.rows]
        self.grid = [[str(year_in_title(self.header[j])), *self.cells(j)] for j in years]
        self.rows = list(range(len(years)))
        self._name_columns(("year", *titles))
        return True

    def will_read(self, kinds: Mapping[int, str]) -> None:
        """Name the columns of numbers, with their kinds for `Notation`. Only they can show the decimal mark."""
        self.notation = Notation(((self.cells(column), kind) for column, kind in kinds.items()), self.delimiter)

    def numbers(self, column: int, kind: str) -> np.ndarray:
        """A column's values, checked against a `Request.kind`, with NaN where they are missing."""
        values = self._each(column, lambda cell: _checked(self.notation.number(cell, kind == "count"), kind))
        self.cautions += {f"{self.name}: {text}" for text in self.notation.cautions}.difference(self.cautions)
        self.cautions += check_missing_codes(values, kind == "amount", lambda i: self.place(self.rows[i], column))
        self._read[column] = values
        return values

    def years(self, column: int, any_times: bool = False) -> np.ndarray:
        """Each row's time, in steps. It must be whole, unless the variable may have `any_times`."""
        step, plain = self.calendar.step, self.calendar.is_plain

        def year(cell: Cell) -> float:
            if self.calendar.origin is not None and is_date(cell):
                value = float(rounded(self.calendar.time_of(str(cell))))
            elif self.calendar.origin is not None and spelling(self.header[column]) == "date":
                raise InputError(
                    f"'{cell}' is not a date. Write it as 2021-03-14. If it counts {step}s, title it '{step}'."
                )
            elif plain and (season := season_start(cell)):
                value = season
            else:
                value = self.notation.number(cell, whole=not any_times) if is_number(cell) else math.nan
            if not abs(value) <= 1e7:
                cure = f"Write the {step} on every row" if is_missing(cell) else "Write a whole number"
                raise InputError(f"'{cell}' is not a {step}. {cure}, or remove the row.")
            if value % 1 and not any_times:
                raise InputError(
                    f"'{cell}' is not a {step}, but falls within one. Write a whole number, or use a shorter `step`. "
                    "Surveys may fall at any time if the model has just one Repeat, and covariates if they "
                    "`interpolate`."
                )
            return value

        years = rounded(self._each(column, year))
        if column not in self._read:
            if plain and any(map(season_start, set(self.cells(column)))):
                self.notes.append("Each season counts as the year in which it starts.")
            title = spelling(self.header[column])
            doubts = doubts_about(years, title, lambda i: self.place(self.rows[i], column), self.calendar)
            self.cautions += doubts
            first, last = (self.calendar.words(time).removeprefix(f"{step} ") for time in (years.min(), years.max()))
            self.notes.insert(0, f"{step.title()}s {first} to {last}, {len(set(years)):,} of them with rows.")
            self._read[column] = None
        return years

    def labels(self, column: int, dimension: str, labels: Sequence[str]) -> np.ndarray:
        """Each row's position among the labels of a dimension."""
        exact, loose = {label: i for i, label in enumerate(labels)}, dict[str, list[int]]()
        for label, i in exact.items():
            loose.setdefault(label_spelling(label), []).append(i)

        def position(cell: Cell) -> float:
            matches = [exact[str(cell)]] if cell in exact else loose.get(label_spelling(as_label(cell)), [])
            if len(matches) != 1:
                raise unknown(dimension, as_text(cell), labels[:2000])
            return matches[0]

        self._read[column] = None
        return self._each(column, position).astype(int)

    def texts(self, column: int) -> list[str]:
        """A column as labels; a missing one is empty."""
        self._read[column] = None
        texts = ["" if is_missing(cell) else as_label(cell) for cell in self.cells(column)]
        longest = max(range(len(texts)), key=lambda i: len(texts[i]))
        if len(texts[longest]) > max(
            _MOST_CHARACTERS / len(texts) / len(self.header), 2 * np.median([*map(len, texts)])
        ):
            reason = f"it holds {len(texts[longest]):,} characters, where a label or a code should be. Shorten it."
            raise InputError(reason, self.place(self.rows[longest], column))
        return texts

    def _each(self, column: int, read: Any) -> np.ndarray:
        cells, values = self.cells(column), {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = read(cell)
            except InputError:
                with located(self.place(self.rows[cells.index(cell)], column)):
                    raise
        return np.array([values[cell] for cell in cells], float)

    def account(self) -> list[str]:
        """What was read from each row and column, and why the rest was not."""
        lines = [f"{self.name}: {len(self.rows):,} rows", *self.notes]
        read = [(f"'{self.header[j]}'", values) for j, values in sorted(self._read.items()) if values is not None]
        if len(read) > _MOST_LISTED:
            titles, rest = zip(*read[_MOST_LISTED - 1 :], strict=True)
            read[_MOST_LISTED - 1 :] = [(f"{len(rest):,} more, to {titles[-1]}", np.concatenate(rest))]
        for title, values in read:
            known = values[~np.isnan(values)]
            sizes = (
                f", from {known.min():,.10g} to {known.max():,.10g}, total {known.sum():,.10g}" if len(known) else ""
            )
            lines.append(f"{title}: {len(known):,} values, {len(values) - len(known):,} missing{sizes}")
        unused = [
            f"'{title}'" if title else f"number {j + 1}"
            for j, title in enumerate(self.header)
            if j not in self._read and (title or not all(map(is_missing, self.cells(j))))
        ]
        lines += [f"{'Rows' if self._turned else 'Columns'} not used: {_some(unused)}"] if unused else []
        return lines + [
            f"Skipped row {_some([str(i + 1) for i in rows])}: {why}" for why, rows in self._skipped.items()
        ]


def _as_in_r(name: str) -> str:
    """The name as R's `data.frame` rewrites it."""
    return re.sub(r"[^\w.]", ".", re.sub(r"^(?=[\d\W])", "X", name))


def _some(items: Sequence[str]) -> str:
    rest = len(items) - 2 * _MOST_LISTED
    return ", ".join(items[: 2 * _MOST_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def _checked(value: float, kind: str) -> float:
    if value < 0 and kind in ("count", "animals", "positive"):
        raise InputError(f"{value:g} is negative. If it stands for a missing value, write NA or leave it blank.")
    if value == 0 and kind == "positive":
        raise InputError("a log-normal observation cannot be 0. Write NA, or use a count distribution.")
    if value % 1 > 0 and kind == "count":
        if not math.isclose(value, round(value), rel_tol=1e-12, abs_tol=1e-12):  # as a formula's result may be
            raise InputError(f"{value:.15g} is not a whole number. Correct it, or use a Normal observation.")
        return round(value)
    return value
