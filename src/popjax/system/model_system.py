"""A `Model` joined to its data: the state-space system that filters run."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.backend.fusion import unfused
from popjax.errors import InputError
from popjax.model.contracts import check_shape
from popjax.model.draws import Draw
from popjax.model.observe.base import Working
from popjax.model.parameters.space import Params
from popjax.model.processes import Lag
from popjax.random.numerics import at_least, by_particle
from popjax.system.inputs import WithInputs
from popjax.system.paths import side_total
from popjax.system.protocol import UserProposal
from popjax.system.year import Year, first_year, next_year

_by_particle = unfused(by_particle)


class System(WithInputs):
    """A model and its data, as a pytree. `bind` makes one.

    `measure` is what a step works out for each survey: one of those in `observe.measures`.
    """

    present: dict[str, Array]
    """For each survey, the cells that enter the likelihood, by step."""
    sides: dict[str, Any] = eqx.field(default_factory=dict)
    """The arrays of each observation that is side data."""
    prior_numbers: Any = None
    """The `numbers` of the space, here so that they are arguments of compiled code."""
    measure: str = eqx.field(static=True, default="density")

    def measuring(self, measure: str) -> "System":
        return dataclasses.replace(self, measure=measure)

    def initial(self, draw: Draw, params: Params) -> Year:
        return first_year(self, self.context(params, 0, draw), draw)

    def step(self, draw: Draw, params: Params, state: Year, t: Array) -> Year:
        return next_year(self, self.context(params, t, draw), draw, state, t)

    def proposed(self, proposal: UserProposal, draw: Draw, params: Params, state: Year, t: Array) -> tuple[Year, Array]:
        within = any(observation.after for observation in self.model.observations.values())
        if state.memory or within or set(self.outputs) - set(self.model.derived):
            raise InputError(
                "a proposal of your own gives just the counts, so the model's processes may not name or remember "
                "anything, nor be surveyed `after`. Write the model with `FromFunctions`."
            )
        observation = {
            name: jnp.where(self.at_step(present[..., None], 0, t), self.read(name, {}, t), jnp.nan)
            for name, present in self.present.items()
        }
        counts, log_ratio = proposal(draw, params, state.counts, observation)
        check_shape(counts, state.counts.shape, "the proposal", "counts")
        return next_year(self, self.context(params, t, draw), draw, state, t, counts), log_ratio

    def varies_by_particle(self, params: Params, particles: int) -> list[bool]:
        own = {}
        for name, value in params.items():
            shape = self.space.parameters[name].shape if name in self.space.parameters else jnp.shape(value)
            further = jnp.shape(value)[len(shape) :]
            if further not in ((), (1,), (particles,)):
                raise InputError(
                    f"the parameter '{name}' has shape {jnp.shape(value)}. It needs {shape}; or, with a value for each "
                    f"particle, {(*shape, particles)}."
                )
            own[name] = jax.tree.map(lambda _: further == (particles,) and particles > 1, value)  # noqa: B023
        return jax.tree.leaves(own)

    def log_weight(self, params: Params, state: Year, t: Array) -> Array:
        # An invalid rate, or a count too large to be whole, must not pass for extinction or go unseen.
        animals = _by_particle(state.counts)
        total = sum((_by_particle(density) for density in state.measures.values()), jnp.zeros_like(animals))
        return jnp.where(jnp.isfinite(animals), total, jnp.nan)

    def log_densities(self, params: Params, state: Year, t: Array) -> Array:
        densities = [state.measures[name] for name in self._in_order(state)]
        return jnp.concatenate(
            [jnp.zeros((0, state.counts.shape[-1])), *(x.reshape(-1, x.shape[-1]) for x in densities)]
        )

    def _in_order(self, state: Year) -> list[str]:
        """The surveys, and then the side data."""
        return sorted(state.measures, key=lambda name: (name not in self.present, name))

    def working(self, params: Params, state: Year, t: Array) -> Working:
        nothing = jnp.zeros((0, state.counts.shape[-1]))
        forms = [Working(*[nothing] * 4), *(state.measures[name] for name in self._in_order(state))]
        residual, variance, offset, freedom = (jnp.concatenate(parts) for parts in zip(*forms, strict=True))
        return Working(residual, variance, offset.sum(0), freedom)

    def has_heavy_tails(self) -> bool:
        return self.layout.heavy_tailed

    def is_observed(self) -> bool:
        layout = self.layout
        return bool(layout.each_year or layout.path_readers) or not layout.stateless.issuperset(self.model.surveys)

    def series(self) -> list[np.ndarray]:
        found = []
        for name in set(self.present) - self.layout.stateless:
            values = np.asarray(self.values[name])[-self.steps :].reshape(self.steps, -1)
            present = np.asarray(self.present[name]).reshape(self.steps, -1)
            found += [column[seen] for column, seen in zip(values.T, present.T, strict=True)]
        return found

    def gaussian(self) -> "System":
        return self.measuring("working")

    def side_log_likelihood(self, params: Params) -> Array:
        return side_total(self, set(self.sides) - self.layout.each_year - self.layout.path_readers, params, None)

    def reads_path(self) -> bool:
        return bool(self.layout.path_readers)

    def path_log_likelihood(self, params: Params, path: Mapping[str, Array]) -> Array:
        return side_total(self, self.layout.path_readers, params, path)

    def carried(self, state: Year) -> Year:
        return Year(state.counts, state.memory, {}, {}, {})

    def plausible(self, state: Year) -> Year:
        return state._replace(counts=at_least(state.counts, 1e-6))

    def recorded(self, state: Year) -> dict[str, Array]:
        hidden = {f"{part}.{name}": x for part in ("memory", "surveyed") for name, x in getattr(state, part).items()}
        return {"n": state.counts, **state.outputs, **hidden}

    def queues(self) -> frozenset[str]:
        lags = [process for process in self.model.year.values() if isinstance(process, Lag) and not self.layout.times]
        names = [lag.variable for lag in lags]
        return frozenset(f"memory.{name}" for name in names if names.count(name) == 1)
