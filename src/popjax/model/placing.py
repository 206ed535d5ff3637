"""Give a model the labels that its tables of sites hold, and cut it down to some of them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from popjax.model.data import Series
from popjax.model.model import Model
from popjax.model.sites import Places


def placed(model: Model, data: Mapping[str, Series]) -> Model:
    """The model with the sites of these data. One that has them already is left as it is, even if it was cut down."""
    found = {}
    for dimension, sites in model.tabled.items():
        series, knots = data[f"{dimension}_labels"], data.get(f"{dimension}_knots")
        points, knot_points = (
            np.column_stack([np.zeros((len(x.values), 0)), *(x.columns[name] for name in sites.coordinates)])
            for x in (series, knots or series)
        )
        found[dimension] = Places(dimension, sites, series.columns, points, knot_points if knots else None)
    key = tuple(places.digest for places in found.values())
    if key == tuple(places.digest for places in model.places.values()):
        return model
    return _variant(model, key, found)


@functools.lru_cache(maxsize=16)
def _variants(model: Model) -> dict[object, Model]:
    """Compiled code is shared by systems of one `Model` object, so each variant is made once."""
    return {}


def _variant(model: Model, key: object, places: Mapping[str, Places]) -> Model:
    if key not in (variants := _variants(model)):
        variants[key] = model.with_places(places)
    return variants[key]


def at_sites(model: Model, dimension: str, positions: np.ndarray) -> Model:
    """The model on just these positions of a dimension that comes from a table."""
    places = {**model.places, dimension: model.places[dimension].only(positions)}
    cut = _variant(model, (dimension, positions.tobytes()), places)
    _variants(cut)["all"] = at_all_sites(model)
    return cut


def year_at_sites(model: Model, dimension: str, positions: np.ndarray) -> Model:
    """The model on some labels of any dimension. It reports nothing, since that may name the others."""
    if (key := ("year", dimension, positions.tobytes())) not in (variants := _variants(model)):
        labels = [model.structure.labels[dimension][i] for i in positions]
        cut = at_sites(model, dimension, positions) if dimension in model.places else model
        classes = cut.classes if dimension in model.places else {**model.classes, dimension: labels}
        silent: dict[str, Any] = {"define": {**model.define, **model.derived}, "derived": {}, "summaries": {}}
        variants[key] = dataclasses.replace(cut, classes=classes, by_interval=(), **silent)
    return variants[key]


def at_all_sites(model: Model) -> Model:
    """The inverse of `at_sites`."""
    if all(places.kept is None for places in model.places.values()):
        return model
    whole = {name: dataclasses.replace(places, kept=None) for name, places in model.places.items()}
    return _variant(model, "all", whole)


def data_at_sites(model: Model, data: Mapping[str, Series], dimension: str, positions: np.ndarray) -> dict[str, Series]:
    """The variables of the whole `model`, with only these positions of the dimension."""
    cut = dict(data)
    for name, request in model.requests.items():
        if dimension in request.labels and not request.has_records:
            series, axis = data[name], list(request.labels).index(dimension) - len(request.labels)
            places = None if series.places is None else series.places.take(positions, axis - 1)
            cut[name] = dataclasses.replace(series, values=series.values.take(positions, axis), places=places)
    return cut
