"""`Layout`: what `bind` finds out about a model and its data, and compiled code then rests on."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Layout:
    """What is fixed when a system is compiled. Equal layouts share compiled code, whatever their data."""

    first_year: int
    steps: int
    calendar_start: int
    """The first year of year-specific parameters; marked animals may predate the population."""
    constant: frozenset[str] = frozenset()
    """Covariates that have no years."""
    outputs: tuple[tuple[str, tuple[int, ...]], ...] = ()
    stateless: frozenset[str] = frozenset()
    """Surveys that read nothing random, and so need no Gaussian approximation."""
    unseen_at_first: frozenset[str] = frozenset()
    """Surveys with no data in the first year, for which that year need not be compiled."""
    survey_reads: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """The inputs that each survey reads."""
    timeless: frozenset[str] = frozenset()
    """Derived quantities that depend on the parameters alone."""
    undefined_at_first: frozenset[str] = frozenset()
    """Derived quantities that would read a year for which an input has no value."""
    process_reads: tuple[tuple[str, int], ...] = ()
    """The inputs that the year reads, each with its lag."""
    likelihood_reads: frozenset[str] = frozenset()
    named_at_first: frozenset[str] = frozenset()
    """The values that the first year has already, such as an environment's."""
    sides: tuple[tuple[str, Any], ...] = ()
    """The plan of each observation that is side data."""
    side_reads: tuple[tuple[str, frozenset[str], frozenset[str]], ...] = ()
    """For each, the inputs that it reads, and the dimensions along which it pools anything."""
    each_year: frozenset[str] = frozenset()
    """The side data that are weighed year by year, as surveys are."""
    path_readers: frozenset[str] = frozenset()
    """The side data whose likelihood needs a whole state path."""
    follows_one_animal: bool = False
    heavy_tailed: bool = False
    whole_animals: bool = True
    """Whether any process draws a count. If none does, the state may be biomass, and nothing is rounded."""
    times: tuple[float, ...] = ()
    """The time of each state, if surveys cut the steps into pieces. `steps` then counts the pieces."""
    rows: tuple[tuple[str, tuple[int, ...]], ...] = ()
    """For each survey that accumulates, the steps at which its table has a row."""

    @property
    def years(self) -> np.ndarray:
        """The time of each state."""
        return np.array(self.times) if self.times else self.first_year + np.arange(self.steps)

    @property
    def last_year(self) -> int:
        return int(self.years[-1])

    def input_times(self, lookback: int) -> np.ndarray:
        """The times for which a system holds its variables."""
        return np.concatenate([np.arange(self.calendar_start - lookback, self.first_year), self.years])
