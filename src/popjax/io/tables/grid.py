"""Read a text table, a workbook or a data frame into rows of cells, however it was saved."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from popjax.errors import InputError, located
from popjax.io.notation import Cell, as_cell, is_missing, is_number, is_words, spelling
from popjax.io.tables.text import decode, read_bytes
from popjax.io.tables.workbooks import MOST_CELLS, is_workbook, read_sheets, too_large
from popjax.io.tables.years import is_calendar_year, year_in_title

HEADER_WITHIN = 50
"""How many filled rows are searched for a header."""


class Grid(NamedTuple):
    """Rows of text keep the lengths that they were typed with."""

    rows: list[list[Cell]]
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    first_line: int = 1
    """The number that messages give to the first row."""
    cautions: tuple[str, ...] = ()
    """What may have been misread."""


def names_in(row: Sequence[Cell], known: Collection[str]) -> int:
    """How many of the `known` spellings a row holds."""
    return len({name for cell in row if is_words(cell) and (name := spelling(str(cell).lstrip("#"))) in known})


def _years_in(row: Sequence[Cell]) -> int:
    """How many of a row's cells name the year after that of the one before."""
    years = [year_in_title(cell) for cell in row[:200]]
    return sum(earlier is not None and later == earlier + 1 for earlier, later in itertools.pairwise(years))


def _best_header(rows: Sequence[Sequence[Cell]], known: Collection[str]) -> int:
    filled = itertools.islice((row for row in rows if any(cell != "" for cell in row)), HEADER_WITHIN)
    return max((names_in(row, known) + _years_in(row) for row in filled), default=0)


def read_grid(source: Any, name: str, known: Collection[str] = (), sheet: str = "") -> Grid:
    """`known` are the spellings that a header may hold. They choose the delimiter, and a sheet if none is `sheet`."""
    content = read_bytes(Path(source)) if isinstance(source, str | Path) else None
    text = None if content is None or is_workbook(content) else decode(content, name)
    with located(name):
        if content is None:
            grid = Grid(_frame(source))
        else:
            grid = _chosen_sheet(content, known, sheet) if text is None else split_text(text, known)
        if max(map(len, grid.rows), default=0) * len(grid.rows) > MOST_CELLS:
            raise too_large()
    return grid


def _chosen_sheet(content: bytes, known: Collection[str], wanted: str) -> Grid:
    sheets = read_sheets(content)
    numeric = [title for title, (rows, _) in sheets.items() if any(is_number(cell) for row in rows for cell in row)]
    scores = {title: (spelling(title) == spelling(wanted), _best_header(sheets[title][0], known)) for title in numeric}
    best = [title for title in numeric if scores[title] == max(scores.values())]
    if len(best) > 1:
        cure = f"Name the one to use '{wanted}', or save it by itself." if wanted else "Save the one to use by itself."
        raise InputError(f"the sheets {', '.join(best)} all hold numbers. {cure}")
    if not best:
        return Grid([])
    rows, notes = sheets[best[0]]
    others = [title for title, (rows, _) in sheets.items() if title != best[0] and any(rows)]
    if others:
        notes.insert(0, f"The sheet '{best[0]}' was read, and not {', '.join(map(repr, others))}.")
    return Grid(rows, None, tuple(notes))


def split_text(text: str, known: Collection[str] = ()) -> Grid:
    """By the delimiter that shows the most known names, or else the most numbers and the fewest broken ones."""

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            rows = [list(map(as_cell, row)) for row in itertools.islice(_fields(text[:100_000], delimiter), 200)]
        except csv.Error:
            return -1, 0
        if delimiter == " " and _is_tabbed(text) and len({len(row) for row in rows if row}) > 1:
            return -1, 0
        cells = [cell for row in rows for cell in row]
        broken = sum(is_words(cell) and bool(re.match(r"[-+\d]", str(cell))) for cell in cells)
        broken += sum(is_number(cell) and str(cell).endswith(",") for cell in cells)
        return _best_header(rows, known), sum(map(is_number, cells)) - broken

    declared = re.match(r'(?i)"?sep=([^"\n])"?\n', text)
    # Commas and spaces lose ties, since they may stand within numbers.
    delimiter = declared[1] if declared else max("\t;|, ", key=merit)
    cautions: tuple[str, ...] = ()
    if delimiter == "," and not declared:
        delimiter, cautions = _for_one_column(text)
    rows: list[list[Cell]] = []
    cells = 0
    try:
        for fields in _fields(text[declared.end() - 1 :] if declared else text, delimiter):
            if any(_swallows_a_row(field, delimiter, rows) for field in fields if "\n" in field):
                raise csv.Error
            rows.append(list(map(as_cell, fields)))
            if (cells := cells + max(len(fields), 1)) > MOST_CELLS:
                raise too_large()
    except csv.Error:
        raise InputError(f"row {len(rows) + 1} opens a quote that takes in later rows. Close or remove it.") from None
    return Grid(rows, delimiter, cautions=cautions)


def _is_tabbed(text: str) -> bool:
    """Whether the first lines all have tabs, and as many as each other."""
    tabs = {line.count("\t") for line in text[:100_000].split("\n")[:-1][:200] if line.strip()}
    return len(tabs) == 1 and 0 not in tabs


def _for_one_column(text: str) -> tuple[str, tuple[str, ...]]:
    """The delimiter and any doubt. Under one title, 12,5 is a number with a decimal comma, or a row's name and a 5."""
    title, _, body = text.strip().partition("\n")
    lines = [] if "," in title else [line for line in body.split("\n") if not is_missing(as_cell(line))]
    if not lines or not all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in lines):
        return ",", ()
    names = [int(line.partition(",")[0]) for line in lines]
    if names != sorted(set(names)) or not all("," in line for line in lines):
        return ("," if all(re.fullmatch(r"\d+|-?\d{1,3},\d{3}", line.strip()) for line in lines) else ";"), ()
    if (names[0] in (0, 1) and names[-1] - names[0] == len(names) - 1) or is_calendar_year(str(names[0])):
        return ",", ()
    return ",", (f"'{lines[0]}' was read as a row's name and a value. If it is one number, write it with a point.",)


def _fields(text: str, delimiter: str) -> Iterator[list[str]]:
    lines = io.StringIO(text)
    if delimiter == " ":
        return csv.reader(
            (line.expandtabs(1).strip(" \n") + "\n" for line in lines), delimiter=" ", skipinitialspace=True
        )
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _swallows_a_row(field: str, delimiter: str, earlier: list[list[Cell]]) -> bool:
    """Whether a later line of a quoted cell is as wide as a row, and holds a number."""
    width = len(earlier[-1]) if earlier else 3
    lines = [line.split(delimiter) for line in field.split("\n")[1:]]
    return any(len(line) >= max(width - 1, 2) and any(is_number(as_cell(part)) for part in line) for line in lines)


def _frame(source: Any) -> list[list[Cell]]:
    import pandas as pd

    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"give a path, a data frame or a dictionary of columns ({error}).") from None
    if frame.size > MOST_CELLS:
        raise too_large()
    if not frame.index.equals(pd.RangeIndex(len(frame))) or any(frame.index.names):
        frame = frame.reset_index(names=[title or "" for title in frame.index.names], allow_duplicates=True)
    rows = [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
    return [list(map(as_cell, row)) for row in rows]
