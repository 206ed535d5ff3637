"""What every layout of capture histories is read into."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

Layout = Mapping[str, Any]
"""The keys of a `Marked` observation, and what its codes are."""


class Codes(NamedTuple):
    """A code for each animal and occasion, which is empty where nobody looked.

    Attributes:
        codes: (records, occasions).
        rows: each record's position among the table's rows.
        start: the first occasion, counted in occasions from the year 0; None if the table does not say.
        per_year: how many occasions a year has.
        columns: what else the layout says of each record and occasion.
        animal: the column that names the animal, if each row is an encounter.
    """

    codes: np.ndarray
    rows: np.ndarray
    start: int | None
    per_year: int
    columns: Mapping[str, np.ndarray] = {}
    animal: int | None = None

    def first_occasion(self, layout: Layout) -> int | None:
        """The `start`, from the table or else from the model."""
        if self.start is not None:
            return self.start
        if layout["first_year"] is not None:
            return layout["first_year"] * self.per_year + layout["first_month"] - 1
        if layout["last_year"] is not None and self.per_year == 1:
            return layout["last_year"] + 1 + bool(layout["pairs"]) - self.codes.shape[1]
        return None


def known_codes(layout: Layout) -> set[str]:
    """All that may stand for an event, in lower case."""
    return {code.casefold() for code in ("", "0", "+", *layout["codes"], *layout["aliases"])}
