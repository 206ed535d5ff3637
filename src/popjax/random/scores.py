"""Standard normal scores from a counter: the source of all randomness in the hot loop.

A score is a pure function of (seed, step, row, column), so tiling or sharding the particles changes no
number. The bits are Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw 2011), as in JAX. It is written out here
because JAX runs its rounds as a loop on a CPU, which neither vectorises nor fuses with what uses the bits.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from popjax.backend.fusion import unfused
from popjax.backend.native import twin

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_STEP_INCREMENT = np.uint32(0x85EBCA6B)
_TWO_THIRDS = 0x3F2AAAAB
_LOG2 = (
    (1.442693957, -0.7213454949),
    (0.4810265221, -0.3608460684),
    (0.2844836889, -0.2359147677),
    (0.2525112562, -0.2262896378),
)
"""A least-squares polynomial for log2(1 + u) / u, with u from -1/3 to 1/3."""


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


def _log2(value: Array) -> Array:
    """Of a positive, normal float32, to 5e-8 before rounding. It has half the operations of `jnp.log`."""
    bits = lax.bitcast_convert_type(value, jnp.int32)
    exponent = (bits - _TWO_THIRDS) >> 23
    u = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    a, b, c, d = (low + high * u for low, high in _LOG2)
    square = u * u
    return exponent.astype(jnp.float32) + u * ((a + square * b) + square * square * (c + square * d))


@unfused
def normal_from_bits(bits: Array) -> Array:
    """One sign bit and a 31-bit tail probability make a score; the largest is 6.2.

    It is a kernel of its own because a CPU overlaps the turns of two short loops better than those of one long one.
    """
    tail = ((bits & 0x7FFFFFFF) | 1).astype(jnp.int32).astype(float) * 2.0**-32
    sign = jnp.where(bits >> 31 == 1, 1.0, -1.0)
    if tail.dtype == jnp.float64:
        return sign * -ndtri(tail)
    # A least-squares rational fit to the normal quantile, good to 5e-8 before rounding. Its short
    # dependency chain is what makes it faster than `erf_inv`.
    x = jnp.sqrt(-_log2(tail)) - 1
    square = x * x
    above = (1.737460084 + 2.195907796 * x) + square * (0.7573606611 + 0.06852062401 * x)
    below = (1 + 1.456988832 * x) + square * (0.5871156496 + 0.05816096618 * x)
    return sign * x * above / below


def random_bits(seed: Array, step: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> Array:
    """32 random bits for each (row, column), broadcast together."""
    step, rows, columns = (jnp.asarray(index).astype(jnp.uint32) for index in (step, rows, columns))
    return threefry((seed[0] + step * _STEP_INCREMENT, seed[1]), columns, rows)


@unfused
def normal_scores(seed: Array, step: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> Array:
    """An independent standard normal score for each (row, column), broadcast together."""
    return normal_from_bits(random_bits(seed, step, rows, columns))


@unfused
def _row_keys(seed: Array, step: ArrayLike, rows: ArrayLike) -> Array:
    return random_bits(seed, step, rows, np.arange(2).reshape(2, *[1] * np.ndim(rows)))


@unfused
def _scrambled(keys: Array, columns: Array) -> Array:
    """A permutation of 32-bit words for each pair of keys. Its constants are those of Wellons's hash `triple32`."""
    bits = columns.astype(jnp.uint32) + keys[0]
    bits = (bits ^ bits >> 17) * np.uint32(0xED5AD4BB) + keys[1]
    bits = (bits ^ bits >> 11) * np.uint32(0xAC4C1B51)
    bits = (bits ^ bits >> 15) * np.uint32(0x31848BAB)
    return bits ^ bits >> 14


def filter_scores(seed: Array, step: ArrayLike, rows: Array | np.ndarray, columns: Array) -> Array:
    """Scores for a column of rows and a row of columns, several times as fast as `normal_scores`.

    Threefry gives each row its keys, and a short hash spreads them over the particles. A key is uniform and the hash is
    a permutation, so each particle's own scores are as good as Threefry's. That is all that a filter needs to be
    unbiased. The hash decides only how nearly independent the particles are of each other.
    """
    indices = (jnp.asarray(index) for index in (step, rows, columns))
    shape = (*rows.shape[:-1], len(columns))
    return twin("scores", _filter_scores, seed, *indices, shape=shape, dtype=jnp.result_type(float))


def _filter_scores(seed: Array, step: Array, rows: Array, columns: Array) -> Array:
    return normal_from_bits(_scrambled(_row_keys(seed, step, rows), columns))


def uniforms(seed: Array, step: ArrayLike, rows: ArrayLike, columns: ArrayLike) -> Array:
    """A uniform number strictly between 0 and 1 for each (row, column), broadcast together."""
    return ((random_bits(seed, step, rows, columns) >> 9).astype(float) + 0.5) * 2.0**-23
