"""Capture histories from a row for each encounter, for each ringing, or for each nest."""

import numpy as np

from popjax.errors import InputError
from popjax.io.field_data.codes import Codes, Layout
from popjax.io.field_data.labels import in_words, names_of, near_duplicates
from popjax.io.field_data.roles import FREQUENCIES, animal_column, chosen, titled
from popjax.io.notation import as_label, is_missing, spelling
from popjax.io.tables.table import Table
from popjax.io.tables.workbooks import MOST_CELLS
from popjax.io.tables.years import TIME

NEST_COLUMNS = ("FirstFound", "LastPresent", "LastChecked", "Fate")
_EVENTS = ("event", "state", "code", "fate")
_VERBS = ("detected", "seen", "caught", "captured", "observed", "present", "met", "sighted", "resighted", "encountered")
_MET = (*_VERBS, "detection", "det", "capture", "encounter", "presence", "y")
_YES = {"yes", "y", "true", "t", *_VERBS}
_NOT_MET = {"absent", "missed", "undetected", "unseen", *(f"not{verb}" for verb in _VERBS)}
_NO = {"0", "no", "n", "false", "f", *_NOT_MET}
_DEAD = {"dead", "died", "founddead", "killed", "shot", "mortality"}


def by_encounter(table: Table, layout: Layout) -> Codes:
    """The codes of a table with a row for each time that an animal was met, or was sought."""
    per_year = layout["per_year"] or 1
    animal, time = animal_column(table, layout["animal"]), table.time_column(TIME)
    month = table.find("month") if per_year > 1 else None
    if animal is None or time is None or (per_year > 1 and month is None):
        raise InputError(
            "with a row for each encounter, it needs the columns 'animal', 'year', "
            "and 'month' if there are several a year. Add or rename them.",
            table.name,
        )
    table.will_read({time: "year"})
    names = np.array(names_of(table, animal))
    months = np.ones(len(names)) if month is None else table.numbers(month, "count")
    times = table.years(time) * per_year + np.nan_to_num(months).astype(int) - 1
    first = times.min() if layout["first_year"] is None else layout["first_year"] * per_year + layout["first_month"] - 1
    last = times.max() if layout["last_year"] is None else (layout["last_year"] + 1) * per_year - 1
    codes, met = _codes(table, layout), _met(table, names, layout)
    outside = (times < first) | (times > last) | ~(months >= 1) | (months > per_year)
    for i in np.flatnonzero((names == "") | ((codes == "") & (met > 0)) | outside)[:1]:
        raise InputError(
            "it lacks its animal or its code, or lies outside the study. Correct it.",
            table.place(table.rows[i], animal),
        )
    order = np.argsort(times, kind="stable")
    sought, order = order[np.isnan(met[order])], order[met[order] > 0]
    animals, marking, records = np.unique(names[order], return_index=True, return_inverse=True)
    if not 0 < len(marking) * (last - first + 1) <= 5 * MOST_CELLS:
        raise InputError("no animal is met, or there are too many animals times occasions. Check it.", table.name)
    made = np.full((len(marking), last - first + 1), "" if layout.get("tracked") else "0", codes.dtype)
    sought = sought[np.isin(names[sought], animals)]
    made[np.searchsorted(animals, names[sought]), times[sought] - first] = ""
    made[records[::-1], times[order][::-1] - first] = codes[order][::-1]
    for i in order[made[records, times[order] - first] != codes[order]][:1]:
        raise InputError(
            f"'{names[i]}' already has another code for this occasion. Keep one; a death counts for the next occasion.",
            table.place(table.rows[i], time),
        )
    table.notes.append(
        f"Each row is an encounter of the animal in '{table.header[animal]}', and covariates are those of its first. "
        f"The study ends in {last // per_year}."
    )
    _note_names(table, animal, names[order], layout)
    if layout["met"] is None and (met > 0).all():
        _note_misses(table, names, times, layout)
    return Codes(made, order[marking], int(first), per_year, animal=animal)


def _codes(table: Table, layout: Layout) -> np.ndarray:
    """Each row's code."""
    event = table.need(layout["column"]) if layout["column"] else table.find(*_EVENTS)
    if event is None and len(layout["codes"]) > 1:
        raise InputError(
            "it needs a column 'event' with each encounter's code. Add it, or name it with `column`.", table.name
        )
    return np.array([layout["codes"][0]] * len(table.rows) if event is None else table.texts(event))


def _flags(table: Table, column: int) -> np.ndarray:
    """1 for a yes or a number of times, 0 for a no, NaN for a blank, and -1 for anything else."""

    def flag(text: str) -> float:
        return 0.0 if spelling(text) in _NO else 1.0 if spelling(text) in _YES or text.isdigit() else -1.0

    return np.array([np.nan if is_missing(cell) else flag(as_label(cell)) for cell in table.cells(column)])


def _varies_within_animals(table: Table, column: int, names: np.ndarray) -> bool:
    return len(set(zip(names.tolist(), table.cells(column), strict=True))) > len(set(names.tolist()))


