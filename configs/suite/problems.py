"""The two problems of the suite that are not populations. Both tables are simulated."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import popjax as pj

LEVELS, RETURNS = np.loadtxt(Path(__file__).with_name("series.csv"), delimiter=",", skiprows=1, unpack=True)


def stationary(draw, params):
    return draw.normal(0, params["sd"] / jnp.sqrt(1 - params["persistence"] ** 2))


def autoregression(draw, params, state):
    return draw.normal(params["persistence"] * state, params["sd"])


linear_gaussian = pj.FromFunctions(
    stationary,
    autoregression,
    log_density=lambda params, state, y: dist.Normal(state, params["noise"]).log_prob(y),
    data=LEVELS,
    working=lambda params, state, y: (y - state, params["noise"] ** 2),
    priors={"persistence": "Uniform(0, 0.98)", "sd": "Uniform(0.2, 1.5)", "noise": "Uniform(0.2, 1.5)"},
)

volatility = pj.FromFunctions(
    stationary,
    autoregression,
    log_density=lambda params, state, y: dist.Normal(0, jnp.exp((params["level"] + state) / 2)).log_prob(y),
    data=RETURNS,
    priors={"persistence": "Uniform(0, 0.98)", "sd": "Uniform(0.2, 1.5)", "level": "Uniform(-3, 1)"},
)
