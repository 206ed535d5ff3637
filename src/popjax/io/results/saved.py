"""Saved fits: a folder of plain tables, `run.json`, and `posterior.nc`, which alone holds the whole fit."""

import io
import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from popjax.analysis.fitted import Fitted
from popjax.analysis.pointwise import data_axes
from popjax.errors import InputError, located
from popjax.inference import Posterior
from popjax.io.files import frame_as_csv, write_files
from popjax.io.modelfile import parse_model
from popjax.io.ownership import claim, is_ours
from popjax.model.data import Series, Survey
from popjax.model.model import Model
from popjax.model.placing import at_all_sites
from popjax.system.binding import bind
from popjax.system.surveyed_sites import surveyed_only

FORMAT_VERSION = 2
"""Version 2 adds the groups `popjax_records`, `popjax_summaries` and `popjax_by_site`. A fit with none of them is still
written as version 1."""
RUN_RECORD, DRAWS = "run.json", "posterior.nc"
_FIT_FILES, REPORT_FILES = (DRAWS, "summary.csv", "states.csv", RUN_RECORD), ("report.html", "fit.png")
_OTHER_MODEL = "it was fitted with other parameters or data than this model has. Pass the model that made it."
_VERDICT = ("log_evidence", "log_evidence_error", "approximation", "problems", "decisions", "diagnostics")
_RUN = ("seed", "options", "versions", "device", "fast_paths", "timings")
_ARRAYS, _OPTIONAL_ARRAYS = ("params", "paths", "ess", "sample_stats"), ("summaries", "by_site")
_SITES, _MOST_PLAIN = "sites.csv", 2**22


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
        "format_version": FORMAT_VERSION
        if fit.model.summaries or any(r.has_records for r in fit.model.requests.values())
        else 1,
        "model": fit.model.name,
        "parameters": list(fit.model.priors),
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
    arrays: dict[str, Any] = {
        name: array for name, array, _ in fit.quantities() if array.size < _MOST_PLAIN or not fit.varies_by_site(array)
    }
    # Year-specific parameters may begin before the population does; the states are then padded.
    posterior = xr.Dataset(dict(zip(arrays, xr.align(*arrays.values(), join="outer"), strict=True)))
    posterior = posterior.assign_coords(
        chain=np.arange(posterior.sizes["chain"]), draw=np.arange(posterior.sizes["draw"])
    )
    groups: dict[str, Any] = {
        "posterior": posterior.assign_attrs(inference_library="popjax", note="; ".join(fit.labels))
    }
    data: dict[str, dict[str, xr.DataArray]] = {"observed_data": {}, "constant_data": {}}
    for name, series in fit.survey.whole.series.items():
        axes, kind = data_axes(fit, name, everywhere=True), fit.model.requests[name].kind
        data["constant_data" if kind in ("covariate", "sites") else "observed_data"][name] = xr.DataArray(
            series.values, axes, list(axes)
        )
    groups |= {group: xr.Dataset(variables) for group, variables in data.items() if variables}
    if "log_likelihood" in fit.posterior.sample_stats:
        estimates = (("chain", "draw"), fit.posterior.sample_stats["log_likelihood"])
        groups["sample_stats"] = xr.Dataset(
            {"log_likelihood_estimate": estimates}, {d: posterior[d] for d in ("chain", "draw")}
        )
    groups |= {f"popjax_{part}": _unlabelled(getattr(fit.posterior, part)) for part in _ARRAYS}
    groups |= {f"popjax_{part}": _unlabelled(x) for part in _OPTIONAL_ARRAYS if (x := getattr(fit.posterior, part))}
    if records := {
        name: fit.survey.series[name] for name, request in fit.model.requests.items() if request.has_records
    }:
        arrays = {f"{name}_{i}": x for name, series in records.items() for i, x in enumerate(series.columns.values())}
        arrays |= {f"{name}_occasions": series.occasions for name, series in records.items()}
        titles = json.dumps({name: list(series.columns) for name, series in records.items()})
        groups["popjax_records"] = _unlabelled(arrays).assign_attrs(columns=titles)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs["popjax"] = as_json(run_record(fit))
    return tree