def _met(table: Table, names: np.ndarray, layout: Layout) -> np.ndarray:
    """For each row, 1 if its animal was met, 0 if it was not, and NaN if nobody looked."""
    column = table.need(layout["met"]) if layout["met"] else None
    if layout["met"] is None:
        tallies = [] if layout["frequency"] is not None else titled(table, FREQUENCIES)
        read = {table.find(title) for title in (*layout["optional"], *layout["columns"])}
        fitting = [
            j
            for j in (*titled(table, _MET), *tallies)
            if j not in read and _says_who_was_met(_flags(table, j), names) and _varies_within_animals(table, j, names)
        ]
        column = chosen(table, "met", fitting, lambda j: _flags(table, j).tobytes())
    if column is None:
        return np.ones(len(names))
    flags = _flags(table, column)
    for i in np.flatnonzero(flags < 0)[:1]:
        raise InputError("write 1 if the animal was met, and 0 if it was not.", table.place(table.rows[i], column))
    table.texts(column)
    table.notes.append(f"By '{table.header[column]}', {(flags == 0).sum():,} rows are of an animal that was not met.")
    return flags


def _says_who_was_met(flags: np.ndarray, names: np.ndarray) -> bool:
    """Whether they are flags with some noes, and yet nearly every animal has a yes, as it has when it is marked."""
    return bool((flags != -1).all() and (flags == 0).any()) and len(set(names[flags > 0])) >= 0.8 * len(set(names))


def _note_names(table: Table, animal: int, names: np.ndarray, layout: Layout) -> None:
    title = table.header[animal]
    if alike := near_duplicates(names.tolist()):
        table.cautions.append(
            f"{table.name}: in '{title}', {in_words(alike)} were read as different animals. If they are the same, "
            "correct their spelling."
        )
    elif layout["animal"] is None and len(set(names.tolist())) == len(names) > 1:
        table.cautions.append(
            f"{table.name}: by the column '{title}', no animal is met twice. Name the right column with `animal`."
        )


def _note_misses(table: Table, names: np.ndarray, times: np.ndarray, layout: Layout) -> None:
    """Note an unused column that may say that a row's animal was not met alive."""
    occasions: dict[str, set[int]] = {}
    for name, time in zip(names.tolist(), times.tolist(), strict=True):
        occasions.setdefault(name, set()).add(time)
    longer = [own for own in occasions.values() if len(own) > 2]
    never_missed = len(longer) > 1 and all(max(own) - min(own) < len(own) for own in occasions.values())
    read = {table.find(title) for title in (*layout["optional"], *layout["columns"], *filter(None, [layout["lost"]]))}
    for column in (j for j in table.unused() if j not in read):
        title, words = table.header[column], {spelling(cell) for cell in set(table.cells(column))}
        if words & _DEAD:
            table.cautions.append(
                f"{table.name}: the column '{title}' speaks of deaths, and is not used. If it holds each row's code, "
                "name it with `column`; if not, set met = false."
            )
        elif words & _NOT_MET or (never_missed and words & _NO and _varies_within_animals(table, column, names)):
            table.cautions.append(
                f"{table.name}: every row counts as an encounter, and the column '{title}' is not used. If it says "
                f'whether the animal was met, set met = "{title}"; if not, met = false.'
            )


def by_ringing(table: Table, layout: Layout) -> Codes:
    """The codes of a table with each animal's year of marking, and of being found dead."""
    marked, found = table.need(layout["marked"]), table.need(layout["found"])
    table.will_read({marked: "year", found: "year"})
    years, deaths = table.years(marked), table.numbers(found, "count")
    first, last = years.min(), layout["last_year"] or int(np.nanmax(deaths, initial=years.max()))
    if not layout["dead"] or not 0 <= last - first < 1000:
        raise InputError("years of marking and finding need a `recovery`, and may span 1,000 years.", table.name)
    for i in np.flatnonzero((deaths <= years) | (deaths > last) | (years > last))[:1]:
        cure = f"A death counts for the year that ends its interval, from {years[i] + 1} to {last}. Correct it."
        raise InputError(f"it is impossible for a marking in {years[i]}. {cure}", table.place(table.rows[i], found))
    times, (alive, dead) = np.arange(first, last + 1), (layout["codes"][e - 1] for e in (1, layout["dead"][0]))
    table.notes.append(f"The study ends in {last}.")
    codes = np.where(times == years[:, None], alive, np.where(times == deaths[:, None], dead, "0"))
    return Codes(codes, np.arange(len(years)), int(first), 1)


def by_nest(table: Table, layout: Layout) -> Codes:
    """The codes of a table of nests as MARK and RMark have them, with an occasion for each day from day 1."""
    if not layout.get("tracked"):
        raise InputError("it holds the fates of nests. Give the observation the type 'KnownFate'.", table.name)
    columns = [table.need(title) for title in NEST_COLUMNS]
    table.will_read(dict.fromkeys(columns, "count"))
    found, present, checked, failed = (table.numbers(column, "count")[:, None] for column in columns)
    sound = (found >= 1) & (found <= present) & np.where(failed == 1, present < checked, present == checked)
    for i in np.flatnonzero(~(sound & (failed <= 1) & (checked <= 1000)))[:1]:
        raise InputError(
            "a nest's days run from 1 to 1,000, in order. One that failed (fate 1) was last checked after it was last "
            "present, and any other (fate 0) on that same day. Correct it.",
            table.place(table.rows[i], -1),
        )
    days = np.arange(1, checked.max() + 1)
    codes = np.where((days >= found) & (days <= present), "1", np.where((days == checked) & (failed == 1), "0", ""))
    table.notes.append("Each row is a nest, and each occasion a day.")
    return Codes(codes, np.arange(len(codes)), None, layout["per_year"] or 1)
