"""Where a model's inputs have no value, and the refusal to read them there."""

from typing import Any

import numpy as np

from popjax.errors import InputError
from popjax.model.data import Data
from popjax.model.sides.base import Reads
from popjax.system.model_system import System


def is_yearly(system: System, data: Data, name: str) -> bool:
    if name in system.values:
        return data[name].years is not None
    return name == "year" or (name in system.space.parameters and system.space.parameters[name].timed)


def gaps_in(system: System, data: Data, name: str, years: np.ndarray) -> np.ndarray:
    """Where an input has no value: (years,), and then the classes for a table."""
    if name in system.values:
        values = system.model.requests[name].aligned(data[name], years)
        return np.isnan(values).reshape(len(years), *system.values[name].shape[1:])
    coordinates = system.space.parameters[name].coordinates if name in system.space.parameters else {}
    covered = [*coordinates.get("year", ()), *(year + 1 for year in coordinates.get("interval", ()))]
    return ~np.isin(np.ceil(years), covered) & bool(covered)


def check_reads(
    system: System,
    data: Data,
    reads: Reads,
    years: np.ndarray,
    reader: str,
    present: np.ndarray | None = None,
    cure: str = "Fill in the gap.",
) -> None:
    """Refuse a gap in anything that is read in `years`, in the cells that are `present`."""
    for name, lag in sorted(reads):
        gaps = gaps_in(system, data, name, years - lag)
        if present is not None:
            needed: Any = present.any(
                tuple(range(1, 1 + present.ndim - gaps.ndim)) if gaps.ndim > 1 else tuple(range(1, present.ndim))
            )
            gaps = gaps & needed.any(
                tuple(axis for axis in range(1, gaps.ndim) if gaps.shape[axis] == 1), keepdims=True
            )
        for step, cell in np.argwhere(gaps.reshape(len(years), -1) if len(years) else np.zeros((0, 0))):
            year = years[step] - lag
            when = system.calendar.words(year)
            if name in system.values:
                raise InputError(f"{reader} needs '{name}' for {when}. {cure}", data[name].place(year, cell))
            raise InputError(
                f"{reader} needs the parameter '{name}' for {when}, which it lacks. Check its `by` and lag."
            )


def check_single_years(system: System, data: Data, reads: Reads) -> None:
    """Refuse a gap in anything that is read in just one year. Each read is a name and that year."""
    for name, year in sorted(reads):
        check_reads(system, data, {(name, 0)}, np.array([year]), "at()")
