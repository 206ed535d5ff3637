"""Small, awkward models whose posterior, states and evidence are known without popjax. All their data are made up.

Run with `python -m benchmarks.zoo [CASE...] [--seeds N] [--methods auto pmmh ...]`. A fit is *wrong* if a mean, an SD,
a state or the evidence lies over 4.5 of its own Monte Carlo errors from the truth.
"""

import argparse
import functools
import itertools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

import popjax as pj
from benchmarks.truths import births_and_deaths, errors_of_mean, hidden_markov, jointly_normal, on_grid, walk_covariance
from popjax.inference.diagnostics.chains import mean_ess

LIMIT, GAP = 4.5, np.nan
CASES = {}


class Case(NamedTuple):
    model: pj.Model
    table: dict
    truth: Callable
    compared: Callable = dict
    """From the parameters, the quantities that the truth is about."""

    @property
    def data(self):
        years = len(next(iter(self.table.values())))
        return {name: {"year": range(years), **self.table} for name in self.model.tables}


def case(function):
    """Register a case, which is built and solved once."""

    @functools.cache
    def built():
        made = function()
        return made._replace(truth=functools.cache(made.truth))

    CASES[function.__name__] = built
    return built


def model(priors, initial, processes, survey, **more):
    observations = {"y": survey} | more.pop("side", {})
    return pj.Model(priors=priors, initial=initial, processes=processes, observations=observations, **more)


def walk_with_outlier(distribution, law):
    y = 500 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.04, 16))).round(3)
    y[9] *= 2
    logs = np.log(500) + np.arange(-250, 350) * 0.003

    def solve(sigma):
        step = stats.norm.pdf(logs - logs[:, None], 0, sigma)
        return hidden_markov(
            np.exp(logs), logs == np.log(500), step / step.sum(1)[250], law.pdf(y[:, None] - np.exp(logs))
        )

    made = model(
        {"sigma": "HalfNormal(0.3)"}, 500, [pj.Set("n * exp(normal(0, sigma))")], pj.observe.Distribution(distribution)
    )
    return Case(
        made,
        {"y": y},
        lambda: on_grid({"sigma": [0, 0.1, 0.6]}, lambda sigma: stats.halfnorm.logpdf(sigma, 0, 0.3), solve, 30),
    )


@case
def student_outlier():
    return walk_with_outlier("StudentT(4, sum(n), 8)", stats.t(4, 0, 8))


@case
def cauchy_outlier():
    return walk_with_outlier("Cauchy(sum(n), 6)", stats.cauchy(0, 6))


def crashes(switch):
    y = np.array([301, 327, 366, 221, 240, 268, 161, 180.0])
    patterns = np.array(list(itertools.product([0, 1], repeat=len(y) - 1)))
    so_far = np.pad(patterns.cumsum(1), [(0, 0), (1, 0)])
    covariance = walk_covariance(len(y), 0, 0.02**2)
    total = covariance + 0.02**2 * np.eye(len(y))
    gain = covariance @ np.linalg.inv(total)

    def solve(chance, drop):
        means = np.log(300) + 0.1 * np.arange(len(y)) - drop * so_far
        joint = stats.multivariate_normal(cov=total).logpdf(np.log(y) - means) - np.log(y).sum()
        joint += stats.bernoulli.logpmf(patterns, chance).sum(1)
        smoothed = np.exp(means + (np.log(y) - means) @ gain.T + np.diag(covariance - gain @ covariance) / 2)
        return special.logsumexp(joint), special.softmax(joint) @ smoothed

    year = [pj.Let("crash", switch), pj.Set("n * exp(normal(0.1, 0.02) - drop * crash)")]
    made = model({"chance": "Beta(2, 6)", "drop": "Uniform(0.3, 1.2)"}, 300, year, pj.observe.LogNormal(0.02))
    ranges = {"chance": [0, 1], "drop": [0.45, 0.75]}
    return Case(
        made,
        {"y": y},
        lambda: on_grid(ranges, lambda chance, drop: stats.beta.logpdf(chance, 2, 6) - np.log(0.9), solve),
    )


@case
def catastrophe():
    return crashes("binomial(1, chance)")


