"""Side data set against replicates of them, simulated from draws of the parameters and the state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from popjax.model.data import Series
from popjax.model.sides.base import Statistic
from popjax.system.model_system import System
from popjax.system.side_binding import SideBinder

_MOST_CELLS = 50_000_000


class Replicates(NamedTuple):
    """The `statistics` of some data, and for each its replicates as (values, draws)."""

    records: int
    statistics: list[Statistic]
    draws: list[np.ndarray]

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
    system: System, data: Mapping[str, Series], params: Mapping[str, np.ndarray], paths: Mapping[str, np.ndarray]
) -> dict[str, Replicates]:
    """Parameters and paths have the draws on their last axis. Very large tables are simulated for fewer of them."""
    found, rng, count = {}, np.random.default_rng(0), paths["n"].shape[-1]
    for name, side in system.model.sides.items():
        if not count or (simulate := side.simulator(SideBinder(system, data, name))) is None:
            continue
        series, made = data[name], []
        for draw in np.linspace(0, count - 1, min(count, max(_MOST_CELLS // series.values.size, 40))).astype(int):
            one, path = ({key: x[..., draw] for key, x in part.items()} for part in (params, paths))
            made.append([statistic.values for statistic in side.statistics(simulate(one, path, rng), series)])
        draws = [np.stack(values, axis=1) for values in zip(*made, strict=True)]
        found[name] = Replicates(len(series.values), side.statistics(series, series), draws)
    return found
