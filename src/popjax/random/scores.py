"""Standard normal scores from a counter: the source of all randomness in the hot loop.

A score is a pure function of (seed, step, row, column), so tiling or sharding the particles changes no
number. The bits are Philox-2x32-10 (Salmon, Moraes, Dror and Shaw 2011), which vectorises on a CPU where
JAX's default generator does not, and which JAX 0.10.0 lacks.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from popjax.random.kernels import kernel

_MULTIPLIER = np.uint64(0xD256D193)
_KEY_INCREMENT = np.uint32(0x9E3779B9)
_STEP_INCREMENT = np.uint32(0x85EBCA6B)


def seed_from(key: Array) -> Array:
    """Two 32-bit words from any JAX key, typed or raw."""
    return jax.random.bits(key, (2,), jnp.uint32)


def _multiply(word: Array) -> tuple[Array, Array]:
    """The high and low words of the Philox product, which needs 64 bits whatever the x64 setting."""
    # JAX 0.10.0 lacks `mulhi`, and 0.10.2 cannot compile it inside `shard_map`.
    if hasattr(lax, "mulhi") and jax.sharding.get_abstract_mesh().empty:
        return lax.mulhi(word, np.uint32(_MULTIPLIER)), word * np.uint32(_MULTIPLIER)
    big, small = np.uint32(_MULTIPLIER >> 16), np.uint32(_MULTIPLIER & 0xFFFF)
    upper, lower = word >> 16, word & 0xFFFF
    middle = upper * small + (lower * small >> 16)
    high = upper * big + (middle >> 16) + (lower * big + (middle & 0xFFFF) >> 16)
    return high, word * np.uint32(_MULTIPLIER)


def philox(key: Array, left: Array, right: Array) -> Array:
    """The first output word of Philox-2x32-10 for the counter (left, right)."""
    for _ in range(10):
        high, low = _multiply(left)
        left, right = high ^ key ^ right, low
        key = key + _KEY_INCREMENT
    return left


def normal_from_bits(bits: Array) -> Array:
    """One sign bit and a 31-bit tail probability make a score; the largest is 6.2."""
    tail = ((bits & 0x7FFFFFFF) | 1).astype(jnp.int32).astype(float) * 2.0**-32
    sign = jnp.where(bits >> 31 == 1, 1.0, -1.0)
    if tail.dtype == jnp.float64:
        return sign * -ndtri(tail)
    # A least-squares rational fit to the normal quantile, good to 5e-8 before rounding. Its short
    # dependency chain is what makes it faster than `erf_inv`.
    x = jnp.sqrt(jnp.log(tail) * (-1 / math.log(2))) - 1
    square = x * x
    above = (1.737460084 + 2.195907796 * x) + square * (0.7573606611 + 0.06852062401 * x)
    below = (1 + 1.456988832 * x) + square * (0.5871156496 + 0.05816096618 * x)
    return sign * x * above / below


def random_bits(seed: Array, step: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> Array:
    """32 random bits for each (row, column), broadcast together."""
    step, rows, columns = (jnp.asarray(index).astype(jnp.uint32) for index in (step, rows, columns))
    left, right = jnp.broadcast_arrays(columns, seed[1] + rows)
    return philox(seed[0] + step * _STEP_INCREMENT, left, right)


@kernel
def normal_scores(seed: Array, step: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> Array:
    """An independent standard normal score for each (row, column), broadcast together."""
    return normal_from_bits(random_bits(seed, step, rows, columns))


def uniforms(seed: Array, step: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> Array:
    """A uniform number strictly between 0 and 1 for each (row, column), broadcast together."""
    return ((random_bits(seed, step, rows, columns) >> 9).astype(float) + 0.5) * 2.0**-23