@case
def catastrophe_by_threshold():
    """The Gaussian reading cannot see this switch at all."""
    return crashes("uniform(0, 1) < chance")


@case
def no_observation_error():
    y = np.array([52.3, 55.1, GAP, 49.4, 51.8, 58.6, GAP, GAP, 54.2, 57.9])

    def solve(s):
        return jointly_normal(np.full(10, 50.0), walk_covariance(10, 25, s * s), y, 0)[:2]

    made = model({"s": "Uniform(0, 15)"}, "normal(50, 5)", [pj.Set("n + normal(0, s)")], pj.observe.Normal(0))
    return Case(made, {"y": y}, lambda: on_grid({"s": [0, 15]}, lambda s: -np.log(15) + 0 * s, solve, 60))


@case
def vague_priors():
    rng = np.random.default_rng(2)
    y = np.exp(5 + np.cumsum(rng.normal(0, 0.12, 20)) + rng.normal(0, 0.12, 20))

    def solve(log_process, log_count):  # the trend is summed out as part of the covariance
        covariance = walk_covariance(20, 1, np.exp(-log_process)) + 1000**2 * np.outer(np.arange(20), np.arange(20))
        log_likelihood, mean, variance = jointly_normal(np.full(20, 5.0), covariance, np.log(y), np.exp(-log_count))
        return log_likelihood - np.log(y).sum(), np.exp(mean + variance / 2)

    def log_prior(**logs):
        return sum(stats.gamma.logpdf(np.exp(x), 0.001, scale=1000) + x for x in logs.values())

    priors = {"trend": "Normal(0, 1000)", "process": "Gamma(0.001, 0.001)", "count": "Gamma(0.001, 0.001)"}
    year = [pj.Set("n * exp(normal(trend, 1 / sqrt(process)))")]
    return Case(
        model(priors, "exp(normal(5, 1))", year, pj.observe.LogNormal("1 / sqrt(count)")),
        {"y": y},
        lambda: on_grid({"log_process": [0, 10], "log_count": [0, 10]}, log_prior, solve),
        lambda params: {f"log_{name}": np.log(params[name]) for name in ("process", "count")},
    )


@case
def two_modes():
    """Only the square is seen, and the prior favours one sign."""
    y, sizes = np.array([38, 45, 41, 36.0]), np.arange(150)

    def solve(x):
        first = stats.poisson.pmf(sizes, 10 * x * x)
        return hidden_markov(sizes, first, np.tile(first, (150, 1)), stats.norm.pdf(y[:, None], sizes, 2))

    made = model({"x": "Normal(1, 2)"}, "poisson(10 * x * x)", [pj.Set("poisson(10 * x * x)")], pj.observe.Normal(2))
    return Case(
        made, {"y": y}, lambda: on_grid({"x": [-2.7, -1.3, 1.3, 2.7]}, lambda x: stats.norm.logpdf(x, 1, 2), solve)
    )


@case
def funnel():
    """Year effects that the data hardly tell from noise, so that their SD may be near zero."""
    y = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]) + 100

    def solve(sd):
        return jointly_normal(np.full(8, 100.0), 100 + sd * sd * np.eye(8), y, 100)[:2]

    priors = {"mean": "Normal(100, 10)", "sd": "HalfCauchy(5)", "level": pj.Prior("Normal(mean, sd)", by="year")}
    return Case(
        model(priors, "level", [pj.Set("level")], pj.observe.Normal(10)),
        {"y": y},
        lambda: on_grid({"sd": [0, 20, 200]}, lambda sd: stats.halfcauchy.logpdf(sd, 0, 5), solve),
    )


def counted(y, priors, log_prior, ranges, start=10, detection=0.6, most=60, points=24):
    """Survival, births and incomplete counts."""
    y, sizes = np.array(y), np.arange(most)
    first, seen = stats.poisson.pmf(sizes, start), stats.binom.pmf(y[:, None], sizes, detection)

    def solve(phi, births):
        return hidden_markov(sizes, first, births_and_deaths(sizes, phi, births), seen)

    made = model(priors, f"poisson({start})", [pj.Survival("phi"), pj.Birth("births")], pj.observe.Binomial(detection))
    return Case(made, {"y": y}, lambda: on_grid(ranges, log_prior, solve, points))


