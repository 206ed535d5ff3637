"""The figure of a bench table."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from popjax.report.figures import COLOURS, panels, plain

_MEASURES = {
    "variance_times_cost": "Likelihood variance times seconds",
    "ess_per_second": "Effective draws per second",
    "error": "Error against the reference",
    "compile_seconds": "Compile seconds",
    "peak_memory_mb": "Peak memory (MB)",
}


def bench_figure(table: pd.DataFrame) -> Figure:
    """A panel for each measure, with a row for each cell of the grid and a dot for each seed."""
    counts = table["particles"].map(lambda count: "" if pd.isna(count) else f" ({count:,.0f})")
    cells = table["model"] + ": " + table["method"] + counts
    for label in ("approximate", "NOT CONVERGED"):
        cells += table["note"].str.contains(label).groupby(cells).transform("any").map({True: f", {label}", False: ""})
    shown = [name for name in _MEASURES if name in table and (table[name] > 0).any()]
    notes = sorted({part for note in table["note"] for part in note.split("; ") if part.startswith("simulated")})
    figure, axes = panels(
        [_MEASURES[name] for name in shown], notes, columns=2, height=1 + 0.2 * cells.nunique(), beside=2.4
    )
    for ax, name in zip(axes, shown, strict=True):
        rows = table[name] > 0
        narrow = table.loc[rows, name].max() < 50 * table.loc[rows, name].min()
        positions, labels = pd.factorize(cells[rows])
        ax.semilogx(table.loc[rows, name], positions, "o", color=COLOURS[0], alpha=0.7)
        ax.xaxis.set_major_locator(LogLocator(subs=[1, 2, 5] if narrow else [1]))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        ax.set_yticks(range(len(labels)), list(map(plain, labels)))
        ax.set_ylim(len(labels) - 0.5, -0.5)
    return figure
