"""Plots of the rates over the years, and of what drove the population."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from popjax.analysis.drivers import SIZE, STRUCTURE, pooled_structure
from popjax.analysis.fitted import Fitted, pooled
from popjax.model.parameters.space import cell_names
from popjax.report.figures import COLOURS, band, bars, label_times, legend, panels

_MOST_RATES, _MOST_SOURCES = 12, 10
Curves = dict[str, tuple[np.ndarray, np.ndarray]]
"""By name, some times and the (times, draws) of a quantity."""


def _varies(draws: np.ndarray) -> bool:
    known = draws[np.isfinite(draws).all(1)]
    return bool(len(known) > 1 and np.ptp(known, axis=0).max() > 1e-6 * np.abs(known).max())


def yearly_rates(fit: Fitted, drivers: xr.Dataset | None) -> Curves:
    """The vital rates that change over time, and then the derived quantities that do; or else the parameters."""
    found, step = {}, fit.model.step
    for name in drivers["driver"].values if drivers is not None and "driver" in drivers.coords else ():
        if name.partition("[")[0] not in (STRUCTURE, SIZE, step, "year", "time"):
            found[str(name)] = drivers[step].values, drivers["value"].sel(driver=name).values.T  # type: ignore[index]
    quantities = {name: array for name, array, _ in fit.quantities() if not fit.varies_by_site(array)}
    for names in (fit.model.derived, fit.model.priors):
        for name in (name for name in names if name in quantities):
            array = quantities[name]
            if array.dims[2:3] in ((step,), ("interval",)):
                times = array[array.dims[2]].values + (array.dims[2] == "interval")
                cells = cell_names(name, {str(d): list(array[d].values) for d in array.dims[3:]})
                values = pooled(array.values).reshape(-1, len(times), len(cells)).T
                found = found | {cell: (times, x) for cell, x in zip(cells, values, strict=True) if cell not in found}
        if found := {name: curve for name, curve in found.items() if _varies(curve[1])}:
            break
    return found


def rates(fit: Fitted, drivers: xr.Dataset | None = None) -> Figure:
    """The rates that change over time, each with its 95% band, at the end of the interval that it applies to.

    Args:
        fit: a `popjax.Fit`.
        drivers: from `Fit.drivers`. Without it, just the derived quantities are drawn.
    """
    curves = yearly_rates(fit, drivers)
    notes = [f"the first {_MOST_RATES} of {len(curves)}"] * (len(curves) > _MOST_RATES)
    figure, axes = panels(_cut(curves)[:_MOST_RATES], [*fit.labels, *notes], height=2.2)
    for ax, (times, draws) in zip(axes, curves.values(), strict=False):
        band(ax, times, draws)
    label_times(axes, fit.model.calendar)
    return figure


def growth(fit: Fitted, drivers: xr.Dataset) -> Figure:
    """Realised growth over time, and the share of its variance that is due to each of the main drivers.

    Args:
        fit: a `popjax.Fit`.
        drivers: from `Fit.drivers`.
    """
    titles = ["Realised growth", *["Share of its variance"] * ("variance_share" in drivers)]
    figure, axes = panels(titles, fit.labels, height=2.9)
    band(axes[0], drivers[fit.model.step].values, drivers["growth"].values.T, median=True)
    axes[0].axhline(1, color="#888888", linewidth=0.8)
    label_times(axes[:1], fit.model.calendar)
    if len(axes) > 1:
        shares = largest(pooled_structure(drivers["variance_share"]))
        left, bottom, width, height = axes[1].get_position().bounds
        axes[1].set_position((left + 0.11, bottom, width - 0.11, height))
        bars(axes[1], _cut(shares["source"].values, 24), shares.values.T)
    return figure


def changes(fit: Fitted, drivers: xr.Dataset) -> Figure:
    """Each change in growth from one step to the next, as the sum of its drivers' mean contributions.

    Args:
        fit: a `popjax.Fit`.
        drivers: from `Fit.drivers`.
    """
    step = fit.model.step
    parts = pooled_structure(drivers["change"]).mean("draw").isel({step: slice(1, None)}).to_pandas()
    main = parts.abs().mean().nlargest(len(COLOURS) - 1).index
    parts = parts[main].assign(**{"all else": parts.drop(columns=main).sum(axis=1)})
    figure, (ax,) = panels([f"Change in growth since the {step} before"], fit.labels, height=2.4)
    left, bottom, width, height = ax.get_position().bounds
    ax.set_position((left, bottom, width - 0.22, height))
    above, below = np.zeros((2, len(parts)))
    for (_, values), colour in zip(parts.items(), COLOURS, strict=False):
        base = np.where(values > 0, above, below)
        ax.vlines(parts.index, base, base + values, colour, linewidth=min(330 / len(parts), 20))
        above, below = above + values.clip(lower=0), below + values.clip(upper=0)
    ax.axhline(0, color="#888888", linewidth=0.8)
    ax.margins(x=0.7 / len(parts))
    legend(ax, _cut(parts, 26), COLOURS, loc="center left", bbox_to_anchor=(1, 0.5))
    label_times([ax], fit.model.calendar)
    return figure


def largest(array: xr.DataArray, most: int = _MOST_SOURCES) -> xr.DataArray:
    """Of (draw, names), those whose means are furthest from zero, in that order."""
    return array[:, np.argsort(-np.abs(array.mean("draw").values), kind="stable")[:most]]


def _cut(names: Iterable[str], most: int = 34) -> list[str]:
    """The names with the middle of long ones left out, unless that would make two alike."""
    pairs = [(x, x if len(x) <= most else f"{x[: most // 2 - 3]}...{x[-most // 2 :]}") for x in map(str, names)]
    uses = Counter(short for _, short in pairs)
    return [short if uses[short] == 1 else name for name, short in pairs]
