"""Read a projection matrix, with or without labels, as a table or as R, NumPy or MATLAB print it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from popjax.errors import InputError, located
from popjax.io.notation import Cell, Notation, as_text, is_number, is_words, readings, spelling
from popjax.io.tables.grid import Grid, read_grid, split_text
from popjax.io.tables.text import decode, read_bytes
from popjax.io.tables.workbooks import is_workbook

MOST_CLASSES = 3000


def read_matrix(path: Path) -> pd.DataFrame:
    """Columns are "from" and rows are "to". Labelled rows are put in the order of the columns."""
    grid = _grid(path)
    with located(path):
        titles, body = _parts(grid)
        names = [cells.pop(0) for cells in body.values()] if _has_names(titles, list(body.values())) else None
        size = len(next(iter(body.values())))
        header = None if titles is None else [as_text(cell) for cell in titles[-size:]]
        order = _order(header, names, list(body), size)
    labels = header or [str(j + 1) if names is None else as_text(names[j]) for j in range(size)]
    notation, values = Notation([(cells, "real") for cells in zip(*body.values(), strict=True)], grid.delimiter), []
    for row in order:
        for label, cell in zip(labels, body[row], strict=True):
            try:
                values.append(notation.number(cell))
                if not values[-1] >= 0:
                    raise InputError("an entry cannot be negative or missing. Write 0 where there is no transition.")
            except InputError as error:
                raise InputError(error.reason, f"{path}, row {row + 1}, column '{label}'") from None
    return pd.DataFrame(np.reshape(values, (size, size)), labels, labels)


def _grid(path: Path) -> Grid:
    content = read_bytes(path)
    text = "" if is_workbook(content) else decode(content, path).strip()
    brackets = re.fullmatch(r"(?:[\w.]+\s*[=(]\s*)?\[([-+\d\s.,;eE\[\]]*)\]\)?;?", text)
    if not brackets or "[," in text:
        return read_grid(path, str(path))
    with located(path):
        return split_text(re.sub(r"[\[,]", " ", re.sub(r"[;\]]", "\n", brackets[1])))


def _parts(grid: Grid) -> tuple[list[Cell] | None, dict[int, list[Cell]]]:
    """The column labels, and the cells of each row below them, without titles, notes and empty columns."""
    rows = {i: row for i, row in enumerate(grid.rows) if any(c != "" for c in row) and not str(row[0]).startswith("# ")}
    numbers = {i: sum(map(is_number, row)) for i, row in rows.items()}
    if not (most := max(numbers.values(), default=0)):
        raise InputError("the table has no row of numbers. It needs a square matrix of them.")
    full = [i for i in rows if 2 * numbers[i] > most]
    if len(full) < most:  # some rows may lack entries
        full = [i for i in rows if i in full or (numbers[i] and not any(map(is_words, rows[i])))]
    width = max(len(rows[i]) for i in full)
    body = {i: (row + [""] * width)[:width] for i, row in rows.items() if full[0] <= i <= full[-1]}
    if max(len(body), most) > MOST_CLASSES + 1:
        raise InputError(f"the limit is {MOST_CLASSES:,} classes. Merge some.")
    above = rows[max(i for i in rows if i < full[0])] if full[0] > min(rows) else []
    if len(above) == width - 1 and above and above[0] != "":  # R leaves out the corner
        above = ["", *above]
    entries = [j for j in range(width) if any(is_number(row[j]) for row in body.values())]
    worded = [j for j in range(width) if j not in entries and all(is_words(row[j]) for row in body.values())]
    titles = [above[j] for j in entries if j < len(above) and above[j] != ""]
    # The labels are the column of words that repeats the header, or else one in front. Any other holds notes.
    labels = [j for j in worded if {spelling(row[j]) for row in body.values()} >= set(map(spelling, titles)) > set()]
    columns = (labels or [j for j in worded if j < entries[0]])[:1] + entries
    body = {i: [row[j] for j in columns] for i, row in body.items()}
    if titles and len(titles) >= len(entries) - (len(entries) > len(body)):
        return titles, body
    top, *others = body.values()
    if others and _is_header(top, others):
        return [cell for cell in top if cell != ""], dict(list(body.items())[1:])
    return None, body


def _counts_up(cells: Sequence[Cell]) -> bool:
    values = [readings(cell).get(".", np.nan) for cell in cells]
    return bool(values) and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_header(top: list[Cell], others: list[list[Cell]]) -> bool:
    """Whether a first row of numbers labels the columns."""
    same = len(top) == len(others) + 1 and set(map(spelling, top[1:])) == {spelling(row[0]) for row in others}
    if not is_number(top[0]):
        return same or _counts_up(top[1:]) or (is_words(top[0]) and all(is_number(row[0]) for row in others))
    if same and len(top) > 2 and _counts_up(top[1:]):
        raise InputError(
            "its first row and column count up, so they may be labels. If so, leave the corner blank; if they are "
            "entries, add a header."
        )
    # Under a matrix, a row of abundances also makes one row too many. Survival cannot be so large.
    survival = [readings(cell).get(".", 0) for row in others[1:] for cell in row]
    return len(top) == len(others) and _counts_up(top) and max(survival, default=0) <= 1


def _has_names(header: list[Cell] | None, rows: list[list[Cell]]) -> bool:
    first = [row[0] for row in rows]
    spare = len(rows[0]) == len(rows) + 1
    return all(map(is_words, first)) or (spare and (header is not None or (_counts_up(first) and len(rows) > 1)))


def _order(header: list[str] | None, names: list[Cell] | None, rows: list[int], size: int) -> list[int]:
    """The rows in the order of the columns."""
    labelled = header is not None and names is not None
    by_name = {spelling(name): row for name, row in zip(names or [], rows, strict=False)}
    wanted = [spelling(title) for title in header or []]
    if labelled and len(rows) > size and set(wanted) < set(by_name):
        name, row = next(
            (name, row) for name, row in zip(names or [], rows, strict=True) if spelling(name) not in wanted
        )
        raise InputError(f"row {row + 1}, '{name}', has no column of that name. Remove it, or add its column.")
    if len(rows) != size or (header is not None and len(header) != size):
        raise InputError(
            f"it has {len(rows)} rows and {size} columns of entries. A projection matrix is square: remove any totals "
            "or abundances, and give labels as words."
        )
    if not labelled:
        return rows
    for spelt in (wanted, [title.removeprefix("x") for title in wanted]):
        if set(by_name) == set(spelt) and len(by_name) == size:
            return [by_name[title] for title in spelt]
    # The labels that R, MATLAB and pandas make up say nothing but the order.
    bare = [[re.sub(r"^(v|x|var|row|\[)|\]$", "", title) for title in side] for side in (wanted, by_name)]
    if any(map(_counts_up, bare)) and len(by_name) == size:
        return rows
    raise InputError("the rows and columns must have the same labels, each once. Correct their spelling.")
