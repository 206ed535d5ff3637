"""Model files: TOML that builds the same objects as Python does, and cannot run code."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from popjax.errors import InputError, located, one_of
from popjax.io.toml import check_keys, read_text, read_toml
from popjax.model import observe
from popjax.model.data import Covariate
from popjax.model.model import Model
from popjax.model.parameters.priors import Prior
from popjax.model.processes import BLOCKS
from popjax.model.sites import Sites
from popjax.model.summaries import Summary

_OBSERVATIONS = {name: getattr(observe, name) for name in observe.__all__}
_SECTIONS = ("classes", "groups", "priors", "observations", "covariates", "define", "derived", "summaries", "data")
_KEYS = (
    *_SECTIONS,
    "format_version",
    "name",
    "description",
    "first_year",
    "step",
    "first_step",
    "constraints",
    "initial",
    "processes",
    "by_interval",
)
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("name", "description", "along", "after", "table", "column", "law", "record", "step"), str),
    **dict.fromkeys(("lost", "animal", "marked", "found", "censored", "known_resident"), str),
    **dict.fromkeys(("deterministic", "plus_group", "skip_first", "pairs", "from_model"), bool),
    **dict.fromkeys(("once", "interpolate", "accumulate", "point"), bool),
    **dict.fromkeys(("times", "steps"), int),
    "add_up": list,
    "noise": dict,
    **dict.fromkeys(("rates", "shares", "codes", "seen_as", "inp_groups", "first", "again", "bands"), dict),
    **dict.fromkeys(("matrix", "distance", "constraints", "processes", "by_interval"), list),
    **dict.fromkeys(("columns", "no_effort", "inp_covariates", "coordinates", "unit", "intervals"), list),
    **dict.fromkeys(("hidden", "kernel", "edge"), str),
    "knots": int | str,
    **dict.fromkeys(("most", "inp_group"), int),
    **dict.fromkeys(("frequency", "met"), str | bool),
    **dict.fromkeys(("by", "variable", "states"), str | list),
    **dict.fromkeys(("last_year", "first_month", "per_year"), int),
    **dict.fromkeys(("low", "high", "censored_below", "censored_above"), int | float | str),
}

_PACKAGE = Path(__file__).resolve().parents[1]
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"


def shipped_models() -> dict[str, Path]:
    """The file of each model that comes with popjax."""
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"), key=lambda path: path.stem)}


def load_model(model: str | Path) -> Model:
    """Read a model.

    Args:
        model: a TOML file, or the name of a shipped model.
    """
    path = Path(model)
    if not path.is_file() and not path.suffix and len(path.parts) == 1:
        path = shipped_models()[one_of("model", str(model), shipped_models())]
    text = read_text(path)
    with located(path):
        return parse_model(text, path.stem, path.parent)


def parse_model(text: str, name: str, folder: Path | None) -> Model:
    """The model that `text` describes; its data files are relative to `folder`, or dropped without one."""
    fields = read_toml(text)
    check_keys(fields, _KEYS, [], _TYPES | dict.fromkeys(_SECTIONS, dict))
    sections = {section: fields.get(section, {}) for section in _SECTIONS}
    check_keys(sections["data"], sections["data"], [], dict.fromkeys(sections["data"], str))
    for labels in (sections["classes"], sections["groups"]):
        check_keys(labels, labels, [], dict.fromkeys(labels, list | int | dict))
    built = {
        **{section: _with_tables(section, sections[section], Sites) for section in ("classes", "groups")},
        "summaries": {k: _build(f"summary '{k}'", Summary, v) for k, v in sections["summaries"].items()},
        "priors": {k: _build(f"the prior of '{k}'", Prior, v) for k, v in sections["priors"].items()},
        "covariates": {k: _build(f"covariate '{k}'", Covariate, v) for k, v in sections["covariates"].items()},
        "observations": {k: typed(f"observation '{k}'", _OBSERVATIONS, v) for k, v in sections["observations"].items()},
        "processes": [typed(f"process {i}", BLOCKS, v) for i, v in enumerate(fields.get("processes", []), 1)],
        "data": {table: folder / file for table, file in sections["data"].items() if folder},
    }
    model = Model(**{"name": name, **fields, **built})
    object.__setattr__(model, "source", text)
    return model


def _with_tables(section: str, entries: Mapping[str, Any], kind: Any) -> dict[str, Any]:
    return {k: _build(f"{section}: '{k}'", kind, v) if isinstance(v, dict) else v for k, v in entries.items()}


def _build(place: str, kind: Any, fields: Any) -> Any:
    """An object from a table of its fields, or from its first field alone."""
    known = dataclasses.fields(kind)
    with located(place):
        fields = fields if isinstance(fields, dict) else {known[0].name: fields}
        own: dict[str, Any] = {"first_year": int, "moves": dict if kind is BLOCKS["Transition"] else dict | list}
        own |= {"initial": dict, "distribution": str} if kind is not Prior else {}
        own |= {"covariates": list} if kind is Sites else {}
        required = [f.name for f in known if f.default is dataclasses.MISSING]
        check_keys(fields, [f.name for f in known], required, _TYPES | own)
        if "processes" in fields:
            inner = [typed(f"process {i}", BLOCKS, each) for i, each in enumerate(fields["processes"], 1)]
            fields = fields | {"processes": inner}
        return kind(**fields)


def typed(place: str, kinds: Mapping[str, Any], fields: Any) -> Any:
    with located(place):
        if not isinstance(fields, dict) or not isinstance(fields.get("type"), str):
            raise InputError(f"it needs a `type`, one of {', '.join(kinds)}.")
        kind = one_of("type", fields["type"], kinds)
    return _build(f"{place} ({kind})", kinds[kind], {key: value for key, value in fields.items() if key != "type"})
