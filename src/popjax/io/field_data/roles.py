"""Decide which column plays which role in a table of records.

A column that the model names always wins, and `false` there says that none does. Otherwise each usual title proposes a
reading. Where one fits, it is taken. Where two fit and differ, the table is refused or gets a note, with the key that
settles it.
"""

import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from popjax.errors import InputError
from popjax.io.notation import is_missing, readings, spelling
from popjax.io.tables.table import Table

ANIMALS = ("animal", "id", "individual", "ring", "band", "tag", "bird")
FREQUENCIES = ("freq", "frequency")
_TALLIES = ("count", "counts", "n", "number", "no", "nb", "total", "animals", "birds", "individuals", "cases")
_NAMES_AN_ANIMAL = re.compile(rf"({'|'.join(ANIMALS)}|collar|pit|pittag|transmitter|mark)(id|no|nr|number|code|name)?")

_LEAST_RADIO_FREQUENCY = 20
"""Transmitters are tuned to 27 MHz or more, and their channels are usually written with three digits."""

Given = str | bool | None
"""What a model says of a role: a column's title, `False` for no column, or nothing."""


def chosen(table: Table, key: str, candidates: Sequence[int], reading: Callable[[int], Hashable]) -> int | None:
    """The first of the columns that fit a role, provided that each of them would give the same `reading`."""
    for other in candidates[1:]:
        if reading(other) != reading(candidates[0]):
            first, second = table.header[candidates[0]], table.header[other]
            raise InputError(
                f"the columns '{first}' and '{second}' could each be the `{key}`, and they disagree. Say which, as in "
                f'{key} = "{first}".',
                table.name,
            )
    return candidates[0] if candidates else None


def titled(table: Table, titles: Sequence[str]) -> list[int]:
    """The columns that have one of these titles."""
    return [column for column in map(table.find, titles) if column is not None]


def naming_columns(table: Table) -> list[int]:
    """The columns whose titles say that they name an animal."""
    others = [j for title, j in table.columns.items() if _NAMES_AN_ANIMAL.fullmatch(title)]
    return list(dict.fromkeys([*titled(table, ANIMALS), *others]))


def animal_column(table: Table, given: Given) -> int | None:
    """The column that names the animal of each encounter. One that repeats no name only numbers the rows."""
    if isinstance(given, str):
        return table.need(given)
    columns = naming_columns(table)
    repeating = [j for j in columns if has_repeats(table, j)]

    def first_rows(column: int) -> tuple[int, ...]:
        first: dict[Hashable, int] = {}
        return tuple(first.setdefault(cell, row) for row, cell in enumerate(table.cells(column)))

    complete = [j for j in repeating if not any(map(is_missing, table.cells(j)))]
    return chosen(table, "animal", complete or repeating or columns, first_rows)


def has_repeats(table: Table, column: int) -> bool:
    cells = [cell for cell in table.cells(column) if not is_missing(cell)]
    return len(set(cells)) < len(cells)


def plain_numbers(table: Table, column: int) -> np.ndarray:
    """A column's numbers, with NaN for any other cell. It does not count as read."""
    return np.array([max(readings(cell).values(), default=np.nan) for cell in table.cells(column)])


def frequency_column(table: Table, given: Given) -> int | None:
    """The column of how many animals a row of histories stands for."""
    if given is not None:
        return table.need(given) if isinstance(given, str) else None
    column = chosen(table, "frequency", titled(table, FREQUENCIES), lambda j: tuple(table.cells(j)))
    if column is None or not ((sizes := np.abs(plain_numbers(table, column))) > 1).any():
        return column
    title, names = table.header[column], naming_columns(table)
    cure = f'Say which it is, with frequency = "{title}" or frequency = false.'
    like_radios = len(set(sizes)) == len(sizes) > 1 and sizes.min() > _LEAST_RADIO_FREQUENCY
    like_radios &= sizes.max() < 1.5 * sizes.min()
    if like_radios and (names or len(sizes) > 2):
        raise InputError(f"'{title}' could count animals, or be each one's radio frequency. {cure}", table.name)
    if names := [j for j in names if not table.numbers_its_rows(j)]:
        table.cautions.append(
            f"{table.name}: '{table.header[names[0]]}' names one animal in each row, yet '{title}' was read as how "
            f"many the row stands for, up to {np.nanmax(sizes):,.0f}. {cure}"
        )
    return column


def note_unused_tally(table: Table, rows_are_distinct: bool, what: str, any_title: bool = False) -> None:
    """Note a column that was not read, and may say how many records each row stands for.

    Where the rows are distinct and unnamed, one with `any_title` is in doubt if it varies as widely as tallies do.
    """
    numbers = {j: plain_numbers(table, j) for j in table.unused() if not table.numbers_its_rows(j)}
    tallies = {j: np.abs(x) for j, x in numbers.items() if (x % 1 == 0).all() and np.abs(x).max() > 1}
    titles = (*FREQUENCIES, *_TALLIES) if rows_are_distinct else FREQUENCIES
    likely = [j for j in tallies if spelling(table.header[j]) in titles]
    if any_title and rows_are_distinct and all(spelling(table.header[j]) == "id" for j in naming_columns(table)):
        likely += [j for j, x in tallies.items() if x.max() >= 2 * x.min() and not table.has_title_of_labels(j)]
    for column in likely[:1]:
        title = table.header[column]
        table.cautions.append(
            f"{table.name}: each row counts as one {what}, and the column '{title}' is not used. If it says how many "
            f'each row stands for, set frequency = "{title}"; if not, frequency = false.'
        )
