"""Years as people write them, and whether a table's years are believable."""

import re
from collections.abc import Callable

import numpy as np

from popjax.errors import InputError
from popjax.io.notation import Cell, as_text, readings
from popjax.model.calendar import Calendar

TIME = ("year", "years", "yr", "time", "t", "occasion", "season")
YEARS = ("year", "years", "yr", "season")
"""Those of them that cannot be the titles of shorter steps."""

_FILL = "If they are right, add a row for each year between, blank but for its year."


def season_start(cell: Cell) -> int | None:
    """The first year of a season written as 2001/02, 2001-2002, 2001/2 or 200102."""
    match = re.fullmatch(r"([12]\d{3})(?: ?[/\-\u2013._] ?(\d\d?|\d{4})|(\d\d))", as_text(cell))
    if not match or (match[2] and "." in as_text(cell) and len(match[2]) < 4):
        return None
    return int(match[1]) if str(int(match[1]) + 1).endswith(match[2] or match[3]) else None


def is_calendar_year(cell: Cell) -> bool:
    return season_start(cell) is not None or any(x.is_integer() and 1500 <= x < 2500 for x in readings(cell).values())


def year_in_title(cell: Cell) -> int | None:
    """The year of a column that is named 2001, X2001, y2001 or 2001/02."""
    text = re.sub(r"(?i)^(year|yr|y|x)[ _.]?", "", as_text(cell))
    season = season_start(text.replace(".", "/") if text != as_text(cell) else text)
    return season or (int(text) if re.fullmatch(r"(1[5-9]|2[0-4])\d\d", text) else None)


def is_date(cell: Cell) -> bool:
    return bool(re.fullmatch(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([ T].*)?", str(cell)))


def doubts_about(years: np.ndarray, title: str, place: Callable[[int], str], calendar: Calendar) -> list[str]:
    """Refuse years that must be mistyped or are no years at all, and note those that may be. `place` finds a row."""
    distinct = np.unique(years)
    if len(distinct) < 2:
        return []
    at = int(np.diff(distinct).argmax())
    before, after, span = distinct[at], distinct[at + 1], distinct[-1] - distinct[0]
    gap, odd = after - before, before if 2 * (at + 1) < len(distinct) else after
    where = place(int(np.argmax(years == odd)))
    if calendar.step != "year":  # shorter steps are often far apart, so only a lone far row is in doubt
        words = f"{where}: no row lies between {calendar.words(before)} and {calendar.words(after)}. Check the times."
        return [words] if gap > 15 and gap > 5 * (span - gap) and len(distinct) > 2 else []
    if distinct[0] >= 0 and distinct[-1] < 100 and gap > 50 and len(distinct) > 2:
        raise InputError(f"the years jump from {before} to {after}. Write them with their century. {_FILL}", where)
    if gap > 300 and gap > 5 * (span - gap):
        raise InputError(f"{odd} is {gap:,} years from the other rows. Correct the years. {_FILL}", where)
    sparse = len(distinct) < span / 20
    if sparse and title in ("time", "t") and distinct[-1] < 2400 and (distinct % 100 < 60).all() and span > 60:
        raise InputError(f"these look like times of day. Add a 'year' column. {_FILL}", where)
    if sparse or (gap > 15 and gap > span - gap):
        return [f"{where}: no row lies between {before} and {after}. Check that the years are right."]
    return []