FLAT = {"phi": "Uniform(0, 1)", "births": "Uniform(0, 3)"}


def flat(phi, births):
    return np.full(len(phi), -np.log(3))


@case
def ridge():
    """The counts say much about the growth rate, and little about how it is made up."""
    y = [24, 27, 22, 29, 31, 26, 30, 34, 29, 33, 36, 31]
    return counted(
        y, FLAT, flat, {"phi": [0.15, 0.4, 0.7, 1], "births": [0, 0.5, 1.5, 3]}, start=40, most=130, points=20
    )


@case
def boundary():
    """Nobody dies and nobody is born. A thin ridge, where births replace deaths, holds a quarter of their variance."""
    ranges = {"phi": [0, 0.5, 0.9, 1], "births": [0, 0.1, 1, 3]}
    return counted([12] * 8, FLAT, flat, ranges, detection=0.98, most=30)


@case
def near_extinction():
    return counted([3, 1, 1, 0, 0, 1, 0, 0, 0, 0], FLAT, flat, {"phi": [0, 1], "births": [0, 3]}, start=4, most=40)


@case
def long_gaps():
    y = [7, *[GAP] * 11, 15, *[GAP] * 9, 6]
    priors = {"phi": "Beta(16, 4)", "births": "Gamma(10, 40)"}

    def log_prior(phi, births):
        return stats.beta.logpdf(phi, 16, 4) + stats.gamma.logpdf(births, 10, scale=1 / 40)

    return counted(y, priors, log_prior, {"phi": [0.5, 1], "births": [0.02, 0.7]}, most=140, points=30)


@case
def prior_against_data():
    """The prior expects a steep fall, and the counts rise."""
    priors = {"phi": "Beta(30, 70)", "births": "Gamma(20, 100)"}

    def log_prior(phi, births):
        return stats.beta.logpdf(phi, 30, 70) + stats.gamma.logpdf(births, 20, scale=0.01)

    ranges = {"phi": [0.3, 0.9], "births": [0.1, 0.9]}
    return counted([18, 22, 21, 27, 30, 36, 39], priors, log_prior, ranges, start=30, most=120, points=30)


@case
def partly_impossible_prior():
    priors = {"phi": "Normal(0.9, 0.5)", "births": "Gamma(4, 20)"}

    def log_prior(phi, births):
        return stats.norm.logpdf(phi, 0.9, 0.5) + stats.gamma.logpdf(births, 4, scale=0.05)

    return counted([7, 6, 8, 7, 9, 8, 10], priors, log_prior, {"phi": [0.3, 1], "births": [0, 1.2]})


@case
def fractional_catch():
    catch = np.array([0.1, 0.2, 0.3, 0.45, 0.48, 0.4, 0.3, 0.25, 0.2, 0.2])
    y = np.array([4.1, 3.7, 3.9, 3.4, 3.3, 2.8, 2.9, 2.7, 3.0, 3.1])

    def solve(r, size):
        stock = list(
            itertools.accumulate(catch[:-1], lambda n, c: max(n + r * n * (1 - n / size) - c, 0), initial=size)
        )
        return stats.lognorm.logpdf(y, 0.08, scale=stock).sum(), np.array(stock)

    year = [pj.Set("n + r * n * (1 - n / size)"), pj.Harvest(number="lag(catch)")]
    priors = {"r": "Uniform(0.05, 1)", "size": "Uniform(1, 10)"}
    made = model(priors, "size", year, pj.observe.LogNormal(0.08), covariates={"catch": "y"})
    ranges = {"r": [0.05, 1], "size": [2.8, 5.5]}
    return Case(
        made, {"y": y, "catch": catch}, lambda: on_grid(ranges, lambda r, size: 0 * r - np.log(0.95 * 9), solve)
    )


