"""The parts of a model that are not random, as its rates read them year by year."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.hoisting import row
from popjax.errors import InputError
from popjax.model.calendar import Calendar
from popjax.model.classes import Classes
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.model import Model
from popjax.model.names import Rate, Within
from popjax.model.parameters.space import ParameterSpace, Params
from popjax.model.sides.following import MOST_FOLLOWED
from popjax.model.sites import Places
from popjax.system.layout import Layout
from popjax.system.protocol import StateSpace
from popjax.system.times import Repeats, table_name

_IN_RESULTS = (
    *("n", "name", "note", "mean", "sd", "q2.5", "q50", "q97.5", "ess", "mcse"),
    *("scenario", "population", "yield", "simulated_count"),
)


class WithInputs(StateSpace):
    """A system's calendar, classes, parameters and covariates. These are the `Inputs` of its contexts."""

    model: Model = eqx.field(static=True)
    space: ParameterSpace = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    values: dict[str, Array]
    """Each variable at the layout's `input_times`, with ones in its gaps."""
    overrides: tuple[tuple[str, Rate], ...] = eqx.field(static=True, default=(), kw_only=True)
    """Rates that a scenario puts in place of parameters."""

    @property
    def steps(self) -> int:
        return self.layout.steps

    @property
    def years(self) -> np.ndarray:
        return self.layout.years

    @property
    def calendar(self) -> Calendar:
        return self.model.calendar

    @property
    def lookback(self) -> int:
        return self.model.lookback

    @property
    def classes(self) -> Classes:
        return self.model.structure

    @property
    def definitions(self) -> Mapping[str, Rate]:
        return {**self.model.define, **self.model.derived}

    @property
    def names(self) -> Sequence[str]:
        return ["year", *self.model.priors, *filter(str.isidentifier, self.values)]

    @property
    def outputs(self) -> Sequence[str]:
        return [name for name, _ in self.layout.outputs]

    @property
    def groups(self) -> Mapping[str, Sequence[Any]]:
        return {name: self.space.coordinates[name] for name in self.model.group_names if name in self.space.coordinates}

    @property
    def processes(self) -> Mapping[str, Any]:
        return self.model.year

    @property
    def places(self) -> Mapping[str, Places]:
        return self.model.places

    @property
    def can_follow(self) -> bool:
        return math.prod(self.classes.shape) <= MOST_FOLLOWED

    def coordinates(self, name: str) -> Mapping[str, Sequence[Any]]:
        """Those of a parameter; none for any other name."""
        return self.space.parameters[name].coordinates if name in self.space.parameters else {}

    @property
    def whole_animals(self) -> bool:
        return self.layout.whole_animals

    @property
    def axis_names(self) -> dict[str, str]:
        """What results call each dimension: its own name, unless files cannot hold that, or it means something else."""
        taken = {
            *_IN_RESULTS,
            *self.model.priors,
            *self.model.requests,
            *dict(self.layout.outputs),
            *self.model.summaries,
            *(["date"] if self.calendar.origin else []),
        }
        plain = {name: re.sub(r"[/\0]|^\.?$", "_", name) for name in (*self.classes.names, *self.groups)}
        return {name: f"{text}_class" if text in taken else text for name, text in plain.items()}

    def by_step(self, table: np.ndarray, t: Any) -> Array:
        """Entry t of a vector with one for each step, in the shape of a rate."""
        return self.classes.lift(self.at_step(jnp.asarray(table, float)[:, None], 0, t))

    def opens_a_step(self, t: Any) -> Any:
        """Whether step t begins at a whole time, as it does unless steps are cut into pieces."""
        return self.by_step(np.roll(self.years, 1) % 1, t) == 0 if self.layout.times else True

    def closes_a_step(self, t: Any) -> Any:
        return self.by_step(self.years % 1, t) == 0 if self.layout.times else True

    def step_of(self, year: int) -> int:
        """The step that ends in a year of the calendar. It is negative before the population's first."""
        first = self.layout.first_year if self.layout.times else self.layout.calendar_start
        if not first <= year <= self.layout.last_year:
            raise InputError(f"at() takes a {self.calendar.step} from {first} to {self.layout.last_year}.")
        return int(np.searchsorted(self.years, year)) if self.layout.times else year - self.layout.first_year

    def repeats(self, times: int, t: Any) -> tuple[int, Any]:
        """The most repeats that any step has, and how many step t has."""
        if not self.layout.times:
            return times, times
        counts = Repeats.of(self.years, times).counts
        return int(counts[1:].max()), self.by_step(counts, t).astype(int).reshape(())

    def clock(self, name: str, t: Any, lag: int, within: Within | None) -> Any:
        """The length "dt" of a step or repeat; or the "time" at which a step ends, or a repeat starts."""
        dt: Any
        if not self.layout.times:
            end, dt = t + self.layout.first_year, np.float64(1 / within.times if within else 1)
            now = end - 1 + within.number * float(dt) if within else end
        elif within:
            repeats = Repeats.of(self.years, within.times)
            dt = self.by_step(repeats.dt, t)
            now = self.by_step(repeats.begins, t) + within.number * dt
        else:
            now, dt = self.by_step(self.years, t), np.float64(1)
        return dt if name == "dt" else self.classes.lift(now - lag)

    def read(
        self,
        name: str,
        params: Mapping[str, Any],
        t: Any,
        lag: int = 0,
        picks: Mapping[str, int] | None = None,
        within: Within | None = None,
    ) -> Array:
        """An input `lag` years before step `t`, at the `picks` of its groups. A run of steps goes on its last axis."""
        elapsed = self.layout.first_year - self.layout.calendar_start - lag
        if name == "year":
            return self.by_step(np.ceil(self.years) - lag, t) if self.layout.times else self.clock("time", t, lag, None)
        if name in self.layout.constant:
            return self.values[name][0][..., None]
        if within and (key := table_name(name, within.times)) in self.values:
            if lag:
                raise InputError(f"within a Repeat, the interpolated '{name}' has no lag(). Shift its table's times.")
            return row(self.at_step(self.values[key][..., None], 0, t), within.number)
        if name in self.values and self.layout.times:
            rows = np.searchsorted(self.layout.input_times(self.lookback), self.years - lag - 1e-9)
            return self.at_step(self.values[name][rows][..., None], 0, t)
        if name in self.values:
            return self.at_step(self.values[name][..., None], elapsed + self.lookback, t)
        parameter = self.space.parameters[name]
        by = [dimension for dimension in parameter.coordinates if dimension in self.classes.names]
        value = jnp.asarray(params[name], dtype=float)
        particles = value.shape[-1] if value.ndim > len(parameter.shape) else 1
        for axis, dimension in reversed(list(enumerate(parameter.coordinates))):
            if picks and dimension in picks and dimension in self.groups:
                value = lax.index_in_dim(value, picks[dimension], axis, keepdims=False)
            elif dimension in self.groups:
                label = self.groups[dimension][0]
                raise InputError(f"'{name}' varies by '{dimension}'. Here, pick one label, as in {name}['{label}'].")
            elif dimension not in (*by, "year", "interval"):
                raise InputError(f"'{name}' is a vector or a matrix. Say what it varies `by` in its prior.")
        value = value.reshape(-1, *self.classes.shape_by(by), particles)
        return self.in_year(value, elapsed - ("interval" in parameter.coordinates), t) if parameter.timed else value[0]

    def in_year(self, values: Array, offset: int, t: Any) -> Array:
        """`at_step` for an array that has a row for each whole step."""
        if not self.layout.times:
            return self.at_step(values, offset, t)
        whole = np.ceil(self.years).astype(int) - self.layout.first_year
        return self.at_step(_rows(values, offset, whole[-1] + 1)[whole], 0, t)

    def at_step(self, values: Array, offset: int, t: Any) -> Array:
        """Row `offset + t` of (years, ..., particles). Only slices are taken, whose gradients are cheap."""
        if np.ndim(t):
            return jnp.moveaxis(_rows(values, offset + int(t[0]), len(t))[..., 0], 0, -1)
        return _rows(values, offset + t, 1)[0] if isinstance(t, int) else row(_rows(values, offset, self.steps), t)

    def context(self, params: Params, t: Any, draw: Draw | None = None) -> Context:
        return Context(self, params, t, draw)


def _rows(values: Array, first: int, count: int) -> Array:
    """`count` rows from `first` on. Rows beyond either end are ones, which `bind` lets no result read."""
    padding = [(-first, first + count - len(values), 0), *[(0, 0, 0)] * (values.ndim - 1)]
    if first < 0 or first + count > len(values):
        return lax.pad(values, jnp.ones((), values.dtype), padding)
    return values[first : first + count]
