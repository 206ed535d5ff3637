"""Fitting methods. Each takes a `Problem` and returns a `Posterior`; `sample` is the way in.

`kernels` are pure steps, `chains` runs them in compiled chunks, `adaptation` tunes them between chunks, `diagnostics`
judges their draws, and `methods` puts those together.
"""

from popjax.inference.kernels.for_numpyro import PseudoMarginal, particle_factor
from popjax.inference.kernels.hamiltonian import hamiltonian
from popjax.inference.kernels.metropolis import particle_mcmc
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.inference.sampling import METHODS, sample

__all__ = [
    "METHODS",
    "Posterior",
    "Problem",
    "PseudoMarginal",
    "hamiltonian",
    "particle_factor",
    "particle_mcmc",
    "sample",
]
