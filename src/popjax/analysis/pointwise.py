"""Each observation's log likelihood and replicates for each draw, and the same as ArviZ's groups."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from popjax.analysis.fitted import Fitted, observed
from popjax.model.data import Series
from popjax.model.placing import at_all_sites
from popjax.model.sides.base import Side
from popjax.system.side_binding import SideBinder

_MOST_REPLICATED = 250_000_000
"""The values, over all draws, of one table's replicates."""


class Terms(NamedTuple):
    """One table's independent observations.

    Attributes:
        log_densities: (draws, observations), given each draw's states and random effects.
        copies: how many like observations each stands for.
        labels: what each is called.
        cells: for a survey, each one's step and its cell, which is -1 if a year's cells are one observation.
    """

    log_densities: np.ndarray
    copies: np.ndarray
    labels: list[str]
    cells: np.ndarray | None = None


def _count(fit: Fitted) -> int:
    return int(np.prod(fit.posterior.paths["n"].shape[:2]))


def each_draw(fit: Fitted, most: int | None = None) -> Iterator[tuple[Any, Any]]:
    """The parameters and the path of each of the posterior's draws."""
    params, paths = fit.draws(most)
    for draw in range(paths["n"].shape[-1]):
        yield tuple({name: x[..., draw] for name, x in part.items()} for part in (params, paths))  # type: ignore[misc]


def survey_terms(fit: Fitted, most: int | None = None) -> dict[str, Terms]:
    system, found = fit.system, {}
    densities = fit.surveys("density", most or _count(fit)) if fit.model.surveys else {}
    for name, observation in fit.model.surveys.items():
        present: Any = np.asarray(system.present[name]).reshape(system.steps, -1)
        present = present.any(1, keepdims=True) if observation.joint else present
        titles = observed(system, fit.survey, name)[1]
        cells = np.argwhere(present) - [0, observation.joint]
        when = [system.calendar.words(year) for year in system.years]
        labels = [f"{when[t]},{titles[cell]}" if cell >= 0 and titles[cell] else when[t] for t, cell in cells]
        found[name] = Terms(densities[name][present].T, np.ones(len(cells)), labels, cells)
    return found


def side_terms(fit: Fitted, most: int | None = None) -> dict[str, Terms]:
    found, draws = {}, list(each_draw(fit, most)) if fit.model.sides else []
    for name, side in fit.model.sides.items():
        records, copies, log_densities = side.pointwise(SideBinder(fit.system, fit.survey.series, name))
        values = np.stack([log_densities(*draw) for draw in draws], dtype=np.float32)
        found[name] = Terms(values, copies, _record_labels(fit.survey.series.get(name), records))
    return found


def _record_labels(series: Series | None, records: np.ndarray) -> list[str]:
    if series is None or series.later_years is None or series.years is None:
        return [f"record {record + 1}" for record in records]
    rows, columns = np.unravel_index(records, series.values.shape)[:2]
    found = [*map(str, series.later_years), "never"]
    return [f"{series.years[row]} to {found[column]}" for row, column in zip(rows, columns, strict=True)]


def _side_replicates(fit: Fitted, name: str, side: Side) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """One for each draw, and its `totals`; or none, if the data cannot be simulated or are too many."""
    simulate = side.simulator(SideBinder(fit.system, fit.survey.series, name))
    if simulate is None:
        return None, []
    if fit.survey.series[name].values.size * _count(fit) > _MOST_REPLICATED:
        warnings.warn(f"'{name}' is too large to replicate for every draw. Use `predictive_check`.", stacklevel=2)
        return None, []
    rng, values, totals = np.random.default_rng(0), None, []
    for draw, (params, path) in enumerate(each_draw(fit)):
        made = simulate(params, path, rng)
        values = np.empty((_count(fit), *made.values.shape), np.float32) if values is None else values
        values[draw] = made.values
        totals.append(side.totals(made))
    return values, totals


class _Variable(NamedTuple):
    """One table as ArviZ has it. Its arrays have the draws on their first axis.

    `log_likelihood` has an entry for each observation, and `totals` the number that sums each up: in the data, and then
    in each replicate. `axes` are those of the observations, if they fill some of the data's own axes with no gaps.
    """

    log_likelihood: np.ndarray
    labels: list[str]
    axes: dict[str, Any] | None
    replicates: np.ndarray | None
    totals: np.ndarray | None


def _survey_variable(fit: Fitted, name: str, terms: Terms, sample: np.ndarray) -> _Variable:
    system, series, joint = fit.system, fit.survey.series[name], fit.model.surveys[name].joint
    assert series.years is not None
    present = np.asarray(system.present[name]).reshape(system.steps, -1)
    _, rows, steps = np.intersect1d(series.years, system.years, return_indices=True)
    values = np.full((sample.shape[-1], len(series.years), present.shape[1]), np.nan, np.float32)
    values[:, rows] = np.moveaxis(np.where(present[..., None], sample, np.nan)[steps], -1, 0)
    both = np.concatenate([observed(system, fit.survey, name)[0][..., None], sample], axis=2)
    totals = both[present.any(1), 0] if joint else both[present]
    axes = dict(list(data_axes(fit, name).items())[: 1 if joint else None])
    filled = len(terms.copies) == np.prod([len(labels) for labels in axes.values()])
    replicates = values.reshape(-1, *series.values.shape)
    return _Variable(terms.log_densities, terms.labels, axes if filled else None, replicates, totals.T)


