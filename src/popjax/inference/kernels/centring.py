"""Give each random effect the coordinate that suits its data, between the non-centred one and the centred one.

Say that an effect e is its SD s times a standard normal z, and that its data's log likelihood is near h e - i e^2 / 2.
Given s, z then has the precision 1 + i s^2, and a mean of h s over that. Standardised by these, it no longer depends
on s, so neither form's funnel is left (Kleppe 2019).
"""

from typing import Any, NamedTuple

import numpy as np

from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.kernels.proposals import namespace_of, plus_leading, product

MOST_SDS = 12
_REACH = 4.0


def powers(scores: Any) -> Any:
    """On a new first axis, the first three powers of scores that level off beyond where they were seen."""
    xp = namespace_of(scores)
    level = xp.tanh(scores / _REACH)
    return xp.stack([level, level**2, level**3])


class Centring(NamedTuple):
    """A map from standardised effects to the parameters' own coordinates. It takes NumPy or JAX arrays.

    Attributes:
        centre: (parameters,), about which the coordinates of the SDs are measured.
        picks: (parameters, SDs). Each column picks one such coordinate and divides it by its own SD, or is zero.
        curves: (SDs, 3), the log of each SD, but for a constant, in the `powers` of its score.
        informations, pulls: (SDs, parameters), the i and the h of each effect. They are zero for other coordinates.
    """

    centre: Any
    picks: Any
    curves: Any
    informations: Any
    pulls: Any

    @staticmethod
    def none(size: int, sds: int) -> "Centring":
        return Centring(np.zeros(size), np.zeros((size, sds)), np.zeros((sds, 3)), *np.zeros((2, sds, size)))

    def _given_sds(self, points: Any) -> tuple[Any, Any, Any, Any]:
        """The SDs, their logs' slopes in their scores, and each coordinate's variance and mean given them."""
        xp, (linear, square, cube) = namespace_of(points), self.curves.T
        level = xp.tanh(product(points[..., : len(self.centre)] - self.centre, self.picks) / _REACH)
        sds = xp.exp(level * (linear + level * (square + level * cube)))
        slopes = (linear + level * (2 * square + level * 3 * cube)) * (1 - level**2) / _REACH
        variances = 1 / (1 + product(sds**2, self.informations))
        return sds, slopes, variances, product(sds, self.pulls) * variances

    def sds(self, points: Any) -> Any:
        """Each but for a constant factor."""
        return self._given_sds(points)[0]

    def bent(self, straight: Any) -> Any:
        """The points that have these standardised coordinates."""
        (*_, variances, means), own = self._given_sds(straight), straight[..., : len(self.centre)]
        return _with_leading(straight, means + own * variances**0.5)

    def unbent(self, points: Any) -> Any:
        """The standardised coordinates of these points."""
        (*_, variances, means), own = self._given_sds(points), points[..., : len(self.centre)]
        return _with_leading(points, (own - means) / variances**0.5)

    def log_volume(self, points: Any) -> Any:
        """The log Jacobian of `bent`. It reads only the SDs' coordinates, which are the same on both sides."""
        return namespace_of(points).log(self._given_sds(points)[2]).sum(-1) / 2

    def _pull(self, points: Any, gradient: Any) -> Any:
        """What the SDs' gradient gains from moving the effects with them, and from the volume."""
        sds, slopes, variances, means = self._given_sds(points)
        own, gradient = (x[..., : len(self.centre)] for x in (points, gradient))
        by_mean = product(gradient * variances, self.pulls.T)
        by_precision = product((gradient * (own + means) + 1) * variances, self.informations.T)
        return product((by_mean - by_precision * sds) * sds * slopes, self.picks.T)

    def straightened(self, state: HamiltonianState) -> HamiltonianState:
        points, log_density, gradient = state
        scaled = gradient[..., : len(self.centre)] * self._given_sds(points)[2] ** 0.5
        gradient = _with_leading(gradient, scaled + self._pull(points, gradient))
        return HamiltonianState(self.unbent(points), log_density + self.log_volume(points), gradient)

    def curved(self, state: HamiltonianState) -> HamiltonianState:
        """The inverse of `straightened`."""
        points, scales = self.bent(state.position), self._given_sds(state.position)[2] ** 0.5
        gradient = _with_leading(state.gradient, state.gradient[..., : len(self.centre)] / scales)
        gradient = plus_leading(gradient, -self._pull(points, gradient))
        return HamiltonianState(points, state.log_density - self.log_volume(points), gradient)


def _with_leading(vectors: Any, leading: Any) -> Any:
    """`vectors` with their first coordinates replaced."""
    size = leading.shape[-1]
    return (
        leading if size == vectors.shape[-1] else namespace_of(vectors).concatenate([leading, vectors[..., size:]], -1)
    )
