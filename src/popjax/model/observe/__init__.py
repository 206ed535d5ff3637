"""How a population was surveyed: series of observations, and data on marked animals."""

from popjax.model.observe.counts import Binomial, Exact, Multinomial, NegativeBinomial, Poisson
from popjax.model.observe.estimates import Distribution, LogNormal, Normal
from popjax.model.observe.side import CaptureRecapture, Likelihood, RingRecovery

__all__ = [
    "Binomial",
    "CaptureRecapture",
    "Distribution",
    "Exact",
    "Likelihood",
    "LogNormal",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "RingRecovery",
]
