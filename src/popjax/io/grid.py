"""Read a CSV, TSV or Excel file, or a data frame, into a grid of cells, however it was saved."""

import codecs
import csv
import io
import math
import numbers
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from popjax.errors import InputError

LARGEST_FILE = 50 * 2**20
MOST_CELLS = 10_000_000

Cell = str | float
"""Text as it was typed, or a number that the source stored as a number."""

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, largest: int = LARGEST_FILE) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    if len(content) > largest:
        raise InputError(
            f"{path}: the limit for this kind of file is {largest // 2**20} MB. Check that it is the right one."
        )
    return content


def decode(content: bytes, name: object) -> str:
    """Text from its byte-order mark, or else UTF-16 if it has that shape, UTF-8, then Windows-1252."""
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1] or ["utf-8", "cp1252"]
    if len(encodings) > 1 and content.count(0) > len(content) // 4:
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{name}: this is not text that can be read. Save it as UTF-8 (a table as CSV or .xlsx).")


def read_grid(source: Any, name: str) -> tuple[list[list[Cell]], str | None]:
    """Equally long rows, and the delimiter if the source was text."""
    delimiter = None
    if isinstance(source, str | Path):
        content = read_bytes(Path(source))
        if content.startswith(b"PK\x03\x04"):
            rows = _excel(content, name)
        else:
            rows, delimiter = _delimited(decode(content, name), name)
    else:
        rows = _frame(source, name)
    width = max(map(len, rows), default=0)
    if width * len(rows) > MOST_CELLS:
        raise _too_large(name)
    return [[_cell(value) for value in row] + [""] * (width - len(row)) for row in rows], delimiter


def _too_large(name: str) -> InputError:
    return InputError(f"{name}: the limit is {MOST_CELLS:,} cells. Keep just the columns that the model reads.")


def _cell(value: Any) -> Cell:
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else " ".join(str(value).replace("\u200b", "").split())


def _delimited(text: str, name: str) -> tuple[list[list[Any]], str]:
    def split(delimiter: str, text: str) -> list[list[str]]:
        return list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))

    def regularity(delimiter: str) -> tuple[int, int]:
        """The most lines that split into the same number of cells; commas lose ties, as they may be decimal."""
        widths = Counter(len(row) for row in split(delimiter, text[:100_000]) if len(row) > 1)
        return max(widths.values(), default=0), delimiter != ","

    try:
        declared = text[4] if text[:4].lower() == "sep=" and text[5:6] == "\n" else None
        delimiter = declared or max("\t;|,", key=regularity)
        return split(delimiter, text[5:] if declared else text), delimiter
    except (csv.Error, ValueError) as error:
        raise InputError(f"{name}: cannot split it into cells ({error}). Look for an unclosed quote.") from None


def _excel(content: bytes, name: str) -> list[list[Any]]:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 10 * LARGEST_FILE:
            raise _too_large(name)
        stored, typed = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
        )
        sheets = {}
        for sheet in stored.worksheets:
            rows, cells = [], 0
            for values, formulas in zip(sheet.values, typed[sheet.title].values, strict=True):
                # A formula that was never calculated is shown as its text, so that it cannot pass for a gap.
                rows.append(
                    [formula if value is None else value for value, formula in zip(values, formulas, strict=True)]
                )
                if (cells := cells + len(values)) > MOST_CELLS:
                    raise _too_large(name)
            if any(isinstance(_cell(v), float) or str(v).isdigit() for row in rows for v in row):
                sheets[sheet.title] = rows
    except InputError:
        raise
    except Exception as error:  # openpyxl has no common type for a damaged workbook
        raise InputError(f"{name}: cannot open it as a workbook ({error}). Save it again as .xlsx or CSV.") from None
    if len(sheets) > 1:
        raise InputError(f"{name}: the sheets {', '.join(sheets)} all hold numbers. Save the one to use by itself.")
    return next(iter(sheets.values()), [])


def _frame(source: Any, name: str) -> list[list[Any]]:
    import pandas as pd

    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: give a path, a data frame or a dictionary of columns ({error}).") from None
    if any(level is not None for level in frame.index.names):
        frame = frame.reset_index()
    return [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
