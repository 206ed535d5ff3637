"""Write files whole or not at all, so that they survive a crash or a power cut."""

import contextlib
import csv
import io
import math
import os
import secrets
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from popjax.errors import InputError
from popjax.io.notation import is_number

PARTIAL = ".popjax-partial"


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Put all the files safely on disk under other names, and only then give them their own, in order."""
    temporaries, path = {}, Path()
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.with_name(f".{secrets.token_hex(8)}{PARTIAL}").open("xb") as file:
                temporaries[path] = Path(file.name)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for path, temporary in temporaries.items():
            temporary.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        for temporary in temporaries.values():
            temporary.unlink(missing_ok=True)
    for folder in {folder for path in contents for folder in path.absolute().parents[:2]}:
        _sync(folder)


def _sync(folder: Path) -> None:
    """Make a folder's new names durable, where the system allows it."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path}: cannot write it ({error.strerror or error}). Free some space, or choose another folder. "
        "Nothing that was already saved has changed."
    )


def write_file(path: Path, content: bytes | str) -> None:
    write_files({path: content.encode() if isinstance(content, str) else content})


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if value.is_integer() else f"{value:.8g}"
    text = str(value)
    # A spreadsheet would run a label that starts like a formula.
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") and len(text) > 1 and not is_number(text) else text


def as_csv(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_text, row) for part in ([header], rows) for row in part)
    return text.getvalue().encode()


def frame_as_csv(table: pd.DataFrame) -> bytes:
    return as_csv(list(table.columns), table.itertuples(index=False))
