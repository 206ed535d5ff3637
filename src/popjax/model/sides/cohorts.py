"""M-arrays: marked animals by year of release and of their next encounter."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from popjax.errors import InputError
from popjax.model.context import Context
from popjax.model.data import Request, Series
from popjax.model.names import Rate
from popjax.model.sides.base import Binder, Bound, Names, Side, Simulator, Statistic, Years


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
        first_year: for one of MARK's recovery matrices, the year of the first release.
        inp_group: which of its groups to read, if it has several.
    """

    survival: Rate | Sequence[Rate]
    _: KW_ONLY
    table: str | None = None
    first_year: int | None = None
    inp_group: int | None = None

    def request(self, name: str, names: Names) -> Request:
        layout = {"first_year": self.first_year, "inp_group": self.inp_group}
        return Request(self.table or name, (), {}, "cohorts", layout=layout)

    def span(self, series: Series) -> tuple[int, int]:
        assert series.years is not None and series.later_years is not None
        return int(series.years.min()), int(series.later_years.max())

    def bound(self, binder: Binder) -> Bound:
        """The plan is the first year of finding."""
        first, last = self.span(series := binder.series)
        years = np.arange(first, last)
        surveyed, counts = np.isin(years + 1, series.later_years), np.zeros((len(years), len(years) + 1))  # type: ignore[arg-type]
        counts[:, np.append(surveyed, True)] = np.nan_to_num(series.on(years))

        def trace(context_of: Years) -> None:
            self._outcomes(context := context_of(first + 1, len(years)), surveyed)  # type: ignore[arg-type]
            binder.check(context.reads, years + 1)

        binder.traced(trace)
        return Bound(first + 1, self._tallied(counts, surveyed))

    def _tallied(self, counts: np.ndarray, surveyed: np.ndarray) -> Tallies:
        """The tallies of a table in which row i is released just before the year of column i."""
        found, age = counts[:, :-1], _years_since_release(len(counts))
        later = found[:, ::-1].cumsum(1)[:, ::-1] - found
        ages = np.minimum(age, self._ages - 1) == np.arange(self._ages)[:, None, None]
        constant = special.gammaln(counts.sum(1) + 1) - special.gammaln(counts + 1).sum(1)
        return Tallies((found * ages).sum(1), (later * ages).sum(1), counts[:, -1], constant, counts.sum(1), surveyed)

    def total(self, years: Years, first: int, tallies: Tallies) -> Array:
        """In time that is linear in the years: a term for each age and year, and one backward recursion."""
        found, goes_on = self._outcomes(years(first, len(tallies.never)), tallies.surveyed)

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
        return 2 * jnp.sqrt(tallies.released[:, None] * self._chances(years, first, tallies) + 1e-12)

    def simulator(self, binder: Binder) -> Simulator:
        series, (first, tallies, _) = binder.series, self.bound(binder)
        assert series.years is not None
        rows, chances = series.years - series.years.min(), binder.compiled(self._chances, first, tallies)

        def simulate(params: Any, path: Any, rng: np.random.Generator) -> Series:
            cells = np.maximum(chances(params, path).astype(float)[rows][:, np.append(tallies.surveyed, True)], 0)
            drawn = rng.multinomial(series.values.sum(1).astype(int), cells / cells.sum(1, keepdims=True))
            return replace(series, values=drawn.astype(float))

        return simulate

    def statistics(self, series: Series, observed: Series) -> list[Statistic]:
        assert series.years is not None and series.later_years is not None
        found, waits = series.values[:, :-1], series.later_years - series.years[:, None]
        by_wait = np.bincount(waits.clip(0, 10).ravel(), found.ravel())[1:]
        return [
            Statistic("found, by year", series.later_years, found.sum(0)),
            Statistic("found, by years since release", np.arange(1, len(by_wait) + 1), by_wait),
        ]

    def _chances(self, years: Years, first: int, tallies: Tallies) -> Array:
        """The probability of each cell, where row i is released just before the year of column i."""
        age, context = _years_since_release(len(tallies.never)), years(first, len(tallies.never))
        cell = np.clip(age, 0, self._ages - 1), np.arange(len(age))
        found, goes_on = (by_age[cell] for by_age in self._outcomes(context, tallies.surveyed))
        goes_on = jnp.where(age >= 0, goes_on, 1.0)
        at_large = jnp.cumprod(jnp.concatenate([jnp.ones((len(age), 1)), goes_on[:, :-1]], axis=1), axis=1)
        cells = jnp.where(age >= 0, at_large * found, 0.0)
        return jnp.concatenate([cells, 1 - cells.sum(1, keepdims=True)], axis=1)

    @property
    def _ages(self) -> int:
        """How many years since release have rates of their own."""
        return max(len(rates) if isinstance(rates, list | tuple) else 1 for rates in vars(self).values())

    def _by_age(self, context: Context, rates: Rate | Sequence[Rate], years: int) -> Array:
        values = [context.probability(rate) for rate in (rates if isinstance(rates, list | tuple) else [rates])]  # type: ignore[arg-type]
        if not values or any(value.size != value.shape[-1] for value in values):
            raise InputError("the rates of marked animals cannot vary by class. Pick one, as in phi['adult'].")
        values += values[-1:] * (self._ages - len(values))
        return jnp.stack([jnp.broadcast_to(value.ravel(), (years,)) for value in values])

    def _outcomes(self, context: Context, surveyed: Array) -> tuple[Array, Array]:
        """For an animal at large, by age and year: its chance of being found, and of living on unfound."""
        raise NotImplementedError


def _years_since_release(years: int) -> np.ndarray:
    return np.arange(years) - np.arange(years)[:, None]


@dataclass(frozen=True)
class RingRecovery(Cohorts):
    """An m-array of marked animals that are found dead.

    Attributes:
        recovery: the chance that a death is found and reported.
    """

    recovery: Rate | Sequence[Rate]

    def _outcomes(self, context: Context, surveyed: Array) -> tuple[Array, Array]:
        survival, recovery = (self._by_age(context, rates, len(surveyed)) for rates in (self.survival, self.recovery))
        return jnp.where(surveyed, (1 - survival) * recovery, 0.0), survival


@dataclass(frozen=True)
class CaptureRecapture(Cohorts):
    """A Cormack-Jolly-Seber m-array.

    For age classes, give one m-array for each age at release, each with its own list of survival rates.

    Attributes:
        recapture: the chance that a live animal is caught.
    """

    recapture: Rate | Sequence[Rate]

    def _outcomes(self, context: Context, surveyed: Array) -> tuple[Array, Array]:
        survival, recapture = (self._by_age(context, rates, len(surveyed)) for rates in (self.survival, self.recapture))
        caught = jnp.where(surveyed, recapture, 0.0)
        return survival * caught, survival * (1 - caught)
