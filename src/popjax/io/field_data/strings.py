"""Capture histories that are written as strings, with one code for each occasion or with MARK's two."""

from collections import Counter
from typing import Any

import numpy as np

from popjax.errors import InputError
from popjax.io.field_data.codes import Codes, Layout
from popjax.io.field_data.labels import refuse_rounded
from popjax.io.notation import as_text
from popjax.io.tables.table import Table
from popjax.model.sides.marked import NO_RECOVERY, NO_TRAPPING

STRINGS = ("ch", "history", "capture_history", "encounter_history")


def from_strings(table: Table, column: int, layout: Layout) -> Codes:
    """The codes of a table with a string for each animal. A point is no effort."""
    table.texts(column)
    refuse_rounded(table, column, "history")
    strings = [as_text(cell).lstrip("'") for cell in table.cells(column)]
    width = _width(table, column, strings, layout)
    codes = np.array([text.zfill(width) for text in strings], f"U{width}").view("U1").reshape(len(strings), width)
    codes = np.where(np.isin(codes, (".", "-")), "", codes)
    read = Codes(codes, np.arange(len(codes)), None, layout["per_year"] or 1)
    if layout["pairs"] is None:
        _note_pairs(table, codes, layout)
    return _unpaired(table, read, layout) if layout["pairs"] else read


def _width(table: Table, column: int, strings: list[str], layout: Layout) -> int:
    """How many codes each history has, with the leading zeros that a spreadsheet dropped."""
    each, zeros_kept = 2 if layout["pairs"] else 1, any(text[:1] == "0" for text in strings)
    width = Counter(map(len, strings)).most_common(1)[0][0] if zeros_kept else max(map(len, strings))
    if None not in (layout["first_year"], layout["last_year"]) and not layout["intervals"]:
        width = each * (layout["last_year"] - layout["first_year"] + 1) if (layout["per_year"] or 1) == 1 else width
    elif not zeros_kept and any(len(text) < width for text in strings):
        table.cautions.append(
            f"{table.name}: the histories have lost their leading zeros, and the longest was taken to be whole. If no "
            "animal was marked on the first occasion, give both `first_year` and `last_year`."
        )
    for text, row in zip(strings, table.rows, strict=True):
        if len(text) > width or (len(text) < width and (zeros_kept or not text.isdigit())):
            reason = f"'{text[:100]}' has {len(text)} codes, and not {width}. Correct it."
            raise InputError(reason, table.place(row, column))
    return width + width % each


def _note_pairs(table: Table, codes: np.ndarray, layout: Layout) -> None:
    """Note histories of deaths that were all marked in odd places, as those in MARK's LD format are."""
    markings = set((~np.isin(codes, ("0", ""))).argmax(1).tolist())
    if layout["dead"] and codes.shape[1] % 2 == 0 and len(markings) > 1 and not any(place % 2 for place in markings):
        table.cautions.append(
            f"{table.name}: the histories were read as {codes.shape[1]} occasions, and animals are marked only on "
            "every second one. If they are in MARK's LD format, set pairs = true; if not, pairs = false."
        )


def _unpaired(table: Table, read: Codes, layout: Layout) -> Codes:
    """MARK's LD format, with a code for each occasion. A death in an interval is recorded at its end."""
    live: Any = np.pad(read.codes[:, ::2], [(0, 0), (0, 1)], constant_values="0")
    found: Any = np.pad(read.codes[:, 1::2], [(0, 0), (1, 0)], constant_values="0")
    died, deaths = ~np.isin(found, ("0", "")), _deaths(table, found, layout)
    if layout.get("tracked"):  # a 1 says that the animal was watched through the interval
        watched = live == "1"
        starts = np.where(watched, np.where(watched.cumsum(1) > 1, "+", "1"), "")
        return read._replace(codes=np.where(died, deaths, np.where(np.roll(watched, 1, axis=1), "1", starts)))
    # A point stops one kind of search, and the other goes on.
    idle = {NO_TRAPPING: live == "", NO_RECOVERY: found == ""}
    unseen = np.where(idle[NO_TRAPPING] & idle[NO_RECOVERY], "", "0")
    met = ~np.isin(live, ("0", ""))
    codes = np.where(died, np.where(met, np.char.add(live, " and dead"), deaths), np.where(met, live, unseen))
    return read._replace(codes=codes, columns={name: 1.0 * cells for name, cells in idle.items() if cells.any()})


def _deaths(table: Table, found: np.ndarray, layout: Layout) -> np.ndarray:
    """The code of the death that each D place records. A 1, or the code of a live state, is the usual death."""
    dead = [layout["codes"][event - 1] for event in layout["dead"]] or ["dead"]
    live = {code.casefold() for code in (*layout["codes"], *layout["aliases"])} - {code.casefold() for code in dead}
    digits = set(np.unique(found).tolist()) - {"0", ""}
    for digit in sorted(digits - {"1", *dead[1:]}):
        if digit.casefold() not in live and (digit != dead[0] or (digit == "2" and "1" in digits)):
            raise InputError(
                f"'{digit}' in a D place is no cause of death that the model names. Give it one under `seen_as`. The "
                "live sightings of Barker's model cannot be read.",
                table.place(table.rows[int((found == digit).any(1).argmax())], -1),
            )
    return np.where(np.isin(found, dead), found, dead[0])
