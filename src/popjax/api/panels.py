"""Join independent units into one system."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from popjax.api.inputs import ModelLike, as_model, prepared
from popjax.errors import InputError, located, one_of
from popjax.model.parameters.priors import Prior
from popjax.model.parameters.space import ParameterSpace
from popjax.system.functions import FromFunctions
from popjax.system.panel import Panel

UNIT = "unit"


def panel(
    model: ModelLike | FromFunctions,
    data_sets: Mapping[Any, Any] | Sequence[Any],
    own: Sequence[str] = (),
    *,
    priors: Mapping[str, Any] | None = None,
) -> Panel:
    """A system of independent units, for `fit`, `loglik` and any `Filter`. Each unit gets its own particles.

    Args:
        model: what every unit follows: a `Model`, a model file, a shipped name, or a `FromFunctions`.
        data_sets: the data of each unit, by its label or in a list. All have the same times; gaps may differ.
        own: the parameters that each unit has its own value of. The others are shared.
        priors: any that replace the model's, or that come before them, as the mean and SD of a random effect do.
    """
    named = dict(data_sets) if isinstance(data_sets, Mapping) else dict(enumerate(data_sets, 1))
    if not named:
        raise InputError("a panel needs at least one data set.")
    model = model if isinstance(model, FromFunctions) else as_model(model)
    units: dict[str, Any] = {}
    for label, data in named.items():
        with located(f"unit '{label}'"):
            units[str(label)] = model.with_data(data) if isinstance(model, FromFunctions) else prepared(model, data)[0]
    own = [own] if isinstance(own, str) else list(own)
    return Panel.of(units, own, _space(next(iter(units.values())).space, list(units), own, priors or {}))


def _space(
    unit: ParameterSpace | None, labels: list[str], own: list[str], given: Mapping[str, Any]
) -> ParameterSpace | None:
    """A unit's priors, with the `given` ones among them, and a first dimension for those that are `own`."""
    if unit and (unit.allowed or unit.optional or UNIT in unit.coordinates):
        raise InputError(
            f"the model of a panel cannot have constraints, a dimension called '{UNIT}', or an environment that "
            "sites or marked animals share. Make the units a dimension of its classes."
        )
    inherited = {name: parameter.prior for name, parameter in unit.parameters.items()} if unit else {}
    priors = {name: prior for name, prior in given.items() if name not in inherited} | inherited | dict(given)
    if not priors:
        return None
    for name in own:
        prior = priors[one_of("parameter", name, priors)]
        prior = prior if isinstance(prior, Prior) else Prior(prior)
        priors[name] = dataclasses.replace(prior, by=[UNIT, *(d for d in prior.dimensions if d != UNIT)])
    return ParameterSpace(priors, {UNIT: labels, **(unit.coordinates if unit else {})}, places=unit and unit.places)  # type: ignore[arg-type]
