"""Straighten a curved ridge, so that one metric suits all of it. Volumes are kept, so densities need no factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from popjax.inference.kernels.base import Kernel, select
from popjax.inference.kernels.centring import Centring
from popjax.inference.kernels.hamiltonian import HamiltonianInfo, HamiltonianState
from popjax.inference.kernels.proposals import namespace_of, plus_leading, product

DRIVERS = 3
_REACH = 8.0


def softened(scores: Any) -> Any:
    """Much the same within a few SDs, where a bend was fitted. Beyond them it grows ever more slowly."""
    return _REACH * namespace_of(scores).arcsinh(scores / _REACH)


class Bend(NamedTuple):
    """A shift of the other coordinates by a smooth function of a few that drive them. It takes NumPy or JAX arrays.

    It reads and moves just the first `span` coordinates.

    Attributes:
        centre: (span,), about which the drivers are measured.
        drivers: (span, `DRIVERS`). Each column picks one coordinate and divides it by its SD, or is zero.
        forms: (span, `DRIVERS`**2), for each coordinate a symmetric quadratic form in the softened drivers.
        skews: (span, `DRIVERS`), the factors of what softening takes from each, which is nearly its cube.
            A driver's own form and skews are zero.
    """

    centre: Any
    drivers: Any
    forms: Any
    skews: Any

    @staticmethod
    def none(size: int) -> "Bend":
        return Bend(np.zeros(size), *(np.zeros((size, columns)) for columns in (DRIVERS, DRIVERS**2, DRIVERS)))

    def scores(self, points: Any) -> Any:
        """The drivers, in SDs from the centre."""
        return product(points[..., : len(self.centre)] - self.centre, self.drivers)

    def bent(self, straight: Any) -> Any:
        """The points that have these straightened coordinates."""
        return plus_leading(straight, self._shift(straight))

    def unbent(self, points: Any) -> Any:
        """The straightened coordinates of these points."""
        return plus_leading(points, -self._shift(points))

    def _shift(self, points: Any) -> Any:
        """From a straightened point to its own. It reads only the drivers, which the two have in common."""
        scores = self.scores(points)
        soft = softened(scores)
        pairs = (soft[..., None] * soft[..., None, :]).reshape(*soft.shape[:-1], -1)
        return product(pairs, self.forms.T) + product(scores - soft, self.skews.T)

    def _pull(self, state: HamiltonianState) -> Any:
        """What the drivers' gradient gains from moving the other coordinates with them."""
        scores, gradient = self.scores(state.position), state.gradient[..., : len(self.centre)]
        form = product(gradient, self.forms).reshape(*scores.shape, DRIVERS)
        skew, softening = product(gradient, self.skews), (1 + (scores / _REACH) ** 2) ** -0.5
        slopes = 2 * (form * softened(scores)[..., None, :]).sum(-1) * softening + skew * (1 - softening)
        return product(slopes, self.drivers.T)

    def straightened(self, state: HamiltonianState) -> HamiltonianState:
        return state._replace(
            position=self.unbent(state.position), gradient=plus_leading(state.gradient, self._pull(state))
        )

    def curved(self, state: HamiltonianState) -> HamiltonianState:
        """The inverse of `straightened`."""
        return state._replace(
            position=self.bent(state.position), gradient=plus_leading(state.gradient, -self._pull(state))
        )


class Straightening(NamedTuple):
    """The coordinates in which chains move: any random effects are standardised, and then a ridge is unbent."""

    bend: Bend
    centring: Centring | None = None

    def bent(self, straight: Any) -> tuple[Any, Any]:
        """The points that have these coordinates, and what their log density gains in them."""
        standard = self.bend.bent(straight)
        return self.centring.bent(standard) if self.centring else (standard, 0.0)

    def unbent(self, points: Any) -> tuple[Any, Any]:
        """The coordinates of these points, and what their log density gains in them."""
        standard, log_volume = self.centring.unbent(points) if self.centring else (points, 0.0)
        return self.bend.unbent(standard), log_volume

    def density(self, log_density: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A log density in these coordinates."""

        def of(straight: Array) -> Array:
            point, log_volume = self.bent(straight)
            return log_density(point) + log_volume

        return of

    def straightened(self, state: HamiltonianState) -> HamiltonianState:
        return self.bend.straightened(self.centring.straightened(state) if self.centring else state)

    def curved(self, state: HamiltonianState) -> HamiltonianState:
        """The inverse of `straightened`."""
        return self.centring.curved(self.bend.curved(state)) if self.centring else self.bend.curved(state)


def along(
    way: Straightening | None, make: Callable[[Callable[[Array], Array]], Kernel], log_density: Callable[[Array], Array]
) -> Kernel:
    """The Hamiltonian kernel that `make` gives for a log density, moving in the straightened coordinates."""
    if way is None:
        return make(log_density)
    straight = make(way.density(log_density))

    def step(key: Array, state: HamiltonianState) -> tuple[HamiltonianState, HamiltonianInfo]:
        moved, info = straight.step(key, way.straightened(state))
        moved = way.curved(moved)
        # A chain that stays must stay to the last bit, which the way there and back would round.
        return moved._replace(position=select(info.accepted, moved.position, state.position)), info

    return Kernel(straight.init, step)
