"""`Fit`: a finished fit, and all that can be done with it."""

import html
import importlib.metadata
import importlib.util
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from popjax.analysis import checks
from popjax.analysis.cross_validation import CrossValidation, cross_validate
from popjax.analysis.demography import demography
from popjax.analysis.drivers import drivers
from popjax.analysis.fitted import Fitted, short, verdict_lines
from popjax.analysis.forecast import Futures, forecast
from popjax.analysis.pointwise import flat_pointwise, pointwise
from popjax.analysis.prior_sensitivity import prior_sensitivity
from popjax.analysis.scenario import Scenario
from popjax.errors import one_of
from popjax.inference.maximum_likelihood.profiles import profile_table
from popjax.inference.problem import Problem
from popjax.io.files import write_file, write_files
from popjax.io.ownership import claim, working_in
from popjax.io.results.saved import REPORT_FILES, as_tree, claim_for_fit, save_fit
from popjax.io.survey import input_files
from popjax.model.changes import warn_if_changed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast(Futures):
    __doc__ = Futures.__doc__

    def plot(self, of: str = "population", threshold: float | None = None) -> "Figure":
        """Each scenario's median and 95% band; with a `threshold`, quasi-extinction curves too.

        Args:
            of: "population", a derived quantity or a survey.
            threshold: the size that counts as quasi-extinction.
        """
        from popjax.report import plots

        return plots.forecast(self, of, threshold)


def named_scenarios(scenarios: Scenario | Mapping[str, Scenario] | None) -> Mapping[str, Scenario]:
    if scenarios is None:
        return {"no change": Scenario()}
    return {"scenario": scenarios} if isinstance(scenarios, Scenario) else scenarios


