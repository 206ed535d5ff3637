"""Side data: all that a study yields besides yearly surveys. Other files know them only as a `Side`."""

from popjax.model.sides.base import Likelihood, Side
from popjax.model.sides.cohorts import CaptureRecapture, RingRecovery
from popjax.model.sides.histories import Histories, KnownFate
from popjax.model.sides.rows import Rows
from popjax.model.sides.visits import Visits

__all__ = ["CaptureRecapture", "Histories", "KnownFate", "Likelihood", "RingRecovery", "Rows", "Side", "Visits"]
