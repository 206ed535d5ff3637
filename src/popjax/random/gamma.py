"""The gamma quantile at a standard normal score, for any shape, with no iteration.

A simple law nearly has the right quantile, and a polynomial in the score and the shape corrects it. For a large shape
that law is a normal cube (Wilson and Hilferty 1931). For a small one it is the exponentiated exponential, which has the
gamma's power law at zero and its exponential tail. The polynomials interpolate SciPy's quantiles at Chebyshev points.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Real
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from popjax.backend.fusion import unfused
from popjax.backend.native import twin
from popjax.random.numerics import at_least, floats

_LARGE_SHAPE = 8.0
_LARGEST_SCORE = 8.0
_TERMS_IN_SCORE, _TERMS_IN_SHAPE = 12, 10
_LEAST_EXPONENT = -60.0
"""Below this log of a quantile, the power law at zero is exact to rounding."""

_LEAST_SQUASHED = 0.3
"""The value of `1 / sqrt(1 + w / 4)` at the largest exponentiated exponential quantile, w."""


def _interpolated(function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """The coefficient of u^i v^j in a polynomial that follows `function(u, v)` from -1 to 1."""
    u, v = chebyshev.chebpts1(_TERMS_IN_SCORE), chebyshev.chebpts1(_TERMS_IN_SHAPE)
    by_u = np.linalg.solve(polynomial.polyvander(u, len(u) - 1), function(u[:, None], v))
    return np.linalg.solve(polynomial.polyvander(v, len(v) - 1), by_u.T).T


def _true_quantile(log_below: np.ndarray, shape: np.ndarray) -> np.ndarray:
    below, above = np.exp(log_below), -np.expm1(log_below)
    return np.where(below < 0.5, special.gammaincinv(shape, below), special.gammainccinv(shape, above))


def _standardised_cube_root(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    shape = _LARGE_SHAPE * (2 / (v + 1)) ** 2
    quantile = _true_quantile(special.log_ndtr(_LARGEST_SCORE * u), shape)
    return 3 * np.sqrt(shape) * (np.cbrt(quantile / shape) - 1)


def _ratio_to_exponential(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    shape = _LARGE_SHAPE * (v + 1) / (3 - v)
    squashed = _LEAST_SQUASHED + (1 - _LEAST_SQUASHED) * (u + 1) / 2
    simple = 4 * (squashed**-2 - 1)
    return _true_quantile(shape * np.log1p(-np.exp(-simple)), shape) / simple


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    return _interpolated(_ratio_to_exponential), _interpolated(_standardised_cube_root)


def _horner(coefficients: Any, x: Array) -> Array:
    return functools.reduce(lambda total, term: total * x + term, list(coefficients)[::-1])


@unfused
def _coefficients(shape: Array) -> Array:
    """Those of the polynomial in the score, on a new first axis."""
    small, large = jnp.minimum(shape, _LARGE_SHAPE), at_least(shape, _LARGE_SHAPE)
    variables = 4 * small / (small + _LARGE_SHAPE) - 1, 2 * jnp.sqrt(_LARGE_SHAPE / large) - 1
    tables = (jnp.asarray(table.T, shape.dtype).reshape(*table.T.shape, *[1] * shape.ndim) for table in _tables())
    for_small, for_large = map(_horner, tables, variables)
    return jnp.where(shape < _LARGE_SHAPE, for_small, for_large)


@unfused
def _exponentiated_exponential(score: Array, shape: Array) -> tuple[Array, Array]:
    """Its quantile, as a number that does not underflow and the log of a further factor."""
    tail = 0.5 * lax.erfc(jnp.where(score < 0, -score, score) * 0.5**0.5)
    exponent = jnp.where(score < 0, jnp.log(tail), jnp.log1p(-tail)) / shape
    bounded = at_least(exponent, _LEAST_EXPONENT)
    return jnp.log1p(jnp.exp(bounded) / -jnp.expm1(bounded)), exponent - bounded


def _quantile_and_log_factor(score: Array, shape: Array) -> tuple[Array, Array]:
    score = jnp.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE)
    small = shape < _LARGE_SHAPE
    simple, log_factor = _exponentiated_exponential(score, shape)
    squashed = 2 * (lax.rsqrt(1 + simple / 4) - _LEAST_SQUASHED) / (1 - _LEAST_SQUASHED) - 1
    correction = _horner(_coefficients(shape), jnp.where(small, squashed, score / _LARGEST_SCORE))
    excess = correction * lax.rsqrt(9 * shape)
    quantile = jnp.where(small, simple * correction, shape + shape * excess * (3 + excess * (3 + excess)))
    valid = (shape > 0) & (shape < jnp.inf)
    return jnp.where(valid, quantile, jnp.nan), jnp.where(small, log_factor, 0.0)


@unfused
def gamma_quantile(
    score: Real[ArrayLike, "*#cells"], concentration: Real[ArrayLike, "*#cells"], rate: Real[ArrayLike, "*#cells"] = 1.0
) -> Float[Array, "*cells"]:
    """The gamma variable with mean `concentration / rate`, at `score`. It is differentiable, and NaN if invalid.

    Args:
        score: a standard normal one.
        concentration: the shape of the law.
        rate: the inverse of its scale.
    """
    score, concentration, rate = floats(score, concentration, rate)
    quantile, log_factor = _quantile_and_log_factor(score, concentration)
    return quantile * jnp.exp(log_factor) / jnp.where(rate > 0, rate, jnp.nan)


@unfused
def log_gamma_quantile(score: Array, concentration: Array) -> Array:
    """The log of `gamma_quantile`, which is finite even where a tiny shape makes that underflow."""
    quantile, log_factor = _quantile_and_log_factor(*floats(score, concentration))
    return jnp.log(quantile) + log_factor


def gamma_in_filter(score: Array, concentration: Array, rate: Array) -> Array:
    standard = _by_twin("standard_gamma", lambda score, shape, _: gamma_quantile(score, shape), score, concentration)
    return standard * (1 / jnp.where(rate > 0, rate, jnp.nan))


def log_gamma_in_filter(score: Array, concentration: Array) -> Array:
    return _by_twin("log_gamma", lambda score, shape, _: log_gamma_quantile(score, shape), score, concentration)


def _by_twin(name: str, definition: Callable[..., Array], score: Array, shape: Array) -> Array:
    operands = floats(score, shape, np.ravel(_tables()))
    return twin(name, definition, *operands, shape=jnp.broadcast_shapes(score.shape, shape.shape), dtype=score.dtype)
