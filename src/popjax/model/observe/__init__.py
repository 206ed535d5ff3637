"""How a population was surveyed: yearly series, marked animals, and tables of nests or visits."""

from popjax.model.observe.counts import Binomial, Exact, Multinomial, NegativeBinomial, Poisson
from popjax.model.observe.detections import ClosedCaptures, Distance
from popjax.model.observe.estimates import Distribution, LogNormal, Normal
from popjax.model.sides import CaptureRecapture, Histories, KnownFate, Likelihood, RingRecovery, Rows, Visits

__all__ = [
    "Binomial",
    "CaptureRecapture",
    "ClosedCaptures",
    "Distance",
    "Distribution",
    "Exact",
    "Histories",
    "KnownFate",
    "Likelihood",
    "LogNormal",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "RingRecovery",
    "Rows",
    "Visits",
]
