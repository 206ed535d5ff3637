"""M-arrays: marked animals by year of release and of their next encounter."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from popjax.errors import InputError, one_of
from popjax.model.context import Context
from popjax.model.data import Request, Series
from popjax.model.names import Rate
from popjax.model.sides.base import Binder, Bound, Names, Pointwise, Side, Simulator, Statistic, Years


class Tallies(NamedTuple):
    """The sufficient counts of a table of marked animals. `found` and `passed` are (ages, years)."""

    found: Any
    passed: Any
    """The animals that went unfound through that year, and were found later."""
    never: Any
    """By year of release."""
    constant: Any
    """The log of the multinomial coefficient, shared out among the years so that no partial sum grows large."""
    released: Any
    surveyed: Any
    """For each year, whether anybody looked."""


@dataclass(frozen=True)
class Cohorts(Side):
    """Marked animals by year of release (rows) and of first re-encounter (columns, then "never").

    A list of rates is by years since release, and its last entry holds from then on.

    Attributes:
        survival: the chance of surviving a year.
        table: the m-array; by default, the table with the observation's name.
        by: a dimension of the classes, or a declared group. The table then has a column of that name, and an m-array
            for each label, and rates may vary by it.
        first_year: for one of MARK's recovery matrices, the year of the first release.
        inp_group: which of its groups to read, if it has several.
    """

    survival: Rate | Sequence[Rate]
    _: KW_ONLY
    table: str | None = None
    by: str | None = None
    first_year: int | None = None
    inp_group: int | None = None

    def request(self, name: str, names: Names) -> Request:
        layout = {"first_year": self.first_year, "inp_group": self.inp_group}
        dimensions = {**names.classes.labels, **dict.fromkeys(names.groups, ())}
        labels = {} if self.by is None else {self.by: dimensions[one_of("dimension or group", self.by, dimensions)]}
        return Request(self.table or name, (), labels, "cohorts", layout=layout)

    def span(self, series: Series) -> tuple[int, int]:
        assert series.years is not None and series.later_years is not None
        return int(series.years.min()), int(series.later_years.max())

    def bound(self, binder: Binder) -> Bound:
        """The plan is the first year of finding. Each array has a first axis for the m-arrays."""
        first, last = self.span(series := binder.series)
        years = np.arange(first, last)
        surveyed = np.isin(years + 1, series.later_years)  # type: ignore[arg-type]
        given = _arrays(np.nan_to_num(series.on(years)))
        counts = np.zeros((len(given), len(years), len(years) + 1))
        counts[..., np.append(surveyed, True)] = given

        def trace(context_of: Years) -> None:
            self._outcomes(context := context_of(first + 1, len(years)), surveyed[None])
            binder.check(context.reads, years + 1)

        binder.traced(trace)
        each = (self._tallied(table, surveyed) for table in counts)
        return Bound(first + 1, Tallies(*map(np.stack, zip(*each, strict=True))))

    def _tallied(self, counts: np.ndarray, surveyed: np.ndarray) -> Tallies:
        """The tallies of a table in which row i is released just before the year of column i."""
        found, age = counts[:, :-1], _years_since_release(len(counts))
        later = found[:, ::-1].cumsum(1)[:, ::-1] - found
        ages = np.minimum(age, self._ages - 1) == np.arange(self._ages)[:, None, None]
        constant = special.gammaln(counts.sum(1) + 1) - special.gammaln(counts + 1).sum(1)
        return Tallies((found * ages).sum(1), (later * ages).sum(1), counts[:, -1], constant, counts.sum(1), surveyed)

    def total(self, years: Years, first: int, tallies: Tallies) -> Array:
        outcomes = self._outcomes(years(first, tallies.never.shape[1]), tallies.surveyed)
        if self.by is None:
            return self._log_likelihood(*jax.tree.map(lambda x: x[0], (*outcomes, tallies)))
        return jax.vmap(self._log_likelihood)(*outcomes, tallies).sum()

    def _log_likelihood(self, found: Array, goes_on: Array, tallies: Tallies) -> Array:
        """That of one m-array, in time that is linear in the years: a term for each age and year, and one recursion."""

        def earlier(seen_later: Array, chances: Array) -> tuple[Array, Array]:
            return chances[0] + chances[1] * seen_later, seen_later

        # The chance of ever being found after each year: at the last age, and then at each younger one.
        seen = lax.scan(earlier, jnp.zeros(()), jnp.stack([found[-1], goes_on[-1]], 1), reverse=True)[1]
        for age in range(max(self._ages - 2, 0), 0, -1):
            seen = jnp.append((found[age] + goes_on[age] * seen)[1:], 0.0)
        never = tallies.never * jnp.log1p(-jnp.where(tallies.never > 0, found[0] + goes_on[0] * seen, 0.0))
        counts = jnp.concatenate([tallies.found, tallies.passed])
        terms = counts * jnp.log(jnp.where(counts > 0, jnp.concatenate([found, goes_on]), 1.0))
        valid = (found >= 0) & (goes_on >= 0) & (found + goes_on <= 1 + 1e-6)
        return jnp.where(valid.all(0), terms.sum(0) + never + tallies.constant, jnp.nan).sum()

    def information_root(self, years: Years, first: int, tallies: Tallies) -> Array:
        return 2 * jnp.sqrt(tallies.released[..., None] * self._chances(years, first, tallies) + 1e-12)

    def _cell_chances(self, binder: Binder) -> Callable[[Any, Any], np.ndarray]:
        """From parameters and a path, the chance of each of the table's cells, in the shape of its values."""
        series, (first, tallies, _) = binder.series, self.bound(binder)
        assert series.years is not None
        rows, chances = series.years - series.years.min(), binder.compiled(self._chances, first, tallies)

        def of_cells(params: Any, path: Any) -> np.ndarray:
            cells = np.maximum(
                chances(params, path).astype(float)[:, rows][..., np.append(tallies.surveyed[0], True)], 0
            )
            return np.moveaxis(cells / cells.sum(2, keepdims=True), 0, -1).reshape(series.values.shape)

        return of_cells

    def simulator(self, binder: Binder) -> Simulator:
        series, chances = binder.series, self._cell_chances(binder)

        def simulate(params: Any, path: Any, rng: np.random.Generator) -> Series:
            drawn = rng.multinomial(series.values.sum(1).astype(int), np.moveaxis(chances(params, path), 1, -1))
            return replace(series, values=np.moveaxis(drawn, -1, 1).astype(float))

        return simulate

    def expectation(self, binder: Binder) -> Callable[[Any, Any], np.ndarray]:
        released, chances = binder.series.values.sum(1, keepdims=True), self._cell_chances(binder)
        return lambda params, path: (released * chances(params, path)).ravel()

    def pointwise(self, binder: Binder) -> Pointwise:
        """Each release of one animal. Its "record" is its cell, counted through the whole table."""
        counts, chances = binder.series.values.ravel(), self._cell_chances(binder)
        cells = np.flatnonzero(counts)
        return Pointwise(cells, counts[cells], lambda params, path: np.log(chances(params, path).ravel()[cells]))

    def totals(self, series: Series) -> np.ndarray:
        """How many of each year's releases were found."""
        return series.values[:, :-1].sum(1).ravel()

    def until(self, series: Series, year: int) -> Series:
        assert series.years is not None and series.later_years is not None
        rows, known = series.years < year, np.append(series.later_years <= year, False)
        if not rows.any() or not known.any():
            raise InputError(f"it has no data by {year}. Leave fewer years out.", series.source)
        values = np.concatenate([series.values[:, known], series.values[:, ~known].sum(1, keepdims=True)], axis=1)
        return Series(values[rows], series.years[rows], series.source, later_years=series.later_years[known[:-1]])

    def statistics(self, series: Series, observed: Series) -> list[Statistic]:
        assert series.years is not None and series.later_years is not None
        found, waits = _arrays(series.values).sum(0)[:, :-1], series.later_years - series.years[:, None]
        by_wait = np.bincount(waits.clip(0, 10).ravel(), found.ravel())[1:]
        return [
            Statistic("found, by year", series.later_years, found.sum(0)),
            Statistic("found, by years since release", np.arange(1, len(by_wait) + 1), by_wait),
        ]

    def _chances(self, years: Years, first: int, tallies: Tallies) -> Array:
        """(m-arrays, rows, columns): each cell's chance, where row i is released just before the year of column i."""
        age = _years_since_release(tallies.never.shape[1])
        cell = slice(None), np.clip(age, 0, self._ages - 1), np.arange(len(age))
        found, goes_on = (by_age[cell] for by_age in self._outcomes(years(first, len(age)), tallies.surveyed))
        goes_on = jnp.where(age >= 0, goes_on, 1.0)
        at_large = jnp.cumprod(jnp.concatenate([jnp.ones_like(goes_on[..., :1]), goes_on[..., :-1]], axis=2), axis=2)
        cells = jnp.where(age >= 0, at_large * found, 0.0)
        return jnp.concatenate([cells, 1 - cells.sum(2, keepdims=True)], axis=2)

    @property
    def _ages(self) -> int:
        """How many years since release have rates of their own."""
        return max(len(rates) if isinstance(rates, list | tuple) else 1 for rates in vars(self).values())

    def _by_age(self, context: Context, rates: Rate | Sequence[Rate], years: int) -> Array:
        """(m-arrays, ages, years)"""
        listed: Any = rates if isinstance(rates, list | tuple) else [rates]
        if not listed:
            raise InputError("a list of rates needs one for the first year after release.")
        values = [self._by_label(context, rate, years) for rate in listed]
        return jnp.stack(values + values[-1:] * (self._ages - len(values)), axis=1)

    def _by_label(self, context: Context, rate: Rate, years: int) -> Array:
        """(m-arrays, years)"""
        classes, groups = context.classes, context._inputs.groups
        group = str(self.by)
        scopes = [context.picking({group: i}) for i in range(len(groups[group]))] if self.by in groups else [context]
        shape = classes.shape_by([self.by] if self.by in classes.names else [])
        values = [scope.probability(rate) for scope in scopes]
        if set(classes.varying(values[0].shape[:-1])) - {self.by}:
            raise InputError(
                "the rates of marked animals cannot vary by class. Pick one, as in phi['adult'], or give `by`."
            )
        return jnp.concatenate([jnp.broadcast_to(value, (*shape, years)).reshape(-1, years) for value in values])

    def _outcomes(self, context: Context, surveyed: Any) -> tuple[Array, Array]:
        """For an animal at large, by m-array, age and year: its chance of being found, and of living on unfound."""
        raise NotImplementedError