def claim_for_fit(folder: Path, inputs: Iterable[Path], overwrite: bool, has_sites: bool = False) -> None:
    """Refuse a folder that holds a finished fit, unless told to `overwrite`, or that has other files in the way."""
    claim(folder, (*_FIT_FILES, *REPORT_FILES, *([_SITES] if has_sites else [])), inputs)
    unfinished = (folder / "checkpoint" / "identity.json").exists()
    if not overwrite and ((folder / RUN_RECORD).exists() or ((folder / DRAWS).exists() and not unfinished)):
        raise InputError(f"{folder} already holds a finished fit. Choose another folder, or pass --overwrite.")


def in_memory(write: Callable[[io.BytesIO], Any]) -> bytes:
    write(file := io.BytesIO())
    return file.getvalue()


def save_fit(fit: Fitted, folder: Path) -> None:
    """Write the draws and tables, and last `run.json`, which marks the fit as finished. Any earlier report goes."""
    contents = (
        bytes(as_tree(fit).to_netcdf(engine="h5netcdf")),
        frame_as_csv(fit.summary().reset_index()),
        frame_as_csv(fit.states()),
        as_json(run_record(fit)).encode(),
    )
    sites = {folder / _SITES: _sites_as_csv(fit)} if fit.model.site_dimension else {}
    write_files(sites | {folder / name: content for name, content in zip(_FIT_FILES, contents, strict=True)})
    if not sites and (folder / _SITES).is_file() and is_ours(folder / _SITES):
        (folder / _SITES).unlink()
    for name in REPORT_FILES:
        (folder / name).unlink(missing_ok=True)


def _sites_as_csv(fit: Fitted) -> bytes:
    """Figures are rounded to what their Monte Carlo error allows, since there may be millions."""
    table = fit.sites()
    figures = table.filter(regex=r"\.(mean|sd)$").astype(float)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(4 - np.floor(np.log10(figures.abs())), 0, 12)
    return frame_as_csv(table.assign(**(figures * scale).round() / scale).reset_index())


def load_fit(folder: Path, model: Model | None = None) -> Fitted:
    path = folder if folder.suffix == ".nc" else folder / DRAWS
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
        parts = (*_ARRAYS, *(part for part in _OPTIONAL_ARRAYS if f"popjax_{part}" in tree))
        arrays = {part: {str(n): x.values for n, x in tree[f"popjax_{part}"].data_vars.items()} for part in parts}
        variables = {
            str(n): x for g in ("observed_data", "constant_data") if g in tree for n, x in tree[g].data_vars.items()
        }
        if not set(arrays["params"]) >= set(model.priors) or set(variables) != set(model.requests):
            raise InputError(_OTHER_MODEL)
        survey = Survey(
            {name: _series(name, variables[name], tree) for name in model.requests}, tuple(record["simulated"])
        )
        system, survey = surveyed_only(bind(at_all_sites(model), survey.series), survey)
        if set(arrays["params"]) != set(system.space.parameters):
            raise InputError(_OTHER_MODEL)
    verdict = {
        name: tuple(v) if isinstance(v := record[name], list) else math.nan if v is None else v for name in _VERDICT
    }
    arrays["params"] = {name: arrays["params"][name] for name in system.space.parameters}
    run = {key: value for key, value in record.items() if key in _RUN}
    return Fitted(system, survey, Posterior(record["method"], **arrays, **verdict), run)  # type: ignore[arg-type]


def _series(name: str, array: xr.DataArray, tree: xr.DataTree) -> Series:
    if f"{name}_record" in array.dims:
        group: Any = tree["popjax_records"]
        columns = {
            title: group[f"{name}_{i}"].values for i, title in enumerate(json.loads(group.attrs["columns"])[name])
        }
        columns = {title: x.astype(str) if x.dtype == object else x for title, x in columns.items()}
        occasions = group[f"{name}_occasions"].values if f"{name}_occasions" in group else None
        return Series(array.values, None, f"the saved '{name}'", columns=columns, occasions=occasions)
    years, found = array.coords.get(f"{name}_year"), array.coords.get(f"{name}_found")
    later = None if found is None else np.array([int(year) for year in found.values[:-1]])
    return Series(array.values, None if years is None else years.values, f"the saved '{name}'", later_years=later)
