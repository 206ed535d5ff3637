"""Find a grid's header and its rows of data. Every other row is skipped for a stated reason, or refused."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from popjax.errors import InputError
from popjax.io.notation import Cell, as_text, is_missing, is_number, is_words, readings, spelling
from popjax.io.tables.grid import HEADER_WITHIN, Grid, names_in
from popjax.io.tables.years import TIME, is_calendar_year, year_in_title

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z]+(/0)?[!?])")
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
_NAMES_RECORDS = re.compile(
    r"(id|animal|individual|ring|band|tag|bird|collar|nest|box|nestbox|brood|site|plot|square|stop|route|station|"
    r"transect|territory|unit|record|row|sample)(id|no|nr|number|code|name)?"
)


class Layout(NamedTuple):
    header_row: int
    header: tuple[str, ...]
    rows: list[int]
    skipped: dict[str, list[int]]
    """The other filled rows, under the reason for leaving them out."""


def find_layout(grid: Grid, known: Collection[str]) -> Layout:
    """`known` are the spellings that the header may hold. Errors are placed by row."""
    filled = [i for i, row in enumerate(grid.rows) if not all(map(is_missing, row))]
    if len(filled) < 2:
        raise InputError("the table is empty. It needs a header row and rows of numbers.")
    top = _header_row(grid.rows, filled, known)
    header = [as_text(cell) for cell in grid.rows[top]]
    header[0] = header[0].lstrip("#%").strip()  # NumPy and MATLAB write a header as a comment
    header = header[1:] if grid.delimiter == " " and grid.rows[top][0] in ("#", "%") else header
    rows, skipped = list[int](), dict[str, list[int]]()
    last = max((i for i in filled if sum(not is_missing(cell) for cell in grid.rows[i]) > 1), default=filled[-1])
    named_by_hash = all(_is_comment(grid.rows[i]) for i in filled if i > top)
    for i in filled:
        if i == top:
            continue
        try:
            row = grid.rows[i]
            reason = _above(row, header) if i < top else _below(row, header, i > last, named_by_hash, known)
        except InputError as error:
            raise InputError(error.reason, f"row {i + 1}") from None
        (skipped.setdefault(reason, []) if reason else rows).append(i)
    if not rows:
        raise InputError("the table is empty. It needs a header row and rows of numbers.")
    if grid.delimiter and _has_row_names([grid.rows[i] for i in rows], header, grid.delimiter):
        header.insert(0, "")
    _check_widths(grid, header, rows)
    return Layout(top, tuple(header), rows, skipped)


def names_records(title: str) -> bool:
    """Whether a title is that of labels, such as ring or box numbers, which are no measurements."""
    return bool(_NAMES_RECORDS.fullmatch(spelling(title)))


def _is_comment(row: Sequence[Cell]) -> bool:
    return str(row[0]).startswith("#") and not _SPREADSHEET_ERROR.fullmatch(str(row[0]))


def _header_row(rows: list[list[Cell]], filled: list[int], known: Collection[str]) -> int:
    """The first row with most known names, unless a run of years lies above it and it is itself a row of data."""

    def likeness(pair: tuple[int, int]) -> tuple[int, bool]:
        row, below = (rows[i] for i in pair)
        remark = _is_comment(row) and len(row) > len(below) + 1
        titles_numbers = sum(cell != "" for cell in row) > 1 and any(map(is_number, below))
        return -1 if remark else names_in(row, known), titles_numbers

    best = max(itertools.pairwise(filled[: HEADER_WITHIN + 1]), key=likeness)[0]
    for i in itertools.takewhile(best.__gt__, filled) if _is_data(rows[best]) else ():
        years = [year_in_title(cell) for cell in rows[i][1:] if cell != ""]
        if 2 * years.count(None) < len(years) and not is_number(rows[i][0]):
            return i
    return best


def _is_data(row: Sequence[Cell]) -> bool:
    numbers = sum(map(is_number, row))
    return numbers > 0 and numbers >= sum(map(is_words, row)) - 1 and not _is_comment(row)


def _above(row: list[Cell], header: list[str]) -> str:
    if sum(map(is_number, row)) >= max(2, sum(map(bool, header)) - 1) and _is_data(row) and not is_words(row[0]):
        raise InputError("it holds numbers, but lies above the header. Move the header to the top.")
    return "above the header"


def _below(row: list[Cell], header: list[str], at_the_foot: bool, named_by_hash: bool, known: Collection[str]) -> str:
    """Why a row under the header holds no data; empty if it does."""
    if _is_comment(row) and not named_by_hash:
        # A label that the model knows was struck out. Any other may be a name, such as that of ring #22.
        named = names_records(header[0]) and spelling(str(row[0])[1:]) not in known and any(map(is_number, row))
        unknown = header[0] and spelling(header[0]) not in known and sum(map(is_number, row)) > 1
        if len(row) == len(header) and (named or unknown):
            raise InputError("it starts with '#', so may be a comment. Remove the '#', or else the row.")
        return "a comment"
    if len(row) >= len(header) > 1 and all(not a or a == as_text(b) for a, b in zip(header, row, strict=False)):
        return "a repeated header"
    return "a footnote" if at_the_foot and re.match(r"[*(]*\s*[^\W\d]{2}.* ", "".join(map(str, row))) else ""


def _has_row_names(rows: list[list[Cell]], header: list[str], delimiter: str) -> bool:
    """Whether the header is one short because it has no field for row names, as R's `write.table` leaves it."""
    if any(len(row) != len(header) + 1 for row in rows) or len({row[0] for row in rows}) < len(rows):
        return False
    time = next((j for j, title in enumerate(header) if spelling(title) in TIME), None)
    for shift in (0, 1) if time is not None else ():
        if all(is_calendar_year(row[time + shift]) for row in rows):  # type: ignore[operator]
            return bool(shift)
    if all(row[-1] == "" for row in rows):
        return False
    return is_words(rows[0][0]) or delimiter != "," or not all(_is_split(*row[-2:]) for row in rows)


