"""Read the sheets of an Excel or LibreOffice workbook.

openpyxl reads .xlsx, since it tells a blank from an error or from a formula that was never calculated. Calamine, which
does not, reads the other formats.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree import ElementTree

from popjax.errors import InputError
from popjax.io.notation import Cell, as_cell
from popjax.io.tables.text import LARGEST_FILE

MOST_CELLS = 10_000_000
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

Merged = tuple[int, int, int]
"""A merged cell's top row, lowest row and column."""
Sheet = tuple[list[list[Cell]], list[str]]
"""The rows, and notes on how they were read."""


def too_large() -> InputError:
    return InputError(f"the limit is {MOST_CELLS:,} cells. Keep just the columns that the model reads.")


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_sheets(content: bytes) -> dict[str, Sheet]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(_ZIP) else None
        if archive and sum(member.file_size for member in archive.infolist()) > 10 * LARGEST_FILE:
            raise too_large()
        with warnings.catch_warnings(action="ignore"):  # about styles and other things that are not read
            members = archive.namelist() if archive else []
            if archive and "xl/workbook.xml" in members:
                return _xlsx(content, archive)
            return _other(content, _merged_in_ods(archive) if archive and "content.xml" in members else {})
    except InputError:
        raise
    except Exception as error:  # the readers have no common type for a damaged workbook
        raise InputError(f"cannot open it as a workbook ({error}). Save it again as .xlsx or CSV.") from None


def _xlsx(content: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    import openpyxl
    from openpyxl.utils import range_boundaries

    def value(stored: Any, typed: Any) -> Any:
        # A formula that was never calculated is shown as its text, so that it cannot pass for a gap.
        return typed.value if stored.value is None and stored.data_type not in ("s", "str") else stored.value

    books = [openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)]
    sheets = {}
    for stored, typed in zip(*(book.worksheets for book in books), strict=True):
        for sheet in (stored, typed):
            sheet.reset_dimensions()  # the size that a file states is often wrong
        rows = _trimmed(map(value, *pair) for pair in zip(stored.rows, typed.rows, strict=True))
        merged = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', archive.read(stored._worksheet_path))
        corners = [range_boundaries(cells.decode()) for cells in merged]
        sheets[stored.title] = _filled_down(rows, [(top - 1, low - 1, left - 1) for left, top, _, low in corners])
    return sheets


def _merged_in_ods(archive: zipfile.ZipFile) -> dict[str, list[Merged]]:
    """The merged cells of each sheet, which Calamine does not report for this format."""
    content, found = archive.read("content.xml"), dict[str, list[Merged]]()
    for sheet in ElementTree.fromstring(content).iter(f"{_ODS}table") if b"rows-spanned" in content else ():
        merged, top = found.setdefault(sheet.get(f"{_ODS}name", ""), []), 0
        for row in sheet.iter(f"{_ODS}table-row"):
            left = 0
            for cell in row:
                if (height := int(cell.get(f"{_ODS}number-rows-spanned", 1))) > 1:
                    merged.append((top, top + height - 1, left))
                left += int(cell.get(f"{_ODS}number-columns-repeated", 1))
            top += int(row.get(f"{_ODS}number-rows-repeated", 1))
    return found


def _other(content: bytes, known_merged: Mapping[str, list[Merged]]) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook

    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(content)), {}
    for title in book.sheet_names:
        sheet = book.get_sheet_by_name(title)
        if sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) > MOST_CELLS:
            raise too_large()
        # For any format but the old Excel's, newer releases of Calamine raise an error if they are asked.
        ranges = sheet.merged_cell_ranges if content.startswith(_OLD_EXCEL) else None
        merged = [(top, low, left) for (top, left), (low, _) in ranges or ()]
        sheets[title] = _filled_down(
            _trimmed(sheet.to_python(skip_empty_area=False)), merged or known_merged.get(title, [])
        )
    return sheets


def _trimmed(source: Iterable[Iterable[Any]]) -> list[list[Cell]]:
    """Without the empty cells at the right and below, which formatting leaves."""
    rows, cells = [], 0
    for values in source:
        row = list(map(as_cell, values))
        while row and row[-1] == "":
            row.pop()
        rows.append(row)
        if (cells := cells + len(row)) > MOST_CELLS:
            raise too_large()
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _filled_down(rows: list[list[Cell]], merged: list[Merged]) -> Sheet:
    """The rows, each with the value of any cell that is merged over it."""
    tall = [(top, low, left) for top, low, left in merged if top < min(low, len(rows)) and left < len(rows[top])]
    for top, low, left in tall:
        for row in filter(None, rows[top + 1 : low + 1]):
            row += [""] * (left + 1 - len(row))
            row[left] = rows[top][left]
    return rows, [f"{len(tall)} merged cells were repeated on each of their rows."] if tall else []
