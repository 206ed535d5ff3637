"""Read a file's bytes and text, within a limit and whatever the encoding."""

import codecs
from pathlib import Path

from popjax.errors import InputError

LARGEST_FILE = 50 * 2**20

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
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it ({getattr(error, 'strerror', error)}). Check the path.") from None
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
