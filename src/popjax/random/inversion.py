"""Ways to invert a count distribution, shared by the binomial, Poisson and negative binomial.

The three laws are one family with mean `mean` and variance `mean (1 - p)`: binomial for p > 0, Poisson
for p = 0, negative binomial for p = -mean / size. Successive masses have the ratio
`(mean - p k) / ((1 - p) (k + 1))`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from popjax.backend.fusion import tuned_for_cpu
from popjax.random.gamma import gamma_quantile
from popjax.random.numerics import anywhere, count_limit

SMALL_MEAN = 8
"""From this mean up, the expansion is within 1e-4 of the binomial and Poisson in total variation."""

_SUMMED = 12
"""Below that mean, it is as good for counts from this one up."""

_LEAST_FOR_GAMMA = 9
_TERMS_PER_PASS = 32
_FOURTH_TERM = ((671, -1354, -433), (-137, 403, 256), (-51.75, 117, 9))
_LOG_TAIL = (
    -0.797909287,
    -0.318119874,
    -0.036848917,
    0.00546035823,
    -0.000462198439,
    1.34671332e-06,
    3.48558702e-06,
    -2.17583795e-07,
)
"""A least-squares polynomial for the log of twice the normal tail, which is cheaper than `erfc`."""


def expansion(score: Array, mean: Array, p: Array | float) -> Array:
    """The normal asymptotic expansion of the quantile (Giles 2016; Giles and Beentjes 2024).

    Its fourth term is that of the Cornish-Fisher series, with Sheppard's corrections to the cumulants.
    """
    pq, skew, variance = p * (1 - p), 1 - 2 * p, mean * (1 - p)
    inverse_sd = lax.rsqrt(variance)
    sd = variance * inverse_sd
    score = jnp.clip(score, -2.3 * sd, 3.5 * sd)  # further out the series turns back, and no mass is left
    square = score * score
    first = (1 + p) / 3 + skew / 6 * square
    second = score * ((14 * pq - 2) / 72 - (1 + 2 * pq) / 72 * square)
    third = skew * (2 + pq) / 1620 * (square * (7 + 3 * square) - 16)
    linear, cubic, quintic = ((a + pq * (b + pq * c)) / 38880 for a, b, c in _FOURTH_TERM)
    fourth = score * (linear + square * (cubic + square * quintic))
    deviation = sd * score + first + inverse_sd * (second + inverse_sd * (third + inverse_sd * fourth))
    # The whole part stays out of the sum, where it would round the fraction away.
    whole = jnp.floor(mean)
    return jnp.maximum(whole + jnp.floor(mean - whole + deviation), 0)


def gamma_limit(score: Array, mean: Array, size: Array) -> Array:
    """The negative binomial's quantile, by two terms of the incomplete beta function's series in the gamma law.

    The series is that of DiDonato and Morris (1992). Its error falls with the fourth power of the count. It is
    NaN for a count so low that the distribution function might be out by 1e-6.
    """
    standard, rate = gamma_quantile(score, size), jnp.log1p(size / mean)
    shift = (size - 1) * (rate * (1 + (size + 1) / standard) / 24 - 0.5)
    return jnp.where(standard / rate > _LEAST_FOR_GAMMA * (size + 2), jnp.floor(standard / rate + shift), jnp.nan)


def _normal_cdf(score: Array) -> Array:
    """Through the nearer tail, so that it never falls as the score rises; `erf` wavers in its last digit."""
    x = jnp.abs(score)
    if score.dtype == jnp.float64:
        tail = 0.5 * erfc(x * 0.5**0.5)
    else:
        x, exponent = jnp.minimum(x, 6.5), jnp.zeros_like(x)
        for coefficient in reversed(_LOG_TAIL):
            exponent = (exponent + coefficient) * x
        tail = 0.5 * jnp.exp(exponent)
    return jnp.where(score > 0, 1 - tail, tail)


def any_mean(score: Array, mean: Array, p: Array | float) -> Array:
    """The quantile for p from 0 to 1/2: the mass function summed over the lowest counts, the expansion above.

    The sum is unrolled and branch-free, so that it compiles to one vector kernel.
    """
    odds, tiny = p / (1 - p), p < 1e-12
    mass = jnp.exp(mean * jnp.where(tiny, -1.0, jnp.log1p(-p) / jnp.where(tiny, 1.0, p)))
    # The summed masses reach 1 only to within rounding, so the target stops just short of it.
    left = jnp.minimum(_normal_cdf(score), 1 - 16 * jnp.finfo(score.dtype).eps)
    left, mass, lead, odds = jnp.broadcast_arrays(left, mass, (mean + p) * (1 + odds), odds)
    count, scalar = jnp.zeros_like(left), left.dtype.type
    for k in range(1, _SUMMED + 1):  # `lax` traces several times faster than operators do
        left = lax.sub(left, mass)
        count = lax.select(lax.gt(left, scalar(0)), lax.add(count, scalar(1)), count)
        mass = lax.mul(mass, lax.sub(lax.mul(lead, scalar(1 / k)), odds))
    small, far = mean < SMALL_MEAN, expansion(score, mean, p)
    return jnp.where(small & (count < _SUMMED), count, jnp.maximum(far, jnp.where(small, count, 0)))


def full_sum(score: Array, mean: Array, p: Array | float, wanted: Array, log_mass: Callable[[Array], Array]) -> Array:
    """Invert the true distribution function by summing it from far down the lower tail.

    The cost grows with the standard deviation. Each pass restarts from `log_mass` and the running sum is
    compensated (Kahan), so rounding does not build up.
    """
    odds, lead = p / (1 - p), (mean + p) / (1 - p)
    negligible = jnp.finfo(score.dtype).eps / 64
    tail = 0.5 * erfc(jnp.abs(score) * 0.5**0.5)
    target = jnp.where(score > 0, 1 - tail, tail)
    # What `1 - tail` lost to rounding. The barrier keeps the compiler from cancelling it to zero.
    rounding = jnp.where(score > 0, tail - (1 - lax.optimization_barrier(target)), 0.0)

    def add_terms(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, left, lost, active = carry  # what remains of the target is `left - lost`

        def add_term(offset: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            mass, added, count = sums
            return (
                mass * jnp.maximum(lead / (k + offset) - odds, 0),
                added + mass,
                count + (left - (added + mass) > lost),
            )

        sums = jnp.exp(log_mass(k)), 0 * k, k
        mass, added, count = lax.fori_loop(1, _TERMS_PER_PASS + 1, add_term, sums, unroll=not tuned_for_cpu())
        rest = left - added
        exhausted = ((k > mean) & (mass * (1 - p) < negligible)) | (count >= count_limit())
        going = active & ~exhausted & (count == k + _TERMS_PER_PASS)
        return jnp.where(active, count, k), rest, lost + (added - (left - rest)), going

    # The lower tail of every member of the family is thinner than that of a normal with this variance.
    first = jnp.maximum(jnp.floor(mean - 8 * jnp.sqrt(mean * jnp.maximum(1 - p, 1))), 0)
    start = tuple(jnp.broadcast_arrays(first, target, rounding, wanted))
    return lax.while_loop(lambda carry: anywhere(carry[3]), add_terms, start)[0]
