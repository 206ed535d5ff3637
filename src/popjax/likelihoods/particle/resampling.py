"""Resamplers: `(key, weights) -> ancestors`, for weights that sum to 1. The ancestors come out sorted.

Cumulative weights are kept in fixed point, as whole offspring and a 32-bit fraction. A float32 running sum
over millions of particles drifts by whole offspring, and hands them to particles of zero weight.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from popjax.backend.fusion import unfused
from popjax.backend.native import twin
from popjax.random.numerics import running_sum

Resampler = Callable[[Array, Array], Array]


def cumulative(expected: Array) -> tuple[Array, Array]:
    """The running sum of expected offspring: its whole part, and its fraction in units of 2^-32."""
    whole = jnp.floor(expected)
    units = ((expected - whole) * 2.0**31).astype(jnp.int32).astype(jnp.uint32) << 1
    fraction = running_sum(units)
    return running_sum(whole.astype(jnp.int32) + (fraction < units)), fraction


@unfused
def ancestors_from(ends: Array) -> Array:
    """The parent of each slot, where parent i's offspring stop before slot `ends[i]`."""
    slots = len(ends)
    # Rounding can leave the total a slot short; the last parent with offspring then fills it.
    ends = jnp.where(ends == ends[-1], slots, ends)
    return running_sum(jnp.zeros(slots, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True))


def systematic_at(offset: Array, weights: Array) -> Array:
    """Systematic resampling with its one uniform number given, as 32 bits."""
    return twin("systematic", _systematic_at, offset, weights, shape=weights.shape, dtype=jnp.int32)


@unfused
def _systematic_at(offset: Array, weights: Array) -> Array:
    whole, fraction = cumulative(weights * len(weights))
    return ancestors_from(whole + (offset < fraction))


def systematic(key: PRNGKeyArray, weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    """One uniform number places evenly spaced points. The fastest, and usually the least noisy.

    Args:
        key: any JAX key.
        weights: they sum to 1.
    """
    return systematic_at(jax.random.bits(key, (), jnp.uint32), weights)


def stratified(key: PRNGKeyArray, weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    """One independent point in each of N equal strata.

    Args:
        key: any JAX key.
        weights: they sum to 1.
    """
    whole, fraction = cumulative(weights * len(weights))
    offsets = jax.random.bits(key, weights.shape, jnp.uint32)
    return ancestors_from(whole + (offsets.at[whole].get(mode="clip") < fraction))


def _independent_offspring(key: Array, expected: Array, draws: Array | int) -> Array:
    """How many of `draws` independent points fall to each parent; `expected` sums to `draws`."""
    size, (whole_key, fraction_key) = len(expected), jax.random.split(key)
    whole, fraction = cumulative(expected)
    point = jax.random.randint(whole_key, (size,), 0, jnp.maximum(draws, 1), jnp.int32)
    offset = jax.random.bits(fraction_key, (size,), jnp.uint32)

    def halve(level: Array, passed: Array) -> Array:
        step = jnp.int32(1 << (size.bit_length() - 1)) >> level.astype(jnp.int32)
        probe = jnp.minimum(passed + step, size) - 1
        behind = (whole[probe] < point) | ((whole[probe] == point) & (fraction[probe] <= offset))
        return jnp.where(behind, probe + 1, passed)

    parents = lax.fori_loop(0, size.bit_length(), halve, jnp.zeros(size, jnp.int32))
    return jnp.zeros(size, jnp.int32).at[parents].add(jnp.arange(size) < draws, mode="drop")


def multinomial(key: PRNGKeyArray, weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    """N independent draws. The noisiest; it is the one that most theory assumes.

    Args:
        key: any JAX key.
        weights: they sum to 1.
    """
    return ancestors_from(jnp.cumsum(_independent_offspring(key, weights * len(weights), len(weights))))


def residual(key: PRNGKeyArray, weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    """Each particle gets its whole offspring, and the fractions are drawn independently (Liu and Chen 1998).

    Args:
        key: any JAX key.
        weights: they sum to 1.
    """
    expected = weights * len(weights)
    sure = jnp.floor(expected).astype(jnp.int32)
    return ancestors_from(jnp.cumsum(sure + _independent_offspring(key, expected - sure, len(weights) - sure.sum())))


RESAMPLERS: dict[str, Resampler] = {f.__name__: f for f in (systematic, stratified, residual, multinomial)}
