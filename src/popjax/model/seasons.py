"""Periodic functions of time."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def wave(time: Any, period: Any, peak: Any) -> Array:
    """A cosine from -1 to 1, which is highest at the time `peak`."""
    return jnp.cos(2 * np.pi * ((time - peak) / period % 1))


def spline(time: Array, period: Any, levels: Sequence[Array]) -> Array:
    """The periodic cubic B-spline with these coefficients. Their knots are evenly spaced, from time 0."""
    count, position = len(levels), time / period % 1 * len(levels)
    distance = jnp.abs(position - np.arange(count).reshape(-1, *[1] * position.ndim))
    basis = sum(_bell(jnp.abs(distance + turns * count)) for turns in ((-1, 0) if count > 1 else (-2, -1, 0, 1)))
    return sum(level * weight for level, weight in zip(levels, basis, strict=True))  # type: ignore[return-value,arg-type]


def _bell(distance: Array) -> Array:
    """The cubic B-spline, at a distance in knots from its middle."""
    return (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
