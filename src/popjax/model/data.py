"""What a model asks of its tables, and the form in which it receives them."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Covariate:
    """A known value for each year, each class, or both, read from a table.

    Attributes:
        table: its table; by default, the one with the covariate's name.
        column: its column; by default, likewise.
        by: the dimensions that it varies along.
        interpolate: join its values by straight lines. They may then be given at any times, and change within a step.
    """

    table: str | None = None
    _: KW_ONLY
    column: str | None = None
    by: str | Sequence[str] = ()
    interpolate: bool = False


class Request(NamedTuple):
    """One variable to be read from a table."""

    table: str
    columns: tuple[str, ...]
    """Several for the categories of one observation; none if the table should make it plain."""
    labels: dict[str, tuple[str, ...]]
    kind: str
    """'covariate'; a 'real', 'amount', 'positive' or 'count' observation; 'cohorts', 'rows', 'histories' or 'sites'."""
    animals: bool = False
    """Whether it estimates a number of whole animals, so that "1,325" is hardly a fraction."""
    layout: Mapping[str, Any] = {}
    """For rows and histories: their other columns, and how they are written. Their `labels` are optional columns."""
    interpolate: bool = False
    any_times: bool = False
    """Whether its rows may fall within a step."""

    @property
    def has_records(self) -> bool:
        """Whether its table has a row for each record, and not for each year."""
        return self.kind in ("rows", "histories", "sites")

    def aligned(self, series: "Series", times: np.ndarray) -> np.ndarray:
        """The variable at these times, NaN where it has no value. A covariate of whole steps holds throughout each."""
        if series.years is None or self.kind != "covariate":
            return series.on(times)
        if self.interpolate:
            return series.between(times)
        return series.on(times if (series.years % 1).any() else np.ceil(times))


@dataclass(frozen=True)
class Series:
    """One variable. `values` is (years, [categories,] *labels), with NaN where missing.

    `years` is None, and the first axis absent, for a covariate that is constant in time. For cohorts the
    rows are release years, and the columns are `later_years` and then "never".

    Rows and histories have no `years`, but *records*: their values are (records,) or (records, occasions), and their
    `places` are (records, 2).
    """

    values: np.ndarray
    years: np.ndarray | None
    source: str = "the data"
    places: np.ndarray | None = field(default=None, repr=False)
    """The row and column of each value in its table, on a last axis; -1 where it has no cell."""
    locate: Callable[[int, int], str] | None = field(default=None, repr=False)
    """From a row and a column, their place in words."""
    later_years: np.ndarray | None = None
    columns: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    """The other numbers or text of each record, or of each record and occasion."""
    occasions: np.ndarray | None = None
    """(occasions, 2): the year of each, and its number within that. Years that the table did not give are -1, -2..."""

    def with_records(self, records: np.ndarray, values: np.ndarray, changed: Mapping[str, np.ndarray]) -> "Series":
        """These records, which may repeat, with new values and some new columns."""
        columns = {name: column[records] for name, column in self.columns.items()} | dict(changed)
        return replace(
            self, values=values, columns=columns, places=None if self.places is None else self.places[records]
        )

    def record_place(self, record: int) -> str:
        if self.places is None or self.locate is None:
            return f"{self.source}, record {record + 1}"
        return self.locate(self.places[record, 0], -1)

    def on(self, years: np.ndarray) -> np.ndarray:
        """The values for these years, NaN where there are none."""
        if self.years is None:
            return np.broadcast_to(self.values, (len(years), *self.values.shape)).copy()
        aligned, known = np.full((len(years), *self.values.shape[1:]), np.nan), np.isin(years, self.years)
        order = np.argsort(self.years)
        aligned[known] = self.values[order[np.searchsorted(self.years, np.asarray(years)[known], sorter=order)]]
        return aligned

    def between(self, times: np.ndarray) -> np.ndarray:
        """The values at these times, on straight lines between those that are known; NaN beyond them."""
        assert self.years is not None
        cells = self.values.reshape(len(self.years), -1)
        found = np.full((len(times), cells.shape[1]), np.nan)
        for cell, values in enumerate(cells.T):
            if (known := ~np.isnan(values)).any():
                found[:, cell] = np.interp(np.round(times, 9), self.years[known], values[known], np.nan, np.nan)
        return found.reshape(len(times), *self.values.shape[1:])

    def place(self, year: float, cell: int) -> str:
        """Where a value is or should be, for a message."""
        rows = [0] if self.years is None else np.flatnonzero(self.years == year).tolist()
        if self.places is None or self.locate is None or not rows:
            return self.source
        row, column = self.places.reshape(1 if self.years is None else len(self.years), -1, 2)[rows[0], cell]
        return self.source if row < 0 else self.locate(row, column)


Data = Mapping[str, Series]


@dataclass(frozen=True)
class Survey:
    """A model's data: its variables, and the names of the tables that are simulated."""

    series: Mapping[str, Series]
    simulated: tuple[str, ...] = ()
    tables: Mapping[str, Any] | None = field(default=None, repr=False)
    """The tables as they were read, whose layout a simulated survey copies."""
    defaults: tuple[str, ...] = ()
    """The tables for which the model's own files were read."""
    cautions: tuple[str, ...] = ()
    """What may have been misread."""
    everywhere: Mapping[str, Series] | None = field(default=None, repr=False)
    """The variables as they were read, if `series` leaves out the sites that have no data."""

    @property
    def whole(self) -> "Survey":
        return self if self.everywhere is None else replace(self, series=self.everywhere, everywhere=None)

    @property
    def labels(self) -> list[str]:
        """What must be said wherever these data are shown."""
        return [f"simulated data ({', '.join(self.simulated)})"] if self.simulated else []

    def hashes(self) -> dict[str, str]:
        """A digest of each variable's values, which does not depend on how its file was saved."""

        def digest(series: Series) -> str:
            parts: list[Any] = [series.values, series.years, series.later_years]
            if series.columns or series.occasions is not None:
                parts += [series.occasions, *(part for pair in sorted(series.columns.items()) for part in pair)]
            return hashlib.sha256(repr([np.asarray(part).tolist() for part in parts]).encode()).hexdigest()

        return {name: digest(series) for name, series in self.whole.series.items()}