def _arrays(values: np.ndarray) -> np.ndarray:
    """A table's values as (m-arrays, rows, columns)."""
    return np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)


def _years_since_release(years: int) -> np.ndarray:
    return np.arange(years) - np.arange(years)[:, None]


@dataclass(frozen=True)
class RingRecovery(Cohorts):
    """An m-array of marked animals that are found dead.

    Attributes:
        recovery: the chance that a death is found and reported.
    """

    recovery: Rate | Sequence[Rate]

    def _outcomes(self, context: Context, surveyed: Any) -> tuple[Array, Array]:
        survival, recovery = (self._by_age(context, x, surveyed.shape[1]) for x in (self.survival, self.recovery))
        return jnp.where(surveyed[:, None], (1 - survival) * recovery, 0.0), survival


@dataclass(frozen=True)
class CaptureRecapture(Cohorts):
    """A Cormack-Jolly-Seber m-array.

    For age classes, give one m-array for each age at release, each with its own list of survival rates.

    Attributes:
        recapture: the chance that a live animal is caught.
    """

    recapture: Rate | Sequence[Rate]

    def _outcomes(self, context: Context, surveyed: Any) -> tuple[Array, Array]:
        survival, recapture = (self._by_age(context, x, surveyed.shape[1]) for x in (self.survival, self.recapture))
        caught = jnp.where(surveyed[:, None], recapture, 0.0)
        return survival * caught, survival * (1 - caught)
