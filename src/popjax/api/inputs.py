"""Turn what users pass into a system and its parameters."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from popjax.errors import InputError, located
from popjax.io.grid import decode, read_bytes
from popjax.io.modelfile import load_model
from popjax.io.survey import read_survey
from popjax.model import binding
from popjax.model.data import Survey
from popjax.model.model import Model
from popjax.model.parameters import Params
from popjax.model.system import System

ModelLike = Model | str | Path
ParamsLike = Mapping[str, Any] | str | Path


def as_model(model: ModelLike) -> Model:
    return model if isinstance(model, Model) else load_model(model)


def prepared(model: ModelLike, data: Any) -> tuple[System, Survey]:
    loaded = as_model(model)
    survey = read_survey(loaded, data)
    with located(f"model '{loaded.name}'" if model is loaded else model):
        return binding.bind(loaded, survey.series), survey


def bind(model: ModelLike, data: Any = None) -> System:
    """A model joined to its data, for the pure functions in `popjax.filters` and `popjax.inference`.

    `system.space.read(values)` checks a dictionary of parameters and gives them their shapes.
    """
    return prepared(model, data)[0]


def read_params(system: System, params: ParamsLike) -> Params:
    """Parameters from a mapping, a JSON file of one, or the record of a simulation."""
    if isinstance(params, Mapping):
        return system.space.read(params)
    text = decode(read_bytes(Path(params)), params)
    with located(params):
        try:
            values = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not valid JSON: {error}. Check the quotes and commas there.") from None
        if not isinstance(values, dict):
            raise InputError('it must hold one object, such as {"phi": 0.8}.')
        return system.space.read(values.get("params", {}) if "format_version" in values else values)


def check_seed(seed: int) -> int:
    if not 0 <= seed < 2**63:
        raise InputError("the seed must be a whole number, and not negative.")
    return seed
