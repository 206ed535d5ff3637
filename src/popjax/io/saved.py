"""Saved fits: a folder of plain tables, `run.json`, and `posterior.nc`, which alone holds the whole fit."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from popjax.analysis.fitted import Fitted
from popjax.errors import InputError, located
from popjax.inference import Posterior
from popjax.io.files import replacing, write_csv, write_text
from popjax.io.modelfile import parse_model
from popjax.model.binding import bind
from popjax.model.data import Series, Survey
from popjax.model.model import Model

FORMAT_VERSION = 1
RUN_RECORD = "run.json"
_VERDICT = ("log_evidence", "log_evidence_error", "approximation", "problems", "decisions", "diagnostics")
_RUN = ("seed", "options", "versions", "device", "timings")
_ARRAYS = ("params", "paths", "ess", "sample_stats")


def _plain(value: Any) -> Any:
    """`value` with null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: Any) -> str:
    return json.dumps(_plain(value), indent=2, default=str) + "\n"


def run_record(fit: Fitted) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "model": fit.model.name,
        "method": fit.posterior.method,
        "converged": fit.converged,
        "simulated": fit.survey.simulated,
        "data_hashes": fit.survey.hashes(),
        **{name: getattr(fit.posterior, name) for name in _VERDICT},
        **fit.run,
        "model_source": fit.model.source,
    }


def _unlabelled(arrays: dict[str, Any]) -> xr.Dataset:
    return xr.Dataset(
        {n: ([f"{n}_axis_{i}" for i in range(np.ndim(x))], x) for n, x in arrays.items() if x is not None}
    )


def as_tree(fit: Fitted) -> xr.DataTree:
    """The fit in ArviZ's groups. Those under `popjax` hold what else is needed to open it again."""
    arrays = {name: array for name, array, _ in fit.quantities()}
    # Year-specific parameters may begin before the population does; the states are then padded.
    posterior = xr.Dataset(dict(zip(arrays, xr.align(*arrays.values(), join="outer"), strict=True)))
    posterior = posterior.assign_coords(
        chain=np.arange(posterior.sizes["chain"]), draw=np.arange(posterior.sizes["draw"])
    )
    groups: dict[str, Any] = {
        "posterior": posterior.assign_attrs(inference_library="popjax", note="; ".join(fit.labels))
    }
    data: dict[str, dict[str, xr.DataArray]] = {"observed_data": {}, "constant_data": {}}
    for name, series in fit.survey.series.items():
        request = fit.model.requests[name]
        axes: dict[str, Any] = {} if series.years is None else {f"{name}_year": series.years}
        if series.later_years is not None:
            axes[f"{name}_found"] = [*map(str, series.later_years), "never"]
        axes |= {f"{name}_category": list(request.columns)} if len(request.columns) > 1 else {}
        axes |= {dimension: list(labels) for dimension, labels in request.labels.items()}
        data["constant_data" if request.kind == "covariate" else "observed_data"][name] = xr.DataArray(
            series.values, axes, list(axes)
        )
    groups |= {group: xr.Dataset(variables) for group, variables in data.items() if variables}
    if "log_likelihood" in fit.posterior.sample_stats:
        estimates = (("chain", "draw"), fit.posterior.sample_stats["log_likelihood"])
        groups["sample_stats"] = xr.Dataset(
            {"log_likelihood_estimate": estimates}, {d: posterior[d] for d in ("chain", "draw")}
        )
    groups |= {f"popjax_{part}": _unlabelled(getattr(fit.posterior, part)) for part in _ARRAYS}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs["popjax"] = as_json(run_record(fit))
    return tree


def refuse_overwriting(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose a folder for the results.")
    if (folder / RUN_RECORD).exists() and not overwrite:
        raise InputError(f"{folder} already holds a finished fit. Choose another folder, or pass --overwrite.")


@contextmanager
def saving_fit(fit: Fitted, folder: Path) -> Iterator[None]:
    """Write the draws and tables at once. `run.json`, which marks the fit as finished, follows whatever is inside."""
    with replacing(folder / "posterior.nc") as temporary:
        temporary.write_bytes(as_tree(fit).to_netcdf(engine="h5netcdf"))
    for name, table in (("summary.csv", fit.summary().reset_index()), ("states.csv", fit.states())):
        write_csv(folder / name, list(table.columns), table.itertuples(index=False))
    yield
    write_text(folder / RUN_RECORD, as_json(run_record(fit)))


def load_fit(folder: Path, model: Model | None = None) -> Fitted:
    path = folder if folder.suffix == ".nc" else folder / "posterior.nc"
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        record = json.loads(tree.attrs["popjax"])
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: cannot open it as a saved fit ({error}). Give the folder that a fit wrote."
        ) from None
    with located(path):
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"it has format version {record['format_version']}, which is newer than this popjax. Upgrade popjax."
            )
        if model is None and record["model_source"] is None:
            raise InputError(
                "its model was written in Python, and code is never saved. Use popjax.load(folder, model)."
            )
        model = model or parse_model(record["model_source"], record["model"], None)
        arrays = {part: {str(n): x.values for n, x in tree[f"popjax_{part}"].data_vars.items()} for part in _ARRAYS}
        variables = {
            str(n): x for g in ("observed_data", "constant_data") if g in tree for n, x in tree[g].data_vars.items()
        }
        if set(arrays["params"]) != set(model.priors) or set(variables) != set(model.requests):
            raise InputError(
                "it was fitted with other parameters or data than this model has. Pass the model that made it."
            )
        survey = Survey({name: _series(name, variables[name]) for name in model.requests}, tuple(record["simulated"]))
    verdict = {
        name: tuple(v) if isinstance(v := record[name], list) else math.nan if v is None else v for name in _VERDICT
    }
    arrays["params"] = {name: arrays["params"][name] for name in model.priors}
    run = {key: value for key, value in record.items() if key in _RUN}
    return Fitted(bind(model, survey.series), survey, Posterior(record["method"], **arrays, **verdict), run)  # type: ignore[arg-type]


def _series(name: str, array: xr.DataArray) -> Series:
    years, found = array.coords.get(f"{name}_year"), array.coords.get(f"{name}_found")
    later = None if found is None else np.array([int(year) for year in found.values[:-1]])
    return Series(array.values, None if years is None else years.values, f"the saved '{name}'", later_years=later)
