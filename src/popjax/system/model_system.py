"""A `Model` joined to its data: the state-space system that filters run."""

import dataclasses
import functools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.fusion import unfused
from popjax.backend.hoisting import row
from popjax.errors import InputError, located, one_of
from popjax.model.classes import Classes
from popjax.model.context import LONGEST_LAG, Context, Rate, Unavailable
from popjax.model.contracts import check_shape
from popjax.model.data import Series
from popjax.model.draws import Draw, FromScores
from popjax.model.model import Model
from popjax.model.observe.base import Working
from popjax.model.observe.measures import measured
from popjax.model.parameters.space import ParameterSpace, Params
from popjax.model.processes import Block, Set
from popjax.model.sides.following import MOST_FOLLOWED, ONE_ANIMAL, followed, one_in_each_class
from popjax.model.sites import Places
from popjax.model.summaries import Summary, over_years, summarised
from popjax.random.numerics import at_least, by_particle
from popjax.system.layout import Layout
from popjax.system.protocol import StateSpace, for_each_particle

_by_particle = unfused(by_particle)
_WEIGHING = ("density", "few", "working")
_IN_RESULTS = (
    *("n", "name", "note", "mean", "sd", "q2.5", "q50", "q97.5", "ess", "mcse"),
    *("scenario", "population", "yield", "simulated_count"),
)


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


