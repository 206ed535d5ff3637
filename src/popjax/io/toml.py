"""What model, scenario and bench files share: TOML of a stated version and size, with checked keys."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from popjax.errors import InputError, unknown
from popjax.io.tables.text import decode, read_bytes

FORMAT_VERSION = 1
LARGEST_FILE = 2**20
DEEPEST_NESTING = 8
_BACKSLASH = "A backslash starts an escape: write a path with /, or put it in single quotes."
_WORDS = {
    float: "a number",
    str: "text in quotes",
    bool: "true or false",
    dict: "a table, {key = value}",
    list: "a list, [...]",
}


def read_text(path: Path) -> str:
    return decode(read_bytes(path, LARGEST_FILE), path)


def read_toml(text: str) -> dict[str, Any]:
    """The fields of a file of ours, less its `format_version`."""
    try:
        fields = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        backslash = line and "\\" in text.split("\n")[int(line[1]) - 1]
        cure = _BACKSLASH if backslash else "Check the quotes and brackets there."
        raise InputError(f"this is not valid TOML: {error}. {cure}") from None
    _check_values(fields, 0)
    version = fields.pop("format_version", FORMAT_VERSION)
    if isinstance(version, bool) or not isinstance(version, int | float) or version < FORMAT_VERSION:
        raise InputError(f"write `format_version = {FORMAT_VERSION}`, as a number with no quotes.")
    if version != FORMAT_VERSION:
        raise InputError(f"it has format_version {version}, and this popjax reads {FORMAT_VERSION}. Upgrade popjax.")
    return fields


def _check_values(value: Any, depth: int) -> None:
    if depth > DEEPEST_NESTING:
        raise InputError(f"tables and lists may be nested {DEEPEST_NESTING} deep. Name the parts under `define`.")
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            _check_values(part, depth + 1)
    elif isinstance(value, str) and re.search(r"[\b\t\n\f\r]\S*\.(csv|tsv|txt|xlsx?|ods|inp)$", value):
        raise InputError(f"the path {value!r} holds a control character. {_BACKSLASH}")
    elif not isinstance(value, str | int | float):
        raise InputError(f"{value} was read as a date. Put it in quotes.")


def check_keys(fields: Mapping[str, Any], valid: Any, required: list[str], types: Mapping[str, Any]) -> None:
    for key, value in fields.items():
        if key not in valid:
            raise unknown("key", key, valid)
        if key in types and not isinstance(value, types[key]):
            kinds = getattr(types[key], "__args__", [types[key]])
            raise InputError(f"`{key}` must be {' or '.join(_WORDS.get(kind, 'a whole number') for kind in kinds)}.")
    for key in required:
        if key not in fields:
            raise InputError(f"the key `{key}` is missing. Add it.")