@case
def yearly_side_data():
    y, collared, died = np.array([[20, 17, 15, 12, 11], [GAP, 30, 25, GAP, 20], [GAP, 6, 4, GAP, 5]])
    sizes = np.arange(60)

    def solve(phi):
        step, seen = stats.binom.pmf(sizes, sizes[:, None], phi), stats.poisson.pmf(y[:, None], sizes)
        log_likelihood, states = hidden_markov(sizes, stats.poisson.pmf(sizes, 20), step, seen)
        return log_likelihood + 60 * np.log(phi) + 15 * np.log1p(-phi), states

    side = {"collars": pj.observe.Likelihood("(collared - died) * log(phi) + died * log(1 - phi)")}
    covariates = {"collared": "y", "died": "y"}
    made = model(
        {"phi": "Uniform(0, 1)"},
        "poisson(20)",
        [pj.Survival("phi")],
        pj.observe.Poisson(),
        side=side,
        covariates=covariates,
    )
    return Case(
        made,
        {"y": y, "collared": collared, "died": died},
        lambda: on_grid({"phi": [0.4, 1]}, lambda phi: 0 * phi, solve),
    )


@case
def constraint_in_every_year():
    """Only one in 2^14 of the prior's draws meets it. Each year's `low` is the lesser of two uniform numbers."""
    y = np.random.default_rng(3).uniform(0.1, 0.5, 14)

    def truth():
        years = [
            on_grid(
                {"low": [0, 1]},
                lambda low: np.log(2 - 2 * low),
                lambda low, y=value: (stats.norm.logpdf(y, low, 0.2), [low]),
            )
            for value in y
        ]
        return years[-1]._replace(
            log_evidence=sum(t.log_evidence for t in years), states=np.ravel([t.states for t in years])
        )

    priors = {name: pj.Prior("Uniform(0, 1)", by="year") for name in ("low", "high")}
    made = model(priors, "low", [pj.Set("low")], pj.observe.Normal(0.2), constraints=["low < high"])
    return Case(made, {"y": y}, truth, lambda params: {"low": params["low"][..., -1]})


def walk_of_effects(years, noise, blank=()):
    """Growth with an effect for each year, and further `noise` that no parameter holds."""
    rng, times = np.random.default_rng(4), np.arange(years)
    y = np.exp(6 + np.cumsum(rng.normal(0.01, np.hypot(0.1, noise), years)) + rng.normal(0, 0.1, years))
    y[list(blank)] = GAP

    def solve(trend, sd):
        covariance = walk_covariance(years, 0.25, sd * sd + noise * noise)
        log_likelihood, mean, variance = jointly_normal(6 + trend * times, covariance, np.log(y), 0.01)
        return log_likelihood - np.nansum(np.log(y)), np.exp(mean + variance / 2)

    def log_prior(trend, sd):
        return stats.norm.logpdf(trend, 0, 0.1) + stats.halfnorm.logpdf(sd, 0, 0.3)

    priors = {"first": "Normal(6, 0.5)", "trend": "Normal(0, 0.1)", "sd": "HalfNormal(0.3)"}
    priors["growth"] = pj.Prior("Normal(trend, sd)", by="year")
    year = [pj.Set(f"n * exp(normal(growth, {noise}))" if noise else "n * exp(growth)")]
    return Case(
        model(priors, "exp(first)", year, pj.observe.LogNormal(0.1)),
        {"y": y},
        lambda: on_grid({"trend": [-0.1, 0.12], "sd": [0, 0.3]}, log_prior, solve),
    )


@case
def year_effects():
    return walk_of_effects(80, 0)


@case
def year_effects_and_noise():
    """The counts cannot tell the effects from the noise, so their SD may be near zero."""
    return walk_of_effects(60, 0.08, blank=range(25, 35))


@case
def year_effects_on_small_counts():
    rng = np.random.default_rng(5)
    y = rng.poisson(0.6 * np.exp(rng.normal(1.5, 0.5, 100))).astype(float)
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)

    def solve(mean, sd):
        expected = np.exp(mean + sd * nodes)
        joint = stats.poisson.pmf(y[:, None], 0.6 * expected) * masses / masses.sum()
        return np.log(joint.sum(1)).sum(), y + 0.4 * joint @ expected / joint.sum(1)

    def log_prior(mean, sd):
        return stats.norm.logpdf(mean, 1, 1) + stats.halfnorm.logpdf(sd)

    priors = {"mean": "Normal(1, 1)", "sd": "HalfNormal(1)", "level": pj.Prior("Normal(mean, sd)", by="year")}
    made = model(priors, "poisson(exp(level))", [pj.Set("poisson(exp(level))")], pj.observe.Binomial(0.6))
    return Case(made, {"y": y}, lambda: on_grid({"mean": [0.5, 1.8], "sd": [0, 1.3]}, log_prior, solve))


