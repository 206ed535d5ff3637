"""Dimensions whose labels and coordinates come from a table."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np

from popjax.errors import InputError

_LEAST_FILLED = 0.05


@dataclass(frozen=True)
class Sites:
    """In place of a list of labels, for a dimension of the classes or a group: a table with a row for each.

    Attributes:
        table: its name; by default, the dimension's own.
        column: the one that holds the labels; by default, the one named after the dimension.
        coordinates: one or two columns that place each row, for fields, dispersal and maps.
        covariates: other columns that rates may read by name, as they may the coordinates.
        knots: for a `Spline` prior, a number of knots to choose, or a table of their coordinates.
    """

    table: str | None = None
    _: KW_ONLY
    column: str | None = None
    coordinates: Sequence[str] = ()
    covariates: Sequence[str] = ()
    knots: int | str = 50

    def __post_init__(self) -> None:
        if isinstance(self.coordinates, str) or isinstance(self.covariates, str) or len(self.coordinates) > 2:
            raise InputError("`coordinates` is a list of one or two columns, and `covariates` a list of any number.")
        if not isinstance(self.knots, str) and not 3 <= self.knots <= 1000:
            raise InputError("`knots` is a number from 3 to 1,000, or the name of a table.")


class Grid(NamedTuple):
    """A regular grid, which may have holes: its `shape` and `spacing`, and each site's cell in storage order."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    cells: np.ndarray


@dataclass(frozen=True, eq=False)
class Places:
    """What a table of `Sites` held.

    Attributes:
        columns: each row's value in every column that was read. The labels are under the dimension's name.
        everywhere: (rows, coordinates).
        knots: (knots, coordinates), if a table gave them.
        kept: the rows that the model runs on, if not all.
    """

    dimension: str
    sites: Sites
    columns: Mapping[str, np.ndarray]
    everywhere: np.ndarray
    knots: np.ndarray | None = None
    kept: np.ndarray | None = None

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.everywhere)) if self.kept is None else self.kept

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(self.columns[self.dimension][self.rows].tolist())

    @property
    def points(self) -> np.ndarray:
        return self.everywhere[self.rows]

    def only(self, positions: np.ndarray) -> "Places":
        return replace(self, kept=self.rows[positions])

    @functools.cached_property
    def digest(self) -> str:
        """Of the table, whichever rows are kept."""
        parts = [*sorted(self.columns.items()), ("", np.zeros(0) if self.knots is None else self.knots)]
        return hashlib.sha256(repr([(name, x.tolist()) for name, x in parts]).encode()).hexdigest()

    def compiled_parts(self) -> tuple[object, ...]:
        return self.dimension, self.sites, self.digest, self.kept

    @functools.cached_property
    def grid(self) -> Grid | None:
        """The grid on which the points lie, to within a hundredth of a cell; None if there is none."""
        indices, spacing = [], []
        for values in self.points.T:
            offsets, gaps = values - values.min(), np.diff(np.unique(values))
            steps = np.round(offsets / gaps[gaps > 0.02 * np.median(gaps)].min()) if len(gaps) else offsets
            size = offsets.max() / steps.max() if len(gaps) else 1.0
            if np.abs(offsets - steps * size).max() > 0.01 * size:
                return None
            indices.append(steps.astype(int))
            spacing.append(float(size))
        shape = tuple(int(index.max()) + 1 for index in indices)
        if not shape or len(self.rows) < _LEAST_FILLED * np.prod(shape, dtype=float):
            return None
        cells = np.ravel_multi_index(indices, shape)
        return Grid(shape, tuple(spacing), cells) if len(np.unique(cells)) == len(cells) else None
