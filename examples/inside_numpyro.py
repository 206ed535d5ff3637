"""A popjax likelihood in your own NumPyro model, on the simulated survey of `model-1`."""

import jax
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import popjax as pj

system = pj.bind("model-1")
kalman_filter = jax.jit(pj.filters.kalman_filter)


def parameters():
    return {"phi_0": 0.5, "phi_1": numpyro.sample("phi_1", dist.Beta(16, 4)), "births": 0.44}


def gaussian_model():
    numpyro.factor("counts", kalman_filter(system, parameters()).log_likelihood)


def particle_model():
    pj.inference.particle_factor("counts", pj.filters.Filter("bootstrap", 256), system, parameters())


draws = {}
for label, kernel in {
    "approximate": NUTS(gaussian_model),
    "exact": pj.inference.PseudoMarginal(particle_model),
}.items():
    mcmc = MCMC(kernel, num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws[label] = mcmc.get_samples()["phi_1"]
    print(f"phi_1 ({label}, simulated data): {draws[label].mean():.3f} +/- {draws[label].std():.3f}")
