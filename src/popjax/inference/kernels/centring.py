"""Give each random effect the coordinate that suits its data, between the non-centred one and the centred one.

Say that an effect e is its SD s times a standard normal z, and that its data's log likelihood is near h e - i e^2 / 2.
Given s, z then has the precision 1 + i s^2, and a mean of h s over that. Standardised by these, it no longer depends
on s, so neither form's funnel is left (Kleppe 2019).
"""

from typing import Any, NamedTuple

import numpy as np

from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.kernels.proposals import namespace_of, product

MOST_SDS = 12
_REACH = 4.0


def levelled(scores: Any) -> Any:
    """In proportion to the scores within a few SDs, where a curve was fitted. Beyond them it levels off at 1."""
    return namespace_of(scores).tanh(scores / _REACH)


class _Given(NamedTuple):
    """The SDs at some points, and the slopes of their logs; and given them, each coordinate's variance and mean."""

    sds: Any
    slopes: Any
    variances: Any
    means: Any

    @property
    def log_volume(self) -> Any:
        return namespace_of(self.variances).log(self.variances).sum(-1) / 2

    def standardised(self, points: Any) -> Any:
        return _with_leading(points, (points[..., : self.means.shape[-1]] - self.means) / self.variances**0.5)

    def unstandardised(self, straight: Any) -> Any:
        return _with_leading(straight, self.means + straight[..., : self.means.shape[-1]] * self.variances**0.5)


class Centring(NamedTuple):
    """A map from standardised effects to the parameters' own coordinates. It takes NumPy or JAX arrays.

    It moves no coordinate that sets an SD, so the SDs can be read on either side of it.

    Attributes:
        centre: (parameters,), about which the coordinates of the SDs are measured.
        picks: (parameters, SDs). Each column picks one such coordinate and divides it by its own SD, or is zero.
        curves: (SDs, 3), the log of each SD, but for a constant, as a cubic in its `levelled` score.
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

    def given_sds(self, points: Any) -> _Given:
        """What the map is at these points. The SDs are each known but for a constant factor."""
        linear, square, cube = self.curves.T
        level = levelled(product(self._own(points) - self.centre, self.picks))
        sds = namespace_of(points).exp(level * (linear + level * (square + level * cube)))
        slopes = (linear + level * (2 * square + level * 3 * cube)) * (1 - level**2) / _REACH
        variances = 1 / (1 + product(sds**2, self.informations))
        return _Given(sds, slopes, variances, product(sds, self.pulls) * variances)

    def _own(self, vectors: Any) -> Any:
        """The parameters' part, without any latent scores."""
        return vectors[..., : len(self.centre)]

    def bent(self, straight: Any) -> tuple[Any, Any]:
        """The points that have these standardised coordinates, and the log Jacobian of that."""
        given = self.given_sds(straight)
        return given.unstandardised(straight), given.log_volume

    def unbent(self, points: Any) -> tuple[Any, Any]:
        """The standardised coordinates of these points, and the log Jacobian of `bent`."""
        given = self.given_sds(points)
        return given.standardised(points), given.log_volume

    def _pull(self, given: _Given, own: Any, gradient: Any) -> Any:
        """What the SDs' gradient gains from moving the effects with them, and from the volume."""
        by_mean = product(gradient * given.variances, self.pulls.T)
        by_precision = product((gradient * (own + given.means) + 1) * given.variances, self.informations.T)
        return product((by_mean - by_precision * given.sds) * given.sds * given.slopes, self.picks.T)

    def straightened(self, state: HamiltonianState) -> HamiltonianState:
        given, own, gradient = self.given_sds(state.position), self._own(state.position), self._own(state.gradient)
        return HamiltonianState(
            given.standardised(state.position),
            state.log_density + given.log_volume,
            _with_leading(state.gradient, gradient * given.variances**0.5 + self._pull(given, own, gradient)),
        )

    def curved(self, state: HamiltonianState) -> HamiltonianState:
        """The inverse of `straightened`."""
        given = self.given_sds(state.position)
        points, gradient = given.unstandardised(state.position), self._own(state.gradient) / given.variances**0.5
        return HamiltonianState(
            points,
            state.log_density - given.log_volume,
            _with_leading(state.gradient, gradient - self._pull(given, self._own(points), gradient)),
        )


def _with_leading(vectors: Any, leading: Any) -> Any:
    """`vectors` with their first coordinates replaced."""
    size = leading.shape[-1]
    return (
        leading if size == vectors.shape[-1] else namespace_of(vectors).concatenate([leading, vectors[..., size:]], -1)
    )
