"""What a step works out for a survey: its "density", "working" form, "mean" or a "sample".

The measure "exact" is the density in the shape of a working form, for a survey that needs no approximation. "few"
is the density again, in a form for small counts.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from popjax.model.draws import Draw
from popjax.model.observe.base import Observation, Working
from popjax.model.readings import Random


def _cells(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def measured(
    measure: str, observation: Observation, arguments: Any, observed: Array, present: Array, draw: Draw
) -> Any:
    """One survey's `measure`. `arguments` is None where the survey cannot be made."""
    shape = (*observed.shape[:-1], draw.particles)
    if measure in ("mean", "sample"):
        if arguments is None:
            return jnp.full(shape, jnp.nan)
        if measure == "mean":
            return jnp.broadcast_to(observation.mean(observed, arguments), shape)
        assert isinstance(draw, Random)
        return jnp.broadcast_to(observation.sample(draw, observed, arguments), shape)
    if measure == "working":
        form = Working(0.0, 0.0) if arguments is None else observation.working(observed, arguments)
        fills = zip(form, Working(0.0, jnp.inf), strict=True)
        return Working(*(_cells(jnp.broadcast_to(jnp.where(present, part, fill), shape)) for part, fill in fills))
    if observation.joint:
        present, shape = present.all(), (1, draw.particles)
    form_of = observation.log_density_in_filter if draw.in_filter else observation.log_density
    form_of = observation.log_density_of_few if measure == "few" else form_of
    density = 0.0 if arguments is None else form_of(observed, arguments)
    density = jnp.broadcast_to(jnp.where(present, density, 0.0), shape)
    nothing = jnp.zeros((0, draw.particles))
    return density if measure != "exact" else Working(nothing, nothing, _cells(density), nothing)
