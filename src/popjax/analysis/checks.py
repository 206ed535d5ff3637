"""Checks of a fit: how well it predicts its data, and how much the data say about each parameter."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from popjax.analysis.fitted import Fitted, observed
from popjax.analysis.replicates import Replicates, replicated
from popjax.backend.jit import quick_jit
from popjax.errors import InputError, one_of
from popjax.inference.problem import Problem
from popjax.likelihoods.gaussian.kalman import forward
from popjax.likelihoods.gaussian.linearisation import Linearised
from popjax.likelihoods.scores.likelihood import expected_path
from popjax.model.parameters.space import Params, cell_names
from popjax.system.model_system import System
from popjax.system.paths import years_context
from popjax.system.protocol import joined

_MOST_NUMBERS = 4_000_000


def side_replicates(fit: Fitted, draws: int = 200, by_cell: bool = False) -> dict[str, Replicates]:
    return replicated(fit.system, fit.survey.series, *fit.draws(draws), by_cell)


Discrepancy = Callable[[np.ndarray, np.ndarray], Any]
"""From one set of data and their expected values, a number that is larger the worse they agree."""


def freeman_tukey(data: np.ndarray, expected: np.ndarray) -> Any:
    return ((np.sqrt(data.clip(0)) - np.sqrt(expected.clip(0))) ** 2).sum()


def predictive_check(
    fit: Fitted, sides: Mapping[str, Replicates] | None = None, statistic: str | Discrepancy = "chi-square"
) -> pd.DataFrame:
    """For each series, the share of its data inside 95% replicate intervals, and a Bayesian p-value."""
    named = {"chi-square": None, "freeman-tukey": freeman_tukey}
    discrepancy = statistic if callable(statistic) else named[one_of("statistic", str(statistic).lower(), named)]
    means, replicates, rows = fit.surveys("mean"), fit.surveys("sample"), {}
    for name in fit.model.surveys:
        data = observed(fit.system, fit.survey, name)[0]
        present = np.asarray(fit.system.present[name]).reshape(data.shape)
        if present.any():
            data, mean, replicate = data[present], means[name][present], replicates[name][present]
            low, high = np.quantile(replicate, [0.025, 0.975], axis=1)
            variance = ((replicate - mean) ** 2).mean(1) + 1e-12
            rows[name] = {
                "observations": int(present.sum()),
                "inside_95": float(np.mean((low <= data) & (data <= high))),
                "p_value": _p_value(discrepancy or functools.partial(_chi_square, variance), data, replicate, mean),
            }
    for name, found in (side_replicates(fit, by_cell=bool(discrepancy)) if sides is None else sides).items():
        rows[name] = found.verdict() | ({"p_value": _p_value(discrepancy, *found.cells)} if discrepancy else {})
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")


def _chi_square(variance: np.ndarray, data: np.ndarray, expected: np.ndarray) -> Any:
    return ((data - expected) ** 2 / variance).sum()


def _p_value(discrepancy: Discrepancy, data: np.ndarray, replicates: np.ndarray, expected: np.ndarray) -> float:
    """The share of draws, on the last axis, whose replicate agrees less well with their expectation than the data."""
    pairs = [
        (discrepancy(data, mean), discrepancy(one, mean)) for one, mean in zip(replicates.T, expected.T, strict=True)
    ]
    if np.ndim(pairs[0][0]):
        raise InputError("the statistic must give one number. Add up its terms.")
    real, replicated = np.array(pairs, float).T
    return float(np.mean(replicated > real) + np.mean(replicated == real) / 2) if np.isfinite(real).all() else np.nan


@quick_jit
def _information_root(system: System, params: Params) -> tuple[Array, Array]:
    """Each observation's standardised one-step-ahead error; and a vector whose Jacobian J gives the information J'J."""
    system = dataclasses.replace(system, layout=dataclasses.replace(system.layout, stateless=frozenset()))
    updates = forward(Linearised(system, params), pool=False)
    errors, log_precisions = joined(*((update.residual, update.log_precision) for update in updates))
    parts, path = [errors, log_precisions * 2**0.5], expected_path(system, params) if system.reads_path() else None
    years = functools.partial(years_context, system, params, path)
    for name, plan in system.layout.sides:
        if name not in system.layout.each_year:
            parts.append(system.model.sides[name].information_root(years, plan, system.sides[name]))
    return errors, jnp.concatenate([part.ravel() for part in parts])


def _for_each(system: System, params: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """`_information_root` in float64, for parameters with draws on their first axis."""
    with jax.enable_x64():
        draws = (dict(zip(params, values, strict=True)) for values in zip(*params.values(), strict=True))
        results = [_information_root(system, jax.tree.map(lambda x: np.asarray(x, float), draw)) for draw in draws]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def residuals(fit: Fitted) -> pd.DataFrame:
    """Approximate one-step-ahead residuals, from the Kalman filter. They are near N(0, 1) if the model is right."""
    if not fit.model.surveys:
        return pd.DataFrame(columns=["series", "cell", fit.model.step, "residual"])
    params = {name: np.moveaxis(value, -1, 0) for name, value in fit.draws(50)[0].items()}
    errors = np.nanmean(_for_each(fit.system, params)[0], axis=0)
    columns = [
        (name, label) for name in sorted(fit.model.surveys) for label in observed(fit.system, fit.survey, name)[1]
    ]
    present = np.hstack(
        [np.asarray(fit.system.present[name]).reshape(len(errors), -1) for name in sorted(fit.model.surveys)]
    )
    rows = [(*columns[j], fit.system.years[t], float(errors[t, j])) for j, t in np.argwhere(present.T)]
    return pd.DataFrame(rows, columns=["series", "cell", fit.model.step, "residual"])


def parameter_table(system: System, params: dict[str, np.ndarray]) -> pd.DataFrame:
    """Draws with a column for each scalar parameter; they come with draws on their first axis."""
    columns = [params[name].reshape(len(params[name]), -1) for name in system.space.parameters]
    return pd.DataFrame(np.hstack(columns).astype(float), columns=system.space.names)


def main_parameters(system: System) -> list[str]:
    """The names of those that are not effects, of which each year, site or animal has its own; or else all."""
    main = [
        cell
        for name, parameter in system.space.parameters.items()
        if not parameter.timed
        and not (parameter.hierarchical and parameter.shape)
        and name not in system.space.optional
        for cell in cell_names(name, parameter.coordinates)
    ]
    return main or system.space.names


def prior_draws(system: System, count: int = 4000, seed: int = 0) -> dict[str, np.ndarray]:
    """There are fewer than `count` if the parameters are very many."""
    problem, count = Problem(system, system.space, seed), min(count, max(_MOST_NUMBERS // len(system.space.names), 200))
    return problem.params(problem.from_prior(count))


def posterior_table(fit: Fitted) -> pd.DataFrame:
    return parameter_table(fit.system, {name: np.moveaxis(value, -1, 0) for name, value in fit.draws()[0].items()})


def overlap(fit: Fitted) -> pd.Series:
    """The area shared by each parameter's prior and posterior, to within 0.05. Near 1, the data said little."""
    prior = parameter_table(fit.system, prior_draws(fit.system))
    posterior = posterior_table(fit)
    bins = 20

    def shared(name: str) -> float:
        edges = np.quantile(prior[name], np.arange(1, bins) / bins, method="inverted_cdf")
        shares = np.bincount(np.searchsorted(edges, posterior[name]), minlength=bins) / len(posterior)
        return float(np.minimum(shares, 1 / bins).sum())

    return pd.Series({name: shared(name) for name in prior}, name="overlap")


