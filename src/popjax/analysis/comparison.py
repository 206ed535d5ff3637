"""Compare and average models that were fitted to the same data."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from popjax.analysis.cross_validation import ALL, CrossValidation, total_and_error
from popjax.analysis.fitted import Fitted, pooled
from popjax.backend.jit import tuned_jit
from popjax.errors import InputError, one_of
from popjax.filters import Filter


def check_same_data(fits: Mapping[str, Fitted]) -> None:
    """Evidence can be compared only for the same observations. Covariates may differ."""

    def used(fit: Fitted) -> dict[str, list[tuple[float, ...]]]:
        system, cells = fit.system, {}
        for name, present in system.present.items():
            values = np.asarray(system.values[name], dtype=np.float32)[-system.steps :].reshape(system.steps, -1)
            mask = np.asarray(present).reshape(system.steps, -1)
            cells[name] = [(system.years[t], *np.sort(values[t][mask[t]])) for t in np.flatnonzero(mask.any(1))]
        for name in set(system.model.sides).intersection(fit.survey.series):
            cells[name] = [tuple(np.sort(np.nan_to_num(fit.survey.series[name].values, nan=-np.inf), axis=None))]
        return cells

    (first, reference), *others = ((name, used(fit)) for name, fit in fits.items())
    for name, cells in others:
        if sorted(cells.values()) != sorted(reference.values()):
            differing = sorted(key for key in {*cells, *reference} if cells.get(key) != reference.get(key))
            raise InputError(
                f"'{first}' and '{name}' were fitted to different data ({', '.join(differing)}). "
                "Fit both to the same observations."
            )


def prior_weights(names: Sequence[str], weights: Sequence[float] | Mapping[str, float] | None) -> np.ndarray:
    if isinstance(weights, Mapping):
        weights = {one_of("model", name, names): weight for name, weight in weights.items()}
        weights = [weights.get(name, np.nan) for name in names]
    values = np.ones(len(names)) if weights is None else np.asarray(weights, dtype=float)
    if values.shape != (len(names),) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"give a positive prior weight for each of the {len(names)} models.")
    return values / values.sum()


def probabilities(fits: Mapping[str, Fitted], prior: np.ndarray) -> pd.DataFrame:
    """Each model's evidence and posterior probability, with their Monte Carlo errors."""
    evidence, error = (
        np.array([getattr(fit.posterior, key) for fit in fits.values()])
        for key in ("log_evidence", "log_evidence_error")
    )
    chances = special.softmax(evidence + np.log(prior))
    slopes = np.diag(chances) - np.outer(chances, chances)
    columns = {"log_evidence": evidence, "log_evidence_error": error, "prior": prior, "probability": chances}
    return pd.DataFrame(
        columns | {"probability_error": np.sqrt(slopes**2 @ error**2)}, pd.Index(list(fits), name="model")
    )


def by_cross_validation(scores: Mapping[str, CrossValidation]) -> pd.DataFrame:
    """Each model's `elpd`, its difference from the best with a standard error, and how many scores are doubtful."""
    table = pd.DataFrame({name: score.table.loc[ALL] for name, score in scores.items()}).T
    best, errors = scores[table["elpd"].idxmax()].points, []
    for score in scores.values():
        paired = score.points[["label", "copies"]].equals(best[["label", "copies"]])
        errors.append(total_and_error(score.points["elpd"] - best["elpd"], best["copies"])[1] if paired else np.nan)
    columns = {
        "elpd": table["elpd"],
        "delta_elpd": table["elpd"] - table["elpd"].max(),
        "delta_elpd_error": errors,
        "doubtful": table["doubtful"].astype(int),
    }
    return pd.DataFrame(columns)


def mixed(datasets: Sequence[xr.Dataset], chances: np.ndarray, count: int, step: str) -> xr.Dataset:
    """`count` draws, shared among the models by their chances, of the quantities that all of them have."""
    if np.isnan(chances).any():
        raise InputError(
            "averaging needs the evidence of every model. Fit each by a Bayesian method, to a high enough ESS."
        )
    shares = np.diff(np.round(np.cumsum([0, *chances]) * count)).astype(int)
    first = datasets[0]

    def everywhere(name: str) -> bool:
        axes = [d for d in first[name].dims if d not in ("draw", step)]
        return all(
            name in o and set(o[name].dims) == set(first[name].dims) and all(o[d].equals(first[d]) for d in axes)
            for o in datasets
        )

    shared = [name for name in map(str, first.data_vars) if everywhere(name)]
    parts = [
        d[shared].isel(draw=np.linspace(0, d.sizes["draw"] - 1, n).astype(int))
        for d, n in zip(datasets, shares, strict=True)
    ]
    return xr.concat(parts, "draw", join="inner").assign_coords(draw=np.arange(count))


def yearly_draws(fit: Fitted) -> xr.Dataset:
    """A fit's yearly quantities and total `population`, with its chains joined."""
    arrays = {
        name: xr.DataArray(pooled(x.values), {d: x[d] for d in x.dims[2:]}, x.dims[1:])
        for name, x, _ in fit.quantities()
        if name not in fit.posterior.params and fit.model.step in x.dims
    }
    return xr.Dataset(arrays | {"population": (("draw", fit.model.step), fit.totals().T)})


def predictive_score(fit: Fitted, seed: int = 0) -> float:
    """The sum over years of the log density of that year's data, given the earlier ones. Higher is better.

    States are predicted one step ahead, but parameters come from the whole posterior, so it flatters a large model.
    """
    if not fit.model.surveys and not fit.system.layout.each_year:
        return np.nan
    params = {name: np.moveaxis(value, -1, 0) for name, value in fit.draws(64)[0].items()}
    keys = jax.random.split(jax.random.key(seed), len(next(iter(params.values()))))
    bootstrap = Filter("bootstrap", 2048)
    increments = tuned_jit(
        lambda system, draws: jax.lax.map(lambda draw: bootstrap(draw[0], system, draw[1]).increments, draws)
    )
    return float(special.logsumexp(increments(fit.system, (keys, params)), axis=0, b=1 / len(keys)).sum())
