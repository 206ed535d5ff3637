"""A model with no blocks: stochastic volatility, fitted to simulated returns."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import popjax as pj

PERSISTENCE, SD, LEVEL = 0.8, 0.5, -1.0
rng, volatility = np.random.default_rng(0), [0.0]
for _ in range(79):
    volatility.append(PERSISTENCE * volatility[-1] + SD * rng.normal())
returns = rng.normal(0, np.exp((LEVEL + np.array(volatility)) / 2))

system = pj.FromFunctions(
    initial=lambda draw, params: draw.normal(0, SD / jnp.sqrt(1 - params["persistence"] ** 2)),
    step=lambda draw, params, state: draw.normal(params["persistence"] * state, SD),
    log_density=lambda params, state, y: dist.Normal(0, jnp.exp((params["level"] + state) / 2)).log_prob(y),
    data=returns,
)
posterior = pj.inference.sample(system, {"persistence": dist.Beta(6, 2), "level": dist.Normal(0, 2)})
for name, draws in posterior.params.items():
    print(f"{name} (simulated data): {draws.mean():.2f} +/- {draws.std():.2f}")