def _is_split(left: Cell, right: Cell) -> bool:
    """Whether two fields could be one number that was split at its thousands separator."""
    return bool(re.fullmatch(r"-?[1-9]\d{0,2}", str(left)) and re.fullmatch(r"\d{3}(\.\d*)?", str(right)))


def _check_widths(grid: Grid, header: list[str], rows: list[int]) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns."""
    first = next((j for j, title in enumerate(header) if title), 0)
    remarks = {j for j, title in enumerate(header) if spelling(title) in _NOTES}
    worded = remarks | {j for i in rows for j, cell in enumerate(grid.rows[i]) if is_words(cell)}
    shortest = min(len(grid.rows[i]) for i in rows)
    quotes = "put quotes around a number that holds a comma"
    for i in rows:
        row = grid.rows[i]
        for j in (j for j in range(first, len(row)) if j >= len(header) or not header[j]):
            if is_number(row[j]):
                raise InputError(
                    f"there is a value in column {j + 1}, which has no name. Name the column, or {quotes}.",
                    f"row {i + 1}",
                )
        if grid.delimiter == " " and len(row) != len(header):
            raise InputError(
                f"it has {len(row)} cells, and the header {len(header)}. Write NA for a missing one, and put quotes "
                "around text with spaces.",
                f"row {i + 1}",
            )
        longer = len(row) > max(len(header), shortest)
        for j in range(1, len(row)) if grid.delimiter == "," and (worded or longer) else ():
            if not (longer or j in worded) or not _is_split(row[j - 1], row[j]):
                continue
            if (j in worded and (longer or j in remarks)) or _is_dwarfed(grid, rows, i, j - 1):
                raise InputError(
                    f"'{row[j - 1]},{row[j]}' may be one number, split in two. Remove the comma, or {quotes}.",
                    f"row {i + 1}",
                )


def _is_dwarfed(grid: Grid, rows: list[int], i: int, column: int) -> bool:
    """Whether a cell is tiny beside the first others of its column, as the thousands of a split number are."""
    others = [grid.rows[k][column] for k in rows[:20] if k != i and column < len(grid.rows[k])]
    sizes = [abs(readings(cell).get(".", 0)) for cell in others if is_number(cell)]
    return bool(sizes) and 30 * abs(readings(grid.rows[i][column]).get(".", 1e300)) < sorted(sizes)[len(sizes) // 2]
