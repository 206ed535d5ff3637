"""Each plot of the report, as a call that returns a Matplotlib figure."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from popjax.analysis import checks
from popjax.analysis.fitted import Fitted, observed
from popjax.analysis.forecast import Futures
from popjax.analysis.replicates import Replicates
from popjax.model.data import Survey
from popjax.model.observe import LogNormal, Normal
from popjax.report.figures import COLOURS, MOST_PANELS, band, bars, canvas, label_times, legend, panels, plain
from popjax.report.maps import maps as maps
from popjax.report.rates import changes as changes
from popjax.report.rates import growth as growth
from popjax.report.rates import rates as rates
from popjax.system.model_system import System


def against_data(
    system: System, survey: Survey, draws: Mapping[str, np.ndarray], notes: Sequence[str], median: bool = False
) -> Figure:
    """A panel for each cell of each survey: its data, and a band of `draws` (steps, cells, draws)."""
    cells = []
    for name, reads in system.layout.survey_reads:
        data, labels = observed(system, survey, name)
        # Where a survey's own covariates or sample size are missing, it has no expected value.
        gaps = [
            np.isnan(system.model.requests[r].aligned(survey.series[r], system.years)).reshape(system.steps, -1).all(1)
            for r in reads
            if r in survey.series
        ]
        unknown = (
            np.any(gaps, axis=0)
            if gaps and not isinstance(system.model.surveys[name], Normal | LogNormal)
            else np.zeros(system.steps, bool)
        )
        unknown = (unknown | system.model.surveys[name].joint) & np.isnan(data).all(1)
        for j, label in enumerate(labels):
            by = system.classes.ordered(system.model.surveys[name].by)
            title = f"{name}: {by[0]} {label}" if by and label.isdigit() else f"{name}: {label}" if label else name
            cells.append((title, data[:, j], np.where(unknown[:, None], np.nan, draws[name][:, j])))
    cells = [cell for cell in cells if np.isfinite(cell[1]).sum() > 1] or cells
    figure, axes = panels([cell[0] for cell in cells], notes)
    for ax, (_, data, values) in zip(axes, cells, strict=False):
        band(ax, system.years, values, median=median)
        ax.plot(
            system.years, data, "o", markersize=4, markerfacecolor="white", markeredgecolor="black", markeredgewidth=0.9
        )
    label_times(axes, system.calendar)
    return figure


def fit_to_data(fit: Fitted) -> Figure:
    """The data (circles) with the posterior mean and 95% band of their expectation, as in the paper's Figure 2.

    Args:
        fit: a `popjax.Fit`.
    """
    return (
        against_data(fit.system, fit.survey, fit.surveys("mean"), fit.labels) if fit.model.surveys else side_data(fit)
    )


def against_replicates(sides: Mapping[str, Replicates], notes: Sequence[str]) -> Figure:
    cells = [(name, *pair) for name, found in sides.items() for pair in zip(found.statistics, found.draws, strict=True)]
    figure, axes = panels([f"{name}: {statistic.title}" for name, statistic, _ in cells], notes, columns=2, height=2.2)
    for ax, (_, statistic, draws) in zip(axes, cells, strict=False):
        band(ax, statistic.x, draws)
        ax.plot(statistic.x, statistic.values, "o", markersize=4, markerfacecolor="white", markeredgecolor="black")
        ax.xaxis.get_major_locator().set_params(integer=bool((statistic.x % 1 == 0).all()))
    return figure


def side_data(fit: Fitted) -> Figure:
    """Summaries of the marked animals and the rows (circles), with the mean and 95% band of their replicates.

    Args:
        fit: a `popjax.Fit`.
    """
    return against_replicates(checks.side_replicates(fit), fit.labels)


def population(fit: Fitted) -> Figure:
    """The smoothed population: its total, then each label of each dimension, summed over the others.

    Args:
        fit: a `popjax.Fit`.
    """
    counts, classes = fit.draws(1000)[1]["n"], fit.system.classes
    cells = [("All classes", fit.totals(1000))]
    for axis, (name, labels) in enumerate(classes.labels.items(), 1):
        if len(labels) >= MOST_PANELS if name == fit.model.site_dimension else fit.survey.everywhere:
            continue  # the maps show many sites; and a sum over the fitted ones would leave out those with no data
        totals = np.moveaxis(counts, axis, 0).reshape(len(labels), len(counts), -1, counts.shape[-1]).sum(2)
        cells += [(f"{name}: {label}", total) for label, total in zip(labels, totals, strict=True) if len(labels) > 1]
    figure, axes = panels([title for title, _ in cells], fit.labels)
    for ax, (_, values) in zip(axes, cells, strict=False):
        band(ax, fit.system.years, values)
    label_times(axes, fit.model.calendar)
    return figure


def priors_and_posteriors(fit: Fitted) -> Figure:
    """Each main parameter's posterior (blue) over its prior (grey), on one density scale.

    Args:
        fit: a `popjax.Fit`.
    """
    prior = checks.parameter_table(fit.system, checks.prior_draws(fit.system, 20_000))
    posterior = checks.posterior_table(fit)[checks.main_parameters(fit.system)]
    figure, axes = panels(list(posterior), fit.labels, columns=4, height=2.1)
    for ax, name in zip(axes, posterior, strict=False):
        low, high = np.quantile(posterior[name], [0.001, 0.999])
        margin = (high - low) / 2 + 1e-9
        edges = np.linspace(
            max(low - margin, min(prior[name].min(), low)), min(high + margin, max(prior[name].max(), high)) + 1e-9, 33
        )
        for draws, colour, alpha in ((prior[name], "#999999", 0.45), (posterior[name], COLOURS[0], 0.7)):
            ax.stairs(np.histogram(draws, edges)[0] / len(draws), edges, fill=True, color=colour, alpha=alpha)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        ax.xaxis.get_major_locator().set_params(nbins=3, integer=False)
    return figure


def residuals(table: pd.DataFrame, notes: Sequence[str] = ()) -> Figure:
    """One-step-ahead residuals by year, with a panel for each series.

    Args:
        table: from `Fit.residuals`.
        notes: what to write above it, such as `fit.labels`.
    """
    groups = dict(list(table.groupby("series")))
    figure, axes = panels(list(groups), ["approximate (Kalman filter)", *notes], height=2.0)
    for ax, rows in zip(axes, groups.values(), strict=False):
        ax.axhspan(-2, 2, color="#999999", alpha=0.15, linewidth=0)
        ax.axhline(0, color="#888888", linewidth=0.8)
        ax.plot(rows.iloc[:, 2], rows["residual"], "o", markersize=3.5, color=COLOURS[0], alpha=0.75)
        ax.set_xlim(table.iloc[:, 2].min() - 0.5, table.iloc[:, 2].max() + 0.5)
    return figure


def correlations(fit: Fitted) -> Figure:
    """The posterior correlations of the first 30 main parameters.

    Args:
        fit: a `popjax.Fit`.
    """
    matrix = checks.posterior_table(fit)[checks.main_parameters(fit.system)[:30]].corr()
    figure = canvas(3.6 + 0.18 * len(matrix), 2.6 + 0.18 * len(matrix), fit.labels)
    ax, labels = figure.add_subplot(), list(map(plain, matrix))
    figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.7)
    ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize=8)
    ax.set_yticks(range(len(labels)), labels, fontsize=8)
    return figure


def elasticities(demography: xr.Dataset, notes: Sequence[str] = ()) -> Figure:
    """The elasticity of the growth rate to the parameters that matter most, with 95% intervals.

    Args:
        demography: from `Fit.demography`.
        notes: what to write above it, such as `fit.labels`.
    """
    values = demography["parameter_elasticity"]
    size = abs(values.quantile([0.025, 0.5, 0.975], "draw")).max("quantile").to_series()
    names = list(size[size > 1e-4].nlargest(12).index)
    figure, (ax,) = panels(
        ["Change in growth rate (%) for a 1% rise in the parameter"], notes, height=0.7 + 0.2 * len(names), beside=2.2
    )
    if names:
        bars(ax, names, values.sel(parameter=names).values.T)
    return figure


def traces(fit: Fitted) -> Figure:
    """The chains of the main parameters, in their order. They should look alike, and like noise.

    Args:
        fit: a `popjax.Fit`.
    """
    table, chains = checks.posterior_table(fit)[checks.main_parameters(fit.system)], len(fit.posterior.paths["n"])
    figure, axes = panels(list(table), fit.labels, columns=4, height=1.9)
    for ax, name in zip(axes, table, strict=False):
        draws = table[name].to_numpy().reshape(chains, -1)[: len(COLOURS)]
        for chain, colour in zip(draws[:, :: max(draws.shape[1] // 250, 1)], COLOURS, strict=False):
            ax.plot(chain, color=colour, linewidth=0.5, alpha=0.7)
        ax.set_xticks([])
        ax.locator_params("y", nbins=3)
    return figure


def forecast(
    result: Futures, of: str = "population", threshold: float | None = None, fit: Fitted | None = None
) -> Figure:
    """Each scenario's median and 95% band.

    Args:
        result: from `Fit.forecast`.
        of: "population", a derived quantity or a survey.
        threshold: a size for which to draw quasi-extinction curves too.
        fit: one whose own years to draw first.
    """
    array = result.series(of)
    figure, axes = panels(
        [of, *([f"Chance of having fallen to {threshold or 0:,g}"] if threshold is not None else [])], result.labels
    )
    named = []
    if fit is not None and of == "population":
        band(axes[0], fit.system.years, fit.totals(1000), COLOURS[-1], median=True)
        named.append(("fitted", COLOURS[-1]))
    for i, name in enumerate(array["scenario"].values):
        named.append((name, colour := COLOURS[i % len(COLOURS)]))
        band(axes[0], result.times, array.values[i].T, colour, median=True)
        if threshold is not None:
            axes[1].plot(result.quasi_extinction(threshold, of)[name], color=colour)
    label_times(axes, result.calendar)
    legend(axes[0], [name for name, _ in named], [colour for _, colour in named])
    return figure
