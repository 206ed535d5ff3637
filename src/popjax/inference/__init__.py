"""Fitting methods. Each takes a `Problem` and returns a `Posterior`; `sample` is the way in."""

from popjax.inference.for_numpyro import PseudoMarginal, particle_factor
from popjax.inference.methods import METHODS, sample
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem

__all__ = ["METHODS", "Posterior", "Problem", "PseudoMarginal", "particle_factor", "sample"]