@case
def curved_ridge():
    """Among 452 unknowns, the counts see only the product of abundance and detection."""
    y, seen = np.random.default_rng(6).normal(100, 5, 450), "size * p + e"

    def solve(p, product):
        return stats.norm.logpdf(y, product, 5).sum(), product + 9 / 25 * (y - product)

    def log_prior(p, product):
        return stats.beta.logpdf(p, 2, 2) + stats.lognorm.logpdf(product / p, 1, scale=np.exp(5.5)) - np.log(p)

    priors = {"size": "LogNormal(5.5, 1)", "p": "Beta(2, 2)", "e": pj.Prior("Normal(0, 3)", by="year")}
    return Case(
        model(priors, seen, [pj.Set(seen)], pj.observe.Normal(4)),
        {"y": y},
        lambda: on_grid({"p": [0, 0.2, 1], "product": y.mean() + np.array([-1.5, 1.5])}, log_prior, solve),
        lambda params: {"p": params["p"], "product": params["size"] * params["p"]},
    )


def errors(case, posterior):
    """How far each result lies from the truth, in its own Monte Carlo errors."""
    truth, found, values = case.truth(), {}, case.compared(posterior.params)

    def distance(draws, true, ess, floor=0.0):
        error = draws.std((0, 1)) / np.sqrt(np.minimum(ess, mean_ess(draws)))
        return np.abs(draws.mean((0, 1)) - true) / (error + floor)

    for name, mean in truth.mean.items():
        draws = values[name].astype(float)
        found[name] = distance(draws, mean, posterior.worst_ess)
        squares = (draws - mean) ** 2
        if truth.marginals:
            (grid, masses), count = truth.marginals[name], min(posterior.worst_ess, mean_ess(squares))
            found[f"SD of {name}"] = errors_of_mean(squares.mean(), count, (grid - mean) ** 2, masses)
        else:
            found[f"SD of {name}"] = distance(squares, truth.sd[name] ** 2, posterior.worst_ess)
    states, ess = posterior.paths["n"][..., 0].astype(float), posterior.ess["n"][:, 0]
    # An event rarer than one in the draws may not be among them, and float32 holds six digits.
    whole = (states == states.round()).all()
    found["states"] = distance(states, truth.states, ess, 1e-5 * np.abs(truth.states) + whole / ess).max()
    if np.isfinite(posterior.log_evidence):
        found["evidence"] = abs(posterior.log_evidence - truth.log_evidence) / (posterior.log_evidence_error + 1e-3)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", nargs="+", default=["auto"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    for name, method in itertools.product(options.cases, options.methods):
        started, chosen, outcomes, worst = time.perf_counter(), CASES[name](), [], {}
        for seed in range(options.seeds):
            try:
                posterior = pj.fit(chosen.model, chosen.data, method=method, seed=seed, progress=False).posterior
            except pj.InputError:
                outcomes.append("refused")
                continue
            found = errors(chosen, posterior)
            verdict = "right" if max(found.values()) < LIMIT else "labelled" if posterior.approximation else "WRONG"
            outcomes.append(
                verdict + (" (no evidence)" if "evidence" not in found else "")
                if posterior.converged
                else "not converged"
            )
            worst |= {key: max(value, worst.get(key, 0)) for key, value in found.items() if posterior.converged}
        counts = ", ".join(f"{outcomes.count(outcome)} {outcome}" for outcome in dict.fromkeys(outcomes))
        furthest = max(worst, key=worst.get, default=None)
        print(
            f"{name}, {method}: {counts}; furthest {worst.get(furthest, 0):.1f} errors ({furthest}); "
            f"{time.perf_counter() - started:.0f} s",
            flush=True,
        )
        jax.clear_caches()


if __name__ == "__main__":
    main()
