"""Quantities of a whole history, such as a trend. They are worked out after a fit, for each draw."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.model.context import Context
from popjax.model.data import Series
from popjax.model.names import Rate
from popjax.model.sides.columns import Features
from popjax.model.sides.scope import RecordScope


@dataclass(frozen=True)
class Summary:
    """A quantity of the whole history, with one value for each draw.

    Attributes:
        of: an expression, which may use `first(x)`, `last(x)`, `at(x, year)`, `mean(x)` and `slope(x)` over the years.
        by: a group. The summary is then worked out for each label, and may read the columns of the group's table.
    """

    of: Rate
    _: KW_ONLY
    by: str | None = None


def slope(values: Array) -> Array:
    """By least squares, over those years on the last axis that have values."""
    steps = jnp.where(jnp.isnan(values), jnp.nan, jnp.arange(values.shape[-1]))
    steps -= jnp.nanmean(steps, -1, keepdims=True)
    return jnp.nansum(steps * values, -1, keepdims=True) / jnp.nansum(steps**2, -1, keepdims=True)


class _OverYears(Context):
    _times: np.ndarray

    def functions(self) -> Mapping[str, Callable[..., Any]]:
        def whole(x: Any) -> Array:
            x = self.classes.lift(x)
            return jnp.broadcast_to(x, (*x.shape[:-1], len(self._times)))

        def at(x: Any, year: Any) -> Array:
            if not isinstance(year, float) or year not in self._times:
                raise InputError(f"at() takes a year from {self._times[0]} to {self._times[-1]}.")
            return whole(x)[..., int(np.searchsorted(self._times, year)), None]

        return {
            **super().functions(),
            "first": lambda x: whole(x)[..., :1],
            "last": lambda x: whole(x)[..., -1:],
            "at": at,
            "mean": lambda x: jnp.nanmean(whole(x), -1, keepdims=True),
            "slope": lambda x: slope(whole(x)),
        }


def over_years(context: Context, calendar: np.ndarray, path: Mapping[str, Array]) -> Context:
    """The `context` of all the years, with one path's counts and named values, and the functions of a summary."""
    whole = copy.copy(context)
    whole.__class__, whole._times = _OverYears, calendar  # type: ignore[attr-defined]
    whole.values = {name: jnp.moveaxis(x, 0, -1) for name, x in path.items() if "." not in name}
    return whole


def summarised(summary: Summary, context: Context, records: Series | None) -> Array:
    """The value for each class, with length 1 where it does not vary; or for each of a group's `records`."""
    if records is None:
        value = context.classes.lift(context.rate(summary.of))
        if value.shape[-1] > 1:
            raise InputError("it varies by year. Use first(), last(), at(), mean() or slope(), or make it `derived`.")
        return value[..., 0]
    inputs = context._inputs
    coordinates = {**inputs.classes.labels, **inputs.groups}
    table = Features(records, lambda name, *_: records.columns[name][:, None], inputs.definitions, coordinates)
    scope = RecordScope(lambda _: (context, 0), list(records.columns), lambda feature: table.of(feature)[:, 0])
    return jnp.broadcast_to(scope.rate(summary.of), records.values.shape)
