"""Priors that tie a parameter's values together: random walks, AR(1) series and correlated effects."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from popjax.errors import InputError

Axes = dict[str, tuple[Any, ...]]
_MOST_CORRELATED = 20


class Structured:
    """A prior with its own map from unconstrained coordinates to values, and its own density for them."""

    def __call__(self, free: Array) -> Array:
        raise NotImplementedError

    def inv(self, value: Array) -> Array:
        raise NotImplementedError

    def log_density(self, free: Array, jacobian: bool) -> Array:
        """Of the coordinates; or without the `jacobian`, of the values up to a constant."""
        raise NotImplementedError

    def draws(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Of the coordinates."""
        return rng.standard_normal(shape)

    def axes(self, by: Axes) -> Axes:
        """The parameter's axes, given those that it is declared to vary by."""
        return by

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def tied(self, by: list[str]) -> list[str]:
        """The dimensions from which no label can be left out without changing the law of the others."""
        return by


def _is_first(shape: tuple[int, ...]) -> np.ndarray:
    return (np.arange(shape[0]) == 0).reshape(-1, *[1] * (len(shape) - 1))


def cholesky(matrix: Array) -> Array:
    """Column by column, since LAPACK is slow for a batch of small matrices, and can deadlock among filters."""
    columns = []
    for j in range(len(matrix)):
        column = jnp.where(np.arange(len(matrix)) >= j, matrix[:, j] * lax.rsqrt(matrix[j, j]), 0.0)
        matrix = matrix - column[:, None] * column
        columns.append(column)
    return jnp.stack(columns, axis=1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Autoregressive(Structured):
    """`x[t] - mean = rho (x[t-1] - mean) + shock[t]` along the first axis, with shocks correlated along the last.

    The coordinates are the standardised shocks, in order. So more of them continue a series, and change none of it.
    """

    mean: Any
    sd: Any
    rho: Any
    correlation: Any
    kind: str = field(metadata={"static": True})
    """"independent"; "walk"; "pinned", a walk whose first shock is unused; or "stationary", whose first value has the
    law that all later ones have."""

    def axes(self, by: Axes) -> Axes:
        shape = tuple(map(len, by.values()))
        if len(shape) < (self.kind != "independent") + (self.correlation is not None):
            raise InputError(
                "say what it varies `by`: a series needs 'year' or 'interval', and a correlation one more."
            )
        if self.correlation is not None and jnp.shape(self.correlation) != shape[-1:] * 2:
            raise InputError(f"the correlation needs a row and a column for each label of '{list(by)[-1]}'.")
        if self.kind != "independent" and jnp.ndim(self.rho) == len(shape) and len(self.rho) > 1:
            raise InputError("`rho` cannot change along the series.")
        sizes = [zip(jnp.shape(x)[::-1], shape[::-1], strict=False) for x in (self.mean, self.sd, self.rho)]
        if max(map(jnp.ndim, (self.mean, self.sd, self.rho))) > len(shape) or any(
            own not in (1, wanted) for pairs in sizes for own, wanted in pairs
        ):
            raise InputError(f"its arguments must suit the shape {shape}. Give one value for each label.")
        return by

    def tied(self, by: list[str]) -> list[str]:
        in_order = [] if self.kind == "independent" else by[:1]
        return in_order if self.correlation is None else in_order + by[-1:]

    def _first_scale(self, shape: tuple[int, ...]) -> Array:
        return jnp.where(_is_first(shape), lax.rsqrt(1.0 - jnp.square(self.rho)), 1.0)

    def __call__(self, free: Array) -> Array:
        if self.correlation is not None:
            free = (free[..., None, :] * cholesky(self.correlation)).sum(-1)
        shocks = self.sd * (jnp.where(_is_first(free.shape), 0.0, free) if self.kind == "pinned" else free)
        if self.kind == "stationary":
            rho, shocks = jnp.broadcast_to(self.rho, free.shape)[0], shocks * self._first_scale(free.shape)
            shocks = lax.scan(lambda last, shock: (rho * last + shock,) * 2, jnp.zeros_like(shocks[0]), shocks)[1]
        return self.mean + (jnp.cumsum(shocks, axis=0) if self.kind in ("walk", "pinned") else shocks)

    def inv(self, value: Array) -> Array:
        shocks = value - self.mean
        if self.kind != "independent":
            shocks -= self.rho * jnp.concatenate([jnp.zeros_like(shocks[:1]), shocks[:-1]])
        free = shocks / self.sd / (self._first_scale(value.shape) if self.kind == "stationary" else 1.0)
        if self.correlation is None:
            return free
        return (free[..., None, :] * jnp.linalg.inv(cholesky(self.correlation))).sum(-1)

    def log_density(self, free: Array, jacobian: bool) -> Array:
        density = -0.5 * (free * free + math.log(2 * math.pi))
        if not jacobian:
            stretch = jnp.log(self.sd * (self._first_scale(free.shape) if self.kind == "stationary" else 1.0))
            stretch += 0.0 if self.correlation is None else jnp.log(jnp.diag(cholesky(self.correlation)))
            density -= jnp.where(_is_first(free.shape), 0.0, stretch) if self.kind == "pinned" else stretch
        valid = jnp.all(self.sd > 0) & (jnp.all(jnp.abs(self.rho) < 1) | (self.kind != "stationary"))
        return jnp.where(valid, density.sum(), -jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LKJ(Structured):
    """A correlation matrix with density proportional to its determinant to the power `eta - 1`.

    Its coordinates are the inverse tanh of partial correlations, which are independent and Beta distributed
    (Lewandowski, Kurowicka and Joe 2009).
    """

    eta: float = field(metadata={"static": True})

    def axes(self, by: Axes) -> Axes:
        if len(by) != 1 or not 2 <= len(labels := next(iter(by.values()))) <= _MOST_CORRELATED:
            raise InputError(f"an LKJ prior varies `by` one dimension, of 2 to {_MOST_CORRELATED} labels.")
        return {**by, f"{next(iter(by))}_2": labels}

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (math.comb(shape[0], 2),)

    def _cells(self, count: int) -> tuple[int, np.ndarray, np.ndarray]:
        size = (1 + math.isqrt(1 + 8 * count)) // 2
        return size, *np.tril_indices(size, -1)

    def _shapes(self, count: int) -> np.ndarray:
        size, _, columns = self._cells(count)
        return self.eta + (size - 2 - columns) / 2

    def __call__(self, free: Array) -> Array:
        size, rows, columns = self._cells(len(free))
        partial = jnp.zeros((size, size)).at[rows, columns].set(jnp.tanh(free))
        left = jnp.cumprod(jnp.pad(1 - partial[:, :-1] ** 2, [(0, 0), (1, 0)], constant_values=1), axis=1)
        factor = (partial + jnp.eye(size)) * jnp.sqrt(left)
        return jnp.where(np.eye(size, dtype=bool), 1.0, (factor[:, None] * factor).sum(-1))

    def inv(self, value: Array) -> Array:
        factor = cholesky(value)
        partial = factor * lax.rsqrt(1 - jnp.cumsum(factor**2, axis=1) + factor**2)
        return jnp.arctanh(partial[np.tril_indices(len(value), -1)])

    def log_density(self, free: Array, jacobian: bool) -> Array:
        log_rest = 2 * (math.log(2) - jnp.logaddexp(free, -free))  # of 1 - tanh^2
        if not jacobian:
            return (self.eta - 1) * log_rest.sum()
        shapes = self._shapes(len(free))
        return (shapes * log_rest - special.betaln(shapes, shapes) - (2 * shapes - 1) * math.log(2)).sum()

    def draws(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        shapes = self._shapes(shape[-1])
        return np.arctanh(np.clip(2 * rng.beta(shapes, shapes, shape) - 1, -1 + 1e-6, 1 - 1e-6))


def lkj(eta: Any) -> LKJ:
    if isinstance(eta, jax.core.Tracer) or np.ndim(eta) or not eta > 0:
        raise InputError("LKJ takes one fixed number above 0. At 1, every correlation matrix is equally likely.")
    return LKJ(float(eta))


def series(kind: str, mean: Any, sd: Any, rho: Any, correlation: Any) -> Autoregressive:
    if not isinstance(sd, jax.core.Tracer) and not (np.asarray(sd) > 0).all():
        raise InputError("the SD must be above 0.")
    if kind == "stationary" and not isinstance(rho, jax.core.Tracer) and not (np.abs(rho) < 1).all():
        raise InputError("`rho` must lie between -1 and 1. For 1, use a RandomWalk.")
    if correlation is not None and not isinstance(correlation, jax.core.Tracer):
        matrix = np.atleast_2d(correlation)
        if not (
            np.array_equal(matrix, matrix.T) and (np.diag(matrix) == 1).all() and np.linalg.eigvalsh(matrix)[0] > 0
        ):
            raise InputError("a correlation matrix is symmetric and positive definite, with ones on its diagonal.")
    return Autoregressive(mean, sd, rho, correlation, kind)
