"""A model small enough to solve exactly with SciPy: one class, survival, births and incomplete counts."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import popjax as pj

FILE = Path(__file__).with_suffix(".toml")
COUNTS = [3, 4, np.nan, 0, 2, 5]
DATA = {"counts": {"year": list(range(1, 7)), "counts": COUNTS}}
PARAMS = {"phi": 0.6, "births": 0.7}
SIZES = np.arange(70)


def build(detection=0.6):
    return pj.Model(
        priors={"phi": "Beta(4, 3)", "births": "Gamma(4, 6)"},
        initial="poisson(5)",
        processes=[pj.Survival("phi"), pj.Birth("births")],
        observations={"counts": pj.observe.Binomial(detection)},
    )


MODEL = build()


def forward_backward(phi, births, detection=0.6, counts=COUNTS):
    """The likelihood, and the predicted, filtered and smoothed mean of each year."""
    step = stats.binom.pmf(SIZES, SIZES[:, None], phi) @ stats.poisson.pmf(
        SIZES - SIZES[:, None], births * SIZES[:, None]
    )
    seen = [np.ones(len(SIZES)) if np.isnan(y) else stats.binom.pmf(y, SIZES, detection) for y in counts]
    predicted, later = [stats.poisson.pmf(SIZES, 5)], [np.ones(len(SIZES))]
    for before, after in zip(seen[:-1], seen[:0:-1], strict=True):
        predicted.append(predicted[-1] * before @ step)
        later.insert(0, step @ (after * later[0]))
    laws = np.array([predicted, np.multiply(predicted, seen), np.multiply(predicted, seen) * later])
    return laws[1, -1].sum(), *(laws @ SIZES / laws.sum(-1))


class Truth(NamedTuple):
    log_evidence: float
    mean: dict
    sd: dict
    path: np.ndarray


@functools.cache
def truth(detection=0.6, years=6):
    """The posterior by Gauss-Legendre quadrature."""
    nodes, widths = np.polynomial.legendre.leggauss(28)
    phi, births = (grid.ravel() for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) * 1.5))
    solved = [forward_backward(*point, detection, COUNTS[:years]) for point in zip(phi, births, strict=True)]
    mass = np.outer(widths, widths).ravel() * 0.75 * stats.beta.pdf(phi, 4, 3) * stats.gamma.pdf(births, 4, scale=1 / 6)
    mass *= [solution[0] for solution in solved]
    weights, values = mass / mass.sum(), {"phi": phi, "births": births}
    mean = {name: weights @ x for name, x in values.items()}
    sd = {name: np.sqrt(weights @ (x - mean[name]) ** 2) for name, x in values.items()}
    return Truth(np.log(mass.sum()), mean, sd, weights @ [solution[3] for solution in solved])


def errors(posterior, exact):
    """Each posterior mean's and SD's distance from the truth, in Monte Carlo standard errors."""
    found = []
    for name, draws in posterior.params.items():
        error = exact.sd[name] / np.sqrt(posterior.ess[name])
        found += [(draws.mean() - exact.mean[name]) / error, (draws.std() - exact.sd[name]) / error]
    path = posterior.paths["n"][..., 0]
    return np.abs([*found, *(path.mean((0, 1)) - exact.path) / path.std((0, 1)) * np.sqrt(posterior.ess["n"][:, 0])])
