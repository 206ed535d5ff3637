"""Side data set against replicates of them, simulated from draws of the parameters and the state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from popjax.model.data import Series
from popjax.model.sides.base import Statistic
from popjax.system.model_system import System
from popjax.system.side_binding import SideBinder

_MOST_CELLS, _FOR_A_MEAN = 50_000_000, 3


class Replicates(NamedTuple):
    """The `statistics` of some data, and for each its replicates as (values, draws).

    `cells` are what a discrepancy is worked out on: the data, their replicates and their expected values. They are the
    table's own values where the model gives a mean for each, and otherwise the statistics, whose means for each draw
    are those of a few further replicates.
    """

    records: int
    statistics: list[Statistic]
    draws: list[np.ndarray]
    cells: tuple[np.ndarray, ...]

    def verdict(self) -> dict[str, Any]:
        """The share of the statistics inside their 95% intervals, and the p-value of their standardised distance."""
        real, draws = np.concatenate([part.values for part in self.statistics]), np.concatenate(self.draws)
        low, high = np.quantile(draws, [0.025, 0.975], axis=1)
        # The real data are one of the crowd, so that all are judged alike.
        everyone = np.column_stack([real, draws])
        spread = everyone.var(1, keepdims=True)
        distance = ((everyone - everyone.mean(1, keepdims=True)) ** 2 / np.where(spread > 0, spread, 1)).sum(0)
        return {
            "observations": self.records,
            "inside_95": float(np.mean((low <= real) & (real <= high))),
            "p_value": float(np.mean(distance[1:] > distance[0]) + np.mean(distance[1:] == distance[0]) / 2),
        }


def replicated(
    system: System,
    data: Mapping[str, Series],
    params: Mapping[str, np.ndarray],
    paths: Mapping[str, np.ndarray],
    by_cell: bool = False,
) -> dict[str, Replicates]:
    """Parameters and paths have the draws on their last axis. Very large tables are simulated for fewer of them.

    The `cells` are worked out only if asked for, `by_cell`.
    """
    found, rng, count = {}, np.random.default_rng(0), paths["n"].shape[-1]
    for name, side in system.model.sides.items():
        if not count or (simulate := side.simulator(binder := SideBinder(system, data, name))) is None:
            continue
        series, expectation, made, cells = data[name], side.expectation(binder) if by_cell else None, [], []
        known, statistics = ~np.isnan(series.values), side.statistics(series, series)
        for draw in np.linspace(0, count - 1, min(count, max(_MOST_CELLS // series.values.size, 40))).astype(int):
            one, path = ({key: x[..., draw] for key, x in part.items()} for part in (params, paths))
            replicate = simulate(one, path, rng)
            made.append([statistic.values for statistic in side.statistics(replicate, series)])
            if expectation:
                cells.append((replicate.values[known], expectation(one, path)))
            elif by_cell:
                further = [_joined(side.statistics(simulate(one, path, rng), series)) for _ in range(_FOR_A_MEAN)]
                cells.append((np.concatenate(made[-1]), np.mean(further, axis=0)))
        real = series.values[known] if expectation else _joined(statistics)
        draws = [np.stack(values, axis=1) for values in zip(*made, strict=True)]
        found[name] = Replicates(len(series.values), statistics, draws, (real, *np.moveaxis(np.array(cells), 0, -1)))
    return found


def _joined(statistics: list[Statistic]) -> np.ndarray:
    return np.concatenate([statistic.values for statistic in statistics])
