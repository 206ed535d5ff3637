"""Small random models with their exact posterior, which NumPy and SciPy work out alone. All their data are simulated.

A seed picks a family, a length, how vague the priors are, and the data: their size, gaps, leading blanks and outliers.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, special, stats

import popjax as pj

LENGTHS, WIDTHS = (12, 36), (0.3, 1.0, 5.0)
CRASH, FLOCK, DETECTION, SIZE, FREEDOM = 1.5, 30, 0.7, 5.0, 4.0


class Family(NamedTuple):
    """`priors(width)` gives each parameter's law as (text, SciPy law), and `typical(rng)` values to simulate from.

    `log_likelihood(y, size, **grid)` takes parameters that broadcast, each along its own axis.
    """

    priors: Callable
    initial: str
    processes: list
    survey: object
    typical: Callable
    simulate: Callable
    log_likelihood: Callable
    sizes: tuple
    outlier: Callable


def normal(mean, sd):
    return f"Normal({mean}, {sd})", stats.norm(mean, sd)


def half_normal(sd):
    return f"HalfNormal({sd})", stats.halfnorm(0, sd)


def uniform(high):
    return f"Uniform(0, {high})", stats.uniform(0, high)


def gamma(mean, width):
    shape = 1 + 2 / width**2
    return f"Gamma({shape}, {shape / mean})", stats.gamma(shape, scale=mean / shape)


def beta(mean, width):
    a, b = 1 + 4 * mean / width**2, 1 + 4 * (1 - mean) / width**2
    return f"Beta({a}, {b})", stats.beta(a, b)


def kalman(y, size, trend=0.0, pull=0.0, process_sd=0.1, count_sd=0.1):
    """For logs that follow a walk, or are pulled back towards the log of `size`."""
    mean, variance, total = 0.0, 1.0, 0.0
    for year, value in enumerate(np.log(y / size)):
        if year:
            mean, variance = trend + (1 - pull) * mean, (1 - pull) ** 2 * variance + process_sd**2
        if not np.isnan(value):
            spread = variance + count_sd**2
            total = total - ((value - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2 - np.log(y[year])
            mean, variance = mean + variance / spread * (value - mean), variance * count_sd**2 / spread
    return total


def simulated_logs(rng, years, size, trend=0.0, pull=0.0, process_sd=0.1, crash=0.0, **others):
    logs = [rng.normal(0, 0.5)]
    for _ in range(years - 1):
        logs.append((1 - pull) * logs[-1] + rng.normal(trend, process_sd) - CRASH * (rng.random() < crash))
    return size * np.exp(logs)


def forward(first, step, seen):
    """The log likelihood of chains whose states are on the last axis. `seen` is (years, states), with NaN gaps."""
    chances, total = first, 0.0
    for year, likelihood in enumerate(seen):
        chances = (step(chances) if year else chances) * np.where(np.isnan(likelihood), 1.0, likelihood)
        mass = chances.sum(-1, keepdims=True)
        chances, total = chances / np.maximum(mass, 1e-300), total + np.log(mass[..., 0])
    return total


def on_a_log_grid(density):
    """The log likelihood of a walk in logs with this `density(y, n)` of the survey. A step is a convolution."""

    def log_likelihood(y, size, process_sd, trend=0.0, crash=0.0):
        centre = np.log(np.nanmedian(y) + 1)
        logs = centre + np.linspace(-14, 14, 2048, endpoint=False)
        waves = 2 * np.pi * fft.rfftfreq(len(logs), logs[1] - logs[0])
        sd, trend, crash = (np.asarray(x)[..., None] for x in (process_sd, trend, crash))
        kernel = np.exp(-1j * waves * trend - (waves * sd) ** 2 / 2) * (1 - crash + crash * np.exp(1j * waves * CRASH))
        first = stats.norm.pdf(logs, np.log(size), 1)

        def step(chances):
            moved = fft.irfft(fft.rfft(chances) * kernel)
            return np.where(moved > 1e-15 * moved.max(-1, keepdims=True), moved, 0)

        return forward(first / first.sum(), step, density(y[:, None], np.exp(logs)))

    return log_likelihood


def counted(density, arrivals):
    """The log likelihood of binomial survival and then `arrivals(counts, **rates)`, which are (..., from, to)."""

    def log_likelihood(y, size, phi, **rates):
        counts = np.arange(int(2 * max(np.nanmax(y), size) / DETECTION) + (6 * FLOCK if "flock" in rates else 60))
        survive = stats.binom.pmf(counts, counts[:, None], phi.reshape(-1, 1, 1))
        arrive = arrivals(counts, **{name: x.reshape(-1, 1, 1) for name, x in rates.items()})
        first = np.broadcast_to(stats.poisson.pmf(counts, size), (len(survive), len(arrive), len(counts)))

        def step(chances):
            return ((chances @ survive).swapaxes(0, 1) @ arrive).swapaxes(0, 1)

        return forward(first, step, density(y[:, None], counts))

    return log_likelihood


def simulated_counts(rng, years, size, phi, arrivals=1.5, births=0.0, flock=0.0):
    counts = [rng.poisson(size)]
    for _ in range(years - 1):
        alive = rng.binomial(min(counts[-1], 60), phi)
        counts.append(alive + rng.poisson(births * alive if births else arrivals + FLOCK * (rng.random() < flock)))
    return np.array(counts)


def scaled(rng, value):
    return value * rng.choice([0.25, 0.5, 2, 4])


def scaled_count(rng, value):
    return np.round(scaled(rng, value + 1))


def linear_in_logs(priors, mean, typical):
    def simulate(rng, years, size, **values):
        return simulated_logs(rng, years, size, **values) * np.exp(rng.normal(0, values["count_sd"], years))

    process, survey = pj.Set(f"n * exp(normal({mean}, process_sd))"), pj.observe.LogNormal("count_sd")
    return Family(priors, "size * exp(normal(0, 1))", [process], survey, typical, simulate, kalman, (2, 5000), scaled)


def walk(survey, draw, density, crashes=False):
    def priors(width):
        second = {"crash": beta(0.1, width)} if crashes else {"trend": normal(0, 0.1 * width)}
        return {"process_sd": gamma(0.2, width), **second}

    def typical(rng):
        return {"process_sd": rng.uniform(0.08, 0.3)} | ({"crash": 0.05} if crashes else {"trend": rng.normal(0, 0.04)})

    def simulate(rng, years, size, **values):
        return draw(rng, simulated_logs(rng, years, size, **values).clip(max=3000))

    change = f"normal(0, process_sd) - {CRASH} * binomial(1, crash)" if crashes else "normal(trend, process_sd)"
    processes, solve = [pj.Set(f"n * exp({change})")], on_a_log_grid(density)
    return Family(
        priors, "size * exp(normal(0, 1))", processes, survey, typical, simulate, solve, (1, 800), scaled_count
    )


def few_animals(name, prior, typical, process, arrivals, sizes):
    return Family(
        lambda width: {"phi": beta(0.5, width), name: prior(width)},
        "poisson(size)",
        [pj.Survival("phi"), process],
        pj.observe.Binomial(DETECTION),
        typical,
        lambda rng, years, size, **values: rng.binomial(simulated_counts(rng, years, size, **values), DETECTION),
        counted(lambda y, n: stats.binom.pmf(y, n, DETECTION), arrivals),
        sizes,
        lambda rng, value: value + rng.integers(3, 9),
    )


FAMILIES = {
    "trend": linear_in_logs(
        lambda w: {"trend": normal(0, 0.1 * w), "process_sd": uniform(0.5 + w / 5), "count_sd": uniform(0.5 + w / 5)},
        "trend",
        lambda rng: {"trend": rng.normal(0, 0.06), "process_sd": rng.uniform(0.03, 0.3), "count_sd": 0.2},
    ),
    "gompertz": linear_in_logs(
        lambda w: {"pull": beta(0.4, w), "process_sd": half_normal(0.5 * w), "count_sd": gamma(0.2, w)},
        "-pull * log(n / size)",
        lambda rng: {"pull": rng.uniform(0.1, 0.7), "process_sd": rng.uniform(0.1, 0.5), "count_sd": 0.15},
    ),
    "poisson": walk(pj.observe.Poisson(), lambda rng, n: rng.poisson(n), stats.poisson.pmf),
    "overdispersed": walk(
        pj.observe.NegativeBinomial(SIZE),
        lambda rng, n: rng.negative_binomial(SIZE, SIZE / (SIZE + n)),
        lambda y, n: stats.nbinom.pmf(y, SIZE, SIZE / (SIZE + n)),
    ),
    "student": walk(
        pj.observe.Distribution(f"StudentT({FREEDOM}, sum(n), 0.1 * sum(n))"),
        lambda rng, n: np.abs(n * (1 + 0.1 * rng.standard_t(FREEDOM, len(n)))),
        lambda y, n: stats.t.pdf(y, FREEDOM, n, 0.1 * n),
    ),
    "crashes": walk(pj.observe.Poisson(), lambda rng, n: rng.poisson(n), stats.poisson.pmf, crashes=True),
    "immigrants": few_animals(
        "arrivals",
        lambda w: gamma(3, w),
        lambda rng: {"phi": rng.uniform(0.3, 0.8), "arrivals": rng.uniform(0.3, 6)},
        pj.Release("arrivals", law="poisson"),
        lambda n, arrivals: stats.poisson.pmf(n - n[:, None], arrivals),
        (1, 20),
    ),
    "births": few_animals(
        "births",
        lambda w: gamma(0.7, w),
        lambda rng: {"phi": (phi := rng.uniform(0.5, 0.8)), "births": 1 / phi - 1},
        pj.Set("n + poisson(births * n)"),
        lambda n, births: stats.poisson.pmf(n - n[:, None], births * n[:, None]),
        (8, 30),
    ),
    "flocks": few_animals(
        "flock",
        lambda w: beta(0.1, w),
        lambda rng: {"phi": rng.uniform(0.1, 0.4), "flock": 0.07},
        pj.Release(f"1.5 + {FLOCK} * binomial(1, flock)", law="poisson"),
        lambda n, flock: (
            (1 - flock) * stats.poisson.pmf(n - n[:, None], 1.5)
            + flock * stats.poisson.pmf(n - n[:, None], 1.5 + FLOCK)
        ),
        (1, 4),
    ),
}


class Marginal(NamedTuple):
    """One parameter's posterior: its `values` on a grid, and the mass about each."""

    values: np.ndarray
    masses: np.ndarray

    def moment(self, power, centre=0.0):
        return self.masses @ (self.values - centre) ** power

    def quantile(self, share):
        return np.interp(share, np.cumsum(self.masses) - self.masses / 2, self.values)


