"""Total variation between each quantile function and SciPy's law, with no Monte Carlo noise.

Run with `python -m benchmarks.accuracy`.
"""

from functools import partial

import jax
import numpy as np
from scipy import stats

from popjax import random
from popjax.random.inversion import SMALL_MEAN
from popjax.random.quantiles import poisson_in_filter, thinned_in_filter


def total_variation(quantile, law):
    """Find by bisection the score at which each count begins, hence the law that `quantile` draws from."""
    counts = np.arange(law.ppf(1e-9), law.isf(1e-9) + 1) if law.var() > 0 else np.array([law.mean()])
    edges = np.append(counts[0] - 1, counts)
    padded = np.resize(edges, max(256, 4 ** int(np.ceil(np.log2(len(edges)) / 2))))  # few shapes to compile
    low, high = np.full(len(padded), -8.0), np.full(len(padded), 8.0)
    for _ in range(42):
        middle = (low + high) / 2
        below = np.asarray(quantile(middle)) <= padded
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    drawn = np.diff([0, *stats.norm.cdf(low[: len(edges)]), 1])
    return np.abs(drawn - np.diff([0, *law.cdf(edges), 1])).sum() / 2


def _stored(value):
    return float(np.float32(value))


def binomial_error(n, p, exact=False, in_filter=False):
    p, quantile = (
        _stored(p),
        jax.jit(thinned_in_filter) if in_filter else partial(random.binomial_quantile, exact=exact),
    )
    return total_variation(lambda z: quantile(z, n, p), stats.binom(n, p))


def poisson_error(rate, exact=False, in_filter=False):
    rate, quantile = (
        _stored(rate),
        jax.jit(poisson_in_filter) if in_filter else partial(random.poisson_quantile, exact=exact),
    )
    return total_variation(lambda z: quantile(z, rate), stats.poisson(rate))


def negative_binomial_error(mean, size, exact=False):
    law = stats.nbinom(size, size / (size + mean))
    return total_variation(lambda z: random.negative_binomial_quantile(z, mean, size, exact=exact), law)


def main():
    rare = np.geomspace(1e-7, 0.5, 15)
    for low, high in ((1, 1e5), (1e5, 1e7)):
        sizes = np.unique(np.geomspace(low, high, 40).round())
        # The expansion is at its worst just where it takes over from the sum.
        grid = [(n, p) for n in sizes for p in [0, *rare, *(1 - rare), 1, min((SMALL_MEAN + 0.001) / n, 1)]]
        for form, twin in (("JAX", False), ("a filter's", True)):
            worst = max(binomial_error(n, p, in_filter=twin) for n, p in grid)
            print(f"{form} binomial, n up to {high:.0e}: {worst:.1e}")
            worst = max(poisson_error(rate, in_filter=twin) for rate in [SMALL_MEAN, *sizes / 1.01])
            print(f"{form} Poisson, rate up to {high:.0e}: {worst:.1e}")
    grid = [(m, s) for m in (0.1, 3, 31, 32, 100, 300) for s in (0.5, 5, 39, 40, 200, 1e4, 1e7)]
    print(f"negative binomial: {max(negative_binomial_error(*cell) for cell in grid):.1e}")


if __name__ == "__main__":
    main()
