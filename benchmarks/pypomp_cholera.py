"""The cholera model for pypomp: as it ships; and lean, with only the terms and the parameters that ours has."""

import jax
import jax.numpy as jnp
import numpy as np
import pypomp
from pypomp.models.dacca import dhaka
from pypomp.models.dacca import theta as published

NAMES = ["gamma", "epsilon", "m", "beta_trend", "sigma", "tau"]
NAMES += [f"{name}{season}" for name in ("bs", "omegas") for season in range(1, 7)]
POSITIVE = ["gamma", "epsilon", "m", "sigma", "tau"]
FIRST = {"S": 0.62049, "I": 0.37769, "R1": 0.00084231, "R2": 0.00097121, "R3": 1.159e-7, "dying": 0.0}


def rinit(theta_, key, covars, t0):
    return {name: share * covars["pop"] for name, share in FIRST.items()}


@pypomp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    def seasonal(name):
        return sum(covars[f"seas{season}"] * theta_[f"{name}{season}"] for season in range(1, 7))

    n, waning = X_, 3 * theta_["epsilon"]
    noise = jax.random.normal(key, n["S"].shape) * theta_["sigma"] / jnp.sqrt(dt)
    contact = jnp.exp(seasonal("bs") + theta_["beta_trend"] * covars["trend"]) + noise
    infections = (jnp.exp(seasonal("omegas")) + contact * n["I"] / covars["pop"]) * n["S"]
    change = {
        "S": covars["dpopdt"] + 0.02 * (covars["pop"] - n["S"]) - infections + waning * n["R3"],
        "I": infections - (theta_["m"] + 0.02 + theta_["gamma"]) * n["I"],
        "R1": theta_["gamma"] * n["I"] - (waning + 0.02) * n["R1"],
        "R2": waning * n["R1"] - (waning + 0.02) * n["R2"],
        "R3": waning * n["R2"] - (waning + 0.02) * n["R3"],
        "dying": theta_["m"] * n["I"],
    }
    return {name: jnp.maximum(n[name] + change[name] * dt, 0) for name in FIRST}


def dmeas(Y_, X_, theta_, covars, t):
    return jax.scipy.stats.norm.logpdf(Y_["deaths"], X_["dying"], theta_["tau"] * X_["dying"] + 1e-9)


def to_est(theta):
    return theta | {name: jnp.log(theta[name]) for name in POSITIVE} | {"beta_trend": theta["beta_trend"] * 100}


def from_est(theta):
    return theta | {name: jnp.exp(theta[name]) for name in POSITIVE} | {"beta_trend": theta["beta_trend"] / 100}


def build(values, lean):
    """The model at these values, which have the names and the order of ours."""
    model, own = dhaka(), dict(zip(NAMES, np.hstack(list(values.values())).tolist(), strict=True))
    if not lean:
        model.theta = pypomp.PompParameters(published | own)
        return model
    return pypomp.Pomp(
        ys=model.ys,
        covars=model.covars,
        theta=pypomp.PompParameters(own),
        statenames=list(FIRST),
        accumvars=["dying"],
        t0=1891.0,
        nstep=20,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(to_est=to_est, from_est=from_est),
        validate_logic=False,
    )


def log_likelihood(model, particles, seed):
    model.pfilter(particles, key=jax.random.key(seed))
    return model.results_history[-1].logLiks.values.item()


def sweep(model, particles, sweeps, seed):
    """The estimate after iterated filtering with pomp's usual walk of 0.02, which cools to a twentieth of that."""
    (names,) = model.theta
    sds = pypomp.RWSigma({name: 0.02 * (name in NAMES) for name in names})
    model.mif(particles, sweeps, sds.geometric_cooling(0.05 ** (50 / max(sweeps, 20))), key=jax.random.key(seed))
    (end,) = model.theta
    return [end[name] for name in NAMES]
