"""The process diagram of a year, as in the paper's Figures 1 and 3 to 5."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from popjax.analysis.projection import Stage
from popjax.model.classes import Classes
from popjax.report.figures import COLOURS, canvas, plain

_MOST_CLASSES = 20


def process_diagram(classes: Classes, stages: Sequence[Stage]) -> Figure:
    """A row for each class and a column for each process. Dashed arrows are random, and solid ones are not."""
    names = list(classes.names)
    shown = np.arange(np.prod(classes.shape)).reshape(classes.shape)
    note = []
    while shown.size > _MOST_CLASSES and shown.ndim > 1:
        note.append(f"{names[-1]} = {classes.labels[names.pop()][0]} only")
        shown = shown[..., 0]
    shown, labels = shown.ravel()[:_MOST_CLASSES], classes.flat_labels(names)[:_MOST_CLASSES]
    figure = canvas(min(2.2 + 2.0 * len(stages), 11), 0.9 + 0.33 * len(shown), note)
    ax = figure.add_subplot()
    for column, stage in enumerate(stages):
        ax.text(column + 0.5, -0.7, plain(stage.name), ha="center", fontsize=10, weight="bold")
        matrix = stage.matrix[np.ix_(shown, shown)]
        for to, source in np.argwhere(np.abs(matrix) > 1e-9):
            certain = not stage.random or matrix[to, source] == 1
            colour = "#bbbbbb" if to == source and matrix[to, source] == 1 else "#333333" if certain else COLOURS[0]
            arrow = {
                "arrowstyle": "-|>",
                "linestyle": "-" if certain else "--",
                "color": colour,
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
    ax.set_xticks([0, len(stages)], ["end of last year", "end of this year"], fontsize=9)
    ax.set(xlim=(-0.15, len(stages) + 0.3), ylim=(len(shown) - 0.5, -1.2))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return figure
