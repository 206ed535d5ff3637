"""Spatial fields as priors: a fixed basis over a dimension's coordinates, with normal coefficients."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from popjax.errors import InputError
from popjax.model.parameters.structured import Axes, Structured, series
from popjax.model.sites import Places

_LARGEST_BASIS = 200_000_000
_MARGIN = 2.0
"""The half-width of a Gaussian process's box, over that of the sites."""


class Spline(NamedTuple):
    """The low-rank radial spline of Ruppert, Wand and Carroll (2003). Distances are in `unit`s."""

    unit: float | None

    def basis(self, places: Places) -> np.ndarray:
        knots = _chosen_knots(places) if places.knots is None else places.knots
        unit = self.unit or np.ptp(places.everywhere, axis=0).max() / 2
        left, sizes, right = np.linalg.svd((scipy.spatial.distance.cdist(knots, knots) / unit) ** 3)
        if not sizes[-1] > 1e-13 * sizes[0]:
            raise InputError("some knots are at the same place, or nearly. Remove one of each such pair.")
        return (scipy.spatial.distance.cdist(places.points, knots) / unit) ** 3 @ (right.T / np.sqrt(sizes) @ left.T)

    def scales(self, places: Places, length: Any) -> Any:
        return 1.0


def _chosen_knots(places: Places) -> np.ndarray:
    """By k-means, started from points as far from each other as can be. No chance enters."""
    points = np.unique(places.everywhere, axis=0)
    points, knots = points[:: max(len(points) // 20_000, 1)], [points[0]]
    nearest = np.full(len(points), np.inf)
    while len(knots) < min(int(places.sites.knots), len(points)):
        nearest = np.minimum(nearest, ((points - knots[-1]) ** 2).sum(1))
        knots.append(points[nearest.argmax()])
    centres = np.array(knots)
    for _ in range(20):
        owners = scipy.spatial.KDTree(centres).query(points)[1]
        sizes = np.bincount(owners, minlength=len(centres))[:, None]
        totals = np.column_stack([np.bincount(owners, column, len(centres)) for column in points.T])
        centres = np.where(sizes, totals / np.maximum(sizes, 1), centres)
    return centres


class Process(NamedTuple):
    """A Matern process in its Hilbert-space approximation (Solin and Sarkka 2020), by NumPyro's functions."""

    smoothness: float
    functions: int

    def box(self, places: Places) -> tuple[np.ndarray, list[float], list[int]]:
        """Its centre and half-widths, and the number of functions along each axis."""
        low, high = places.everywhere.min(0), places.everywhere.max(0)
        widths = (high - low) / 2 + (_MARGIN - 1) * (high - low).max() / 2
        return (low + high) / 2, widths.tolist(), np.ceil(self.functions * widths / widths.max()).astype(int).tolist()

    def lengths(self, places: Places) -> tuple[float, float]:
        """About the shortest and longest that it can represent (Riutort-Mayol et al. 2023)."""
        width = max(self.box(places)[1])
        return (
            1.75 if self.smoothness > 10 else 2.65 if self.smoothness > 2 else 3.42
        ) * width / self.functions, width * (1 - 1 / _MARGIN) / 1.5

    def basis(self, places: Places) -> np.ndarray:
        from numpyro.contrib.hsgp.laplacian import eigenfunctions

        centre, widths, counts = self.box(places)
        if math.prod(counts) * len(places.everywhere) > _LARGEST_BASIS:
            most = int(
                self.functions * (_LARGEST_BASIS / math.prod(counts) / len(places.everywhere)) ** (1 / len(counts))
            )
            raise InputError(
                f"{self.functions} functions along the longest axis make {math.prod(counts):,} in all, which is too "
                f"many to hold for {len(places.everywhere):,} sites. Give fewer than {most}."
            )
        with jax.ensure_compile_time_eval():
            return np.asarray(eigenfunctions(places.points - centre, widths, counts))

    def scales(self, places: Places, length: Any) -> Array:
        """The root of the spectral density. It is worked out in logs, so that a tail of zero has a gradient."""
        from numpyro.contrib.hsgp.laplacian import sqrt_eigenvalues

        _, widths, counts = self.box(places)
        with jax.ensure_compile_time_eval():
            squares = (np.asarray(sqrt_eigenvalues(widths, counts, len(widths))) ** 2).sum(0)
        half, nu, length = len(widths) / 2, self.smoothness, jnp.reshape(length, ())
        if math.isinf(nu):
            shape = -squares * length**2 / 2
        else:
            constant = math.lgamma(nu + half) - math.lgamma(nu) - half * math.log(nu)
            shape = constant - (nu + half) * jnp.log1p(squares * length**2 / (2 * nu))
        return jnp.exp((shape + half * jnp.log(2 * math.pi * length**2)) / 2)


@functools.lru_cache(maxsize=8)
def _basis(form: Spline | Process, places: Places) -> np.ndarray:
    """(functions, sites)"""
    if not np.ptp(places.everywhere, axis=0).max() > 0:
        raise InputError("a field needs sites at more than one place. Check their coordinates.")
    return np.ascontiguousarray(form.basis(places).T)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Field(Structured):
    """`sd` times a surface over the sites. Along a first axis of years, surfaces follow an AR(1) with `rho`."""

    sd: Any
    length: Any
    rho: Any
    form: Spline | Process = field(metadata={"static": True})
    places: Places | None = field(default=None, metadata={"static": True})
    axis: int = field(default=0, metadata={"static": True})

    def placed(self, by: Axes, places: Mapping[str, Places]) -> "Field":
        spatial = [name for name in by if name in places and places[name].everywhere.shape[1]]
        if not spatial:
            raise InputError("a field varies `by` a dimension whose table gives `coordinates`. Add one.")
        if self.rho is not None and next(iter(by)) not in ("year", "interval"):
            raise InputError("a field with `rho` varies `by` 'year' or 'interval' too. Add one.")
        if np.size(self.length) > 1 or np.size(self.rho) > 1:
            raise InputError("a field has one `length` and one `rho`.")
        dimension = max(reversed(spatial), key=lambda name: places[name].everywhere.shape[1])
        return replace(self, places=places[dimension], axis=list(by).index(dimension))

    @property
    def _scaled_basis(self) -> tuple[np.ndarray, Any]:
        assert self.places is not None
        return _basis(self.form, self.places), self.form.scales(self.places, self.length)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The coefficients are on the last axis."""
        return *shape[: self.axis], *shape[self.axis + 1 :], len(self._scaled_basis[0])

    def tied(self, by: list[str]) -> list[str]:
        return [] if self.rho is None else by[:1]

    def _in_time(self) -> Any:
        return series("stationary", 0.0, jnp.sqrt(1 - jnp.reshape(self.rho, ()) ** 2), jnp.reshape(self.rho, ()), None)

    def __call__(self, free: Array) -> Array:
        basis, scales = self._scaled_basis
        coefficients = scales * (free if self.rho is None else self._in_time()(free))
        return self.sd * jnp.moveaxis(jnp.matmul(coefficients, basis, precision="highest"), -1, self.axis)

    def inv(self, value: Array) -> Array:
        basis, scales = self._scaled_basis
        free = jnp.moveaxis(value / self.sd, self.axis, -1) @ jnp.linalg.pinv(jnp.reshape(scales, (-1, 1)) * basis)
        return free if self.rho is None else self._in_time().inv(free)

    def log_density(self, free: Array, jacobian: bool) -> Array:
        valid = jnp.all(self.sd > 0) & jnp.all(self.length > 0) & (self.rho is None or jnp.all(jnp.abs(self.rho) < 1))
        return jnp.where(valid, -0.5 * (free * free + math.log(2 * math.pi)).sum(), -jnp.inf)


def _fixed(name: str, value: Any) -> float:
    if isinstance(value, jax.core.Tracer) or np.ndim(value) or not value > 0:
        raise InputError(f"`{name}` is one fixed number above 0.")
    return float(value)


def _checked(sd: Any, length: Any, rho: Any, form: Spline | Process) -> Field:
    series("stationary", 0.0, sd, 0.0 if rho is None else rho, None)
    if not isinstance(length, jax.core.Tracer) and not np.all(length > 0):
        raise InputError("the `length` must be above 0.")
    return Field(sd, length, rho, form)


def spline(sd: Any, unit: Any = None, rho: Any = None) -> Field:
    return _checked(sd, 1.0, rho, Spline(None if unit is None else _fixed("unit", unit)))


def gaussian_process(sd: Any, length: Any, smoothness: Any = 2.5, functions: Any = 20, rho: Any = None) -> Field:
    if not 2 <= _fixed("functions", functions) <= 200:
        raise InputError("`functions` is from 2 to 200, along the longer side.")
    nu = _fixed("smoothness", smoothness)
    return _checked(sd, length, rho, Process(math.inf if nu >= 100 else nu, int(functions)))
