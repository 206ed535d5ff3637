"""Read the input files of Program MARK as tables whose rows are their lines."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from popjax.errors import InputError
from popjax.io.field_data.codes import Layout
from popjax.io.field_data.encounters import NEST_COLUMNS
from popjax.io.tables.grid import Grid
from popjax.io.tables.text import decode, read_bytes
from popjax.io.tables.workbooks import is_workbook

_COMMENT = re.compile(r"(?s)/\*.*?\*/")
_HEADING = re.compile(r"(?i)(nest survival|recovery matrix|known fate) group ?= ?(\d+)")
_RECORD = re.compile(r"\s*[\w.+-]+(\s+[-+\d.eE]+)+\s*;\s*")


class _Line(NamedTuple):
    """A record, with the kind and the group that the heading above it gave."""

    number: int
    fields: list[str]
    kind: str
    group: int


def mark_text(path: Path) -> str | None:
    """The text of a file without its comments, if by its name or its first record it is one of MARK's."""
    content = read_bytes(path)
    if is_workbook(content):
        return None
    text = decode(content, path)
    bare = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text)
    first = bare.lstrip().partition("\n")[0]
    if path.suffix.lower() != ".inp" and not (_RECORD.fullmatch(first) or _HEADING.match(" ".join(first.split()))):
        return None
    for comment in _COMMENT.finditer(text):
        if re.search(r"(?s);.*/\*", comment[0]):
            raise InputError(
                "a comment opens here, and takes in a record before the next one opens. Close it with */.",
                f"{path}, row {text.count(chr(10), 0, comment.start()) + 1}",
            )
    return bare


def _lines(text: str, path: Path) -> Iterator[_Line]:
    kind, group = "histories", 1
    for number, line in enumerate(text.split("\n"), 1):
        record, end, rest = line.partition(";")
        if record.strip() and (not end or rest.strip()):
            raise InputError("each line holds one record, and then a semicolon. Correct it.", f"{path}, row {number}")
        if heading := _HEADING.fullmatch(" ".join(record.split())):
            kind, group = heading[1].lower(), int(heading[2])
        elif record.strip():
            yield _Line(number, record.split(), kind, group)


def groups_of(layout: Layout) -> list[dict[str, str]]:
    """Each group's label in each dimension of `inp_groups`. The last dimension changes fastest."""
    dimensions = dict(layout["inp_groups"] or {})
    return [dict(zip(dimensions, map(str, labels), strict=True)) for labels in itertools.product(*dimensions.values())]


def group_title(labels: dict[str, str]) -> str:
    """That of the column of a group's frequencies."""
    return f"group {' & '.join(labels.values())}" if labels else "freq"


def histories_grid(text: str, path: Path, layout: Layout) -> Grid:
    """Histories or nests, with a frequency for each group."""
    lines, titles = list(_lines(text, path)), [group_title(labels) for labels in groups_of(layout)]
    kind = lines[0].kind if lines else "histories"
    if kind == "recovery matrix":
        raise InputError("it is a recovery matrix. Give the observation the type 'RingRecovery'.", path)
    if kind == "known fate":
        raise InputError("it sums up known fates by interval. Give each animal's history, with pairs = true.", path)
    leading = list(NEST_COLUMNS) if kind == "nest survival" else ["ch"]
    written = [*leading, *(["freq"] if kind == "nest survival" else titles), *layout["inp_covariates"]]
    rows: list[list[Any]] = [[] for _ in range(lines[-1].number if lines else 0)]
    for number, fields, _, group in lines:
        if len(fields) != len(written) or group > len(titles):
            raise InputError(
                f"each line needs {len(written)} fields ({', '.join(written)}), and then a semicolon. Correct it, or "
                "name the groups and covariates with `inp_groups` and `inp_covariates`.",
                f"{path}, row {number}",
            )
        if kind == "nest survival":  # its groups follow one another
            at = len(leading)
            fields[at : at + 1] = [fields[at] if own == group else "0" for own in range(1, len(titles) + 1)]
        rows[number - 1] = fields
    return Grid([[*leading, *titles, *layout["inp_covariates"]], *rows], "\t", (), 0)


def recovery_grid(text: str, path: Path, layout: Layout) -> Grid:
    """An m-array, from a triangle of recoveries with the numbers released on its last line."""
    lines = list(_lines(text, path))
    if not lines or any(line.kind != "recovery matrix" for line in lines):
        raise InputError("it is no recovery matrix. For histories, give the observation the type 'Histories'.", path)
    groups = sorted({line.group for line in lines})
    if (wanted := layout["inp_group"] or groups[0]) not in groups or (len(groups) > 1 and not layout["inp_group"]):
        raise InputError(f"it has the groups {', '.join(map(str, groups))}. Choose one with `inp_group`.", path)
    *cohorts, released = (line for line in lines if line.group == wanted)
    if len(released.fields) != len(cohorts):
        reason = f"the last line needs the number released in each of the {len(cohorts)} years above. Correct it."
        raise InputError(reason, f"{path}, row {released.number}")
    first, years = layout["first_year"] or 1, len(cohorts[0].fields)
    rows: list[list[Any]] = [[] for _ in range(released.number)]
    for earlier, (line, total) in enumerate(zip(cohorts, released.fields, strict=True)):
        if len(line.fields) != years - earlier:
            reason = f"it needs {years - earlier} numbers, one fewer than the line above. Correct it."
            raise InputError(reason, f"{path}, row {line.number}")
        rows[line.number - 1] = [str(first + earlier), *["0"] * earlier, *line.fields, total]
    header: list[Any] = ["release_year", *(str(first + 1 + year) for year in range(years)), "released"]
    return Grid([header, *rows], "\t", (), 0)
