"""Maps of a fit whose sites have coordinates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from popjax.analysis.fitted import Fitted
from popjax.errors import InputError, one_of
from popjax.model.sites import Places
from popjax.report.figures import COLOURS, canvas, plain

_MOST_MAPS = 8


def can_map(fit: Fitted) -> bool:
    dimension = fit.model.site_dimension
    return dimension is not None and bool(fit.model.places[dimension].everywhere.shape[1] and fit.posterior.by_site)


def maps(fit: Fitted, of: Sequence[str] | None = None) -> Figure:
    """Maps of the posterior mean and SD.

    Args:
        fit: a `popjax.Fit`.
        of: columns of `fit.sites()`, such as "n[2010]". By default: the last year's abundance, the trend, and the last
            value of each field and other quantity.
    """
    if not can_map(fit):
        raise InputError("a map needs sites from a table with `coordinates`.")
    table, places = fit.sites(), replace(fit.model.places[str(fit.model.site_dimension)], kept=None)
    known = [title.removesuffix(".mean") for title in table if title.endswith(".mean")]
    titles = {known[-1]: f"Abundance in {fit.system.years[-1]}", "n.slope": "Trend, in animals a year"}
    latest = {name.partition("[")[0]: name for name in known if name.partition("[")[0] != "n"}
    names = [one_of("quantity", name, known) for name in of or dict.fromkeys([*titles, *latest.values()])][:_MOST_MAPS]
    width, height = np.append(np.ptp(places.everywhere, axis=0), 0)[:2]
    tall = 0.45 + 3.4 * np.clip(height / (width or 1), 0.45, 1)
    figure = canvas(9, tall * len(names), fit.labels)
    figure.set_layout_engine("none")
    unit = 1 / figure.get_figheight()
    for row, name in enumerate(names):
        for column, statistic in enumerate(("mean", "sd")):
            bottom = (tall * (len(names) - 1 - row) + 0.1) * unit
            ax = figure.add_axes((0.05 + 0.5 * column, bottom, 0.36, (tall - 0.45) * unit))
            ax.set_title(plain(f"{titles.get(name, name)}: {'SD' if column else 'mean'}"), loc="left", fontsize=10, y=1)
            if drawn := _draw(ax, places, table[f"{name}.{statistic}"].to_numpy(float), bool(column)):
                bar = figure.add_axes((0.42 + 0.5 * column, bottom, 0.012, (tall - 0.45) * unit))
                figure.colorbar(drawn, cax=bar).ax.tick_params(labelsize=8)
    return figure


def _draw(ax: Any, places: Places, values: np.ndarray, spread: bool) -> Any:
    """What a colour bar can explain; None along a line."""
    points, grid = places.everywhere, places.grid
    if points.shape[1] == 1:
        ax.plot(np.sort(points[:, 0]), values[np.argsort(points[:, 0])], color=COLOURS[0])
        ax.tick_params(labelsize=8)
        return None
    low, high = np.nanquantile(values, [0.005, 0.995]) if np.isfinite(values).any() else (0, 1)
    signed = low < 0 < high
    low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
    colours = {"cmap": "RdBu" if signed else "Oranges" if spread else "viridis", "vmin": low, "vmax": high}
    ax.set(xticks=[], yticks=[], aspect="equal", facecolor="#eeeeee")
    ax.spines[:].set_visible(False)
    if grid is None:
        return ax.scatter(*points.T, c=values, s=np.clip(2e4 / len(points), 2, 60), linewidths=0, **colours)
    image = np.full(grid.shape, np.nan)
    image.flat[grid.cells] = values
    edges = np.column_stack([points.min(0), points.max(0)]) + np.outer(grid.spacing, [-0.5, 0.5])
    return ax.imshow(image.T, origin="lower", extent=edges.ravel(), interpolation="nearest", **colours)
