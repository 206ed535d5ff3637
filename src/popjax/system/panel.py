"""`Panel`: independent units that follow one model, with shared parameters and their own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.model.draws import Draw
from popjax.model.observe.base import Working
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import State, StateSpace


class Panel(StateSpace):
    """Units of one design. Their arrays, their states and each `own` parameter have a first axis for the units."""

    units: Any
    labels: tuple[str, ...] = eqx.field(static=True)
    own: tuple[str, ...] = eqx.field(static=True)
    space: ParameterSpace | None = eqx.field(static=True)

    @staticmethod
    def of(units: Mapping[str, StateSpace], own: Sequence[str], space: ParameterSpace | None) -> "Panel":
        """The panel of these units, by their labels."""
        (label, first), *others = units.items()
        if first.reads_path():
            raise InputError("the units of a panel cannot have marked animals whose rates read the hidden state.")
        for other, unit in others:
            if _design(unit) != _design(first):
                raise InputError(
                    f"the units '{label}' and '{other}' differ in their times or their sizes. Give all the same rows, "
                    "with missing values where a unit has none."
                )
        return Panel(jax.tree.map(lambda *parts: jnp.stack(parts), *units.values()), tuple(units), tuple(own), space)

    @property
    def first_unit(self) -> Any:
        return jax.tree.map(lambda x: x[0], self.units)

    @property
    def steps(self) -> int:
        steps = list[int]()  # by shapes alone, since the units' arrays may be nothing else
        jax.eval_shape(jax.vmap(lambda unit: steps.append(unit.steps)), self.units)
        return steps[0]

    @property
    def years(self) -> np.ndarray:
        return self.first_unit.years

    def by_unit(self, function: Callable[..., Any], params: Any, *arguments: Any) -> Any:
        """`function(unit, its params, *its arguments)` for every unit, along a first axis."""

        def one(unit: StateSpace, own: dict[str, Array], *arguments: Any) -> Any:
            return function(unit, {**params, **own}, *arguments)

        return jax.vmap(one)(self.units, self._own(params), *arguments)

    def _own(self, params: Any) -> dict[str, Array]:
        own = {name: jnp.asarray(params[name], float) for name in self.own}
        for name in (name for name, value in own.items() if value.shape[:1] != (len(self.labels),)):
            raise InputError(f"'{name}' is each unit's own, so it needs {len(self.labels)} values.")
        return own

    def _drawn(self, draw: Draw, params: Any, function: Callable[..., State], *arguments: Any) -> State:
        def one(draw: Draw, nothing: tuple[()], row: Any) -> tuple[tuple[()], State]:
            unit, own, *rest = row
            return nothing, function(draw, unit, {**params, **own}, *rest)

        return draw._scan(one, (), (self.units, self._own(params), *arguments))[1]

    def initial(self, draw: Draw, params: Any) -> State:
        return self._drawn(draw, params, lambda draw, unit, params: unit.initial(draw, params))

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        return self._drawn(draw, params, lambda draw, unit, params, state: unit.step(draw, params, state, t), state)

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        return self.by_unit(lambda unit, params, state: unit.log_weight(params, state, t), params, state).sum(0)

    def working(self, params: Any, state: State, t: Array) -> Working:
        def whole(unit: StateSpace, params: Any, state: State) -> Working:
            form = unit.working(params, state, t)
            return form._replace(freedom=jnp.broadcast_to(form.freedom, form.variance.shape))

        residual, variance, offset, freedom = self.by_unit(whole, params, state)
        residual, variance, freedom = (x.reshape(-1, x.shape[-1]) for x in (residual, variance, freedom))
        return Working(residual, variance, offset.sum(0), freedom)

    def side_log_likelihood(self, params: Any) -> Array:
        return self.by_unit(lambda unit, params: unit.side_log_likelihood(params), params).sum()

    def has_working_form(self) -> bool:
        return self.units.has_working_form()

    def has_heavy_tails(self) -> bool:
        return self.units.has_heavy_tails()

    def is_observed(self) -> bool:
        return self.units.is_observed()

    def series(self) -> list[np.ndarray]:
        return self.first_unit.series()

    def gaussian(self) -> "Panel":
        return Panel(self.units.gaussian(), self.labels, self.own, self.space)

    def carried(self, state: State) -> State:
        return self.units.carried(state)

    def plausible(self, state: State) -> State:
        return self.units.plausible(state)

    def recorded(self, state: State) -> dict[str, Array]:
        return self.units.recorded(state)


def _design(unit: StateSpace) -> tuple[Any, list[tuple[int, ...]]]:
    return jax.tree.structure(unit), [x.shape for x in jax.tree.leaves(unit)]
