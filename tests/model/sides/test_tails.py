"""Censored values far out in a tail, against SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from popjax.model.sides.families import FAMILIES

QUICK_TO_COMPILE = True


def count_tail(law, bound):
    return special.logsumexp(law.logpmf(np.arange(bound, 200_000)))


def density_tail(law, bound, end):
    top = law.logpdf(bound)
    return top + np.log(abs(integrate.quad(lambda x: np.exp(law.logpdf(x) - top), bound, end)[0]))


@pytest.mark.parametrize(
    ("name", "arguments", "bound", "side", "exact"),
    [
        ("BetaBinomial", (3000.0, 1e5, 30.0), 9, 1, count_tail(stats.betabinom(30, 3000, 1e5), 9)),
        ("Poisson", (2.0,), 80, 1, count_tail(stats.poisson(2), 80)),
        ("Poisson", (1500.0,), 1700, 1, count_tail(stats.poisson(1500), 1700)),
        ("NegativeBinomial", (20.0, 0.1), 1900, 1, count_tail(stats.nbinom(0.1, 0.1 / 20.1), 1900)),
        ("Gamma", (3.0, 2.0), 150, 1, density_tail(stats.gamma(3, scale=0.5), 150, np.inf)),
        ("Gamma", (60.0, 1.0), 2, 0, density_tail(stats.gamma(60), 2, 0)),
        ("Gamma", (3.0, 2.0), 2, 1, stats.gamma.logsf(2, 3, scale=0.5)),
        ("Beta", (2.0, 80.0), 0.8, 1, density_tail(stats.beta(2, 80), 0.8, 1)),
        ("StudentT", (4.0, 0.0, 1.0), 3000, 1, stats.t.logsf(3000, 4)),
        ("Cauchy", (0.0, 1.0), -1e8, 0, stats.cauchy.logcdf(-1e8)),
        ("HalfNormal", (1.0,), 20, 1, np.log(2) + stats.norm.logsf(20)),
        ("Weibull", (10.0, 40.0), 0.1, 0, 40 * np.log(0.01)),
    ],
)
def test_far_tails(name, arguments, bound, side, exact):
    def tail(*arguments):
        return FAMILIES[name](*arguments).log_tails(jnp.asarray(float(bound)), int(min(abs(bound), 2000)) + 1)[side]

    assert jax.jit(tail)(*arguments) == pytest.approx(exact, abs=0.005)
    if name in ("Gamma", "NegativeBinomial"):
        assert np.isfinite(jax.jit(jax.grad(tail))(*arguments))
