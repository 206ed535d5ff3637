"""Capture histories: live recapture, dead recovery, multistate and known fate, as cases of one hidden Markov model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError, located
from popjax.model.classes import Classes
from popjax.model.names import Rate, check_range
from popjax.model.sides import following
from popjax.model.sides.base import Binder
from popjax.model.sides.forward import Chances
from popjax.model.sides.marked import NO_RECOVERY, NO_TRAPPING, Marked, Plan, occasion_name
from popjax.model.sides.scope import RecordScope
from popjax.model.sides.segments import RESTART, UNSEEN, Units, first_encounters
from popjax.model.sides.states import DEAD, Scheme, scheme_for, sides_of
from popjax.random.numerics import summed

ByAge = Rate | Sequence[Rate]


def _chance(scope: RecordScope, rate: Any, default: float = 0.0) -> Any:
    """A probability, or NaN where it is none. A list is by time since marking; its last entry holds from then on."""
    if isinstance(rate, list | tuple):
        if not rate:
            raise InputError("a list of rates needs at least one.")
        value = _chance(scope, rate[-1], default)
        for age, earlier in enumerate(rate[:-1]):
            value = jnp.where(scope.evaluate(f"since_marking == {age}"), _chance(scope, earlier, default), value)
        return value
    value = check_range(scope.rate(rate, default), "a probability", 1)
    return value if isinstance(value, int | float) else jnp.where((value >= 0) & (value <= 1), value, jnp.nan)


def _stacked(table: Sequence[Any], shape: tuple[int, ...], axis: int = 1) -> Array:
    """Nested lists of values for each cell, with the lists' axes before the last. The cells have at least `shape`."""
    shape = jnp.broadcast_shapes(shape, *map(jnp.shape, jax.tree.leaves(table)))
    if isinstance(table[0], list):
        return jnp.stack([_stacked(row, shape, axis) for row in table], axis)
    return jnp.stack([jnp.broadcast_to(jnp.asarray(value, float), shape) for value in table], axis)


def _rest(chances: Sequence[Any]) -> Any:
    """What competing chances leave; NaN if they are too many."""
    rest = 1 - sum(chances, 0.0)
    return rest if isinstance(rest, float) and rest >= 0 else jnp.where(rest > -1e-6, jnp.maximum(rest, 0), jnp.nan)


