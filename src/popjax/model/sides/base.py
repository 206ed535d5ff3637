"""The protocol of side data, and its plainest case.

Their rates are worked out for many years at once, with the years on the last axis. The rate of a year applies to the
interval that ends in it, just as for a process.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.model.classes import Classes
from popjax.model.context import Context
from popjax.model.data import Request, Series
from popjax.model.names import Rate, Unavailable

Reads = set[tuple[str, int]]


class Years(Protocol):
    def __call__(self, first: int, count: int, surveyed: str | None = None) -> Context:
        """The context of these years, for one set of parameters and, if the side data read it, one state path.

        Its counts are those at the end of each year, or at the moment when the observation `surveyed` was made.
        """


class Names(NamedTuple):
    """What a model's own names are, from which side data can tell which of theirs must be columns."""

    classes: Classes
    definitions: Mapping[str, Rate]
    inputs: frozenset[str]
    groups: tuple[str, ...]
    """The dimensions that priors vary by, other than years and classes."""


class Binder(Protocol):
    """What side data may ask while they are joined to a model."""

    name: str
    system: Any
    calendar: np.ndarray

    @property
    def series(self) -> Series: ...

    @property
    def reads_state(self) -> bool:
        """Whether anything that was traced read the hidden state."""

    def traced(self, function: Callable[[Years], Any]) -> None:
        """Run a function with stand-ins for the parameters and the state, to see what it reads."""

    def check(self, reads: Reads, years: np.ndarray) -> None:
        """Refuse a gap in what is read for these years."""

    def is_yearly(self, name: str) -> bool:
        """Whether an input, or the state, varies by year."""

    def complete_years(self, reads: Reads, years: np.ndarray) -> np.ndarray | None:
        """Those of the years in which what is read has values; None if none of it varies by year."""

    def compiled(self, function: Callable[..., Any], plan: Any, arrays: Any) -> Callable[[Any, Any], Any]:
        """`function(years, plan, arrays)` as a function of parameters and a path, with its results on the host."""


class Bound(NamedTuple):
    plan: Hashable
    """What is fixed when the system is compiled."""
    arrays: Any
    each_year: bool = False
    """Whether the data are weighed year by year inside a filter, by `measured`, and not by `total`."""


class Statistic(NamedTuple):
    """A summary of side data, which is plotted against its replicates."""

    title: str
    x: np.ndarray
    values: np.ndarray


class Pointwise(NamedTuple):
    """Side data as independent observations, such as animals, nests or the units of visits.

    Attributes:
        records: the first of the table's records that each is made of.
        copies: how many like observations each stands for.
        log_densities: from parameters and a state path, that of one copy of each.
    """

    records: np.ndarray
    copies: np.ndarray
    log_densities: Callable[[Any, Any], np.ndarray]


Simulator = Callable[[Any, Any, np.random.Generator], Series]
"""From parameters and a state path, new data of the same design."""


class Side:
    """Data whose likelihood is a function of the parameters, and perhaps of the path of the hidden state."""

    after: str | None = None

    def request(self, name: str, names: Names) -> Request | None:
        """What to read from a table."""
        return None

    def span(self, series: Series) -> tuple[int, int] | None:
        """The first and last year."""
        return None

    def notes(self, name: str, series: Series, starts_the_model: bool) -> list[str]:
        """What a user may not expect of these data. `starts_the_model` says that they set the initial state's year."""
        return []

    def labels(self, series: Series, group: str) -> set[str]:
        """Those of a group that the data hold."""
        return set(np.unique(series.columns.get(group, ())).tolist()) - {""}

    def keeps_to_one_label(self, dimension: str, classes: Classes) -> bool:
        """Whether each record reads a dimension only at the labels that its own column gives."""
        return False

    def bound(self, binder: Binder) -> Bound:
        """The data in the form that the likelihood needs."""
        raise NotImplementedError

    def total(self, years: Years, plan: Any, arrays: Any) -> Array:
        """The log likelihood."""
        raise NotImplementedError

    def measured(self, measure: str, context: Context, plan: Any, arrays: Any) -> Any:
        """The "density" or "working" form of one year's data, given that year's row of the arrays."""
        raise NotImplementedError

    def information_root(self, years: Years, plan: Any, arrays: Any) -> Array:
        """A vector that changes with every combination of the parameters that the data can see, and with no other."""
        raise NotImplementedError

    def simulator(self, binder: Binder) -> Simulator | None:
        return None

    def statistics(self, series: Series, observed: Series) -> list[Statistic]:
        """Summaries of real or simulated data, on the scale of the `observed`."""
        return []

    def pointwise(self, binder: Binder) -> Pointwise:
        """The observations that cross-validation leaves out, one at a time."""
        raise NotImplementedError

    def totals(self, series: Series) -> np.ndarray:
        """One number that sums up each animal, row, unit or cohort, in real data or simulated."""
        raise NotImplementedError

    def expectation(self, binder: Binder) -> Callable[[Any, Any], np.ndarray] | None:
        """From parameters and a path, the mean of each value that the table has; if that can be worked out."""
        return None

    def until(self, series: Series, year: int) -> Series:
        """The data as they stood at the end of a year."""
        raise NotImplementedError

    def doubt(self, binder: Binder, draws: Sequence[Any]) -> str | None:
        """Why the likelihood may be wrong at these sets of parameters, if it may."""
        return None

    def fault(self, binder: Binder, params: Any, path: Any) -> str | None:
        """The first record that is impossible at these parameters, with its place."""
        return None


@dataclass(frozen=True)
class Likelihood(Side):
    """Any log likelihood of your own.

    Attributes:
        log_likelihood: an expression, or a function of the context. It is summed.
    """

    log_likelihood: Rate

    def bound(self, binder: Binder) -> Bound:
        """It covers the whole calendar; or if it reads the state, the years in which that is known."""
        reads: Reads = set()
        start = binder.system.years[0]
        for first in dict.fromkeys(map(int, [binder.calendar[0], start, start + 1])):
            calendar = binder.calendar[binder.calendar >= first]

            def trace(years: Years, plan: tuple[int, int] = (first, len(calendar))) -> None:
                context = years(*plan)
                context.rate(self.log_likelihood)
                reads.update(context.reads)

            try:
                binder.traced(trace)
                break
            except Unavailable:
                if first > start:
                    raise
        return Bound((first, len(calendar)), binder.complete_years(reads, calendar))

    def information_root(self, years: Years, plan: tuple[int, int], counted: Array | None) -> Array:
        terms = jnp.asarray(years(*plan).rate(self.log_likelihood))
        return terms if counted is None else jnp.where(counted, terms, 0.0)

    def total(self, years: Years, plan: tuple[int, int], counted: Array | None) -> Array:
        return self.information_root(years, plan, counted).sum()

    def pointwise(self, binder: Binder) -> Pointwise:
        """Its terms cannot be told apart, so it is one observation."""
        total = binder.compiled(self.total, *self.bound(binder)[:2])
        return Pointwise(np.zeros(1, int), np.ones(1), lambda params, path: np.ravel(total(params, path)))
