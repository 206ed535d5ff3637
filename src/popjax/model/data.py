"""What a model asks of its tables, and the form in which it receives them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Covariate:
    """A known value for each year, each class, or both, read from a table.

    `table` and `column` default to the covariate's own name. `by` lists the dimensions that it varies along.
    """

    table: str | None = None
    _: KW_ONLY
    column: str | None = None
    by: str | Sequence[str] = ()


class Request(NamedTuple):
    """One variable to be read from a table."""

    table: str
    columns: tuple[str, ...]
    """Several for the categories of one observation; none if the table should make it plain."""
    labels: dict[str, tuple[str, ...]]
    kind: str
    """'covariate'; a 'real', 'amount', 'positive' or 'count' observation; or 'cohorts' of marked animals."""


@dataclass(frozen=True)
class Series:
    """One variable. `values` is (years, [categories,] *labels), with NaN where missing.

    `years` is None, and the first axis absent, for a covariate that is constant in time. For cohorts the
    rows are release years, and the columns are `later_years` and then "never".
    """

    values: np.ndarray
    years: np.ndarray | None
    source: str = "the data"
    places: np.ndarray | None = field(default=None, repr=False)
    """The row and column of each value in its table, on a last axis; -1 where it has no cell."""
    header: tuple[str, ...] = ()
    later_years: np.ndarray | None = None

    def on(self, years: np.ndarray) -> np.ndarray:
        """The values for these years, NaN where there are none."""
        if self.years is None:
            return np.broadcast_to(self.values, (len(years), *self.values.shape)).copy()
        aligned = np.full((len(years), *self.values.shape[1:]), np.nan)
        _, mine, theirs = np.intersect1d(self.years, years, return_indices=True)
        aligned[theirs] = self.values[mine]
        return aligned

    def place(self, year: int, cell: int) -> str:
        """Where a value is or should be, for a message."""
        rows = [0] if self.years is None else np.flatnonzero(self.years == year).tolist()
        if self.places is None or not rows:
            return self.source
        row, column = self.places.reshape(1 if self.years is None else len(self.years), -1, 2)[rows[0], cell]
        return self.source if row < 0 else f"{self.source}, row {row + 1}, column '{self.header[column]}'"


@dataclass(frozen=True)
class Survey:
    """A model's data: its variables, and the names of the tables that are simulated."""

    series: Mapping[str, Series]
    simulated: tuple[str, ...] = ()
    tables: Mapping[str, Any] | None = field(default=None, repr=False)
    """The tables as they were read, whose layout a simulated survey copies."""
    defaults: tuple[str, ...] = ()
    """The tables for which the model's own files were read."""

    @property
    def labels(self) -> list[str]:
        """What must be said wherever these data are shown."""
        return [f"simulated data ({', '.join(self.simulated)})"] * bool(self.simulated)

    def hashes(self) -> dict[str, str]:
        """A digest of each variable's values, which does not depend on how its file was saved."""

        def digest(series: Series) -> str:
            parts = (series.values, series.years, series.later_years)
            return hashlib.sha256(repr([np.asarray(part).tolist() for part in parts]).encode()).hexdigest()

        return {name: digest(series) for name, series in self.series.items()}
