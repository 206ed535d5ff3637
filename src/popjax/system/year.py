"""One year of a model: its processes in order, and its surveys among them."""

import dataclasses
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import located
from popjax.model.context import Context
from popjax.model.draws import Draw, for_each_particle
from popjax.model.names import Unavailable
from popjax.model.observe.measures import measured
from popjax.model.processes import Block, Set
from popjax.model.processes.base import applied
from popjax.model.readings import FromScores
from popjax.model.sides.following import ONE_ANIMAL, followed, one_in_each_class
from popjax.system import pieces

if TYPE_CHECKING:
    from popjax.system.model_system import System

_WEIGHING = ("density", "few", "working")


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


def first_year(system: "System", context: Context, draw: Draw) -> Year:
    """The state at the start. What is read on the way is noted in the `context`."""
    context.values["n"] = jnp.zeros((*system.classes.shape, draw.particles))
    with located("initial"):
        context.values["n"] = Set(0.0 if system.model.initial is None else system.model.initial)(
            draw, context.n, context
        )
    fill_memory(system, context, draw)
    measures = {name: survey_measure(system, name, context, draw, 0, first=True) for name in system.model.surveys}
    for name in _weighed_yearly(system):
        measures[name] = _side_at_first(system, name, context)
    outputs = {}
    for name, shape in system.layout.outputs:
        try:
            with context.noting(name):
                value = jnp.nan if name in system.layout.undefined_at_first else context.lookup(name)
        except Unavailable:
            value = jnp.nan
        outputs[name] = jnp.broadcast_to(value, (*shape, draw.particles))
    surveyed = {name: context.n for name, observation in system.model.observations.items() if observation.after}
    if system.layout.follows_one_animal:
        surveyed[ONE_ANIMAL] = one_in_each_class(system.classes, draw.particles)
    return Year(context.n, context.memory, outputs, measures, surveyed)


def fill_memory(system: "System", context: Context, draw: Draw) -> None:
    """Put in the context all that the first step hands on, besides its counts."""
    for name, process in system.model.year.items():
        if isinstance(process, Block):
            with located(f"process '{name}'"):
                process.begin(_source(system, name, context, draw, None), context)
    for name, key in system.model.totals.items():
        context.memory[key] = jnp.zeros((*system.classes.shape_by(system.model.surveys[name].by), draw.particles))
    if system.layout.times:
        context.memory.update(pieces.first_memory(system, context.n))


def next_year(system: "System", context: Context, draw: Draw, state: Year, t: Any, counts: Array | None = None) -> Year:
    """The state at step t, from the carried part of the one before. Given its `counts`, no process is run."""
    context.values.update(n=state.counts if counts is None else counts, start=state.counts)
    context.memory.update(state.memory)
    if system.layout.times:
        pieces.hold_start(system, context, t)
    measures, surveyed = {}, {}
    if system.layout.follows_one_animal:
        surveyed[ONE_ANIMAL] = one_in_each_class(system.classes, draw.particles)
    for name in [*system.model.year, None] if counts is None else [None]:
        if name is not None:
            before = context.without_draws()
            context.values["n"] = _run(system, name, context, draw, t)
            if ONE_ANIMAL in surveyed:
                with located(f"process '{name}'"):
                    surveyed[ONE_ANIMAL] = followed(system.model.year[name], surveyed[ONE_ANIMAL], before, context.n)
        for survey, observation in system.model.observations.items():
            if observation.after != name:
                continue
            surveyed.update({survey: context.n} if name else {})
            if survey in _weighed_yearly(system):
                measures[survey] = _side(system, survey, context, t)
            elif survey in system.present:
                if survey in system.model.totals:
                    _accumulate(system, survey, context, t, draw.particles)
                measures[survey] = survey_measure(system, survey, context, draw, t)
                if survey in context.values:  # a forecast keeps the latest result there, for rules to read
                    context.values[survey] = measures[survey]
    named = [name for name in [*context.values, *system.model.derived] if name not in ("n", "start")]
    outputs = {name: for_each_particle(system.classes.lift(context.lookup(name)), draw.particles) for name in named}
    return Year(context.n, context.memory, outputs, measures, surveyed)


def _source(system: "System", process: str, context: Context, draw: Draw, t: Any) -> Draw:
    """What a process draws from: its own scores, if those are parameters. In the first year, `t` is None."""
    name = score_names(process)[t is not None]
    if name not in system.space.optional or name not in context._params:
        return draw
    scores = jnp.asarray(context._params[name], float)
    scores = scores.reshape(*system.space.parameters[name].shape, -1)
    scores = (
        scores if t is None else system.in_year(scores, system.layout.first_year - system.layout.calendar_start - 1, t)
    )
    return FromScores(jnp.broadcast_to(scores, (len(scores), draw.particles)))


def _run(system: "System", name: str, context: Context, draw: Draw, t: Any) -> Array:
    def run() -> Array:
        return applied(name, system.model.year[name], draw, context, _source(system, name, context, draw, t))

    return pieces.in_piece(system, name, context, t, run) if system.layout.times else run()


def _accumulate(system: "System", name: str, context: Context, t: Any, particles: int) -> None:
    """Name a survey's total since its previous row. A piece of a step sees the flows of that whole step so far."""
    key = system.model.totals[name]
    with located(f"observation '{name}'"):
        flow = system.model.surveys[name]._quantity(context)
    total = context.memory[key] + flow
    context.record(key, total)
    has_row = system.by_step(np.isin(np.arange(system.steps), dict(system.layout.rows)[name]), t) > 0
    left = context.memory[key] + jnp.where(system.closes_a_step(t), flow, 0.0) - jnp.where(has_row, total, 0.0)
    context.memory[key] = for_each_particle(jnp.where(has_row & system.closes_a_step(t), 0.0, left), particles)


def survey_measure(system: "System", name: str, context: Context, draw: Draw, t: Any, first: bool = False) -> Any:
    """The system's `measure` of one survey, on the context's counts."""
    observation, present = system.model.surveys[name], system.at_step(system.present[name][..., None], 0, t)
    if observation.accumulate:
        observation = dataclasses.replace(observation, of=system.model.totals[name])
    observed = system.read(name, {}, t)
    arguments = None
    idle = name in system.layout.unseen_at_first and system.measure in _WEIGHING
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
    measure = "exact" if system.measure == "working" and name in system.layout.stateless else system.measure
    return measured(measure, observation, arguments, observed, present, draw)


def _weighed_yearly(system: "System") -> list[str]:
    return sorted(system.layout.each_year) if system.measure in _WEIGHING else []


def _side(system: "System", name: str, context: Context, t: Any) -> Any:
    arrays = jax.tree.map(lambda x: system.at_step(x, 0, t), system.sides[name])
    with located(f"observation '{name}'"):
        return system.model.sides[name].measured(system.measure, context, dict(system.layout.sides)[name], arrays)


def _side_at_first(system: "System", name: str, context: Context) -> Any:
    """Values that the first year lacks are made up, since `bind` has refused any data that would read them."""
    apart = context.without_draws()
    made_up = {
        other: jnp.ones((*shape, 1)) for other, shape in system.layout.outputs if other not in system.model.derived
    }
    apart.values = {"start": context.n, **made_up, **apart.values}
    apart.reads = set()
    return _side(system, name, apart, 0)


def score_names(process: str) -> tuple[str, str]:
    """The parameters that may hold a process's scores: those of the first year, and those of the later ones."""
    plain = re.sub(r"\W", "_", process)
    return f"{plain}_first_scores", f"{plain}_scores"
