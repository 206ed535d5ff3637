"""What is kept of each fit of a study of many data sets, until all have ended and their tables are written."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from popjax.io.files import write_file
from popjax.io.ownership import read_record
from popjax.io.results.saved import as_json

FORMAT_VERSION = 1
FOLDER = "finished"


class Outcome(NamedTuple):
    """One data set's row of the verdicts, and its summary if it has a fit."""

    verdict: dict[str, Any]
    summary: pd.DataFrame | None


def path_for(out: Path, identity: Mapping[str, Any]) -> Path:
    """The file of a fit. It is named by all that makes it that fit, so no other can be mistaken for it."""
    return out / FOLDER / f"{hashlib.sha256(as_json(identity).encode()).hexdigest()[:32]}.json"


def write_outcome(path: Path, outcome: Outcome) -> None:
    summary = None if outcome.summary is None else outcome.summary.to_dict("tight")
    record = {"format_version": FORMAT_VERSION, "verdict": outcome.verdict, "summary": summary}
    write_file(path, json.dumps(record, default=float))


def read_outcome(path: Path) -> Outcome | None:
    """None if there is none that this release can read."""
    record = read_record(path)
    if record.get("format_version") != FORMAT_VERSION:
        return None
    return Outcome(record["verdict"], record["summary"] and pd.DataFrame.from_dict(record["summary"], "tight"))


def remove_outcomes(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):  # another process may be removing them too
            path.unlink()
            path.parent.rmdir()
