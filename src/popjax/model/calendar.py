"""`Calendar`: what a model's step is called, and which dates its steps fall on."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from popjax.errors import InputError

_SECONDS = {"hour": 3600, "day": 86_400, "week": 604_800, "fortnight": 1_209_600}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DIGITS = 6
"""Times that agree to this many decimals of a step are the same."""


def rounded(times: Any) -> np.ndarray:
    """Times in steps, as whole numbers if they all are."""
    times = np.round(np.asarray(times, float), _DIGITS)
    return times if (times % 1).any() else times.astype(int)


def as_date(text: str) -> np.datetime64:
    """The moment that is written as year-month-day, with or without a time of day."""
    try:
        if re.fullmatch(r"\d{4}[-/]\d\d[-/]\d\d([ T]\d\d:\d\d(:\d\d)?)?", text):
            return np.datetime64(text.replace("/", "-"), "s")
    except ValueError:
        pass
    raise InputError(f"'{text}' is not a date that can be read in just one way. Write it as 2021-03-14.")


@dataclass(frozen=True)
class Calendar:
    """A time is a number of steps. In a model with dates, time 0 is the `origin`."""

    step: str = "year"
    origin: str | None = None

    def __post_init__(self) -> None:
        if not (self.step.isalpha() and self.step.islower()) or self.step in ("time", "date", "interval", "name"):
            raise InputError("`step` is one word in lower case, such as 'day', 'week' or 'month'.")
        if self.origin is not None:
            as_date(self.origin)
            if self.step not in _SECONDS | _MONTHS:
                raise InputError(f"with dates, `step` is one of {', '.join(_SECONDS | _MONTHS)}.")

    @property
    def is_plain(self) -> bool:
        """Whether times are just calendar years."""
        return self == Calendar()

    def time_of(self, date: str) -> float:
        """The steps from the origin to a date. A part of a month is the share of that month's days."""
        moment = as_date(date)
        guess = int((moment - self._ends(0)) / (self._ends(400) - self._ends(0)) * 400)
        steps = guess + np.arange(-3, 4)
        return float(np.interp(moment.astype(float), self._ends(steps).astype(float), steps))

    def dates(self, times: Any) -> np.ndarray:
        """The moments of these times, to the nearest minute."""
        steps = np.floor(times).astype(int)
        before, after = self._ends(steps).astype(float), self._ends(steps + 1).astype(float)
        seconds = before + (times - steps) * (after - before)
        return (np.round(seconds / 60) * 60).astype(np.int64).astype("datetime64[s]")

    def _ends(self, steps: Any) -> np.ndarray:
        """The moments of whole times. Months keep the origin's day, or all end with their last day if it does."""
        origin = as_date(str(self.origin))
        if self.step in _SECONDS:
            return origin + np.asarray(steps) * np.timedelta64(_SECONDS[self.step], "s")
        day, month = origin.astype("datetime64[D]"), origin.astype("datetime64[M]")
        months = month + np.asarray(steps) * _MONTHS[self.step]
        last_days = (months + 1).astype("datetime64[D]") - 1
        same_days = months.astype("datetime64[D]") + (day - month.astype("datetime64[D]"))
        ends_its_month = (day + 1).astype("datetime64[M]") > month
        return (last_days if ends_its_month else np.minimum(same_days, last_days)) + (origin - day)

    def words(self, time: float) -> str:
        """A time within a sentence: "1990", "week 12" or "2021-03-14"."""
        if self.origin is not None:
            return str(self.dates(np.asarray(time))).removesuffix("T00:00:00")
        return f"{time:.10g}" if self.step == "year" else f"{self.step} {time:.10g}"

    def coordinates(self, times: np.ndarray) -> dict[str, Any]:
        """What labels an axis of these times beside their numbers: their dates, if there are any."""
        return {} if self.origin is None else {"date": (self.step, self.dates(times))}
