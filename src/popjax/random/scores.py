"""Standard normal scores from a counter: the source of all randomness in the hot loop.

A score is a pure function of (seed, step, row, column), so tiling or sharding the particles changes no
number. The bits are Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw 2011), as in JAX. It is written out here
because JAX runs its rounds as a loop on a CPU, which neither vectorises nor fuses with what uses the bits.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from popjax.compiling.kernels import kernel

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_STEP_INCREMENT = np.uint32(0x85EBCA6B)


def seed_from(key: Array) -> Array:
    """Two 32-bit words from any JAX key, typed or raw."""
    return jax.random.bits(key, (2,), jnp.uint32)


def threefry(key: tuple[Array, Array], left: Array, right: Array) -> Array:
    """The second output word of Threefry-2x32-20 for the counter (left, right)."""
    words = (*key, key[0] ^ key[1] ^ _PARITY)
    left, right = jnp.broadcast_arrays(left + words[0], right + words[1])
    for done in range(1, 21):  # `lax` traces several times faster than operators do
        left, by = lax.add(left, right), np.uint32(_ROTATIONS[(done - 1) % 8])
        rotated = lax.bitwise_or(lax.shift_left(right, by), lax.shift_right_logical(right, 32 - by))
        right = lax.bitwise_xor(rotated, left)
        if done % 4 == 0:
            left = lax.add(left, words[done // 4 % 3])
            right = lax.add(right, words[(done // 4 + 1) % 3] + np.uint32(done // 4))
    return right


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
    return threefry((seed[0] + step * _STEP_INCREMENT, seed[1]), columns, rows)


@kernel
def normal_scores(seed: Array, step: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> Array:
    """An independent standard normal score for each (row, column), broadcast together."""
    return normal_from_bits(random_bits(seed, step, rows, columns))


def uniforms(seed: Array, step: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> Array:
    """A uniform number strictly between 0 and 1 for each (row, column), broadcast together."""
    return ((random_bits(seed, step, rows, columns) >> 9).astype(float) + 0.5) * 2.0**-23
