"""A `Model` joined to its data: the state-space system that filters run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.compiling.hoisting import row
from popjax.compiling.kernels import kernel
from popjax.errors import InputError, located
from popjax.model.classes import Classes
from popjax.model.context import LONGEST_LAG, Context, Rate, Unavailable
from popjax.model.draws import Draw
from popjax.model.model import Model
from popjax.model.observe.base import Working
from popjax.model.observe.measures import measured
from popjax.model.observe.side import Cohorts, Likelihood, Tallies
from popjax.model.parameters import ParameterSpace, Params
from popjax.model.processes import Block, Set
from popjax.model.statespace import StateSpace, for_each_particle
from popjax.random.numerics import at_least, by_particle

_by_particle = kernel(by_particle)


class Year(NamedTuple):
    """The state of a population. Only `counts` and `memory` pass to the next year."""

    counts: Array
    memory: dict[str, Array]
    outputs: dict[str, Array]
    """Named and derived values."""
    measures: dict[str, Any]
    """For each survey, what the system's `measure` asks for."""
    surveyed: dict[str, Array]
    """For each survey that is made within the year, the counts at that moment."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """What is fixed when a system is compiled. Equal layouts share compiled code, whatever their data."""

    first_year: int
    steps: int
    calendar_start: int
    """The first year of year-specific parameters; marked animals may predate the population."""
    cohorts: tuple[tuple[str, int], ...] = ()
    """The first release year of each table of marked animals."""
    outputs: tuple[tuple[str, tuple[int, ...]], ...] = ()
    stateless: frozenset[str] = frozenset()
    """Surveys that read nothing random, and so need no Gaussian approximation."""
    unseen_at_first: frozenset[str] = frozenset()
    """Surveys with no data in the first year, for which that year need not be compiled."""
    survey_reads: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """The inputs that each survey reads."""
    timeless: frozenset[str] = frozenset()
    """Derived quantities that depend on the parameters alone."""
    undefined_at_first: frozenset[str] = frozenset()
    """Derived quantities that would read a year for which an input has no value."""
    process_reads: tuple[tuple[str, int], ...] = ()
    """The inputs that the year reads, each with its lag."""
    likelihood_reads: frozenset[str] = frozenset()
    heavy_tailed: bool = False
    whole_animals: bool = True
    """Whether any process draws a count. If none does, the state may be biomass, and nothing is rounded."""


class System(StateSpace):
    """A model and its data, as a pytree. `bind` makes one.

    `measure` is what a step works out for each survey: its "density", "working" form, "mean", or a "sample".
    """

    model: Model = eqx.field(static=True)
    space: ParameterSpace = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    values: dict[str, Array]
    """Each variable from `LONGEST_LAG` years before the calendar starts, with ones in its gaps."""
    present: dict[str, Array]
    """For each survey, the cells that enter the likelihood, by step; for cohorts, the years with a column."""
    tallies: dict[str, Tallies] = eqx.field(default_factory=dict)
    """For each table of marked animals, all that its likelihood needs."""
    counted_years: dict[str, Array] = eqx.field(default_factory=dict)
    """For each `Likelihood` that varies by year, the years of the calendar in which its inputs have values."""
    measure: str = eqx.field(static=True, default="density")
    overrides: tuple[tuple[str, Rate], ...] = eqx.field(static=True, default=())
    """Rates that a scenario puts in place of parameters."""

    @property
    def steps(self) -> int:
        return self.layout.steps

    @property
    def years(self) -> np.ndarray:
        return self.layout.first_year + np.arange(self.steps)

    @property
    def classes(self) -> Classes:
        return self.model.structure

    @property
    def definitions(self) -> Mapping[str, Rate]:
        return {**self.model.define, **self.model.derived}

    @property
    def names(self) -> Sequence[str]:
        return ["year", *self.model.priors, *(name for name in self.values if name not in dict(self.layout.cohorts))]

    @property
    def whole_animals(self) -> bool:
        return self.layout.whole_animals

    def measuring(self, measure: str) -> "System":
        return dataclasses.replace(self, measure=measure)

    def read(self, name: str, params: Mapping[str, Any], t: Any, lag: int = 0) -> Array:
        """An input `lag` years before step `t`. If `t` is a run of steps, they go on its last axis."""
        elapsed = self.layout.first_year - self.layout.calendar_start - lag
        if name == "year":
            return self.classes.lift(t + self.layout.first_year - lag)
        if name in self.values:
            return self._at(self.values[name][..., None], elapsed + LONGEST_LAG, t)
        parameter = self.space.parameters[name]
        by = [dimension for dimension in parameter.coordinates if dimension in self.classes.names]
        value = jnp.asarray(params[name], dtype=float)
        if len(by) + parameter.timed < len(parameter.shape):
            raise InputError(f"'{name}' is a vector. Say what it varies `by` in its prior.")
        particles = value.shape[-1] if value.ndim > len(parameter.shape) else 1
        value = value.reshape(-1, *self.classes.shape_by(by), particles)
        return self._at(value, elapsed - ("interval" in parameter.coordinates), t) if parameter.timed else value[0]

    def _at(self, values: Array, offset: int, t: Any) -> Array:
        """Row `offset + t` of (years, ..., particles). Only slices are taken, whose gradients are cheap."""
        if np.ndim(t):
            return jnp.moveaxis(_rows(values, offset + int(t[0]), len(t))[..., 0], 0, -1)
        return _rows(values, offset + t, 1)[0] if isinstance(t, int) else row(_rows(values, offset, self.steps), t)

    def context(self, params: Params, t: Any, draw: Draw | None = None) -> Context:
        return Context(self, params, t, draw)

    def initial(self, draw: Draw, params: Params) -> Year:
        return self.first_year(self.context(params, 0, draw), draw)

    def step(self, draw: Draw, params: Params, state: Year, t: Array) -> Year:
        return self.next_year(self.context(params, t, draw), draw, state, t)

    def first_year(self, context: Context, draw: Draw) -> Year:
        context.values["n"] = jnp.zeros((*self.classes.shape, draw.particles))
        with located("initial"):
            context.values["n"] = Set(self.model.initial)(draw, context.n, context)
        for name, process in self.model.year.items():
            if isinstance(process, Block):
                with located(f"process '{name}'"):
                    process.begin(draw, context)
        measures = {name: self._survey(name, context, draw, 0, first=True) for name in self.model.surveys}
        outputs = {}
        for name, shape in self.layout.outputs:
            try:
                with context.noting(name):
                    value = jnp.nan if name in self.layout.undefined_at_first else context.lookup(name)
            except Unavailable:
                value = jnp.nan
            outputs[name] = jnp.broadcast_to(value, (*shape, draw.particles))
        surveyed = {name: context.n for name, observation in self.model.surveys.items() if observation.after}
        return Year(context.n, context.memory, outputs, measures, surveyed)

    def next_year(self, context: Context, draw: Draw, state: Year, t: Any) -> Year:
        context.values.update(n=state.counts, start=state.counts)
        context.memory.update(state.memory)
        measures, surveyed = {}, {}
        for name in [*self.model.year, None]:
            if name is not None:
                context.values["n"] = self._run(name, self.model.year[name], context, draw)
            for survey, observation in self.model.surveys.items():
                if observation.after == name:
                    measures[survey] = self._survey(survey, context, draw, t)
                    if survey in context.values:  # a forecast keeps the latest result there, for rules to read
                        context.values[survey] = measures[survey]
                    surveyed.update({survey: context.n} if name else {})
        named = [name for name in [*context.values, *self.model.derived] if name not in ("n", "start")]
        outputs = {name: for_each_particle(self.classes.lift(context.lookup(name)), draw.particles) for name in named}
        return Year(context.n, context.memory, outputs, measures, surveyed)

    def surveys_on_path(
        self, draw: Draw, params: Params, path: Mapping[str, Array], t: Any, first: bool = False
    ) -> dict[str, Any]:
        """Each survey's `measure` at step t of recorded paths, which have steps first and particles last."""
        context, measures = self.context(params, t, draw), {}
        context.values.update(
            {name: path[name][t] for name, _ in self.layout.outputs if name not in self.model.derived}
        )
        context.values.update({} if first else {"start": path["n"][t - 1]})
        for name in self.model.surveys:
            context.values["n"] = path.get(f"surveyed.{name}", path["n"])[t]
            measures[name] = self._survey(name, context, draw, t, first)
        return measures

    def _run(self, name: str, process: Any, context: Context, draw: Draw) -> Array:
        draw.begin(name)
        with located(f"process '{name}'"):
            counts = process(draw, context.n, context)
            if jnp.shape(counts) != context.n.shape:
                raise InputError(f"it must return counts of shape {context.n.shape}, not {jnp.shape(counts)}.")
            return draw.finish(context.n, counts)

    def _survey(self, name: str, context: Context, draw: Draw, t: Any, first: bool = False) -> Any:
        observation, present = self.model.surveys[name], self._at(self.present[name][..., None], 0, t)
        observed = self.read(name, {}, t)
        arguments = None
        idle = name in self.layout.unseen_at_first and self.measure in ("density", "working")
        with located(f"observation '{name}'"), context.noting(name):
            try:
                arguments = None if first and (observation.after or idle) else observation.arguments(context)
            except Unavailable:
                if not first:
                    raise
        if arguments is None:
            context.unavailable.add(name)
        elif observation.has_heavy_tails(arguments):
            context.heavy_tailed.add(name)
        draw.begin(f"survey {name}")
        measure = "exact" if self.measure == "working" and name in self.layout.stateless else self.measure
        return measured(measure, observation, arguments, observed, present, draw)

    def log_weight(self, params: Params, state: Year, t: Array) -> Array:
        # An invalid rate, or a count too large to be whole, must not pass for extinction or go unseen.
        animals = _by_particle(state.counts)
        total = sum((_by_particle(density) for density in state.measures.values()), jnp.zeros_like(animals))
        return jnp.where(jnp.isfinite(animals), total, jnp.nan)

    def log_densities(self, params: Params, state: Year, t: Array) -> Array:
        return jnp.concatenate([x.reshape(-1, x.shape[-1]) for _, x in sorted(state.measures.items())])

    def working(self, params: Params, state: Year, t: Array) -> Working:
        nothing = jnp.zeros((0, state.counts.shape[-1]))
        forms = [Working(*[nothing] * 4), *(state.measures[name] for name in sorted(state.measures))]
        residual, variance, offset, freedom = (jnp.concatenate(parts) for parts in zip(*forms, strict=True))
        return Working(residual, variance, offset.sum(0), freedom)

    def has_heavy_tails(self) -> bool:
        return self.layout.heavy_tailed

    def is_observed(self) -> bool:
        return not self.layout.stateless.issuperset(self.model.surveys)

    def gaussian(self) -> "System":
        return self.measuring("working")

    def cohort_context(self, name: str, params: Params) -> Context:
        """The context for a table of marked animals, with its years on the last axis."""
        first = dict(self.layout.cohorts)[name] + 1 - self.layout.first_year
        return self.context(params, first + np.arange(len(self.present[name])))

    def calendar_context(self, params: Params) -> Context:
        """The context with every year of the calendar on the last axis."""
        return self.context(params, np.arange(self.layout.calendar_start - self.layout.first_year, self.steps))

    def likelihood_terms(self, name: str, params: Params) -> Array:
        """A `Likelihood`'s values. If it reads anything yearly, they are 0 in the years that it does not count."""
        part = self.model.observations[name]
        assert isinstance(part, Likelihood)
        terms = jnp.asarray(self.calendar_context(params).rate(part.log_likelihood))
        return jnp.where(self.counted_years[name], terms, 0.0) if name in self.counted_years else terms

    def side_log_likelihood(self, params: Params) -> Array:
        total = jnp.zeros(())
        for name, part in self.model.observations.items():
            with located(f"observation '{name}'"):
                if isinstance(part, Cohorts):
                    total += part.log_likelihood(
                        self.cohort_context(name, params), self.tallies[name], self.present[name]
                    )
                elif isinstance(part, Likelihood):
                    total += self.likelihood_terms(name, params).sum()
        return total

    def carried(self, state: Year) -> Year:
        return Year(state.counts, state.memory, {}, {}, {})

    def plausible(self, state: Year) -> Year:
        return state._replace(counts=at_least(state.counts, 1e-6))

    def recorded(self, state: Year) -> dict[str, Array]:
        hidden = {f"{part}.{name}": x for part in ("memory", "surveyed") for name, x in getattr(state, part).items()}
        return {"n": state.counts, **state.outputs, **hidden}


def _rows(values: Array, first: int, count: int) -> Array:
    """`count` rows from `first` on. Rows beyond either end are ones, which `bind` lets no result read."""
    padding = [(-first, first + count - len(values), 0), *[(0, 0, 0)] * (values.ndim - 1)]
    if first < 0 or first + count > len(values):
        return lax.pad(values, jnp.ones((), values.dtype), padding)
    return values[first : first + count]
