"""`Rows`: a table with a row for each nest, brood, visit or route."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from popjax.errors import InputError, located, unknown
from popjax.model.classes import Classes
from popjax.model.context import Context
from popjax.model.data import Request, Series
from popjax.model.expressions import parse
from popjax.model.names import Rate
from popjax.model.observe.base import Working
from popjax.model.sides.base import Binder, Bound, Names, Pointwise, Side, Simulator, Statistic, Years
from popjax.model.sides.columns import YEAR, Feature, Features, checked, possible_columns
from popjax.model.sides.compounds import VALUE, family_of, plain_parts
from popjax.model.sides.families import COUNTS, Family, FromNumPyro, Limits, Recorded, for_few
from popjax.model.sides.scope import RecordScope
from popjax.random.small_count_densities import pooled_poisson

_LARGEST_LIMIT, _MOST_SLOTS = 2000, 20_000_000


class Plan(NamedTuple):
    name: str
    first: int
    years: int
    columns: tuple[str, ...]
    features: tuple[Feature, ...] = ()
    terms: int = 1


class Cells(NamedTuple):
    """Each array is (rows,); or for a filter, (steps, slots, *classes, 1), with a weight of 0 in the empty slots."""

    values: Any
    weights: Any
    limits: Limits
    features: tuple[Any, ...]
    leaders: Any = None
    """For visits, the first row of each one's unit."""


