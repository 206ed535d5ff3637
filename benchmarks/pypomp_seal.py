"""The grey seal model for pypomp, written the ways that pypomp runs fastest: a vectorised step and its fast
samplers.
"""

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy import stats
from pypomp.functional import align_params, pfilter
from pypomp.random import fast_binomial, fast_nbinomial

from benchmarks import plain_seal

NAMES = [f"n{age}_{region}" for age in range(7) for region in range(4)]


def build(case, particles, stacked):
    """`key -> log likelihood`. With `stacked`, one sampler call serves all regions and ages; else one each."""

    def named(counts):
        return {name: counts[i // 4][i % 4] for i, name in enumerate(NAMES)}

    def counts_of(state):
        return jnp.stack([state[name] for name in NAMES]).reshape(7, 4, -1)

    def one_by_one(key, n, p):
        p, rows = jnp.broadcast_to(p, n.shape).reshape(-1, n.shape[-1]), n.reshape(-1, n.shape[-1])
        draws = zip(jax.random.split(key, len(rows)), rows, p, strict=True)
        return jnp.stack([fast_binomial(*arguments) for arguments in draws]).reshape(n.shape)

    def rinit(theta_, key, covars, t0):
        counts = plain_seal.initial(key, case, 1, fast_binomial, lambda k, n, p: fast_nbinomial(k, n, p))
        return named(counts[..., 0])

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        return named(plain_seal.step(key, case, counts_of(X_), fast_binomial if stacked else one_by_one))

    def dmeas(Y_, X_, theta_, covars, t):
        counts = counts_of(X_)[..., 0]
        pups = jnp.stack([Y_[f"y{region}"] for region in range(4)])
        density = jnp.nansum(stats.norm.logpdf(pups, counts[0], counts[0] / jnp.sqrt(theta_["psi"])))
        return density + jnp.where(t == case.estimate_step, plain_seal.estimate_density(case, counts[1:].sum()), 0)

    steps = pd.Index(range(1, len(case.pups)), dtype=float)
    model = pypomp.Pomp(
        ys=pd.DataFrame(case.pups[1:], index=steps, columns=[f"y{region}" for region in range(4)]),
        theta=pypomp.PompParameters({"psi": case.psi}),
        statenames=NAMES,
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=1,
        validate_logic=False,
    )
    struct = model.to_struct()
    theta = align_params({"psi": jnp.array([case.psi])}, struct.param_names)
    # pypomp's default, which resamples every year, as popjax does in this comparison.
    return lambda key: pfilter(struct, theta, particles, key.reshape(1, 1))["logLik"].sum()