@functools.cache
def model_of(family, width):
    """One object for each, so that fits share compiled code."""
    own = FAMILIES[family]
    return pj.Model(
        name=family,
        priors={name: text for name, (text, _) in own.priors(width).items()},
        initial=own.initial,
        processes=own.processes,
        observations={"y": own.survey},
        covariates=["size"],
    )


def around_the_mass(scores, masses):
    """The range of the next grid. Where the mass reaches an end of this one, it extends further."""
    held, width = scores[masses > 1e-8], scores[-1] - scores[0]
    low, high = (width / 3 if mass > 1e-8 else 1.5 * width / len(scores) for mass in masses[[0, -1]])
    return max(held[0] - low, -8), min(held[-1] + high, 12)


class Study(NamedTuple):
    seed: int
    family: str
    width: float
    size: float
    y: np.ndarray

    @property
    def model(self):
        return model_of(self.family, self.width)

    @property
    def data(self):
        return {"y": {"year": np.arange(len(self.y)), "y": self.y}, "size": {"size": [self.size]}}

    def truth(self):
        """The log evidence and each parameter's `Marginal`, on a grid of the priors' normal scores that closes in."""
        family = FAMILIES[self.family]
        laws = {name: law for name, (_, law) in family.priors(self.width).items()}
        ranges = [(-8.0, 8.0)] * len(laws)
        for points in (20, 20, 20, 40) if len(laws) < 3 else (48, 48, 48, 96):
            axes = [np.linspace(*ends, points) for ends in ranges]
            values = [
                np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))
                for law, z in zip(laws.values(), axes, strict=True)
            ]
            with np.errstate(all="ignore"):
                logs = family.log_likelihood(self.y, self.size, **dict(zip(laws, np.ix_(*values), strict=True)))
            logs = np.nan_to_num(logs, nan=-np.inf) + sum(np.ix_(*(stats.norm.logpdf(z) for z in axes)))
            masses = [np.moveaxis(special.softmax(logs), i, 0).reshape(points, -1).sum(1) for i in range(len(laws))]
            steps, ranges = [z[1] - z[0] for z in axes], list(map(around_the_mass, axes, masses))
        marginals = {name: Marginal(*pair) for name, *pair in zip(laws, values, masses, strict=True)}
        return special.logsumexp(logs) + np.log(steps).sum(), marginals


def study(seed):
    """The random study of this seed."""
    rng, name = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    family, years = FAMILIES[name], rng.choice(LENGTHS)
    size = np.round(np.exp(rng.uniform(*np.log(family.sizes))))
    y = family.simulate(rng, years, size, **family.typical(rng)).astype(float)
    for year in rng.choice(years, rng.choice([0, 0, 1, 2, 3]), replace=False):
        y[year] = family.outlier(rng, y[year])
    blank = rng.random(years) < rng.choice([0, 0.1, 0.4])
    if rng.random() < 0.3:
        blank[: rng.integers(2, 2 * years // 3)] = True
    elif rng.random() < 0.3:
        blank[years // 4 : years // 4 + rng.integers(2, years // 2)] = True
    blank[[-3, -1]] = False
    return Study(seed, name, float(rng.choice(WIDTHS)), size, np.where(blank, np.nan, y))