@dataclass(frozen=True)
class Histories(Marked):
    """Marked animals that are met again alive, found dead, or both. The likelihood is conditional on their marking.

    In each step an animal survives, then moves, and then may be met. A rate may be a list by time since marking, or a
    mapping from states to rates. It may read the table's columns, `since_marking`, `occasion` and `month`.

    Attributes:
        survival: by the state at the start of the step.
        recapture: the chance of meeting a live animal, by its state then.
        recovery: the chance that a death is reported.
        states: names of the live states, or dimensions of the classes.
        moves: such as `{"here -> away": "1 - fidelity"}`; the rest stay. A list of them happens in order.
        codes: what the table's codes mean, such as `{1: "here", 2: "dead"}`. A state with no code is never seen, and
            one code may stand for several. By default they are the states' names or numbers, and then one for death.
        seen_as: the chance that an encounter is given another code, such as `{"breeder -> U": "1 - delta"}`.
        initial: the share of each state among the newly marked, which is needed if their first code does not show it.
        resident: the chance that a newly marked animal is not a transient, which is never met again.
        known_resident: a column with 1 for an animal that proved to be resident when it was marked.
        confirmation: a resident's chance of proving so.
        from_model: take survival and moves from the model's own processes. The states are then its classes, and columns
            named after its dimensions give an animal's class at marking.
    """

    survival: ByAge | None = None
    _: KW_ONLY
    recapture: ByAge | None = None
    recovery: ByAge | None = None
    states: str | Sequence[str] | None = None
    moves: Mapping[str, ByAge] | Sequence[Mapping[str, ByAge]] = ()
    codes: Mapping[Any, str] | None = None
    seen_as: Mapping[str, ByAge] | None = None
    initial: Mapping[str, Rate] | None = None
    resident: Rate | None = None
    known_resident: str | None = None
    confirmation: Rate | None = None
    from_model: bool = False

    def __post_init__(self) -> None:
        if self.recapture is None and self.recovery is None:
            raise InputError("give `recapture`, `recovery` or both. If every animal's fate is known, use KnownFate.")
        if self.from_model and (self.survival is not None or self.moves or self.states or self.intervals):
            raise InputError(
                "with `from_model`, the processes give `survival`, `moves`, `states` and `intervals`. Remove those."
            )
        if self.survival is None and not self.from_model:
            raise InputError("give `survival`, or take it from the processes with from_model = true.")
        if (self.known_resident is None) != (self.confirmation is None) or (
            self.confirmation and self.resident is None
        ):
            raise InputError("`known_resident` and `confirmation` go together, and with `resident`.")

    def scheme(self, classes: Classes) -> Scheme:
        codes, dies = self.codes, self.recovery is not None
        if self.from_model:
            if np.prod(classes.shape) > following.MOST_FOLLOWED:
                raise InputError(
                    f"`from_model` takes up to {following.MOST_FOLLOWED} classes. Give `survival` instead."
                )
            codes = codes or {"1": "all", **({"2": DEAD} if dies else {})}
        return scheme_for(classes, classes.names if self.from_model else self.states, codes, self.seen_as or {}, dies)

    def rates(self) -> list[Any]:
        starts = self.initial, self.resident, self.known_resident, self.confirmation
        return [self.survival, self.recapture, self.recovery, self.moves, self.seen_as, *starts]

    def reading(self) -> dict[str, Any]:
        return {"only_dead": self.recapture is None}

    def starts_matter(self, scheme: Scheme) -> bool:
        return self.initial is not None or self.resident is not None or (self.from_model and len(scheme.states) > 1)

    def _by_state(self, scope: RecordScope, scheme: Scheme, rate: Any, default: float | None) -> list[Any]:
        """With no `default`, a mapping must cover every state."""
        rates = [rate] * len(scheme.states)
        if isinstance(rate, Mapping) and (self.states is not None or self.from_model):
            rates = [default] * len(scheme.states)
            for key, part in rate.items():
                for state in scheme.find(key, scope.context().classes):
                    rates[state] = part
            if None in rates:
                raise InputError(f"the state '{scheme.states[rates.index(None)]}' has no rate. Give it one.")
        pairs = zip(rates, scheme.labels, strict=True)
        return [_chance(scope.fixing(labels), part, 1.0 if default is None else default) for part, labels in pairs]

    def _arrows(self, scheme: Scheme, classes: Classes, stage: Mapping[str, Any]) -> dict[tuple[int, int], Any]:
        arrows = {}
        for key, rate in stage.items():
            sources, targets = (scheme.find(side, classes) for side in sides_of(key))
            named = [d for d in scheme.labels[0] if len({scheme.labels[target][d] for target in targets}) == 1]
            for source in sources:  # an animal keeps the labels that the target does not name
                kept = {d: p for d, p in scheme.labels[source].items() if d not in named}.items()
                ends = [target for target in targets if kept <= scheme.labels[target].items()]
                if len(ends) != 1:
                    raise InputError(f"the move '{key}' must end in one state.")
                arrows[source, ends[0]] = rate
        return arrows

    @property
    def _stages(self) -> list[Mapping[str, Any]]:
        stages = [self.moves] if isinstance(self.moves, Mapping) else list(self.moves)
        if not all(isinstance(stage, Mapping) for stage in stages):
            raise InputError("`moves` is a table of 'from -> to' and rates, or a list of such tables.")
        return stages

    def _moves(self, scope: RecordScope, scheme: Scheme, plan: Plan, shape: tuple[int, int]) -> Array:
        size = len(scheme.states)
        if self.from_model:
            year = scope.processes
            following.check_followable(year)
            moves = jnp.moveaxis(scope.by_year(following.transitions(scope.context(), year, plan.steps[1])), 1, -1)
            return jnp.where(moves > -1e-6, jnp.maximum(moves, 0), jnp.nan)
        with located("survival"):
            rates = self._by_state(scope, scheme, self.survival, None)
            moves = _stacked([self.over_the_interval(scope, rate) for rate in rates], shape)[:, :, None]
        for done, stage in enumerate(self._stages):
            table: list[list[Any]] = [[0.0] * size for _ in range(size)]
            with located("moves"):
                for (source, target), rate in self._arrows(scheme, scope.context().classes, stage).items():
                    table[source][target] = _chance(scope.fixing(scheme.labels[source]), rate)
            for state, row in enumerate(table):
                row[state] = row[state] + _rest(row)
            moves = (
                summed(moves[:, :, :, None] * _stacked(table, shape)[:, None], 2)
                if done
                else moves * _stacked(table, shape)
            )
        return moves if self._stages else moves * jnp.eye(size)[..., None]

    def _recorded_as(self, scope: RecordScope, scheme: Scheme, state: int, dead: bool) -> list[Any]:
        """The chance of each code, given an encounter with an animal in this state."""
        chances: list[Any] = [0.0] * len(scheme.codes)
        for source, event, key in scheme.others:
            if source == (-1 if dead else state):
                with located("seen_as"):
                    chances[event - 1] = _chance(scope.fixing(scheme.labels[state]), (self.seen_as or {})[key])
        if usual := scheme.usual[-1 if dead else state]:
            chances[usual - 1] = chances[usual - 1] + _rest(chances)
        return chances

    def _encounters(self, scope: RecordScope, scheme: Scheme, plan: Plan, dead: bool, shape: tuple[int, int]) -> Array:
        rate = self.recovery if dead else self.recapture
        with located("recovery" if dead else "recapture"):
            met = self._by_state(scope, scheme, 0.0 if rate is None else rate, 0.0)
        if self.pairs and not dead:  # that format ends with an interval, and no occasion after it
            met = [jnp.where(scope.evaluate("last_occasion"), 0.0, chance) for chance in met]
        if self.pairs and (idle := NO_RECOVERY if dead else NO_TRAPPING) in plan.columns:
            met = [jnp.where(scope.evaluate(idle), 0.0, chance) for chance in met]
        codes = [self._recorded_as(scope, scheme, state, dead) for state in range(len(met))]
        table = [[p * row[event] for p, row in zip(met, codes, strict=True)] for event in range(len(scheme.codes))]
        return _stacked(table, shape)

    def _start(self, scope: RecordScope, scheme: Scheme, plan: Plan, units: Units) -> tuple[Array, Array]:
        shape, states = units.marked.shape, range(len(scheme.states))
        events = range(1, len(scheme.codes) + 1)
        possible = jnp.asarray([[state in scheme.sources(event) for event in events] for state in states], float)
        again = first = possible[:, units.first_events - 1]
        if not self.starts_matter(scheme):
            return again, jnp.zeros(shape)
        shares = jnp.ones_like(again)
        if self.from_model:
            for name in (name for name in scheme.labels[0] if name in plan.columns):
                shares *= np.array([labels[name] for labels in scheme.labels])[:, None] == scope.index(name)
        if self.initial is None:
            first *= shares
        else:
            with located("initial"):
                shares *= _stacked(self._by_state(scope, scheme, self.initial, 0.0), shape, 0)
            codes = _stacked([self._recorded_as(scope, scheme, state, False) for state in states], shape, 0)
            first = shares / summed(shares) * summed(codes * (units.first_events == np.array(events)[:, None]), 1)
        stays: Any = 1.0
        passes: Any = 0.0
        if self.resident is not None:
            with located("resident"):
                stays = _chance(scope, self.resident)
                passes = 1 - stays
                if self.known_resident is not None:
                    known, chance = scope.evaluate(self.known_resident), _chance(scope, self.confirmation)
                    stays, passes = stays * jnp.where(known, chance, 1 - chance), jnp.where(known, 0.0, passes)
        marked = units.marked > 0
        return jnp.where(marked, first * stays, again), jnp.where(marked, summed(first) * passes, 0.0)

    def chances(self, start: RecordScope, steps: RecordScope, plan: Plan, units: Units) -> Chances:
        scheme, shape = self.scheme(steps.context().classes), (len(units.follows), 1)
        return Chances(
            *self._start(start, scheme, plan, units),
            self._moves(steps, scheme, plan, shape),
            seen=self._encounters(steps, scheme, plan, False, shape),
            found=self._encounters(steps, scheme, plan, True, shape),
            found_later=jnp.zeros(len(scheme.codes)),
        )

    def check_possible(self, binder: Binder, events: np.ndarray) -> None:
        series, classes = binder.series, binder.system.classes
        scheme, first = self.scheme(classes), first_encounters(events)
        if self.from_model and series.occasions is not None and series.occasions[:, 1].max() > 1:
            raise InputError("`from_model` needs one occasion a year, as the processes have.")
        size = len(scheme.states)
        gives = np.array([[s in scheme.sources(e) for s in range(size)] for e in range(len(scheme.codes) + 1)])
        states = gives[events[np.arange(len(events)), first]]
        for name in set(scheme.labels[0]).intersection(series.columns) if self.from_model else ():
            own = np.array([classes.labels[name][labels[name]] for labels in scheme.labels])
            states &= series.columns[name].reshape(len(events), -1)[:, :1] == own
        for record in np.flatnonzero((states.sum(1) == 0) | ((states.sum(1) > 1) & (self.initial is None)))[:1]:
            cure = "Give their shares under `initial`" + (
                ", or a column for each dimension." if self.from_model else "."
            )
            reason = (
                "its first code does not show its state. " + cure
                if states[record].any()
                else "its first code and its class disagree. Correct one."
            )
            raise InputError(reason, series.record_place(record))
        reach = np.ones((size, size), bool) if self.from_model else np.eye(size, dtype=bool)
        for stage in self._stages:
            step = np.eye(size, dtype=bool)
            step[tuple(np.array(list(self._arrows(scheme, classes, stage)), int).reshape(-1, 2).T)] = True
            reach = reach @ step
        for occasion in range(1, events.shape[1]):
            later, event = occasion > first, events[:, occasion]
            states = np.where(later[:, None], states @ reach, states)
            met = later & (event > UNSEEN) & ~np.isin(event, scheme.dead)
            states = np.where(met[:, None], states & gives[event.clip(0)], states | (event == RESTART)[:, None])
            for record in np.flatnonzero(met & ~states.any(1))[:1]:
                raise InputError(
                    f"the code '{scheme.codes[event[record] - 1]}' in {occasion_name(series, occasion)} is "
                    "impossible: no `moves` lead to it from the earlier ones. Correct it, or add that move.",
                    series.record_place(record),
                )