def _m_array_variable(
    fit: Fitted, name: str, terms: Terms, replicates: np.ndarray | None, found: list[np.ndarray]
) -> _Variable:
    """Each year's releases are one observation, as the m-array's multinomial rows are."""
    counts, axes = fit.survey.series[name].values, data_axes(fit, name)
    by_cell = np.zeros((len(terms.log_densities), *counts.shape))
    by_cell[:, counts > 0] = terms.copies * terms.log_densities
    rows = by_cell.sum(2) + special.gammaln(counts.sum(1) + 1) - special.gammaln(counts + 1).sum(1)
    del axes[f"{name}_found"]
    labels = [
        ",".join(str(x[i]) for x, i in zip(axes.values(), cell, strict=True)) for cell in np.ndindex(rows.shape[1:])
    ]
    totals = None if replicates is None else np.stack([fit.model.sides[name].totals(fit.survey.series[name]), *found])
    return _Variable(rows.reshape(len(rows), -1), labels, axes, replicates, totals)


def _side_variable(fit: Fitted, name: str, terms: Terms) -> _Variable:
    side, series = fit.model.sides[name], fit.survey.series.get(name)
    replicates, simulated = _side_replicates(fit, name, side)
    if series is not None and series.later_years is not None:
        return _m_array_variable(fit, name, terms, replicates, simulated)
    each = np.repeat(np.arange(len(terms.copies)), terms.copies.astype(int))
    by_record = series is not None and np.array_equal(each, np.arange(len(series.values)))
    totals = None if replicates is None or series is None else np.stack([side.totals(series)[each], *simulated])
    axes = dict(list(data_axes(fit, name).items())[:1]) if by_record else None
    return _Variable(terms.log_densities[:, each], [terms.labels[i] for i in each], axes, replicates, totals)


def _variables(fit: Fitted) -> dict[str, _Variable]:
    samples = fit.surveys("sample", _count(fit)) if fit.model.surveys else {}
    surveys = {name: _survey_variable(fit, name, terms, samples[name]) for name, terms in survey_terms(fit).items()}
    return surveys | {name: _side_variable(fit, name, terms) for name, terms in side_terms(fit).items()}


def _by_chain(fit: Fitted, values: np.ndarray, axes: dict[str, Any]) -> xr.DataArray:
    chains, draws = fit.posterior.paths["n"].shape[:2]
    axes = {"chain": np.arange(chains), "draw": np.arange(draws), **axes}
    return xr.DataArray(values.reshape([len(labels) for labels in axes.values()]), axes, list(axes))


def pointwise(fit: Fitted) -> dict[str, xr.Dataset]:
    """ArviZ's `log_likelihood` and `posterior_predictive`, with a variable for each table.

    Both have the dimensions of the observed data, less any that one observation spans, such as a history's occasions.
    But where a table has gaps, or rows that stand for several, its log likelihood has one axis of observations.
    """
    groups: dict[str, dict[str, xr.DataArray]] = {"posterior_predictive": {}, "log_likelihood": {}}
    for name, variable in _variables(fit).items():
        in_a_row = {f"{name}_observation": np.arange(len(variable.labels))}
        groups["log_likelihood"][name] = _by_chain(fit, variable.log_likelihood, variable.axes or in_a_row)
        if variable.replicates is not None:
            axes = data_axes(fit, name)
            if variable.replicates.shape[1] != len(next(iter(axes.values()))):
                axes = {f"{name}_copy": np.arange(variable.replicates.shape[1])} | dict(list(axes.items())[1:])
            groups["posterior_predictive"][name] = _by_chain(fit, variable.replicates, axes)
    return {group: xr.Dataset(variables) for group, variables in groups.items() if variables}


def flat_pointwise(fit: Fitted) -> dict[str, xr.Dataset]:
    """The same and `observed_data`, each with just the variable `y`, in which every observation is one number."""
    variables = _variables(fit)
    labels = [f"{name}[{label}]" for name, variable in variables.items() for label in variable.labels]
    axes = {"observation": np.arange(len(labels))}
    totals = np.hstack(
        [
            np.full((1 + _count(fit), len(x.labels)), np.nan) if x.totals is None else x.totals
            for x in variables.values()
        ]
    )
    groups = {
        "log_likelihood": _by_chain(fit, np.hstack([x.log_likelihood for x in variables.values()]), axes),
        "posterior_predictive": _by_chain(fit, totals[1:], axes),
        "observed_data": xr.DataArray(totals[0], axes, list(axes)),
    }
    return {group: xr.Dataset({"y": y}, {"label": ("observation", labels)}) for group, y in groups.items()}


def data_axes(fit: Fitted, name: str, everywhere: bool = False) -> dict[str, Any]:
    """The labels along each axis of a variable's values: as fitted, or with the sites that have no data too."""
    series, request = fit.survey.series[name], (at_all_sites(fit.model) if everywhere else fit.model).requests[name]
    if request.has_records:
        return {
            f"{name}_{axis}": np.arange(1, n + 1)
            for axis, n in zip(("record", "occasion"), series.values.shape, strict=False)
        }
    axes: dict[str, Any] = {} if series.years is None else {f"{name}_year": series.years}
    if series.later_years is not None:
        axes[f"{name}_found"] = [*map(str, series.later_years), "never"]
    axes |= {f"{name}_category": list(request.columns)} if len(request.columns) > 1 else {}
    return axes | {fit.system.axis_names[dimension]: list(labels) for dimension, labels in request.labels.items()}
