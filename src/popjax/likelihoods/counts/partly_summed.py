"""A likelihood that sums over the small sites' counts, while another one follows the large sites."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.likelihoods.base import Cost, Estimate, Likelihood
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.model.draws import Draw
from popjax.model.observe.base import Working
from popjax.model.parameters.space import Params
from popjax.system.model_system import System
from popjax.system.protocol import State, Wrapping
from popjax.system.surveyed_sites import merged_path, params_at, view_at


class SomeSites(Wrapping):
    """The states and surveys of some `sites` of the `whole` system. It takes all the parameters, and no side data."""

    whole: System
    dimension: str = eqx.field(static=True)
    sites: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(system: Any, dimension: str, sites: tuple[int, ...]) -> "SomeSites":
        return SomeSites(view_at(system, dimension, np.array(sites)), system, dimension, sites)

    def _own(self, params: Params) -> Params:
        return params_at(self.whole, params, self.dimension, np.array(self.sites))

    def initial(self, draw: Draw, params: Any) -> State:
        return self.inner.initial(draw, self._own(params))

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        return self.inner.step(draw, self._own(params), state, t)

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        return self.inner.log_weight(params, state, t)

    def log_densities(self, params: Any, state: State, t: Array) -> Array:
        return self.inner.log_densities(params, state, t)

    def working(self, params: Any, state: State, t: Array) -> Working:
        return self.inner.working(params, state, t)

    def gaussian(self) -> "SomeSites":
        return dataclasses.replace(self, inner=self.inner.gaussian())


@dataclass(frozen=True)
class PartlySummed(Likelihood):
    """The product of `summed` at the small sites and `rest` at the `large` ones, which never affect each other."""

    summed: Enumerated
    large: tuple[int, ...]
    rest: Likelihood

    @property
    def is_noisy(self) -> bool:
        return self.rest.is_noisy

    def large_sites(self, system: Any) -> SomeSites:
        """The system that `rest` follows."""
        return SomeSites.of(system, str(self.summed.structure.dimension), self.large)

    def cost(self, system: Any, params: Any) -> Cost:
        small, large = self.summed.cost(system, params), self.rest.cost(self.large_sites(system), params)
        return large._replace(
            floats=max(small.floats, large.floats), memory=small.memory + large.memory, work=small.work + large.work
        )

    def log_density(self, system: Any, params: Any, latent: Array) -> Array:
        large = self.rest.log_density(self.large_sites(system), params, latent)
        return self.summed.log_density(system, params, latent) + large

    def estimate(self, seed: Array, system: Any, params: Any, latent: Array | None = None) -> Estimate:
        sites = self.large_sites(system)
        small = self.summed.estimate(~seed, system, params)
        large = self.rest.estimate(seed, sites, params, latent)
        paths = small.extras["path"], large.extras["path"]
        path = merged_path(system, params, *paths, sites.dimension, np.array(self.large))
        return Estimate(
            small.log_likelihood + large.log_likelihood,
            jnp.maximum(small.status, large.status),
            small.extras | large.extras | {"path": path},
        )

    def refined(self, factor: int) -> Likelihood | None:
        return self._around(self.rest.refined(factor))

    def second_opinion(self) -> Likelihood | None:
        return self._around(self.rest.second_opinion())

    def _around(self, rest: Likelihood | None) -> Likelihood | None:
        return rest and dataclasses.replace(self, rest=rest)

    def figures(self) -> dict[str, Any]:
        return self.rest.figures() | {"bound": self.summed.bound}

    def __str__(self) -> str:
        return (
            f"{self.rest}, with counts of up to {self.summed.bound} summed at the {self.summed.sites:,} smallest sites"
        )