@dataclass(frozen=True)
class Rows(Side):
    """Each row's value has the `distribution`, such as `"Poisson(exp(a + b * laying_date + site_effect))"`.

    Its arguments may read the row's columns, parameters by the row's labels and year, and the hidden counts of its year
    and class.

    Attributes:
        distribution: an expression; or a function that takes the same names as attributes, and gives any scalar NumPyro
            distribution. `Mixture(w, Poisson(a), 1 - w, Poisson(b))` mixes any, and `LogDensity(...)` is any
            expression of the row's `value`.
        table: its name; by default, the observation's own.
        column: the one with the values; by default, likewise.
        columns: the other columns that a function reads. Those of an expression are found by themselves.
        zero_inflation: the chance of an extra zero. With `low=1`, or a continuous distribution, it makes a hurdle.
        low: truncation: a number or a column, below which no value makes a row.
        high: the same, above.
        censored_below: a limit at which a value says only "this or less".
        censored_above: a limit at which a value says only "this or more".
        censored: a column with 1 where the true value is at least the recorded one, and -1 where it is at most that.
        frequency: a column with the number of like rows that each stands for; or `False`, to say that none has it.
        after: the process just after which the counts are read; by default, the end of the year.
    """

    distribution: str | Callable[[Any], Any]
    _: KW_ONLY
    table: str | None = None
    column: str | None = None
    columns: Sequence[str] = ()
    zero_inflation: Rate | None = None
    low: float | str | None = None
    high: float | str | None = None
    censored_below: float | str | None = None
    censored_above: float | str | None = None
    censored: str | None = None
    frequency: str | Literal[False] | None = None
    after: str | None = None

    @property
    def _distributions(self) -> list[str]:
        """The names of the plain distributions that it is made of; none if it is a function."""
        if callable(self.distribution):
            return []
        return plain_parts(parse(self.distribution) if isinstance(self.distribution, str) else None)

    @property
    def _limits(self) -> tuple[Any, ...]:
        return self.low, self.high, self.censored_below, self.censored_above

    def request(self, name: str, names: Names) -> Request:
        if not isinstance(self.frequency or "", str):
            raise InputError("`frequency` names a column, or is false.")
        kind = "count" if self._distributions and set(self._distributions) <= set(COUNTS) else "real"
        used = possible_columns([self.distribution, self.zero_inflation, *self._limits], names)
        used = tuple(title for title in used if title != VALUE or "LogDensity" not in self._distributions)
        needed = tuple(filter(None, (*self.columns, self.censored, self.frequency)))
        labels = {**names.classes.labels, **dict.fromkeys(names.groups, ())}
        trials = kind == "count" and bool({"Binomial", "BetaBinomial"} & set(self._distributions))
        layout = {"kind": kind, "needed": needed, "optional": used, "trials": trials, "frequency": self.frequency}
        return Request(self.table or name, (self.column,) if self.column else (), labels, "rows", layout=layout)

    def keeps_to_one_label(self, dimension: str, classes: Classes) -> bool:
        return True

    def span(self, series: Series) -> tuple[int, int] | None:
        years = series.columns[YEAR][~np.isnan(series.values)] if YEAR in series.columns else ()
        return (int(min(years)), int(max(years))) if len(years) else None

    def notes(self, name: str, series: Series, starts_the_model: bool) -> list[str]:
        span = self.span(series)
        if not starts_the_model or span is None or (first := int(series.columns[YEAR].min())) == span[0]:
            return []
        return [
            f"{series.source} has no value before {span[0]}, so the initial state is that of {span[0]}. To start with "
            f"its first row, set first_year = {first}."
        ]

    def _scope(self, context: Context, first: int | None, plan: Plan, feature: Callable[[Feature], Any]) -> RecordScope:
        def contexts(at_marking: bool) -> tuple[Context, int | None]:
            if at_marking:
                raise InputError("at_marking() is for histories.")
            return context, first

        return RecordScope(contexts, plan.columns, feature)

    def _law(self, scope: RecordScope, plan: Plan, limits: Limits) -> Recorded:
        if callable(self.distribution):
            law = self.distribution(scope)
            if not isinstance(law, dist.Distribution) or law.event_dim:
                raise InputError("`distribution` must give a scalar NumPyro distribution.")
            family: Family = FromNumPyro(law)
        else:
            family = family_of(parse(self.distribution), scope)
        zeros = None if self.zero_inflation is None else scope.rate(self.zero_inflation)
        return Recorded(family, zeros, limits, plan.terms)

    def _traced_law(self, scope: RecordScope, plan: Plan) -> Recorded:
        """The law, for learning what it reads."""
        return self._law(scope, plan, Limits())

    def _over_rows(self, years: Years, plan: Plan, cells: Cells) -> Recorded:
        context = years(plan.first, plan.years, plan.name if self.after else None)
        features = dict(zip(plan.features, cells.features, strict=True))
        return self._law(self._scope(context, plan.first, plan, features.__getitem__), plan, cells.limits)

    def _read(self, binder: Binder, checking: bool = False) -> tuple[Plan, Cells, np.ndarray]:
        """The plan, the cells of the rows that have a value, and which rows those are."""
        series, wanted = binder.series, dict[Feature, None]()
        rows, (first, last) = np.flatnonzero(~np.isnan(series.values)), self.span(series) or binder.calendar[[-1, -1]]
        plan = Plan(binder.name, int(first), int(last - first) + 1, tuple(series.columns))
        table = _features_of(series, binder)

        def feature(key: Feature) -> np.ndarray:
            wanted[key] = None
            return checked(key, np.broadcast_to(table.of(key), (len(series.values), 1))[rows, 0], True, rows, series)  # type: ignore[arg-type]

        found: dict[str, Any] = {}

        def trace(years: Years) -> None:
            context = years(plan.first, plan.years, plan.name if self.after else None)
            family = self._traced_law(self._scope(context, plan.first, plan, feature), plan).family
            if np.broadcast_shapes(jnp.shape(family.log_density(jnp.ones(()))), rows.shape) != rows.shape:
                raise InputError("`distribution` must have one value of each argument for each row.")
            found.update(reads=context.reads, discrete=family.discrete)
            if checking:
                _check_support(family, series, rows, self.zero_inflation is not None)

        binder.traced(trace)
        if YEAR in series.columns:
            binder.check(found["reads"], np.unique(series.columns[YEAR][rows]).astype(int))
        elif any(binder.is_yearly(name) for name, _ in found["reads"]):
            raise InputError(f"it reads values that change from year to year. Add a 'year' column to {series.source}.")
        values, limits = self._recorded(series, rows, table)
        bounds = [
            x[np.isfinite(x)] for x in (limits.low, None if limits.high is None else limits.high + 1) if x is not None
        ]
        bounds += [] if limits.censored is None else [values[limits.censored != 0] + 1]
        terms = int(np.concatenate([[1], *bounds]).max()) if found["discrete"] else 1
        if terms > _LARGEST_LIMIT:
            raise InputError(f"a count's limits may reach {_LARGEST_LIMIT:,}. Use a continuous distribution.")
        weights = self._frequencies(series)[rows]
        cells = Cells(values, weights, limits, tuple(map(feature, list(wanted))))
        return plan._replace(features=tuple(wanted), terms=terms), cells, rows

    def _frequencies(self, series: Series) -> np.ndarray:
        if not self.frequency:
            return np.ones(len(series.values))
        counts = _numbers(series, self.frequency)
        for row in np.flatnonzero(~np.isnan(series.values) & ~((counts >= 0) & (counts % 1 == 0)))[:1]:
            raise InputError(f"'{self.frequency}' must be a whole number, and not negative.", series.record_place(row))
        return counts

    def _bounds(self, series: Series, table: Features) -> list[np.ndarray]:
        """Each row's truncation and limits of censoring, which are infinite where it has none."""
        bounds = []
        for limit, sign in zip(self._limits, (-1, 1, -1, 1), strict=True):
            with located(f"the limit '{limit}'"):
                values = table.of(Feature(limit)) if isinstance(limit, str) else np.nan if limit is None else limit
            values = np.broadcast_to(values, (len(series.values), 1))[:, 0]
            bounds.append(np.where(np.isnan(values), sign * np.inf, values))
        return bounds

    def _recorded(self, series: Series, rows: np.ndarray, table: Features) -> tuple[np.ndarray, Limits]:
        values, (low, high, floor, ceiling) = series.values[rows], (x[rows] for x in self._bounds(series, table))
        flags = np.nan_to_num(_numbers(series, self.censored)[rows]) if self.censored else np.zeros(len(rows))
        for i in np.flatnonzero(~np.isin(flags, (-1, 0, 1)))[:1]:
            raise InputError(f"'{self.censored}' must be 1, -1, or else 0 or blank.", series.record_place(rows[i]))
        outside = ((values < low) | (values > high)) & ((values != 0) | (self.zero_inflation is None))
        for i in np.flatnonzero(outside)[:1]:
            reason = f"{values[i]:g} is impossible: it lies outside the truncation, {low[i]:g} to {high[i]:g}."
            raise InputError(f"{reason} Correct it, or the limits.", series.record_place(rows[i]))
        flags = np.where(values >= ceiling, 1.0, np.where(values <= floor, -1.0, flags))
        low, high = (bound if np.isfinite(bound).any() else None for bound in (low, high))
        return values.clip(floor, ceiling), Limits(low, high, flags if flags.any() else None)

    def bound(self, binder: Binder) -> Bound:
        plan, cells, rows = self._read(binder, checking=True)
        if any(limit is not None for limit in cells.limits):
            binder.traced(lambda years: _check_gradient(self._over_rows(years, plan, cells), cells.values))
        if not binder.reads_state:
            return Bound(plan, cells)
        system, features = binder.system, dict(zip(plan.features, cells.features, strict=True))
        by = {key.text: x for key, x in features.items() if key.position and key.text in system.classes.names}
        shape = (system.steps, *system.classes.shape_by(list(by)))
        steps = binder.series.columns[YEAR][rows].astype(int) - system.years[0]
        cell = np.ravel_multi_index([steps, *(by.get(name, 0) for name in system.classes.names)], shape)  # type: ignore[arg-type]
        order = np.argsort(cell, kind="stable")
        slot = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
        if (slot.max() + 1) * math.prod(shape) > _MOST_SLOTS:
            raise InputError("too many rows share one year and class. Give like rows a `frequency`, or add them up.")
        source = np.full((slot.max() + 1, math.prod(shape)), -1)
        source[slot, cell[order]] = order
        source = np.moveaxis(source.reshape(-1, *shape, 1), 1, 0)
        cells = jax.tree.map(lambda x: x[source], cells)
        return Bound(plan, cells._replace(weights=np.where(source >= 0, cells.weights, 0.0)), each_year=True)

    def total(self, years: Years, plan: Plan, cells: Cells) -> Array:
        density = self._over_rows(years, plan, cells).log_density(cells.values)
        return jnp.where(cells.weights > 0, cells.weights * density, 0.0).sum()

    def information_root(self, years: Years, plan: Plan, cells: Cells) -> Array:
        law = self._over_rows(years, plan, cells)
        return jnp.stack(
            [law.log_density(cells.values), *jnp.broadcast_arrays(*law.family.moments(), cells.values)[:2]]
        )

    def _pooled(self, scope: RecordScope, cells: Cells) -> Array | None:
        """A year's log density from its totals, if each Poisson mean is a row's own effort times a common size.

        A sum over counts then tries each count once, and not once for every row.
        """
        call: Any = parse(self.distribution) if isinstance(self.distribution, str) else None
        factors = scope.factors(call.args[0]) if self._distributions == ["Poisson"] and call.args else []
        efforts = [x for x in factors if np.ndim(x) == cells.values.ndim]
        sizes = [x for x in factors if np.ndim(x) < cells.values.ndim]
        if not efforts or any(x.shape[-1] > 1 for x in efforts):
            return None
        return pooled_poisson(cells.values, cells.weights, math.prod(efforts), math.prod(sizes))

    def measured(self, measure: str, context: Context, plan: Plan, cells: Cells) -> Any:
        features = dict(zip(plan.features, cells.features, strict=True))
        scope = self._scope(context.without_draws(), None, plan, features.__getitem__)
        law = self._law(scope, plan, cells.limits)
        filled, shape = cells.weights > 0, (*cells.values.shape[:-1], context.n.shape[-1])
        if measure == "few" and law.is_plain and (pooled := self._pooled(scope, cells)) is not None:
            return jnp.broadcast_to(pooled, shape[1:])
        if measure != "working":
            law.family = for_few(law.family) if measure == "few" else law.family
            return jnp.broadcast_to(jnp.where(filled, cells.weights * law.log_density(cells.values), 0.0), shape).sum(0)
        copies = jnp.where(filled, cells.weights, 1.0)
        residual, variance, offset, _ = law.working(cells.values, cells.weights if len(filled) > 1 else None)
        offset = copies * offset + (1 - copies) / 2 * jnp.log(2 * math.pi * variance) - jnp.log(copies) / 2
        parts = zip(Working(residual, variance / copies, offset), Working(0.0, jnp.inf), strict=True)
        return Working(
            *(jnp.broadcast_to(jnp.where(filled, x, fill), shape).reshape(-1, shape[-1]) for x, fill in parts)
        )

    def _sampled(self, years: Years, plan: Plan, inputs: tuple[Cells, Array]) -> Array:
        key = jax.random.wrap_key_data(inputs[1], impl="threefry2x32")
        return self._over_rows(years, plan, inputs[0]).sample(key, inputs[0].values.shape)

    def simulator(self, binder: Binder) -> Simulator | None:
        """A row that stands for several is drawn as that many."""
        if "LogDensity" in self._distributions:
            return None
        series, (plan, cells, rows) = binder.series, self._read(binder)
        copies = np.repeat(np.arange(len(rows)), cells.weights.astype(int))
        records = np.sort(np.append(rows[copies], np.flatnonzero(np.isnan(series.values))))
        cells, rows, known = jax.tree.map(lambda x: x[copies], cells), rows[copies], ~np.isnan(series.values[records])
        _, _, floor, ceiling = (x[rows] for x in self._bounds(series, _features_of(series, binder)))
        flags = np.nan_to_num(_numbers(series, self.censored)[rows]) if self.censored else np.zeros(len(rows))
        watched = np.where(flags > 0, -np.inf, floor), np.where(flags < 0, np.inf, ceiling)
        least, most = (
            np.where(flags < 0, series.values[rows], watched[0]),
            np.where(flags > 0, series.values[rows], watched[1]),
        )

        def simulate(params: Any, path: Any, rng: np.random.Generator) -> Series:
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            drawn = binder.compiled(self._sampled, plan, (cells, seed))(params, path).astype(float)
            values, reached = np.full(len(records), np.nan), np.zeros(len(records))
            values[known], reached[known] = (
                drawn.clip(least, most),
                np.where((drawn >= most) | (drawn <= least), flags, 0),
            )
            changed = {self.frequency: np.ones(len(records)), self.censored: reached}
            return series.with_records(records, values, {name: column for name, column in changed.items() if name})

        return simulate

    def statistics(self, series: Series, observed: Series) -> list[Statistic]:
        known, seen = ~np.isnan(series.values), observed.values[~np.isnan(observed.values)]
        values, weights = series.values[known], self._frequencies(series)[known]
        low, high = np.quantile(seen, [0.005, 0.995], method="nearest")
        whole = (seen % 1 == 0).all()
        width = max(math.ceil((high - low + 1) / 25), 1) if whole else (high - low) / 15 or 1.0
        x = low + width * np.arange(round((high - low) / width) + 2)
        bins = np.clip(np.floor((values - low) / width + (0 if whole else 0.5)), 0, len(x) - 1).astype(int)
        found = [Statistic("rows, by their value", x, np.bincount(bins, weights, len(x)))]
        if YEAR in series.columns and len(years := np.unique(observed.columns[YEAR][~np.isnan(observed.values)])) > 1:
            steps = np.searchsorted(years, series.columns[YEAR][known])
            totals, counts = (np.bincount(steps, x, len(years)) for x in (weights * values, weights))
            found.append(Statistic("mean, by year", years, totals / np.maximum(counts, 1)))
        return found

    def _densities(self, years: Years, plan: Plan, cells: Cells) -> Array:
        return self._over_rows(years, plan, cells).log_density(cells.values)

    def pointwise(self, binder: Binder) -> Pointwise:
        plan, cells, rows = self._read(binder)
        densities = binder.compiled(self._densities, plan, cells)
        return Pointwise(rows, cells.weights, densities)

    def totals(self, series: Series) -> np.ndarray:
        return series.values[~np.isnan(series.values)]

    def until(self, series: Series, year: int) -> Series:
        later = series.columns[YEAR] > year if YEAR in series.columns else False
        return replace(series, values=np.where(later, np.nan, series.values))

    def _means(self, years: Years, plan: Plan, cells: Cells) -> Array:
        return jnp.broadcast_to(self._over_rows(years, plan, cells).family.moments()[0], cells.values.shape)

    def expectation(self, binder: Binder) -> Callable[[Any, Any], np.ndarray] | None:
        plain = all(part is None for part in (*self._limits, self.censored, self.zero_inflation))
        if not plain or self.frequency:
            return None
        return binder.compiled(self._means, *self._read(binder)[:2])

    def fault(self, binder: Binder, params: Any, path: Any) -> str | None:
        plan, cells, rows = self._read(binder)
        densities = binder.compiled(self._densities, plan, cells)(params, path)
        for i in np.flatnonzero((cells.weights > 0) & ~(densities > -1e29))[:1]:
            why = "an argument of its distribution is out of range" if np.isnan(densities[i]) else "it is impossible"
            return f"{binder.series.record_place(rows[i])}: the value is {cells.values[i]:g}, and {why}."
        return None


