"""`Visits`: repeated visits to units that each hold a hidden count of their own, which is summed out."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from popjax.errors import InputError, one_of
from popjax.model.data import Request, Series
from popjax.model.expressions import parse
from popjax.model.names import Rate
from popjax.model.sides.base import Binder, Bound, Names, Pointwise, Years
from popjax.model.sides.columns import Feature, as_labels, possible_columns
from popjax.model.sides.families import COUNTS, Limits, Recorded, for_few
from popjax.model.sides.rows import Cells, Plan, Rows
from popjax.model.sides.scope import RecordScope
from popjax.random import small_count_densities

HIDDEN = "hidden"
_LARGEST_BOUND, _MOST_TERMS = 10_000, 100_000_000


class UnitPlan(NamedTuple):
    rows: Plan
    """Its features are those that the visits read."""
    features: tuple[Feature, ...]
    most: int


class Units(NamedTuple):
    patterns: Cells
    """Each distinct set of visits, as (visits, patterns), with a weight of 0 in the empty places."""
    pattern: Any
    features: tuple[Any, ...]


@dataclass(frozen=True, kw_only=True)
class Visits(Rows):
    """Rows whose `distribution` reads `hidden`, a count that the rows of a unit share: N-mixture and occupancy models.

    Attributes:
        hidden: its law, such as `"Poisson(density)"` or `"Bernoulli(psi)"`.
        unit: the columns that together name a unit, such as `["site", "year"]`.
        most: the largest hidden count in the sum; by default, 20 more than twice the largest value.
        hidden_zero_inflation: the chance that a unit is empty, whatever its law says.
    """

    hidden: str
    unit: Sequence[str]
    most: int | None = None
    hidden_zero_inflation: Rate | None = None

    def __post_init__(self) -> None:
        if self.frequency or self.after or isinstance(self.unit, str) or not self.unit:
            raise InputError("`unit` is a list of columns, and Visits take no `frequency` or `after`.")
        if self.most is not None and not 1 <= self.most <= _LARGEST_BOUND:
            raise InputError(f"`most` is from 1 to {_LARGEST_BOUND:,}.")

    def _hidden_call(self) -> tuple[str, ast.Call]:
        node = parse(self.hidden)
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
            raise InputError("`hidden` must name a law of counts, such as 'Poisson(density)'.")
        return one_of("law of counts", node.func.id, COUNTS), node

    def _hidden(self, scope: RecordScope) -> Recorded:
        name, node = self._hidden_call()
        empty = None if self.hidden_zero_inflation is None else scope.rate(self.hidden_zero_inflation)
        return Recorded(scope.called(name, COUNTS[name], node), empty, Limits(), 1)

    def notes(self, name: str, series: Series, starts_the_model: bool) -> list[str]:
        if self.zero_inflation is None or self.hidden_zero_inflation is not None:
            return []
        return [
            f"In '{name}', `zero_inflation` acts on each visit by itself. For units that are empty on all their "
            "visits, use `hidden_zero_inflation`; to keep this model without this note, set that to 0."
        ]

    def request(self, name: str, names: Names) -> Request:
        wanted = super().request(name, names)
        optional = (*wanted.layout["optional"], *possible_columns([self.hidden, self.hidden_zero_inflation], names))
        layout = {"optional": tuple(title for title in optional if title != HIDDEN), "labelled": tuple(self.unit)}
        return wanted._replace(layout={**wanted.layout, **layout})

    def _traced_law(self, scope: RecordScope, plan: Plan) -> Recorded:
        self._hidden(scope)
        return super()._traced_law(scope.given(HIDDEN, jax.lax.optimization_barrier(jnp.ones(()))), plan)

    def _read(self, binder: Binder, checking: bool = False) -> tuple[Plan, Cells, np.ndarray]:
        plan, cells, rows = super()._read(binder, checking)
        if binder.reads_state:
            raise InputError(
                "Visits cannot read the population's own counts. Use Rows, in which `n` is the hidden count."
            )
        keys = np.column_stack([as_labels(binder.series.columns[title])[rows] for title in self.unit])
        for i in np.flatnonzero((keys == "").any(1))[:1]:
            raise InputError("the visit's unit is not named. Fill in the gap.", binder.series.record_place(rows[i]))
        _, firsts, units = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return plan, cells._replace(leaders=firsts[units.ravel()]), rows

    def _features_read(self, binder: Binder, plan: Plan, read: Callable[[RecordScope], Any]) -> tuple[Feature, ...]:
        wanted = dict[Feature, None]()

        def feature(key: Feature) -> Array:
            wanted[key] = None
            return jnp.ones(1, jnp.int32 if key.position else float)

        binder.traced(lambda years: read(self._scope(years(plan.first, plan.years), plan.first, plan, feature)))
        return tuple(wanted)

    def _units(self, binder: Binder, checking: bool = False) -> tuple[UnitPlan, Units, np.ndarray]:
        """And the first record of each unit."""
        plan, cells, rows = self._read(binder, checking)
        features, (firsts, unit) = (
            dict(zip(plan.features, cells.features, strict=True)),
            np.unique(cells.leaders, return_inverse=True),
        )
        own = self._features_read(binder, plan, self._hidden)
        for key in own:
            for i in np.flatnonzero(features[key] != features[key][cells.leaders])[:1]:
                reason = (
                    f"'{key.text}' differs between the visits to one unit. Correct it, or add its column to `unit`."
                )
                raise InputError(reason, binder.series.record_place(rows[i]))
        seen = self._features_read(
            binder, plan, lambda scope: Rows._traced_law(self, scope.given(HIDDEN, jnp.ones(1)), plan)
        )
        cells = cells._replace(features=tuple(features[key] for key in seen), leaders=None)
        kinds = np.unique(np.column_stack(jax.tree.leaves(cells)), axis=0, return_index=True, return_inverse=True)
        order = np.lexsort((kinds[2].ravel(), unit))
        slots = np.full((len(firsts), np.bincount(unit).max()), -1)
        slots[unit[order], np.arange(len(unit)) - np.searchsorted(unit[order], unit[order])] = kinds[1][
            kinds[2].ravel()[order]
        ]
        patterns, pattern = np.unique(slots, axis=0, return_inverse=True)
        most = 1 if self._hidden_call()[0] == "Bernoulli" else self.most or int(2 * cells.values.max() + 20)
        if most > 2 * _LARGEST_BOUND + 20 or most * (patterns.size + len(firsts)) > _MOST_TERMS:
            raise InputError(
                f"with a value of {cells.values.max():,.0f}, the sum over hidden counts up to {most:,} is too large. "
                "Correct the value, give a lower `most`, or use Rows with a NegativeBinomial.",
                binder.series.record_place(rows[cells.values.argmax()]),
            )
        cells = jax.tree.map(lambda x: x[patterns.T], cells)
        units = Units(
            cells._replace(weights=1.0 * (patterns.T >= 0)), pattern.ravel(), tuple(features[k][firsts] for k in own)
        )
        return UnitPlan(plan._replace(features=seen), own, most), units, rows[firsts]

    def bound(self, binder: Binder) -> Bound:
        return Bound(*self._units(binder, checking=True)[:2])

    def _parts(self, years: Years, plan: UnitPlan, units: Units, counts: Any) -> tuple[Array, Recorded]:
        """The log chance of each unit's visits given each of these hidden `counts`, and the law of its count."""
        rows, cells = plan.rows, jax.tree.map(lambda x: x[..., None], units.patterns)
        context = years(rows.first, rows.years)

        def scope(keys: Sequence[Feature], values: Sequence[Array]) -> RecordScope:
            return self._scope(context, rows.first, rows, dict(zip(keys, values, strict=True)).__getitem__)

        law = self._law(scope(rows.features, cells.features).given(HIDDEN, jnp.asarray(counts)), rows, cells.limits)
        hidden = self._hidden(scope(plan.features, [x[:, None] for x in units.features]))
        if counts.max() <= small_count_densities.MOST:
            law.family, hidden.family = for_few(law.family), for_few(hidden.family)
        seen = jnp.maximum(law.log_density(cells.values), small_count_densities.NEVER)
        return jnp.where(cells.weights > 0, seen, 0.0).sum(0)[units.pattern], hidden

    def _joint(self, years: Years, plan: UnitPlan, units: Units) -> Array:
        """(units, hidden counts): the log chance of the count and of the unit's visits."""
        counts: Any = np.arange(plan.most + 1.0)
        seen, hidden = self._parts(years, plan, units, counts)
        return seen + jnp.maximum(hidden.log_density(counts), small_count_densities.NEVER)

    def _lost(self, years: Years, plan: UnitPlan, units: Units) -> Array:
        """The mass beyond the bound, relative to that within it, summed over the units.

        The law and the visits are both followed far out, on a grid that widens by a tenth at each step.
        """
        edges = np.unique(np.ceil((plan.most + 1) * 1.1 ** np.arange(100)).clip(max=1e7))
        seen, hidden = self._parts(years, plan, units, edges[:-1])
        beyond = logsumexp(seen + hidden.log_density(jnp.asarray(edges[:-1])) + np.log(np.diff(edges)), axis=1)
        return jnp.exp(beyond - logsumexp(self._joint(years, plan, units), axis=1)).sum()

    def information_root(self, years: Years, plan: Any, units: Any) -> Array:
        totals = logsumexp(self._joint(years, plan, units), axis=1)
        return jnp.where(totals < small_count_densities.NEVER / 2, -jnp.inf, totals)

    def total(self, years: Years, plan: Any, units: Any) -> Array:
        return self.information_root(years, plan, units).sum()

    def _sampled(self, years: Years, plan: Plan, inputs: tuple[Cells, Array]) -> Array:
        cells, keys = inputs[0], jax.random.split(jax.random.wrap_key_data(inputs[1], impl="threefry2x32"))
        features = dict(zip(plan.features, cells.features, strict=True))
        scope = self._scope(years(plan.first, plan.years), plan.first, plan, features.__getitem__)
        hidden = self._hidden(scope).sample(keys[0], cells.values.shape)[cells.leaders]
        return self._law(scope.given(HIDDEN, hidden), plan, cells.limits).sample(keys[1], cells.values.shape)

    def pointwise(self, binder: Binder) -> Pointwise:
        plan, units, records = self._units(binder)
        return Pointwise(records, np.ones(len(records)), binder.compiled(self.information_root, plan, units))

    def totals(self, series: Series) -> np.ndarray:
        """The sum over each unit's visits, in the order of their first."""
        known = ~np.isnan(series.values)
        keys = np.column_stack([as_labels(series.columns[title])[known] for title in self.unit])
        _, firsts, units = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return np.bincount(units.ravel(), series.values[known])[np.argsort(firsts)]

    def expectation(self, binder: Binder) -> None:
        return None

    def doubt(self, binder: Binder, draws: Sequence[Any]) -> str | None:
        plan, units, _ = self._units(binder)
        if self._hidden_call()[0] == "Bernoulli":
            return None
        lost = binder.compiled(self._lost, plan, units)
        reason = f"The hidden counts of '{binder.name}' reach their bound of {plan.most}, which cuts the sum short."
        return f"{reason} Give a higher `most`." if np.nanmean([lost(x, None) for x in draws]) > 1e-3 else None

    def fault(self, binder: Binder, params: Any, path: Any) -> str | None:
        plan, units, records = self._units(binder)
        totals = binder.compiled(self.information_root, plan, units)(params, path)
        for i in np.flatnonzero(~np.isfinite(totals))[:1]:
            why = "an argument is out of range" if np.isnan(totals[i]) else "no hidden count explains its visits"
            return f"{binder.series.record_place(records[i])}: for this unit, {why}."
        return None
