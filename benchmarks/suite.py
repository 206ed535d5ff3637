"""The reference answers of the bench's suite, from NumPy and SciPy alone. No code is shared with popjax.

python -m benchmarks.suite NAME... writes each posterior into configs/suite, and prints the figures for suite.toml.
The seals' likelihood is `plain_seal.numpy_filter`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
SUITE = CONFIGS / "suite"


def simulate_series():
    """An autoregression (0.8, 0.6) seen with normal noise (0.7), and another as the log variance of returns."""
    rng, states = np.random.default_rng(0), []
    for _ in range(100):
        states.append(0.8 * states[-1] + 0.6 * rng.normal(size=2) if states else rng.normal(size=2))
    level, log_variance = np.transpose(states)
    table = {"level": rng.normal(level, 0.7), "return": rng.normal(0, np.exp((log_variance - 1) / 2))}
    pd.DataFrame(table).round(4).to_csv(SUITE / "series.csv", index=False)


# Each log likelihood on a grid takes an array of values for its last parameter.


def linear_gaussian(y, persistence, sd, noise):
    """By the Kalman filter."""
    mean, variance, total = 0.0, sd**2 / (1 - persistence**2), 0.0
    for seen in y:
        spread = variance + noise**2
        total = total - ((seen - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean = persistence * (mean + variance / spread * (seen - mean))
        variance = persistence**2 * variance * noise**2 / spread + sd**2
    return total


def forward_sum(first, step, densities):
    """The log likelihood of a hidden Markov chain. Each of `densities` is (last parameter, states)."""
    chances, total = first, 0.0
    for density in densities:
        joint = chances * density
        mass = np.maximum(joint.sum(1), 1e-300)
        chances, total = np.where(joint > 1e-30 * mass[:, None], joint / mass[:, None], 0) @ step, total + np.log(mass)
    return total


def normal_cells(grid, means, sd):
    """The chance of each cell of a grid, for each mean. What falls outside the grid is lost."""
    scores = (grid - np.asarray(means)[..., None]) / sd
    return np.where(abs(scores) < 12, stats.norm.pdf(scores) * np.gradient(grid) / sd, 0)


def volatility(y, persistence, sd, level):
    grid = np.arange(-9, 9, 0.15)
    variances = np.exp(level[:, None] + grid)
    densities = (np.exp(-(seen**2) / variances / 2) / np.sqrt(2 * np.pi * variances) for seen in y)
    first = normal_cells(grid, 0.0, sd / np.sqrt(1 - persistence**2))
    return forward_sum(first, normal_cells(grid, persistence * grid, sd), densities)


def ricker(y, log_r, sigma, phi):
    """On a grid of log sizes. It is finest where the map is steep, and reaches the depths that follow the peaks."""
    grid = 4 - 8 * np.sinh(np.linspace(2.3, 0, 1000)) ** 1.25
    means = phi[:, None] * np.exp(grid)
    densities = (np.exp(seen * np.log(means) - means - special.gammaln(seen + 1)) for seen in y)
    first = normal_cells(grid, log_r - 1, sigma)
    return forward_sum(first, normal_cells(grid, log_r + grid - np.exp(grid), sigma), densities)


def by_quadrature(log_likelihood, y, ranges, prior_volume, points):
    """The posterior and the log evidence under a flat prior, by Gauss-Legendre nodes over `ranges`."""
    nodes, widths = np.polynomial.legendre.leggauss(points)
    axes = [low + (high - low) * (nodes + 1) / 2 for low, high in ranges.values()]
    found = [[log_likelihood(y, first, second, axes[2]) for second in axes[1]] for first in axes[0]]
    volumes = np.einsum("i,j,k->ijk", *(widths * (high - low) / 2 for low, high in ranges.values()))
    log_mass = np.ravel(found + np.log(volumes / prior_volume))
    values = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
    return moments(values, log_mass, ranges), special.logsumexp(log_mass)


def moments(values, log_mass, names):
    weights = special.softmax(log_mass)
    mean = weights @ values
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(weights @ (values - mean) ** 2)}, pd.Index(names, name="name"))


def resampled(rng, log_weights):
    """The log of the mean weight, and systematic ancestors."""
    top = log_weights.max()
    sums = np.cumsum(np.exp(log_weights - top))
    points = (np.arange(len(sums)) + rng.random()) / len(sums) * sums[-1]
    return top + np.log(sums[-1] / len(sums)), np.searchsorted(sums[:-1], points)


def negative_binomial(count, mean, size):
    constant = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
    return constant + special.xlogy(count, mean / (mean + size)) - size * np.log1p(mean / size)


def outbreak(rng, reports, particles, Beta, rho, eta):
    """A bootstrap filter's estimate of the log likelihood of configs/measles.toml."""
    susceptible, infected, total = np.full(particles, round(eta * 38000)), np.ones(particles, int), 0.0
    for seen in reports:
        cases = 0
        for _ in range(7):
            infections = rng.binomial(susceptible, -np.expm1(-Beta * infected / 38000 / 7))
            recoveries = rng.binomial(infected, -np.expm1(-2 / 7))
            susceptible, infected = susceptible - infections, infected + infections - recoveries
            cases = cases + recoveries
        log_weights = negative_binomial(seen, rho * cases, 10)
        if log_weights.max() == -np.inf:
            return -np.inf
        increment, parents = resampled(rng, log_weights)
        susceptible, infected, total = susceptible[parents], infected[parents], total + increment
    return total


