"""Compare fits of the same data, and average over them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popjax.analysis import comparison
from popjax.analysis.cross_validation import cross_validate
from popjax.analysis.fitted import pooled
from popjax.analysis.scenario import Scenario
from popjax.api.fitting import load
from popjax.api.result import Fit, Forecast
from popjax.errors import InputError, one_of
from popjax.inference.methods import across_models
from popjax.inference.methods.mle import aic as aic_of
from popjax.inference.problem import Problem


@dataclass(frozen=True, repr=False)
class Comparison:
    """`table` has each model's evidence, probability, cross-validation, predictive score and, if asked for, AIC."""

    fits: Mapping[str, Fit]
    table: pd.DataFrame
    labels: list[str]

    def states(self, draws: int = 4000) -> xr.Dataset:
        """Model-averaged draws of the `population`, and of each yearly quantity that all the models have.

        Args:
            draws: how many.
        """
        return self._mixed([comparison.yearly_draws(fit) for fit in self.fits.values()], draws)

    def _mixed(self, parts: list[xr.Dataset], draws: int) -> xr.Dataset:
        step = next(iter(self.fits.values())).model.step
        return comparison.mixed(parts, self.table["probability"].to_numpy(), draws, step)

    def forecast(
        self,
        years: int = 10,
        scenarios: Scenario | Mapping[str, Scenario] | None = None,
        *,
        draws: int = 2000,
        seed: int = 0,
    ) -> Forecast:
        """A forecast that carries model uncertainty too.

        Args:
            years: how far ahead.
            scenarios: one `Scenario`, or several by name; by default, nothing changes.
            draws: how many futures to simulate for each.
            seed: of all random numbers.
        """
        parts = [fit.forecast(years, scenarios, draws=draws, seed=seed + i) for i, fit in enumerate(self.fits.values())]
        averaged = self._mixed([part.draws for part in parts], draws)
        notes = [
            f"Averaged over {', '.join(self.fits)}.",
            *dict.fromkeys(note for part in parts for note in part.notes),
        ]
        return Forecast(averaged, self.labels, notes, parts[0].calendar)

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(float_format="{:.3f}".format), *self.labels])


def compare(
    fits: Sequence[Fit | str | Path] | Mapping[str, Fit | str | Path],
    weights: Sequence[float] | Mapping[str, float] | None = None,
    *,
    route: str = "evidence",
    aic: bool = False,
    leave_out: str = "one",
    refits: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Posterior model probabilities, with cross-validation beside them.

    Args:
        fits: fits of the same data, or their folders; as a mapping, with names of your own.
        weights: the models' prior weights; by default, equal.
        route: "evidence" uses each fit's own. "sis" carries the model as a label on SIS particles, and "pmmh" jumps
            between the models.
        aic: also maximise each likelihood, for Akaike's criterion.
        leave_out: for cross-validation, "one" observation at a time, or the "future".
        refits: the most new fits of each model that it may make; by default, none for "one" and 5 for "future".
        seed: of all random numbers.
        **options: for the routes "sis" and "pmmh".
    """
    given = list(fits.values() if isinstance(fits, Mapping) else fits)
    loaded = [fit if isinstance(fit, Fit) else load(fit) for fit in given]
    names = list(fits) if isinstance(fits, Mapping) else [fit.model.name for fit in loaded]
    if len(names) < 2:
        raise InputError("a comparison needs at least two fits.")
    named = {
        name if names.count(name) == 1 else f"{name} ({i})": fit
        for i, (name, fit) in enumerate(zip(names, loaded, strict=True), 1)
    }
    comparison.check_same_data(named)
    prior = comparison.prior_weights(list(named), weights)
    table = comparison.probabilities(named, prior)
    labels = [f"{name}: {'; '.join(fit.labels)}" for name, fit in named.items() if fit.labels]
    labels += [
        f"{name}: {note}"
        for name, fit in named.items()
        for note in fit.posterior.decisions
        if "the evidence" in note.lower()
    ]
    problems = [Problem(fit.system, fit.system.space, seed + i) for i, fit in enumerate(loaded)]
    points = [pooled(fit.posterior.sample_stats["point"]) for fit in loaded]
    if one_of("route", route, ["evidence", "sis", "pmmh"]) == "sis":
        table["probability"], table["probability_error"] = across_models.by_labels(problems, prior, **options)
        if options.get("smoothing", 1) > 0:
            labels.append("probabilities approximate (sis)")
    elif route == "pmmh":
        table["probability"], table["probability_error"] = across_models.by_jumps(problems, prior, points, **options)
    refits = 5 * (leave_out == "future") if refits is None else refits
    scores = {name: cross_validate(fit, leave_out, refits, seed) for name, fit in named.items()}
    table = table.join(comparison.by_cross_validation(scores))
    labels += [
        f"{name}: {note}" for name, score in scores.items() for note in score.notes if note not in named[name].labels
    ]
    table["predictive_score"] = [comparison.predictive_score(fit, seed) for fit in loaded]
    if aic or any("aic" in fit.posterior.diagnostics for fit in loaded):
        table["aic"] = [
            fit.posterior.diagnostics.get("aic") or aic_of(problem, start)
            for fit, problem, start in zip(loaded, problems, points, strict=True)
        ]
        table["delta_aic"] = table["aic"] - np.min(table["aic"])
    return Comparison(named, table, labels)