def _for_installed_arviz(tree: xr.DataTree) -> Any:
    if importlib.util.find_spec("arviz") is None or not importlib.metadata.version("arviz").startswith("0."):
        return tree
    from arviz import InferenceData

    class Groups(InferenceData):
        def __getattr__(self, name: str) -> Any:
            if name.startswith("_"):
                raise AttributeError(name)
            return getattr(tree, name)

        def __getitem__(self, key: str) -> Any:
            return tree[key] if "/" in key else super().__getitem__(key)

    groups: dict[str, Any] = {name: node.to_dataset() for name, node in tree.children.items()}
    return Groups(attrs=dict(tree.attrs), **groups)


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
        """Simulate the future from the posterior.

        Args:
            years: how far ahead.
            scenarios: one `Scenario`, or several by name; by default, nothing changes.
            draws: how many futures to simulate for each.
            seed: of all random numbers.
        """
        warn_if_changed(self.model)
        return Forecast(**vars(forecast(self, years, named_scenarios(scenarios), draws, seed)))

    def demography(self, year: int | None = None, *, draws: int = 200, seed: int = 0) -> xr.Dataset:
        """Growth, structure, sensitivities, transients and equilibrium for each draw; see `attrs["notes"]`.

        Args:
            year: the one whose rates and counts to use; by default, the last.
            draws: how many of the posterior's to use.
            seed: of all random numbers.
        """
        warn_if_changed(self.model)
        return demography(self, year, draws, seed)

    def drivers(self, *, draws: int = 200) -> xr.Dataset:
        """What drove the population, for each draw: realised growth, and what it owes to each vital rate.

        `attrs["notes"]` says what is left out, and why.

        Args:
            draws: how many of the posterior's to use.
        """
        warn_if_changed(self.model)
        return drivers(self, draws)

    def predictive_check(self, statistic: str | checks.Discrepancy = "chi-square") -> pd.DataFrame:
        """For each series, the share of its data inside 95% replicate intervals, and a Bayesian p-value.

        Args:
            statistic: "chi-square", "freeman-tukey", or a function that gives a number from `(data, expected)`.
        """
        return checks.predictive_check(self, statistic=statistic)

    def cross_validate(self, leave_out: str = "one", *, refits: int = 5, seed: int = 0) -> CrossValidation:
        """How well the model predicts data that are left out of the fit.

        Args:
            leave_out: "one" observation at a time, of every kind; or the "future" of each of the last surveys.
            refits: the most new fits to make. For "one", they serve the surveys that weighting the draws cannot. For
                "future", each scores one time.
            seed: of all random numbers.
        """
        warn_if_changed(self.model)
        return cross_validate(self, leave_out, refits, seed)

    def prior_sensitivity(self, priors: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """How far each main parameter would move under other priors, in posterior SDs. Nothing is fitted again.

        Args:
            priors: new ones by name, each tried alone. By default, every prior is made half and twice as strong.
        """
        return prior_sensitivity(self, priors)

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

    def profile(self, name: str, points: Any = 15, *, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """The profile log likelihood of one parameter, estimated by particle filters.

        Its `attrs` have the Monte Carlo `errors`, the `estimate`, and an `interval` that allows for those errors.

        Args:
            name: the parameter, as the summary names it.
            points: at how many values; or a list of the values.
            level: that of the interval.
            seed: of all random numbers.
        """
        return profile_table(Problem(self.system, self.system.space, seed), self.posterior, name, points, level)

    def report(self) -> str:
        """A self-contained HTML page about the fit. If a section fails, it warns, and the page has the rest."""
        from popjax.report.page import render

        warn_if_changed(self.model)
        page = render(self)
        for section, reason in page.failures.items():
            warnings.warn(f"The report lacks its section '{section}', because {reason}", stacklevel=2)
        return page.html

    def to_arviz(self, *, flat: bool = False) -> Any:
        """The fit in ArviZ's groups, with replicates, and each observation's log likelihood given its state.

        It is an `xarray.DataTree`. An ArviZ older than 1.0 cannot read that, so with one installed it is an
        `InferenceData` that has the tree's attributes too.

        Args:
            flat: put the observations of all tables in one variable, `y`, so that `arviz.loo` scores them together.
        """
        tree = as_tree(self)
        for name, group in (flat_pointwise if flat else pointwise)(self).items():
            tree[name] = xr.DataTree(group)
        return _for_installed_arviz(tree)

    def save_figures(self, folder: str | Path, *, format: str = "pdf") -> list[Path]:
        """The files of the report's figures, which it writes for print.

        Args:
            folder: where to write them.
            format: "pdf", "svg", or "png" at 300 dots an inch.
        """
        from popjax.report.page import for_print

        figures = for_print(self, one_of("format", format, ["pdf", "svg", "png"]))
        claim(folder := Path(folder), list(figures))
        write_files({folder / name: content for name, content in figures.items()})
        return [folder / name for name in figures]

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> None:
        """Write `summary.csv`, `states.csv`, `posterior.nc` and `run.json`.

        Args:
            folder: where to write them.
            overwrite: whether to replace a finished fit there.
            report: whether to make the report afterwards.
        """
        with working_in(Path(folder)):
            claim_for_fit(Path(folder), input_files(self.survey), overwrite, bool(self.model.site_dimension))
            save_fit(self, Path(folder))
            if report:
                self.save_report(folder)

    def save_report(self, folder: str | Path) -> None:
        """Write `report.html` and `fit.png`. If they cannot be made, it warns, and the page says why.

        Args:
            folder: where to write them.
        """
        from popjax.report.figures import as_png

        claim(folder := Path(folder), REPORT_FILES)
        for name, make in zip(REPORT_FILES, (lambda: self.report().encode(), lambda: as_png(self.plot())), strict=True):
            try:
                with np.errstate(all="ignore"):
                    write_file(folder / name, make())
            except Exception as error:  # whatever it is, it must not cost the draws
                what = "The report" if name.endswith(".html") else name
                failure = f"{what} could not be made ({type(error).__name__}: {error}). The fit itself is saved."
                if name.endswith(".html"):
                    write_file(folder / name, f"<!doctype html><!-- popjax --><p>{html.escape(failure)}</p>")
                warnings.warn(failure, stacklevel=3)

    def _lines(self) -> list[str]:
        return verdict_lines(self.posterior, f"'{self.model.name}'", self.survey.simulated)

    def __repr__(self) -> str:
        table = self.summary().drop(columns=["note", "mcse"], errors="ignore").rename_axis(None)
        return "\n".join([*self._lines(), "", table.to_string(float_format=short, max_rows=70)])

    def _repr_html_(self) -> str:
        table = self.summary().drop(columns="note", errors="ignore").to_html(float_format=short, max_rows=70)
        return "".join(f"<p>{html.escape(line)}</p>" for line in self._lines()) + table