class Redundancy(NamedTuple):
    """The rank of the information matrix, and in words each direction along which the data cannot see."""

    rank: int
    size: int
    combinations: list[str]

    def __str__(self) -> str:
        if self.rank == self.size:
            return f"The data can separate all {self.size} parameters (full rank, under the Gaussian approximation)."
        return f"The data can separate only {self.rank} of {self.size} parameters. " + " ".join(self.combinations)


def redundancy(system: System, params: dict[str, Any]) -> Redundancy:
    """Parameter redundancy near `params` (Catchpole and Morgan 1997), from the Gaussian approximation's information."""

    space, step = system.space, 1e-5
    offsets = step * np.concatenate([np.eye(space.size), -np.eye(space.size)])

    @quick_jit
    def nearby(params: Params) -> Params:
        return jax.vmap(lambda point: space.constrain(point)[0])(space.unconstrain(params) + offsets)

    with jax.enable_x64():
        moved = jax.device_get(nearby({name: np.asarray(value, float) for name, value in params.items()}))
    natural, slopes = (
        (values[: space.size] - values[space.size :]).T / (2 * step)
        for values in (parameter_table(system, moved).to_numpy(), _for_each(system, moved)[1])
    )
    norms = np.linalg.norm(np.nan_to_num(slopes), axis=0)
    norms = np.where(norms > 1e-10 * norms.max(), norms, np.inf)
    strengths, directions = np.linalg.eigh((np.nan_to_num(slopes) / norms).T @ (np.nan_to_num(slopes) / norms))
    blind = _reduced(directions[:, strengths < 1e-10 * max(strengths.max(), 1)].T)
    values = np.concatenate([np.ravel(params[name]) for name in system.space.parameters])
    changes = blind / np.where(np.isfinite(norms), norms, 1) @ natural.T
    return Redundancy(
        space.size - len(blind), space.size, [_in_words(system.space.names, values, change) for change in changes]
    )


def _reduced(rows: np.ndarray) -> np.ndarray:
    """The same span with few entries in each row, by Gauss-Jordan elimination."""
    rows = rows.copy()
    for i in range(len(rows)):
        pivot = np.abs(rows[i]).argmax()
        rows[i] /= rows[i, pivot]
        rows -= np.outer(np.where(np.arange(len(rows)) == i, 0, rows[:, pivot]), rows[i])
    return np.where(np.abs(rows) > 1e-3, rows, 0.0)


def _in_words(names: list[str], values: np.ndarray, change: np.ndarray) -> str:
    first, *others = np.flatnonzero(change)
    if not others:
        return f"The data say nothing about {names[first]}."
    relative = change / np.where(values == 0, 1, values)
    offsets = ", ".join(f"{names[i]} by {relative[i] / relative[first]:+.2g}%" for i in others)
    return f"Raising {names[first]} by 1% is undone by changing {offsets}."
