"""The stork posterior by NumPyro's NUTS on a plain m-array, with nothing of popjax's.

Run with `python -m benchmarks.plain_stork`. It fits the model as it is stated; and again with each release year's rates
used for all the years in which a bird was missed, as the published program has it.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

from benchmarks import reference

FOLDER = reference.FOLDER / "white_stork"
HEADLINE = ["mean_s", "fidelity", "recovery", "sigma_s"]


def m_array():
    """(release, step, alive or dead), and those that were never met again."""
    histories = pd.read_csv(FOLDER / "capture_histories.csv", index_col="bird").to_numpy()
    steps = histories.shape[1] - 1
    met, never = np.zeros((steps, steps, 2)), np.zeros(steps)
    for history in histories:
        times = np.flatnonzero(history)
        for before, after in itertools.pairwise(times):
            met[before, after - 1, history[after] - 1] += 1
        if history[times[-1]] == 1 and times[-1] < steps:
            never[times[-1]] += 1
    return met, never


def model(met, never, as_published):
    steps = len(never)
    mean_s, fidelity, recovery = (numpyro.sample(name, dist.Uniform()) for name in HEADLINE[:3])
    p, effects = numpyro.sample("p", dist.Uniform().expand([steps])), numpyro.sample("e", dist.Normal().expand([steps]))
    s = jax.nn.sigmoid(jax.scipy.special.logit(mean_s) + numpyro.sample("sigma_s", dist.Uniform(0, 10)) * effects)

    def year(unseen, t):
        here, away = unseen[0] + (jnp.arange(steps) == t), unseen[1]
        chances = jnp.stack([here * s[t] * fidelity * p[t], (here + away) * (1 - s[t]) * recovery], -1)
        alive, seen = (s, p) if as_published else (s[t], p[t])
        return (here * alive * fidelity * (1 - seen), (away + here * (1 - fidelity)) * alive), chances

    chances = jnp.swapaxes(jax.lax.scan(year, (jnp.zeros(steps), jnp.zeros(steps)), jnp.arange(steps))[1], 0, 1)
    rest = jnp.log(1 - chances.sum((1, 2)))
    numpyro.factor("birds", (met * jnp.log(jnp.where(met > 0, chances, 1))).sum() + never @ rest)


def main():
    published = pd.read_csv(FOLDER / "published_posterior.csv", index_col="name").loc[HEADLINE, ["mean", "sd"]]
    for title, as_published in (("as stated", False), ("as published", True)):
        sampler = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=1000, num_samples=12_000, progress_bar=False)
        sampler.run(jax.random.key(0), *m_array(), as_published)
        published[title] = [float(sampler.get_samples()[name].mean()) for name in HEADLINE]
    print(published.round(3))


if __name__ == "__main__":
    main()