@dataclass(frozen=True)
class KnownFate(Marked):
    """Tracked animals or nests: 1 alive, 0 found dead, and blank where nothing is known.

    A death after a blank happened in one of the steps since the last 1.

    Attributes:
        survival: the chance of surviving a step, written as for `Histories`.
    """

    survival: ByAge

    def scheme(self, classes: Classes) -> Scheme:
        return Scheme(("alive",), ({},), ("1", "0"), (1, 2), (), {"alive": 1, DEAD: 2})

    def rates(self) -> list[Any]:
        return [self.survival]

    def reading(self) -> dict[str, Any]:
        return {"tracked": True}

    def counted_events(self) -> list[tuple[str, Callable[[np.ndarray], np.ndarray]]]:
        return [("deaths", lambda events: events == 2)]

    def chances(self, start: RecordScope, steps: RecordScope, plan: Plan, units: Units) -> Chances:
        (length, size), dead = units.follows.shape, jnp.array([0.0, 1.0])
        with located("survival"):
            survival = self.over_the_interval(steps, _chance(steps, self.survival, 1.0))
            moves = jnp.broadcast_to(survival, (length, size))[:, None, None]
        seen, found = (jnp.broadcast_to(x[:, None, None], (length, 2, 1, size)) for x in (1 - dead, dead))
        return Chances(jnp.ones((1, size)), jnp.zeros(size), moves, seen, found, dead)
