"""`Fit`: a finished fit, and all that can be done with it."""

import html
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from popjax.analysis import checks
from popjax.analysis.demography import demography
from popjax.analysis.fitted import Fitted, pooled, short
from popjax.analysis.forecast import Futures, forecast
from popjax.analysis.scenario import Scenario
from popjax.inference.methods.mle import profile
from popjax.inference.problem import Problem
from popjax.io.files import write_text
from popjax.io.saved import as_tree, refuse_overwriting, saving_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast(Futures):
    __doc__ = Futures.__doc__

    def plot(self, of: str = "population", threshold: float | None = None) -> "Figure":
        """Each scenario's median and 95% band; with a `threshold`, quasi-extinction curves too."""
        from popjax.report import plots

        return plots.forecast(self, of, threshold)


def named_scenarios(scenarios: Scenario | Mapping[str, Scenario] | None) -> Mapping[str, Scenario]:
    if scenarios is None:
        return {"no change": Scenario()}
    return {"scenario": scenarios} if isinstance(scenarios, Scenario) else scenarios


class Fit(Fitted):
    """A posterior with its model and data. `posterior` holds the draws, the evidence and the checks."""

    def plot(self) -> "Figure":
        """The data against the posterior mean and 95% band, with a panel for each series."""
        from popjax.report import plots

        return plots.fit_to_data(self)

    def forecast(
        self,
        years: int = 10,
        scenarios: Scenario | Mapping[str, Scenario] | None = None,
        *,
        draws: int = 2000,
        seed: int = 0,
    ) -> Forecast:
        """Simulate `years` ahead from the posterior, unchanged or under each of the named scenarios."""
        return Forecast(**vars(forecast(self, years, named_scenarios(scenarios), draws, seed)))

    def demography(self, year: int | None = None, *, draws: int = 200, seed: int = 0) -> xr.Dataset:
        """Growth, structure, sensitivities, transients and equilibrium for each draw; see `attrs["notes"]`."""
        return demography(self, year, draws, seed)

    def predictive_check(self) -> pd.DataFrame:
        """For each series, the share of its data inside 95% replicate intervals, and a Bayesian p-value."""
        return checks.predictive_check(self)

    def residuals(self) -> pd.DataFrame:
        """One-step-ahead residuals, by the Gaussian approximation."""
        return checks.residuals(self)

    def overlap(self) -> pd.Series:
        """The area that each parameter's prior and posterior share."""
        return checks.overlap(self)

    def correlations(self) -> pd.DataFrame:
        return checks.posterior_table(self).corr()

    def redundancy(self) -> checks.Redundancy:
        """The combinations of parameters that the data cannot separate, at the posterior median."""
        return checks.redundancy(self.system, self.typical_params())

    def profile(self, name: str, points: int = 15) -> pd.DataFrame:
        """The profile log likelihood of one parameter, under the Gaussian approximation."""
        values, heights = profile(
            Problem(self.system, self.system.space), pooled(self.posterior.sample_stats["point"]), name, points
        )
        return pd.DataFrame({name: values, "approximate_log_likelihood": heights})

    def report(self) -> str:
        """A self-contained HTML page about the fit."""
        from popjax.report.page import render

        return render(self)

    def to_arviz(self) -> xr.DataTree:
        """The fit in ArviZ's groups, as `posterior.nc` holds it."""
        return as_tree(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `summary.csv`, `states.csv`, `posterior.nc`, `run.json`, `report.html` and `fit.png`."""
        from popjax.report.figures import save_figure

        refuse_overwriting(Path(folder), overwrite)
        with saving_fit(self, Path(folder)):
            try:
                with np.errstate(all="ignore"):
                    write_text(Path(folder) / "report.html", self.report())
                    save_figure(self.plot(), Path(folder) / "fit.png")
            except Exception as error:  # whatever it is, it must not cost the draws
                failure = f"The report could not be made ({type(error).__name__}: {error}). The fit itself is saved."
                write_text(Path(folder) / "report.html", f"<!doctype html><p>{html.escape(failure)}</p>")
                warnings.warn(failure, stacklevel=2)

    def _lines(self) -> list[str]:
        posterior = self.posterior
        verdict = (
            f"passed its checks, with an ESS of at least {posterior.worst_ess:.0f}"
            if self.converged
            else "has NOT CONVERGED"
        )
        evidence = f"Log evidence: {posterior.log_evidence:.2f} +/- {posterior.log_evidence_error:.2f}"
        return [
            f"The {posterior.method} fit of '{self.model.name}' {verdict}.",
            *posterior.problems,
            *[f"APPROXIMATE: {posterior.approximation}"] * bool(posterior.approximation),
            *[f"SIMULATED DATA, not real: {', '.join(self.survey.simulated)}."] * bool(self.survey.simulated),
            *posterior.decisions,
            *[evidence] * ("nan" not in evidence),
        ]

    def __repr__(self) -> str:
        table = self.summary().drop(columns=["note", "mcse"], errors="ignore").rename_axis(None)
        return "\n".join([*self._lines(), "", table.to_string(float_format=short, max_rows=70)])

    def _repr_html_(self) -> str:
        table = self.summary().drop(columns="note", errors="ignore").to_html(float_format=short, max_rows=70)
        return "".join(f"<p>{html.escape(line)}</p>" for line in self._lines()) + table