def outbreak_posterior(rng, reports, centre, draws, particles):
    """By importance sampling. The data tell Beta * eta and rho * eta, which are near `centre`, and little of eta."""
    eta, law = rng.random(draws), stats.t(5, np.log(centre), [0.05, 0.17])
    logs = law.rvs((draws, 2), rng)
    values = np.column_stack([np.exp(logs) / eta[:, None], eta])
    log_weights = np.log(values[:, :2]).sum(1) - np.log(79) - law.logpdf(logs).sum(1)
    for i, (Beta, rho, _) in enumerate(values):
        log_weights[i] += outbreak(rng, reports, particles, *values[i]) if 1 < Beta < 80 and rho < 1 else -np.inf
    weights = special.softmax(log_weights)
    print(f"weights' ESS {1 / (weights @ weights):.0f}; products {np.exp(weights @ logs)}")
    return moments(values, log_weights, ["Beta", "rho", "eta"]), special.logsumexp(log_weights) - np.log(draws)


def blowflies(rng, counts, particles, P, delta, N0, sigma_P, sigma_d, sigma_y):
    """A bootstrap filter's estimate of the log likelihood of configs/blowflies.toml. `counts` are by day."""
    past, total = np.tile(np.interp(np.arange(15), counts.index, counts)[:, None], particles), 0.0
    for day in range(15, counts.index[-1] + 1):
        luck, hazard = (rng.gamma(sd**-2, sd**2, particles) for sd in (sigma_P, sigma_d))
        born = rng.poisson(P * past[0] * np.exp(-past[0] / N0) * luck)
        past = np.vstack([past[1:], born + rng.binomial(np.round(past[-1]).astype(int), np.exp(-delta * hazard))])
        if day in counts.index:
            increment, parents = resampled(rng, negative_binomial(counts[day], past[-1], sigma_y**-2))
            past, total = past[:, parents], total + increment
    return total


def pooled(estimates):
    weights = np.exp(estimates - np.max(estimates))
    error = weights.std(ddof=1) / weights.mean() / len(weights) ** 0.5
    return f"{np.max(estimates) + np.log(weights.mean()):.2f} +/- {error:.2f}"


def reference(name):
    """The log likelihood at the suite's parameters; and the posterior and the log evidence, or None."""
    rng, series = np.random.default_rng(0), pd.read_csv(SUITE / "series.csv")
    hidden = {"persistence": (0, 0.98), "sd": (0.2, 1.5)}
    if name == "linear-gaussian":
        y, ranges = series["level"].to_numpy(), hidden | {"noise": (0.2, 1.5)}
        return linear_gaussian(y, 0.8, 0.6, 0.7), *by_quadrature(linear_gaussian, y, ranges, 0.98 * 1.3 * 1.3, 40)
    if name == "volatility":
        y, ranges = series["return"].to_numpy(), hidden | {"level": (-3, 1)}
        return volatility(y, 0.8, 0.6, np.array([-1.0])), *by_quadrature(volatility, y, ranges, 0.98 * 1.3 * 4, 24)
    if name == "ricker":
        y = pd.read_csv(CONFIGS / "ricker" / "y.csv")["y"].to_numpy()
        ranges = {"log_r": (2.9, 4.9), "sigma": (0.15, 1), "phi": (7.8, 13)}
        return ricker(y, 3.8, 0.3, np.array([10.0])), *by_quadrature(ricker, y, ranges, 4 * 0.95 * 16, 24)
    if name == "outbreak":
        y = pd.read_csv(CONFIGS / "measles" / "reports.csv")["reports"].to_numpy()
        at_truth = pooled([outbreak(rng, y, 10_000, 3.788, 0.05785, 0.5885) for _ in range(10)])
        return at_truth, *outbreak_posterior(rng, y, [2.23, 0.034], 3000, 500)
    y = pd.read_csv(CONFIGS / "blowflies" / "flies.csv", index_col="day")["y"]
    params = (3.2838, 0.16073, 679.94, 1.3512, 0.74677, 0.026649)
    return pooled([blowflies(rng, y, 20_000, *params) for _ in range(6)]), None, None


if __name__ == "__main__":
    for problem in sys.argv[1:]:
        at_params, posterior, evidence = reference(problem)
        print(f"{problem}: log likelihood {at_params}, log evidence {evidence}\n{posterior}", flush=True)
        if posterior is not None:
            posterior.to_csv(SUITE / f"{problem}.csv", float_format="%.4g")
