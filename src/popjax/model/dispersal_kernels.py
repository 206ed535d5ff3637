"""Dispersal kernels, integrated over cells.

Each is a mixture of normal laws of several widths. A normal law moves animals along x and along y apart, so on a grid
it is two small matrix products. Every term is positive, so a thin tail keeps its relative accuracy, as an invasion
front needs and a Fourier transform would not give.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.errors import InputError
from popjax.model.sites import Places

KERNELS = ("normal", "exponential", "student")
MOST_PAIRED = 2000


def mixture(kernel: str, axes: int, freedom: Any) -> tuple[Array, Array]:
    """The SDs, in units of the kernel's scale, and their weights, as (widths, particles or 1).

    They come from the trapezoid rule.
    """
    if kernel == "normal":
        return jnp.ones((1, 1)), jnp.ones((1, 1))
    if kernel == "exponential":  # half the variance is Gamma((axes + 1) / 2); a far tail needs even steps in the SD
        nodes = np.arange(-4 if axes == 1 else -3, 3.6, 0.5)[:, None]
        roots = 1.1 * np.logaddexp(0, nodes)
        weights = roots**axes * np.exp(-(roots**2)) / (1 + np.exp(-nodes))
        return jnp.asarray(2**0.5 * roots), jnp.asarray(weights / weights.sum())
    logs = np.arange(-3.0, 12.0)[:, None] * lax.rsqrt(1 + freedom / 4)  # the precision is Gamma(freedom / 2, the same)
    return jnp.exp(logs / 2), jax.nn.softmax(-freedom / 2 * (logs + jnp.exp(-logs)), axis=0)


def between(low: Array, high: Array) -> Array:
    """The standard normal chance of an interval, from whichever tail holds it."""
    sign = jnp.where(low + high > 0, 0.5**0.5, -(0.5**0.5))
    return jnp.abs(lax.erfc(sign * low) - lax.erfc(sign * high)) / 2


def _toeplitz(values: Array) -> Array:
    """`[..., to, from]`, from values for the offsets from 1 - size to size - 1, with no gather."""
    size = (values.shape[-1] + 1) // 2
    rows = jnp.tile(jnp.pad(values[..., ::-1], [(0, 0)] * (values.ndim - 1) + [(0, 1)]), size)
    return rows[..., : size * (2 * size - 1)].reshape(*values.shape[:-1], size, -1)[..., size - 1 :]


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


class OnGrid(NamedTuple):
    """Each matrix is (widths, ..., to, from), and the first holds the weights. Values have the sites on a last axis."""

    along_x: Array
    along_y: Array
    cells: np.ndarray

    def spread(self, values: Array) -> Array:
        """What reaches each site, from this much at each."""
        shape = self.along_x.shape[-1], self.along_y.shape[-1]
        order = np.arange(math.prod(shape))
        by_x, by_y = (np.array_equal(self.cells, x) for x in (order, order.reshape(shape).T.ravel()))
        if by_y and not by_x:
            return OnGrid(self.along_y, self.along_x, order).spread(values)
        if not by_x:
            values = jnp.zeros((*values.shape[:-1], len(order))).at[..., self.cells].set(values, unique_indices=True)
        square = values.reshape(*values.shape[:-1], *shape)
        moved = _product(_product(self.along_x, square), jnp.swapaxes(self.along_y, -1, -2)).sum(0)
        moved = moved.reshape(*moved.shape[:-2], -1)
        return moved if by_x else moved[..., self.cells]

    def reached(self, values: Array) -> Array:
        """For each origin, the sum over destinations of their chance times their value."""
        return OnGrid(self.along_x.mT, self.along_y.mT, self.cells).spread(values)


class ByPair(NamedTuple):
    chances: Array
    """(..., to, from)"""

    def spread(self, values: Array) -> Array:
        return _product(self.chances, values[..., None])[..., 0]

    def reached(self, values: Array) -> Array:
        return _product(values[..., None, :], self.chances)[..., 0, :]


def laid_over(places: Places, widths: Array, weights: Array, scale: Array, drifts: list[Array]) -> OnGrid | ByPair:
    """The chances of landing in each cell. `scale` and `drifts` have the origins on their last axis, or just one."""
    grid, points = places.grid, places.points
    sds, weights = (x.reshape(len(x), *[1] * (scale.ndim - 2), -1, 1) for x in (widths, weights))
    sds = sds * scale
    if grid and len(drifts) == 2 and max(x.shape[-1] for x in (scale, *drifts)) == 1:
        offsets = [np.arange(1 - size, size) * step for size, step in zip(grid.shape, grid.spacing, strict=True)]
        x, y = (
            between((offset - step / 2 - drift) / sds, (offset + step / 2 - drift) / sds)
            for offset, step, drift in zip(offsets, grid.spacing, drifts, strict=True)
        )
        return OnGrid(_toeplitz(weights * x), _toeplitz(y), grid.cells)
    if len(points) > MOST_PAIRED:
        raise InputError(
            f"with over {MOST_PAIRED:,} sites, they must lie on a grid of two coordinates, and `scale` and `drift` "
            "must be the same for all. Vary `habitat` or `rate` instead."
        )
    chances = weights[..., None]
    for (low, high), origins, drift in zip(_cell_edges(places), points.T, drifts, strict=True):
        centres, sd = (origins + drift)[..., None, :], sds[..., None, :]
        chances = chances * between((low[:, None] - centres) / sd, (high[:, None] - centres) / sd)
    return ByPair(chances.sum(0))


def _cell_edges(places: Places) -> list[tuple[np.ndarray, np.ndarray]]:
    """Those of a grid's cells; or along a line, halfway to the neighbours."""
    if places.grid:
        return [(x - step / 2, x + step / 2) for x, step in zip(places.points.T, places.grid.spacing, strict=True)]
    ordered = np.unique(places.points[:, 0])
    if places.points.shape[1] > 1 or len(ordered) < len(places.points):
        raise InputError(
            "dispersal needs cells: sites on a regular grid, or at distinct points of a line. For scattered patches, "
            "use a Movement whose `weights` read the coordinates, as in "
            "'exp(-sqrt((to(x) - x)^2 + (to(y) - y)^2) / a)'."
        )
    padded = np.pad(ordered, 1, mode="reflect", reflect_type="odd")
    edges, at = (padded[1:] + padded[:-1]) / 2, np.searchsorted(ordered, places.points[:, 0])
    return [(edges[at], edges[at + 1])]
