"""Fitting methods. Each takes a `Problem` and returns a `Posterior`; `sample` is the way in."""

from popjax.inference.methods import METHODS, sample
from popjax.inference.posterior import Posterior

__all__ = ["METHODS", "Posterior", "sample"]
