"""A system whose small sites are summed over, while any filter follows the others."""

from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.model.draws import Draw
from popjax.model.observe.base import Working
from popjax.model.parameters.space import ParameterSpace, Params
from popjax.system.model_system import System
from popjax.system.protocol import State, Wrapping
from popjax.system.surveyed_sites import merged_path, params_at, view_at


class Mixed(Wrapping):
    """Its state is that of the `large` sites. The small ones depend on the parameters alone, as side data do."""

    whole: System
    summed: Enumerated = eqx.field(static=True)
    large: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(system: System, summed: Enumerated, large: np.ndarray) -> "Mixed":
        return Mixed(view_at(system, str(summed.structure.dimension), large), system, summed, tuple(large.tolist()))

    def _own(self, params: Params) -> Params:
        return params_at(self.whole, params, str(self.summed.structure.dimension), np.array(self.large))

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

    def gaussian(self) -> "Mixed":
        return Mixed(self.inner.gaussian(), self.whole, self.summed, self.large)

    def side_log_likelihood(self, params: Any) -> Array:
        return self.summed.log_likelihood(self.whole, params)


@dataclass(frozen=True)
class WholePath:
    """The task that adds the small sites to a path of the large ones. It also says how often their bound is reached."""

    space: ParameterSpace
    lean: ClassVar[bool] = True

    def __call__(self, system: Mixed, point: Array, own: dict[str, Array], seed: Array) -> tuple[Any, Array]:
        params = self.space.constrain(point)[0]
        found = system.summed.with_path(seed, system.whole, params)
        dimension = str(system.summed.structure.dimension)
        return merged_path(system.whole, params, found.path, own, dimension, np.array(system.large)), found.at_bound
