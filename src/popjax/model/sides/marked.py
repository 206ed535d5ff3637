"""What all capture histories share: from a table's events and a model's chances to a likelihood and simulations."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError, unknown
from popjax.model.classes import Classes
from popjax.model.context import Context
from popjax.model.data import Request, Series
from popjax.model.sides import segments
from popjax.model.sides.base import Binder, Bound, Names, Pointwise, Side, Simulator, Statistic, Years
from popjax.model.sides.columns import YEAR, Feature, Features, as_labels, checked, possible_columns
from popjax.model.sides.forward import Chances, forward, simulated
from popjax.model.sides.scope import RecordScope
from popjax.model.sides.segments import BLANK, UNSEEN, Pieces, Units
from popjax.model.sides.states import Scheme

FREQUENCY = "frequency"
NO_TRAPPING, NO_RECOVERY = "no_trapping", "no_recovery"
"""Columns with 1 where one kind of search stopped, which a point in MARK's LD format says."""
_CLOCK = (YEAR, "month", "occasion", "since_marking", "last_occasion", "_interval")


class Plan(NamedTuple):
    steps: tuple[int, int]
    """The first of the years in which a step ends, and how many there are."""
    markings: tuple[int, int]
    columns: tuple[str, ...]
    at_start: tuple[Feature, ...] = ()
    at_steps: tuple[Feature, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Marked(Side):
    """The layout of a table of histories.

    Attributes:
        table: its name; by default, the observation's own.
        column: the one that holds the histories as strings, or each encounter's code; or what the occasions' columns
            start with. By default it is found.
        columns: the other columns that functions read. Those of expressions are found by themselves.
        first_year: that of the first occasion, where the table does not say.
        last_year: that of the last occasion, likewise.
        first_month: with `per_year`, the first occasion's place in its year.
        per_year: how many occasions a year has, such as 12.
        no_effort: the years in which nobody looked. A blank says the same of one animal and occasion.
        frequency: the column of how many animals a row stands for. A negative number means that they were lost.
            `False` says that no column does.
        intervals: the time between each occasion and the next, if it varies. Survival is then that of one unit of time.
        met: where each row is an animal and an occasion, the column that says whether it was met; or `False`.
        lost: a column with 1 for an animal that was not released after its last capture.
        animal: the column that names the animal, where each row is one encounter.
        marked: the column of the year of marking, where each row is one ringing.
        found: with `marked`, the column of the year of being found dead.
        pairs: whether the strings are in MARK's LD format, with two digits for each occasion.
        inp_groups: for a `.inp` file, the labels of its groups by dimension. The last changes fastest.
        inp_covariates: for a `.inp` file, the names of the numbers after the frequencies.
    """

    table: str | None = None
    column: str | None = None
    columns: Sequence[str] = ()
    first_year: int | None = None
    last_year: int | None = None
    first_month: int = 1
    per_year: int | None = None
    no_effort: Sequence[int] = ()
    frequency: str | bool | None = None
    intervals: Sequence[float] = ()
    met: str | bool | None = None
    lost: str | None = None
    animal: str | None = None
    marked: str | None = None
    found: str | None = None
    pairs: bool | None = None
    inp_groups: Mapping[str, Sequence[str]] | None = None
    inp_covariates: Sequence[str] = ()

    def scheme(self, classes: Classes) -> Scheme:
        raise NotImplementedError

    def chances(self, start: RecordScope, steps: RecordScope, plan: Plan, units: Units) -> Chances:
        """`start` has a cell for each unit, and `steps` one for each of its steps."""
        raise NotImplementedError

    def rates(self) -> list[Any]:
        """All that may read the table's columns."""
        raise NotImplementedError

    def reading(self) -> dict[str, Any]:
        """What else a reader must know of the codes."""
        return {}

    def starts_matter(self, scheme: Scheme) -> bool:
        """Whether an animal that has just been marked differs from one that has been met again."""
        return False

    def check_possible(self, binder: Binder, events: np.ndarray) -> None:
        """Refuse a history that no parameters could explain."""

    def request(self, name: str, names: Names) -> Request:
        layout = {field.name: getattr(self, field.name) for field in dataclasses.fields(Marked)}
        scheme, read = self.scheme(names.classes), possible_columns(self.rates(), names)
        self._check_layout()
        layout |= {
            "optional": (
                *(name for name in read if name not in _CLOCK),
                *[NO_TRAPPING, NO_RECOVERY] * bool(self.pairs),
            ),
            "clock": tuple(name for name in _CLOCK if name in (*read, *names.groups)),
            "codes": scheme.codes,
            "aliases": scheme.aliases,
            "dead": scheme.dead,
            **self.reading(),
        }
        labels = {**names.classes.labels, **{group: () for group in names.groups if group not in _CLOCK}}
        return Request(self.table or name, (), labels, "histories", layout=layout)

    def _check_layout(self) -> None:
        if self.frequency is True or self.met is True:
            raise InputError("`frequency` and `met` each name a column, or are false.")
        if not all(isinstance(length, int | float) and length > 0 for length in self.intervals):
            raise InputError("`intervals` is a list of positive numbers.")
        if self.intervals and (self.per_year or (self.last_year is not None and self.first_year is None)):
            raise InputError("`intervals` say when the occasions fall. Give just `first_year` with them.")
        if not all(isinstance(labels, list | tuple) and labels for labels in (self.inp_groups or {}).values()):
            raise InputError('`inp_groups` has a list of labels for each dimension, as in { sex = ["f", "m"] }.')

    def over_the_interval(self, scope: RecordScope, survival: Any) -> Any:
        """The chance of surviving a step, from that for one unit of time."""
        if not self.intervals:
            return survival
        return jnp.where(survival == 0, 0.0, jnp.where(survival == 0, 1.0, survival) ** scope.evaluate("_interval"))

    def keeps_to_one_label(self, dimension: str, classes: Classes) -> bool:
        return dimension not in self.scheme(classes).labels[0]

    def span(self, series: Series) -> tuple[int, int]:
        assert series.occasions is not None
        return abs(int(series.occasions[0, 0])), abs(int(series.occasions[-1, 0]))

    def labels(self, series: Series, group: str) -> set[str]:
        assert series.occasions is not None
        clock = {"month": series.occasions[1:, 1], "occasion": np.arange(2, len(series.occasions) + 1)}
        if group in clock and group not in series.columns:
            return set(map(str, clock[group]))
        if group == "month":  # the table's own, which were read as numbers
            return set(np.unique(as_labels(series.columns[group])).tolist()) - {""}
        return super().labels(series, group)

    def _features(self, binder: Binder, events: np.ndarray) -> Features:
        series, first = binder.series, segments.first_encounters(events)[:, None]
        assert series.occasions is not None
        times, (years, months) = np.arange(events.shape[1])[None], series.occasions.T.astype(float)
        clock = {
            YEAR: np.abs(years),
            "month": months,
            "occasion": times[0] + 1.0,
            "last_occasion": 1.0 * (times[0] == times.max()),
            "_interval": np.array([1.0, *self.intervals]),
        }

        def variable(name: str, lag: int, at_marking: bool) -> np.ndarray:
            now = (first if at_marking else times) - lag
            if name == "since_marking":
                return np.maximum(now - 1.0 - first, 0)
            if name not in clock and name not in series.columns:
                raise unknown("column", name, series.columns)
            values = series.columns[name].reshape(len(events), -1) if name in series.columns else clock[name][None]
            if values.shape[1] == 1:
                return values
            values = np.take_along_axis(
                np.broadcast_to(values, events.shape), np.broadcast_to(now.clip(0), events.shape), 1
            )
            return np.where(now >= 0, values, "" if values.dtype.kind == "U" else np.nan)

        return Features(series, variable, binder.system.definitions, binder.system.space.coordinates)

    def _scopes(
        self, years: Years, plan: Plan, at_start: Callable[[Feature], Any], at_steps: Callable[[Feature], Any]
    ) -> tuple[RecordScope, RecordScope, dict[bool, Context]]:
        made = {False: years(*plan.steps), True: years(*plan.markings)}

        def contexts(at_marking: bool) -> tuple[Context, int]:
            return made[at_marking], (plan.markings if at_marking else plan.steps)[0]

        return (
            RecordScope(contexts, plan.columns, at_start).at_marking(),
            RecordScope(contexts, plan.columns, at_steps),
            made,
        )

    def _chances(self, years: Years, plan: Plan, units: Units) -> Chances:
        at_start, at_steps = (dict(zip(*pair, strict=True)) for pair in zip(plan[3:], units[4:], strict=True))
        return self.chances(*self._scopes(years, plan, at_start.__getitem__, at_steps.__getitem__)[:2], plan, units)

    def _read(self, binder: Binder) -> tuple[Plan, np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """The plan, the events, and the features that starts and steps read, as (records, occasions) with no gaps."""
        series = binder.series
        assert series.occasions is not None
        events = np.nan_to_num(series.values, nan=BLANK).astype(int)
        table, first, years = (
            self._features(binder, events),
            segments.first_encounters(events),
            np.abs(series.occasions[:, 0]),
        )
        spans = ((years[1:].min(), years.max()), (years[first].min(), years[first].max()))
        plan = Plan(*((int(low), int(high - low) + 1) for low, high in spans), (*series.columns, *_CLOCK))  # type: ignore[call-arg, arg-type]
        wanted: tuple[dict[Feature, None], ...] = {}, {}
        stand_in = Units(np.ones(1, np.int32), np.ones(1), np.zeros((1, 1), np.int32), None, (), ())

        def noting(into: dict[Feature, None], shape: tuple[int, ...]) -> Callable[[Feature], Array]:
            def feature(key: Feature) -> Array:
                into[key] = None
                return jnp.ones(shape, jnp.int32 if key.position else float)

            return feature

        def trace(context_of: Years) -> None:
            start, steps, contexts = self._scopes(context_of, plan, noting(wanted[0], (1,)), noting(wanted[1], (1, 1)))
            self.chances(start, steps, plan, stand_in)
            binder.check(contexts[False].reads, np.unique(years[first.min() + 1 :]))
            binder.check(contexts[True].reads, np.unique(years[first]))

        binder.traced(trace)
        times, records = np.arange(events.shape[1]), np.arange(len(events))[:, None]
        dead = np.isin(events, self.scheme(binder.system.classes).dead)
        watched = np.where(dead.any(1), dead.argmax(1), np.where(events >= UNSEEN, times, 0).max(1))
        used = times == first[:, None], (times > first[:, None]) & (times <= watched[:, None])

        def filled(key: Feature, cells: np.ndarray) -> np.ndarray:
            values = np.broadcast_to(table.of(key), events.shape)
            if cells[:, -1].any() and np.isnan(values[:, -1]).all() and not np.isnan(values[:, 0]).all():
                raise InputError(
                    f"'{key.text}' has no value for the last occasion, and a step reads that of its end. If the "
                    "columns are labelled by the start of their interval, as in RMark, read them with lag().",
                    series.source,
                )
            checked(key, values, cells, records, series)
            # A cell that no history needs may still be run, for the sake of those that share its unit.
            unsafe = values == -1 if key.position else ~np.isfinite(values)
            return np.where(unsafe, values[cells][0] if cells.any() else values.max(), values)

        features = ([filled(key, cells) for key in keys] for keys, cells in zip(wanted, used, strict=True))
        return plan._replace(at_start=tuple(wanted[0]), at_steps=tuple(wanted[1])), events, *features  # type: ignore[return-value]

    def bound(self, binder: Binder) -> Bound:
        plan, events, at_start, at_steps = self._read(binder)
        self.check_possible(binder, events)
        scheme, frequencies = self.scheme(binder.system.classes), binder.series.columns[FREQUENCY]
        dead, matter = np.isin(events, scheme.dead), self.starts_matter(scheme)
        options = [
            segments.reduced(
                events, frequencies, segments.cut(events, fresh, dead), len(scheme.codes), at_start, at_steps, matter
            )
            for fresh in (np.isin(events, scheme.revealing), np.zeros_like(dead))
        ]
        if not options[0].marked.size:
            raise InputError(
                "no animal has an occasion after its marking, so the histories say nothing.", binder.series.source
            )
        return Bound(plan, min(options, key=lambda units: units.counts.size))

    def _terms(self, years: Years, plan: Plan, units: Units) -> tuple[Array, Array]:
        """The log likelihood of each unit's start, and of each of its steps and events."""
        pairs = zip(
            (units.marked, units.counts), forward(self._chances(years, plan, units), units.follows), strict=True
        )
        start, steps = (counts * jnp.log(jnp.where(counts > 0, chances, 1.0)) for counts, chances in pairs)
        return start, steps

    def total(self, years: Years, plan: Plan, units: Units) -> Array:
        start, steps = self._terms(years, plan, units)
        return start.sum() + steps.sum()

    def information_root(self, years: Years, plan: Plan, units: Units) -> Array:
        start, chances = forward(self._chances(years, plan, units), units.follows)
        return jnp.append(units.marked * start, 2 * jnp.sqrt(units.counts.sum(1, keepdims=True) * chances + 1e-12))

    def _whole(self, binder: Binder) -> tuple[Plan, Units, np.ndarray, Pieces]:
        """A unit for each record, from its marking to the end of the study; with its events at those steps."""
        plan, events, at_start, at_steps = self._read(binder)
        records, first = np.arange(len(events)), segments.first_encounters(events)
        pieces = Pieces(records, first, events.shape[1] - 1 - first)
        times, running = segments.laid_out(pieces, events.shape[1], max(int(pieces.lengths.max()), 1))
        design = np.where(running, events[records, times], BLANK)
        features = tuple(x[records, first] for x in at_start), tuple(x[records, times] for x in at_steps)
        units = Units(
            events[records, first].astype(np.int32), np.ones(len(events)), design.astype(np.int32), None, *features
        )
        return plan, units, events, pieces

    def simulator(self, binder: Binder) -> Simulator:
        """Each animal is marked as it was, and sought when it was."""
        series, (plan, units, events, pieces) = binder.series, self._whole(binder)
        chances = binder.compiled(self._chances, plan, units)
        animals = np.repeat(pieces.records, series.columns[FREQUENCY].astype(int))
        times, running = (x[:, animals] for x in segments.laid_out(pieces, events.shape[1], len(units.follows)))
        # Nobody looks for an animal that is known to be dead, but its simulated twin is sought if any other was.
        known_dead = np.isin(units.follows, self.scheme(binder.system.classes).dead).cumsum(0) > 0
        sought = (
            np.asarray((events >= UNSEEN).any(0))[times]
            & running
            & known_dead[:, animals]
            & (not self.reading().get("tracked"))
        )
        design = np.where(sought, UNSEEN, units.follows[:, animals])

        def simulate(params: Any, path: Any, rng: np.random.Generator) -> Series:
            found = jax.tree.map(np.nan_to_num, chances(params, path))
            made = events[animals].astype(float)
            made[np.nonzero(running)[1], times[running]] = simulated(found, animals, design, rng)[running]
            return series.with_records(animals, np.where(made == BLANK, np.nan, made), {FREQUENCY: np.ones(len(made))})

        return simulate

    def statistics(self, series: Series, observed: Series) -> list[Statistic]:
        assert series.occasions is not None
        events = np.nan_to_num(series.values, nan=BLANK)
        first, weights = segments.first_encounters(events), series.columns[FREQUENCY]
        since = np.arange(events.shape[1]) - first[:, None]
        years, steps = np.unique(np.abs(series.occasions[:, 0]), return_inverse=True)
        if len(years) < 3:
            years, steps = np.arange(1, len(steps) + 1), np.arange(len(steps))
        found = []
        for title, chosen in self.counted_events():
            counts = (chosen(events) & (since > 0)) * weights[:, None]
            by_wait = np.bincount(since.clip(0, 24).ravel(), counts.ravel(), min(events.shape[1], 25))[1:]
            found.append(Statistic(f"{title}, by year", years, np.bincount(steps, counts.sum(0))))
            found.append(Statistic(f"{title}, by time since marking", np.arange(1, len(by_wait) + 1), by_wait))
        return found

    def counted_events(self) -> list[tuple[str, Callable[[np.ndarray], np.ndarray]]]:
        return [("encounters", lambda events: events > UNSEEN)]

    def _forward(self, years: Years, plan: Plan, units: Units) -> tuple[Array, Array]:
        return forward(self._chances(years, plan, units), units.follows)

    def _by_unit(self, years: Years, plan: Plan, units: Units) -> Array:
        start, steps = self._terms(years, plan, units)
        return start + steps.sum((0, 1))

    def pointwise(self, binder: Binder) -> Pointwise:
        """Each animal's whole history. Those that are alike in every way are worked out once."""
        plan, events, at_start, at_steps = self._read(binder)
        scheme, copies = self.scheme(binder.system.classes), binder.series.columns[FREQUENCY]
        _, distinct, kinds = np.unique(
            np.hstack([events, *at_start, *at_steps]), axis=0, return_index=True, return_inverse=True
        )
        events, at_start, at_steps = jax.tree.map(lambda x: x[distinct], (events, at_start, at_steps))
        dead = np.isin(events, scheme.dead)
        pieces = segments.cut(events, np.zeros_like(dead), dead)
        matter = self.starts_matter(scheme)
        units, owners = segments.apart(events, pieces, len(scheme.codes), at_start, at_steps, matter)
        by_piece = binder.compiled(self._by_unit, plan, units)

        def log_densities(params: Any, path: Any) -> np.ndarray:
            return np.bincount(owners, by_piece(params, path), len(distinct))[kinds.ravel()]

        return Pointwise(np.arange(len(copies)), copies, log_densities)

    def totals(self, series: Series) -> np.ndarray:
        """How often each animal was met again."""
        return (series.values > UNSEEN).sum(1) - 1.0

    def until(self, series: Series, year: int) -> Series:
        """Animals that were marked later keep their rows, but count for nothing."""
        assert series.occasions is not None
        later, first = np.abs(series.occasions[:, 0]) > year, segments.first_encounters(np.nan_to_num(series.values))
        values = np.where(later & (np.arange(len(later)) != first[:, None]), np.nan, series.values)
        return series.with_records(
            np.arange(len(first)), values, {FREQUENCY: series.columns[FREQUENCY] * ~later[first]}
        )

    def fault(self, binder: Binder, params: Any, path: Any) -> str | None:
        plan, units, _, pieces = self._whole(binder)
        start, chances = binder.compiled(self._forward, plan, units._replace(follows=units.follows.clip(BLANK)))(
            params, path
        )
        own = np.take_along_axis(chances, units.follows.clip(UNSEEN)[:, None], 1)[:, 0]
        ended = np.isin(units.follows, self.scheme(binder.system.classes).dead).cumsum(0) > 0
        checked_steps = (units.follows >= UNSEEN) & ~np.roll(
            ended & (np.arange(len(own)) < len(own) - 1)[:, None], 1, 0
        )
        faults = np.vstack([~(start > 0), checked_steps & ~(own > 0)]) & (binder.series.columns[FREQUENCY] > 0)
        for record, step in np.argwhere(faults.T)[:1]:
            invalid = np.isnan(np.vstack([start, own])[step, record])
            why = "a rate is out of range" if invalid else "its event has no chance, given the earlier ones"
            when = occasion_name(binder.series, pieces.starts[record] + step)
            return f"{binder.series.record_place(record)}: in {when}, {why}."
        return None


def occasion_name(series: Series, occasion: int) -> str:
    assert series.occasions is not None
    year, month = series.occasions[occasion]
    return (
        f"occasion {occasion + 1}"
        if year < 0
        else f"{year}-{month:02d}"
        if series.occasions[:, 1].max() > 1
        else str(year)
    )
