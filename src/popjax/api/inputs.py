"""Turn what users pass into a system and its parameters."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from popjax.errors import InputError, located
from popjax.io.modelfile import load_model
from popjax.io.survey import read_survey
from popjax.io.tables.text import decode, read_bytes
from popjax.model.changes import as_it_is_now, as_read_before
from popjax.model.data import Survey
from popjax.model.model import Model
from popjax.model.parameters.space import Params
from popjax.model.placing import at_all_sites
from popjax.system import binding
from popjax.system.model_system import System
from popjax.system.surveyed_sites import surveyed_only

ModelLike = Model | str | Path
ParamsLike = Mapping[str, Any] | str | Path


def as_model(model: ModelLike) -> Model:
    return as_it_is_now(model) if isinstance(model, Model) else as_read_before(load_model(model))


def prepared(model: ModelLike, data: Any) -> tuple[System, Survey]:
    loaded = as_model(model)
    survey = read_survey(loaded, data)
    with located(f"model '{loaded.name}'" if isinstance(model, Model) else model):
        return binding.bind(at_all_sites(loaded), survey.series), survey


def surveyed(model: ModelLike, data: Any) -> tuple[System, Survey]:
    """As `prepared`, but without those sites of a table that no data depend on."""
    return surveyed_only(*prepared(model, data))


def bind(model: ModelLike, data: Any = None) -> System:
    """A model joined to its data, for the pure functions in `popjax.filters` and `popjax.inference`.

    `system.space.read(values)` checks a dictionary of parameters and gives them their shapes.

    Args:
        model: a `Model`, a model file, or a shipped name.
        data: a folder, or `{table: file or data frame}`. These replace the model's own tables.
    """
    return prepared(model, data)[0]


def read_params(system: System, params: ParamsLike) -> Params:
    """Parameters from a mapping, a JSON file of one, or the record of a simulation."""
    if isinstance(params, Mapping):
        return system.space.read(params)
    text = decode(read_bytes(Path(params)), params)
    with located(params):
        try:
            values = json.loads(text, object_pairs_hook=_once_each)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not valid JSON: {error}. Check the quotes and commas there.") from None
        if not isinstance(values, dict):
            raise InputError('it must hold one object, such as {"phi": 0.8}.')
        inner = values.get("params") if "format_version" in values else values
        return system.space.read(inner if isinstance(inner, dict) else {})


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An object with no key repeated. R writes a single number as a list of one."""
    for key, uses in Counter(key for key, _ in pairs).items():
        if uses > 1:
            raise InputError(f"'{key}' is given {uses} times. Keep one.")
    return {key: value[0] if isinstance(value, list) and len(value) == 1 else value for key, value in pairs}


def check_seed(seed: int) -> int:
    if not 0 <= seed < 2**63:
        raise InputError("the seed must be a whole number, and not negative.")
    return seed