class System(StateSpace):
    """A model and its data, as a pytree. `bind` makes one.

    `measure` is what a step works out for each survey: one of those in `observe.measures`.
    """

    model: Model = eqx.field(static=True)
    space: ParameterSpace = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    values: dict[str, Array]
    """Each variable from `LONGEST_LAG` years before the calendar starts, with ones in its gaps."""
    present: dict[str, Array]
    """For each survey, the cells that enter the likelihood, by step."""
    sides: dict[str, Any] = eqx.field(default_factory=dict)
    """The arrays of each observation that is side data."""
    prior_numbers: Any = None
    """The `numbers` of the space, here so that they are arguments of compiled code."""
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
        return ["year", *self.model.priors, *self.values]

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
        }
        plain = {name: re.sub(r"[/\0]|^\.?$", "_", name) for name in (*self.classes.names, *self.groups)}
        return {name: f"{text}_class" if text in taken else text for name, text in plain.items()}

    def measuring(self, measure: str) -> "System":
        return dataclasses.replace(self, measure=measure)

    def read(
        self, name: str, params: Mapping[str, Any], t: Any, lag: int = 0, picks: Mapping[str, int] | None = None
    ) -> Array:
        """An input `lag` years before step `t`, at the `picks` of its groups. A run of steps goes on its last axis."""
        elapsed = self.layout.first_year - self.layout.calendar_start - lag
        if name == "year":
            return self.classes.lift(t + self.layout.first_year - lag)
        if name in self.layout.constant:
            return self.values[name][0][..., None]
        if name in self.values:
            return self._at(self.values[name][..., None], elapsed + LONGEST_LAG, t)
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
            context.values["n"] = Set(0.0 if self.model.initial is None else self.model.initial)(
                draw, context.n, context
            )
        for name, process in self.model.year.items():
            if isinstance(process, Block):
                with located(f"process '{name}'"):
                    process.begin(self._source(name, context, draw, None), context)
        measures = {name: self._survey(name, context, draw, 0, first=True) for name in self.model.surveys}
        for name in self._weighed_yearly:
            measures[name] = self._side_at_first(name, context)
        outputs = {}
        for name, shape in self.layout.outputs:
            try:
                with context.noting(name):
                    value = jnp.nan if name in self.layout.undefined_at_first else context.lookup(name)
            except Unavailable:
                value = jnp.nan
            outputs[name] = jnp.broadcast_to(value, (*shape, draw.particles))
        surveyed = {name: context.n for name, observation in self.model.observations.items() if observation.after}
        if self.layout.follows_one_animal:
            surveyed[ONE_ANIMAL] = one_in_each_class(self.classes, draw.particles)
        return Year(context.n, context.memory, outputs, measures, surveyed)

    def next_year(self, context: Context, draw: Draw, state: Year, t: Any) -> Year:
        context.values.update(n=state.counts, start=state.counts)
        context.memory.update(state.memory)
        measures, surveyed = {}, {}
        if self.layout.follows_one_animal:
            surveyed[ONE_ANIMAL] = one_in_each_class(self.classes, draw.particles)
        for name in [*self.model.year, None]:
            if name is not None:
                before = context.without_draws()
                context.values["n"] = self._run(name, context, draw, t)
                if ONE_ANIMAL in surveyed:
                    with located(f"process '{name}'"):
                        surveyed[ONE_ANIMAL] = followed(self.model.year[name], surveyed[ONE_ANIMAL], before, context.n)
            for survey, observation in self.model.observations.items():
                if observation.after != name:
                    continue
                surveyed.update({survey: context.n} if name else {})
                if survey in self._weighed_yearly:
                    measures[survey] = self._side(survey, context, t)
                elif survey in self.present:
                    measures[survey] = self._survey(survey, context, draw, t)
                    if survey in context.values:  # a forecast keeps the latest result there, for rules to read
                        context.values[survey] = measures[survey]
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

    def _source(self, process: str, context: Context, draw: Draw, t: Any) -> Draw:
        """What a process draws from: its own scores, if those are parameters. In the first year, `t` is None."""
        name = score_names(process)[t is not None]
        if name not in self.space.optional or name not in context._params:
            return draw
        scores = jnp.asarray(context._params[name], float)
        scores = scores.reshape(*self.space.parameters[name].shape, -1)
        scores = scores if t is None else self._at(scores, self.layout.first_year - self.layout.calendar_start - 1, t)
        return FromScores(jnp.broadcast_to(scores, (len(scores), draw.particles)))

    def _run(self, name: str, context: Context, draw: Draw, t: Any) -> Array:
        draw.begin(name)
        with located(f"process '{name}'"):
            process = self.model.year[name]
            counts = process(self._source(name, context, draw, t), context.n, context)
            if not isinstance(process, Block) or counts.shape != context.n.shape:
                check_shape(counts, context.n.shape, "it", "counts")
            return draw.finish(context.n, counts)

    def _survey(self, name: str, context: Context, draw: Draw, t: Any, first: bool = False) -> Any:
        observation, present = self.model.surveys[name], self._at(self.present[name][..., None], 0, t)
        observed = self.read(name, {}, t)
        arguments = None
        idle = name in self.layout.unseen_at_first and self.measure in _WEIGHING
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

    @property
    def _weighed_yearly(self) -> list[str]:
        return sorted(self.layout.each_year) if self.measure in _WEIGHING else []

    def _side(self, name: str, context: Context, t: Any) -> Any:
        arrays = jax.tree.map(lambda x: self._at(x, 0, t), self.sides[name])
        with located(f"observation '{name}'"):
            return self.model.sides[name].measured(self.measure, context, dict(self.layout.sides)[name], arrays)

    def _side_at_first(self, name: str, context: Context) -> Any:
        """Values that the first year lacks are made up, since `bind` has refused any data that would read them."""
        apart = context.without_draws()
        made_up = {
            other: jnp.ones((*shape, 1)) for other, shape in self.layout.outputs if other not in self.model.derived
        }
        apart.values = {"start": context.n, **made_up, **apart.values}
        apart.reads = set()
        return self._side(name, apart, 0)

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

    def gaussian(self) -> "System":
        return self.measuring("working")

    def years_context(
        self, params: Params, path: Mapping[str, Array] | None, first: int, count: int, surveyed: str | None = None
    ) -> Context:
        """The context with these years on the last axis. One `path` gives it as much of the state as they all have."""
        step = first - self.layout.first_year
        context = self.context(params, step + np.arange(count))
        if path is None or step < 0:
            return context
        sources = {name: name for name in ("n", *self.outputs) if name not in self.model.derived}
        sources |= {"n": f"surveyed.{surveyed}"} if surveyed else {}
        sources |= {ONE_ANIMAL: f"surveyed.{ONE_ANIMAL}"}
        for name, key in sources.items():
            if key in path and (step or (name in self.layout.named_at_first and not surveyed)):
                context.values[name] = jnp.moveaxis(path[key][step : step + count], 0, -1)
        if step:
            context.values["start"] = jnp.moveaxis(path["n"][step - 1 : step - 1 + count], 0, -1)
        return context

    def with_derived(self, params: Params, path: Mapping[str, Array]) -> dict[str, Array]:
        """One path with its derived quantities worked out afresh."""
        first, found = self.layout.first_year, dict(path)
        contexts = (
            self.years_context(params, path, first, 1),
            self.years_context(params, path, first + 1, self.steps - 1),
        )
        for name in self.model.derived:
            try:
                start = jnp.nan if name in self.layout.undefined_at_first else contexts[0].lookup(name)
            except Unavailable:
                start = jnp.nan
            parts = zip((start, contexts[1].lookup(name)), (1, self.steps - 1), strict=True)
            years = [jnp.broadcast_to(x, (*path[name].shape[1:], count)) for x, count in parts]
            found[name] = jnp.moveaxis(jnp.concatenate(years, -1), -1, 0)
        return found

    def summaries(self, params: Params, path: Mapping[str, Array]) -> tuple[dict[str, Array], Context]:
        """The model's summaries of one path, and the context in which they were read."""
        path = {name: x[-1:] if name in self.layout.timeless else x for name, x in path.items()}
        context = over_years(self.context(params, np.arange(self.steps)), self.years, path)
        found = {}
        for name, given in self.model.summaries.items():
            with located(f"summary '{name}'"), context.noting(name):
                summary, records = given if isinstance(given, Summary) else Summary(given), None
                if summary.by is not None:
                    labels = self.groups[one_of("group", summary.by, self.groups)]
                    columns = self.places[summary.by].columns if summary.by in self.places else {}
                    records = Series(np.ones(len(labels)), None, columns={summary.by: np.array(labels), **columns})
                found[name] = summarised(summary, context, records)
        return found, context

    def _total(self, names: Collection[str], params: Params, path: Mapping[str, Array] | None) -> Array:
        total, years = jnp.zeros(()), functools.partial(self.years_context, params, path)
        for name, plan in self.layout.sides:
            if name in names:
                with located(f"observation '{name}'"):
                    total += self.model.sides[name].total(years, plan, self.sides[name])
        return total

    def side_log_likelihood(self, params: Params) -> Array:
        return self._total(set(self.sides) - self.layout.each_year - self.layout.path_readers, params, None)

    def reads_path(self) -> bool:
        return bool(self.layout.path_readers)

    def path_log_likelihood(self, params: Params, path: Mapping[str, Array]) -> Array:
        return self._total(self.layout.path_readers, params, path)

    def carried(self, state: Year) -> Year:
        return Year(state.counts, state.memory, {}, {}, {})

    def plausible(self, state: Year) -> Year:
        return state._replace(counts=at_least(state.counts, 1e-6))

    def recorded(self, state: Year) -> dict[str, Array]:
        hidden = {f"{part}.{name}": x for part in ("memory", "surveyed") for name, x in getattr(state, part).items()}
        return {"n": state.counts, **state.outputs, **hidden}


def score_names(process: str) -> tuple[str, str]:
    """The parameters that may hold a process's scores: those of the first year, and those of the later ones."""
    plain = re.sub(r"\W", "_", process)
    return f"{plain}_first_scores", f"{plain}_scores"


def _rows(values: Array, first: int, count: int) -> Array:
    """`count` rows from `first` on. Rows beyond either end are ones, which `bind` lets no result read."""
    padding = [(-first, first + count - len(values), 0), *[(0, 0, 0)] * (values.ndim - 1)]
    if first < 0 or first + count > len(values):
        return lax.pad(values, jnp.ones((), values.dtype), padding)
    return values[first : first + count]