def _features_of(series: Series, binder: Binder) -> Features:
    def variable(name: str, lag: int, at_marking: bool) -> np.ndarray:
        if name not in series.columns:
            raise unknown("column", name, series.columns)
        if lag and name not in binder.system.space.coordinates:
            raise InputError(f"the column '{name}' has no earlier value to lag. Add a column of those.")
        return series.columns[name][:, None]

    return Features(series, variable, binder.system.definitions, binder.system.space.coordinates)


def _numbers(series: Series, name: str) -> np.ndarray:
    if series.columns[name].dtype.kind == "U":
        raise InputError(f"the column '{name}' must hold numbers.", series.source)
    return series.columns[name]


def _check_support(family: Family, series: Series, rows: np.ndarray, zeros: bool) -> None:
    """Refuse a value that no parameters could explain."""
    values, reason = series.values[rows], "its distribution cannot give it"
    possible = np.ones(len(rows), bool)
    if isinstance(family, FromNumPyro):
        if not any(isinstance(bound, jax.core.Tracer) for bound in vars(family.law.support).values()):
            with jax.ensure_compile_time_eval():
                possible = np.asarray(family.law.support(values)) | (zeros & (values == 0))
    elif not isinstance(trials := getattr(family, "trials", np.inf), jax.core.Tracer):
        possible, reason = values <= np.asarray(trials), "it is more than the number of trials"
    for i in np.flatnonzero(~possible)[:1]:
        raise InputError(f"{values[i]:g} is impossible: {reason}. Correct it.", series.record_place(rows[i]))


def _check_gradient(law: Recorded, values: np.ndarray) -> None:
    if isinstance(law.family, FromNumPyro) and not law.family.discrete:
        try:
            jax.grad(lambda inner: replace(law, family=FromNumPyro(inner)).log_density(values).sum())(  # type: ignore[arg-type]
                jax.tree.map(lambda x: jnp.asarray(x, float), law.family.law)
            )
        except (NotImplementedError, ValueError):
            raise InputError(
                f"a {type(law.family.law).__name__} cannot be censored or truncated. Choose another."
            ) from None
