"""ArviZ's groups that have a value for each draw and observation."""

from typing import Any

import numpy as np
import xarray as xr

from popjax.analysis.fitted import Fitted
from popjax.model.placing import at_all_sites


def pointwise(fit: Fitted) -> dict[str, xr.Dataset]:
    """Replicates of the surveys, and the log density of each observation given its draw's state.

    The replicates have the shape of the observed data, with NaN in its gaps. The densities are one to an observation,
    or to a year of a composition, so that `arviz.loo` leaves out one at a time. Side data have none.
    """
    system, (chains, draws) = fit.system, fit.posterior.paths["n"].shape[:2]
    leading: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    replicates, densities = (fit.surveys(measure, chains * draws) for measure in ("sample", "density"))
    groups: dict[str, dict[str, xr.DataArray]] = {"posterior_predictive": {}, "log_likelihood": {}}
    for name, observation in fit.model.surveys.items():
        series, present = fit.survey.series[name], np.asarray(system.present[name]).reshape(system.steps, -1)
        assert series.years is not None
        _, rows, steps = np.intersect1d(series.years, system.years, return_indices=True)
        values = np.full((chains * draws, len(series.years), present.shape[1]), np.nan, np.float32)
        values[:, rows] = np.moveaxis(np.where(present[..., None], replicates[name], np.nan)[steps], -1, 0)
        axes = leading | data_axes(fit, name)
        groups["posterior_predictive"][name] = xr.DataArray(
            values.reshape(chains, draws, *series.values.shape), axes, list(axes)
        )
        terms = densities[name][present.any(1, keepdims=True) if observation.joint else present]
        groups["log_likelihood"][name] = xr.DataArray(
            terms.T.reshape(chains, draws, -1), leading, [*leading, f"{name}_observation"]
        )
    return {group: xr.Dataset(variables) for group, variables in groups.items() if variables}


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
