"""Tell which layout a table of capture histories has."""

from popjax.errors import InputError
from popjax.io.field_data.codes import Codes, Layout
from popjax.io.field_data.encounters import NEST_COLUMNS, by_encounter, by_nest, by_ringing
from popjax.io.field_data.occasion_columns import USUAL_PREFIXES, Timed, from_columns, holds_codes, timed_columns
from popjax.io.field_data.roles import has_repeats, naming_columns
from popjax.io.field_data.strings import STRINGS, from_strings
from popjax.io.notation import spelling
from popjax.io.tables.table import Table
from popjax.io.tables.years import TIME


def read_codes(table: Table, layout: Layout) -> Codes:
    """The codes of a table, in the one layout that fits it and the model."""
    strings = table.find(*([layout["column"]] if layout["column"] else STRINGS))
    occasions = _occasion_columns(table, layout)
    if layout["marked"] and layout["found"] and (occasions is None or table.find(layout["marked"]) is not None):
        read = by_ringing(table, layout)
    elif occasions is None and table.find(*STRINGS) is None and table.find(*NEST_COLUMNS[:3]) is not None:
        read = by_nest(table, layout)
    elif occasions is None and table.find(*STRINGS) is None and (layout["animal"] or table.find(*TIME) is not None):
        read = by_encounter(table, layout)
    elif strings is not None:
        read = from_strings(table, strings, layout)
    elif occasions is not None:
        read = from_columns(table, occasions, layout)
    else:
        raise InputError(
            f"it needs a column for each occasion (such as 2001, y2001 or m2001_04), or one of strings named 'ch', or "
            f"the columns 'animal' and 'year'. It has {table.listed()}.",
            table.name,
        )
    if read.codes.shape[1] < 2:
        raise InputError("histories need at least two occasions.", table.name)
    return read


def _occasion_columns(table: Table, layout: Layout) -> Timed | None:
    """The numbered columns that hold the codes, if some do."""
    titled = timed_columns(table)
    if layout["column"] is not None:
        return titled.get(spelling(layout["column"]))
    taken = set(map(spelling, (*layout["optional"], *layout["columns"], "group")))
    free = [prefix for prefix, columns in titled.items() if prefix not in taken and len(columns) > 1]
    likely = [prefix for prefix in free if prefix in USUAL_PREFIXES]
    if not likely and not _lists_encounters(table, layout):
        likely = [prefix for prefix in free if all(holds_codes(table, j, layout) for j in titled[prefix].values())]
        likely = likely or free
    if len(likely) > 1 and table.find(*STRINGS) is None:
        starts = " or with ".join(f"'{prefix}'" for prefix in likely)
        raise InputError(f"the occasions' columns could start with {starts}. Say which with `column`.", table.name)
    return titled[likely[0]] if likely else None


def _lists_encounters(table: Table, layout: Layout) -> bool:
    """Whether the rows have times, and some animal has several rows."""
    names = [table.find(layout["animal"])] if layout["animal"] else naming_columns(table)
    return table.find(*TIME) is not None and any(j is not None and has_repeats(table, j) for j in names)
