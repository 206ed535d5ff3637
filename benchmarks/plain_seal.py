"""The grey seal model written out by hand, sharing no code with popjax: the baselines and an independent truth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from scipy import special as host_special
from scipy import stats as host_stats


class Case(NamedTuple):
    pups: np.ndarray
    estimate_step: int
    shift: float
    shape: float
    scale: float
    phi_pmax: float
    phi_a: float
    alpha: float
    rho: float
    psi: float
    omega: float
    chi: np.ndarray


def as_case(data, params):
    """From the tables and parameters of `reference.seal_survey`."""
    pups, (year, *estimate) = data["pups"], data["estimate"].reset_index().iloc[0].tolist()
    chi = np.array([[float(params["chi"][region])] for region in pups.columns])
    return Case(pups.to_numpy(float), int(year - pups.index[0]), *estimate, **(params | {"chi": chi}))


def female_pup_survival(case, pups):
    excess = 0.5 * case.alpha * case.phi_pmax * case.phi_a**5 / (1 - case.phi_a) - 1
    return 0.5 * case.phi_pmax / (1 + excess * (pups / case.chi) ** case.rho)


def initial(key, case, particles, binomial, negative_binomial):
    keys, first = jax.random.split(key, 5), case.pups[0][:, None]
    z = jnp.abs(first + first / case.psi**0.5 * jax.random.normal(keys[0], (4, particles)))
    pups = jnp.round(jax.random.uniform(keys[1], z.shape, minval=z / 1.3, maxval=1.3 * z))
    rates = jnp.stack([female_pup_survival(case, first), *[jnp.full((4, 1), case.phi_a)] * 4])
    thin = lambda n, draw: (binomial(draw[0], n, draw[1]).astype(n.dtype),) * 2  # noqa: E731
    young = jax.lax.scan(thin, pups, (jax.random.split(keys[2], 5), rates))[1]
    return jnp.concatenate([pups[None], young, (pups + negative_binomial(keys[3], pups, case.alpha))[None]])


def step(key, case, counts, binomial):
    keys = jax.random.split(key, 3)
    yearlings = binomial(keys[0], counts[0], female_pup_survival(case, counts[0]))
    older = binomial(keys[1], jnp.concatenate([counts[1:5], counts[5:6] + counts[6:]]), case.phi_a)
    return jnp.concatenate([binomial(keys[2], older[-1], case.alpha)[None], yearlings[None], older])


def estimate_density(case, females):
    return stats.gamma.logpdf(case.omega * females - case.shift, case.shape, scale=case.scale)


def stock_jax_filter(key, case, particles):
    """A bootstrap filter with nothing but `jax.random`."""

    def negative_binomial(key, size, p):
        first, second = jax.random.split(key)
        return jax.random.poisson(first, jax.random.gamma(second, size) * (1 - p) / p)

    def year(counts, inputs):
        t, pups, key = inputs
        move, choose = jax.random.split(key)
        counts = step(move, case, counts, jax.random.binomial)
        log_weights = jnp.nansum(stats.norm.logpdf(pups[:, None], counts[0], counts[0] / case.psi**0.5), axis=0)
        log_weights += jnp.where(t == case.estimate_step, estimate_density(case, counts[1:].sum((0, 1))), 0)
        points = (jnp.arange(particles) + jax.random.uniform(choose)) / particles
        parents = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(log_weights)), points)
        return counts[..., parents], special.logsumexp(log_weights) - np.log(particles)

    keys = jax.random.split(key, len(case.pups))
    counts = initial(keys[0], case, particles, jax.random.binomial, negative_binomial)
    return jax.lax.scan(year, counts, (jnp.arange(1, len(keys)), case.pups[1:], keys[1:]))[1].sum()


def numpy_filter(rng, case, particles):
    """A bootstrap filter in float64, with NumPy's exact samplers."""
    first = case.pups[0][:, None]
    z = np.abs(rng.normal(first, first / case.psi**0.5, (4, particles)))
    ages = [np.round(rng.uniform(z / 1.3, 1.3 * z)).astype(int)]
    for rate in [female_pup_survival(case, first), *[case.phi_a] * 4]:
        ages.append(rng.binomial(ages[-1], rate))
    counts, total = np.stack([*ages, ages[0] + rng.negative_binomial(ages[0], case.alpha)]), 0.0
    for t, pups in enumerate(case.pups[1:], 1):
        yearlings = rng.binomial(counts[0], female_pup_survival(case, counts[0]))
        older = rng.binomial(np.concatenate([counts[1:5], counts[5:6] + counts[6:]]), case.phi_a)
        counts = np.concatenate([rng.binomial(older[-1:], case.alpha), yearlings[None], older])
        seen = ~np.isnan(pups)
        born = np.maximum(counts[0][seen], 1e-9)
        log_weights = host_stats.norm.logpdf(pups[seen, None], born, born / case.psi**0.5).sum(0)
        if t == case.estimate_step:
            log_weights += host_stats.gamma.logpdf(
                case.omega * counts[1:].sum((0, 1)) - case.shift, case.shape, scale=case.scale
            )
        total += host_special.logsumexp(log_weights) - np.log(particles)
        points = (np.arange(particles) + rng.random()) / particles
        counts = counts[..., np.searchsorted(np.cumsum(host_special.softmax(log_weights))[:-1], points)]
    return total
