"""The times of a model's states. Surveys that fall within a step cut it into pieces, and each piece is then a step."""

from typing import NamedTuple

import numpy as np

from popjax.errors import InputError
from popjax.model.calendar import rounded
from popjax.model.data import Data
from popjax.model.model import Model
from popjax.model.processes import Repeat

_SLACK = 0.01
"""A piece may be this share of a repeat too long, so that a time such as 0.143 counts as a seventh."""


class Repeats(NamedTuple):
    """For each step: how many repeats it takes, their length `dt`, and when the first one `begins`."""

    counts: np.ndarray
    dt: np.ndarray
    begins: np.ndarray

    @staticmethod
    def of(ends: np.ndarray, times: int) -> "Repeats":
        """For steps that end at these times, with at least `times` repeats to a whole step."""
        lengths = np.diff(ends, prepend=ends[0] - 1)
        counts = np.maximum(np.ceil(lengths * times - _SLACK), 1).astype(int)
        return Repeats(counts, lengths / counts, ends - lengths)

    def starts(self) -> np.ndarray:
        """(steps, repeats), the time at which each starts. A step with fewer repeats stays at its last."""
        index = np.minimum(np.arange(self.counts.max()), self.counts[:, None] - 1)
        return self.begins[:, None] + index * self.dt[:, None]


def cut_times(model: Model, data: Data, first: int, last: int) -> tuple[float, ...]:
    """The whole times and those of the surveys, in order; or none, if every survey falls at a whole time."""
    surveyed = np.concatenate([np.zeros(0), *(data[name].years for name in model.surveys)])  # type: ignore[list-item]
    within = surveyed[(surveyed % 1 > 0) & (surveyed > first)]
    if not len(within):
        return ()
    example, order = model.calendar.words(within[0]), list(model.year)
    if model.sides:
        raise InputError(
            f"a survey falls within a step ({example}), and '{next(iter(model.sides))}' needs whole steps. Use a "
            "shorter `step`, or round the times."
        )
    for name, survey in model.surveys.items():
        if survey.after is not None and order.index(survey.after) < order.index(only_repeat(model)):
            raise InputError(
                f"surveys fall within a step ({example}), so remove `after` from '{name}', and give its times."
            )
    return tuple(rounded(np.union1d(within, np.arange(first, last + 1))).tolist())


def only_repeat(model: Model) -> str:
    """The name of the one Repeat of a model whose steps may be cut."""
    return next(name for name, process in model.year.items() if isinstance(process, Repeat))


def table_name(covariate: str, times: int) -> str:
    """The key of an interpolated covariate's values within the steps, for a Repeat of so many `times`."""
    return f"{covariate} in {times} repeats"
