"""Multinomial movement among K sites from 2K held scores, where the whole draw has one for each pair of sites.

One score gives each site's leavers L. With Q their shares by destination, M = Q'L are expected to arrive. Let
B = diag(L)^(1/2) Q diag(M)^(-1/2). The arrivals then have the covariance diag(M)^(1/2) (I - B'B) diag(M)^(1/2).
The other score, w, gives their noise through the symmetric root of I - B'B.

The smooth reading replaces that root with a polynomial. The whole reading draws the scores of all pairs given w, so
that they are independent standard normals, and the movement is exactly multinomial however poor the polynomial is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev

from popjax.backend.fusion import stored
from popjax.random.numerics import at_least, summed

_FEW_SITES = 16
"""Sums over this many are written out. Longer ones are matrix products, which a CPU runs several times as fast."""

_RIDGE = 0.02
"""The variance that is added to every direction of the arrivals, since some have none, such as their total."""

_INVERSE_ROOT = Chebyshev.interpolate(lambda c: (c + _RIDGE) ** -0.5, 56, domain=[0, 1]).coef
"""A series that is good to a part in a million."""


class Flows(NamedTuple):
    """A movement with its origins on the first axis of `present`, and the other classes and the particles after it.

    Attributes:
        present: (origins, ...), the animals before it.
        leaving: (origins, ...), each one's chance to leave.
        weights: (destinations, origins, ...), the pull of each other site. Destinations beyond the origins lie outside.
        scale: (origins, ...), which makes an origin's weights add up to 1.
        axis: where the caller has its sites.
    """

    present: Array
    leaving: Array
    weights: Array
    scale: Array
    axis: int

    @staticmethod
    def of(n: Array, shares: Array, axis: int, staying: Array | None) -> "Flows":
        """From the arguments of `Draw.redistribute`."""
        present = jnp.moveaxis(n, axis, 0)
        shares = jnp.moveaxis(jnp.broadcast_to(shares, (len(shares), *n.shape)), axis, 1)
        home = (np.eye(len(shares), shares.shape[1]) > 0).reshape(*shares.shape[:2], *[1] * (n.ndim - 1))
        if staying is None:
            staying = summed(jnp.where(home, shares, 0.0))
        else:
            staying = jnp.moveaxis(jnp.broadcast_to(staying, n.shape), axis, 0)
        weights = jnp.where(home, 0.0, shares)
        weights = stored(weights) if len(weights) > _FEW_SITES else weights
        moving = summed(weights)
        total = moving + staying
        leaving = jnp.where((total > 0) | (present != 0), moving / jnp.where(total > 0, total, jnp.nan), 0.0)
        return Flows(present, leaving, weights, 1 / jnp.where(moving > 1e-30, moving, 1.0), axis)

    @property
    def choices(self) -> Array:
        """Q, the share of each origin's leavers that go to each destination."""
        return self.weights * self.scale

    @property
    def arrivals_shape(self) -> tuple[int, ...]:
        return len(self.weights), *self.present.shape[1:]

    def arriving(self, by_pair: Array) -> Array:
        """The sum over origins."""
        return summed(by_pair, 1)

    def spread(self, by_origin: Array) -> Array:
        """Q' times a value for each origin."""
        return _over_origins(self.weights, self.scale * by_origin)

    def gathered(self, by_destination: Array) -> Array:
        """Q times a value for each destination."""
        return self.scale * _over_destinations(self.weights, by_destination)

    def settled(self, leavers: Array, arrivals: Array) -> Array:
        """The animals at each destination after the movement, on the caller's axis."""
        outside = [(0, len(arrivals) - len(leavers)), *[(0, 0)] * (leavers.ndim - 1)]
        return jnp.moveaxis(jnp.pad(self.present - leavers, outside) + arrivals, 0, self.axis)


def _over_origins(weights: Array, by_origin: Array) -> Array:
    if len(weights) <= _FEW_SITES:
        return summed(weights * by_origin, 1)
    return stored(jnp.einsum("ji...,i...->j...", weights, stored(by_origin), precision="highest"))


def _over_destinations(weights: Array, by_destination: Array) -> Array:
    return _over_origins(weights.swapaxes(0, 1), by_destination)


def smooth_arrivals(flows: Flows, leavers: Array, held: Array) -> Array:
    """The arrivals, with I - B'B for its own root. The two agree at 0 and 1, so the total is kept."""
    expected = flows.spread(leavers)
    sd = jnp.sqrt(at_least(expected, 1e-6))
    return at_least(expected + sd * held - flows.spread(leavers * flows.gathered(held / sd)), 0.0)


def scores_by_pair(flows: Flows, leavers: Array, held: Array, fresh: Array) -> Array:
    """The scores of each origin's multinomial draw, as (destinations - 1, origins, ...).

    Args:
        held: (destinations, ...), the scores of the arrivals.
        fresh: (destinations, origins + 1, ...), independent standard normals: for each pair, and for the ridge.
    """
    expected, fresh, ridge = flows.spread(leavers), fresh[:, :-1], fresh[:, -1]
    roots = jnp.sqrt(flows.choices)
    loadings = roots * jnp.sqrt(leavers) * jnp.where(expected > 1e-20, lax.rsqrt(expected), 0.0)[:, None]
    gram = jnp.einsum("ji...,ki...->...jk", loadings * roots, loadings * roots, precision="highest")

    def within_origins(noise: Array) -> Array:
        """The part of the pairs' noise that leaves each origin's total as it is."""
        return noise - roots * summed(roots * noise)

    # Swap the fresh scores' own part along the arrivals for the held one.
    own = _whitened(gram, flows.arriving(loadings * within_origins(fresh)) + _RIDGE**0.5 * ridge)
    return _in_sequence(roots, fresh + within_origins(loadings * _whitened(gram, held - own)[:, None]))


def _whitened(gram: Array, by_destination: Array) -> Array:
    """(I - B'B + ridge)^(-1/2) times a vector, by Clenshaw's recurrence. `gram` is B'B, on the last two axes."""
    vector = jnp.moveaxis(by_destination, 0, -1)

    def argument(x: Array) -> Array:
        return x - 2 * jnp.einsum("...jk,...k->...j", gram, x, precision="highest")

    def term(sums: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], None]:
        return (factor * vector + 2 * argument(sums[0]) - sums[1], sums[0]), None

    zeros = jnp.zeros_like(vector)
    (last, before), _ = lax.scan(term, (zeros, zeros), jnp.asarray(_INVERSE_ROOT[:0:-1], float))
    return jnp.moveaxis(float(_INVERSE_ROOT[0]) * vector + argument(last) - before, -1, 0)


def _in_sequence(roots: Array, noise: Array) -> Array:
    """Each category's score against those after it: a Helmert rotation, as a chain of binomial draws reads them."""
    shares = lax.cumsum(roots**2, 0, reverse=True)
    totals = lax.cumsum(roots * noise, 0, reverse=True)
    contrast = shares[1:] * noise[:-1] - roots[:-1] * totals[1:]
    variance = shares[1:] * shares[:-1]
    return jnp.where(variance > 1e-30, contrast * lax.rsqrt(variance), noise[:-1])
