"""The process diagram of a year, as in the paper's Figures 1 and 3 to 5."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from popjax.analysis.projection import DRAWN_CLASSES, Stage, first_classes
from popjax.report.figures import COLOURS, canvas, plain
from popjax.system.model_system import System

_MOST_ARROWS_EACH = 5


def process_diagram(system: System, stages: Sequence[Stage]) -> Figure:
    """A row for each class and a column for each process. Dashed arrows are random, and solid ones are not."""
    classes, shown = system.classes, first_classes(system, DRAWN_CLASSES)
    cells = dict(zip(classes.names, np.unravel_index(shown, classes.shape), strict=True))
    held = [name for name in classes.names[1:] if len(classes.labels[name]) > 1 and not cells[name].any()]
    note = [f"{name} = {classes.labels[name][0]} only" for name in held]
    drawable = math.prod(len(labels) for name, labels in classes.labels.items() if name not in held)
    note += [f"the first {len(shown)} of {drawable:,} classes"] if len(shown) < drawable else []
    names = [name for name in classes.names if name not in held]
    labels = [",".join(classes.labels[name][cells[name][i]] for name in names) for i in range(len(shown))]
    figure = canvas(min(2.2 + 2.0 * len(stages), 11), 0.9 + 0.33 * len(shown), note)
    ax = figure.add_subplot()
    for column, stage in enumerate(stages):
        ax.text(column + 0.5, -0.7, plain(stage.name), ha="center", fontsize=10, weight="bold")
        matrix = stage.matrix
        sizes = np.abs(matrix)
        # A kernel joins every pair of classes, so there the weak arrows fade, and the weakest are left out.
        dense = (sizes > 1e-9).sum() > _MOST_ARROWS_EACH * len(shown)
        strengths = sizes / np.maximum(sizes.max(0), 1e-9) if dense else (sizes > 1e-9).astype(float)
        for to, source in np.argwhere(strengths > 0.05):
            certain = not stage.random or matrix[to, source] == 1
            colour = "#bbbbbb" if to == source and matrix[to, source] == 1 else "#333333" if certain else COLOURS[0]
            arrow = {
                "arrowstyle": "-|>",
                "linestyle": "-" if certain else "--",
                "color": colour,
                "alpha": strengths[to, source],
                "shrinkA": 6,
                "shrinkB": 6,
            }
            ax.annotate("", (column + 1, to), (column, source), arrowprops=arrow)
    ax.plot(
        *np.meshgrid(range(len(stages) + 1), range(len(shown))),
        "o",
        color="#333333",
        markerfacecolor="white",
        markersize=8,
    )
    ax.set_yticks(range(len(shown)), list(map(plain, labels)), fontsize=9)
    ax.set_xticks([0, len(stages)], [f"end of {which} {system.model.step}" for which in ("last", "this")], fontsize=9)
    ax.set(xlim=(-0.15, len(stages) + 0.3), ylim=(len(shown) - 0.5, -1.2))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return figure
