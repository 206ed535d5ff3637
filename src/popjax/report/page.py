"""`report.html`: one self-contained page about a fit, for a reader who is not a statistician."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

from popjax.analysis import checks
from popjax.analysis.demography import demography, tabulate
from popjax.analysis.fitted import Fitted, short
from popjax.analysis.forecast import Futures, forecast
from popjax.analysis.projection import stages
from popjax.analysis.scenario import Scenario
from popjax.errors import InputError
from popjax.execution.runner import cores
from popjax.random.numerics import at_this_precision
from popjax.report import plots
from popjax.report.diagram import process_diagram
from popjax.report.figures import as_data_url
from popjax.report.maps import can_map
from popjax.system.binding import in_whole_steps

FORECAST_YEARS = 10
_MOST_CLASSES, _MOST_PARAMETERS, _MOST_SITES = 120, 300, 20_000
"""Above these, the parts that factorise a matrix for every draw are left to their own commands."""

_MEASURES = {
    "growth_rate": "Growth rate: the multiplier in a {step} if these rates stayed as they are",
    "stochastic_growth_rate": "Long-run growth rate, with good and bad {step}s as in the fitted period",
    "net_reproductive_rate": "Offspring that replace each newborn in its lifetime",
    "generation_time": "Generation time, in {step}s",
    "damping_ratio": "Damping ratio: higher means a disturbance to the age structure fades faster",
    "equilibrium_return_rate": "Share of a disturbance from equilibrium that is left a {step} later",
}


def _is_small(fit: Fitted) -> bool:
    return np.prod(fit.system.classes.shape) <= _MOST_CLASSES and not fit.survey.everywhere  # type: ignore[return-value]


def _demography(result: xr.Dataset, fit: Fitted) -> dict[str, Any]:
    table = tabulate(result)
    return {
        "rows": [
            (text.format(step=fit.model.step), table.loc[name])
            for name, text in _MEASURES.items()
            if name in table.index
        ],
        "notes": [note for note in result.attrs["notes"] if note not in fit.labels],
        "image": as_data_url(plots.elasticities(result, fit.labels)),
    }


def _forecast(result: Futures, fit: Fitted) -> dict[str, Any]:
    return {"risk": result.risk().iloc[0], "notes": result.notes, "image": as_data_url(plots.forecast(result, fit=fit))}


class Page(NamedTuple):
    """A report's text, and each section that failed for a reason that no user could foresee, with that reason."""

    html: str
    failures: dict[str, str]


def _made(sections: Mapping[str, Callable[[], Any]]) -> tuple[dict[str, Any], dict[str, str], dict[str, str]]:
    """Each section's content, or None; why each such one is missing; and those of the reasons that are faults."""
    contents, missing, failures = dict.fromkeys(sections), {}, {}
    for name, make in sections.items():
        try:
            contents[name] = make()
        except InputError as error:
            missing[name] = error.reason  # without its place, which may be a private path
        except Exception as error:  # whatever it is, it must cost only this section
            missing[name] = failures[name] = f"it could not be made ({type(error).__name__}: {str(error)[:300]})."
    return contents, missing, failures


def _analyses(fit: Fitted, pool: ThreadPoolExecutor) -> dict[str, Future[Any]]:
    """Start the analyses side by side, since most of their time is spent compiling."""

    @at_this_precision
    def run(name: str, analysis: Callable[[], Any]) -> Any:
        if name == "forecast" and sum(len(x.everywhere) for x in fit.model.places.values()) > _MOST_SITES:
            raise InputError(f"with over {_MOST_SITES:,} sites it is worked out only on request.")
        if name == "demography" and fit.survey.everywhere:
            raise InputError("it would cover just the sites that have data.")
        if name in ("demography", "redundancy") and np.prod(fit.system.classes.shape) > _MOST_CLASSES:
            raise InputError(f"the model has over {_MOST_CLASSES} classes, so this is worked out only on request.")
        if name == "redundancy" and fit.system.space.size > _MOST_PARAMETERS:
            raise InputError(
                f"the model has over {_MOST_PARAMETERS} parameters, so this is worked out only on request."
            )
        if name == "redundancy" and any(p.hierarchical for p in fit.system.space.parameters.values()):
            raise InputError("the model has random effects, which this check would call redundant.")
        with np.errstate(all="ignore"):
            return analysis()

    analyses = {
        "redundancy": lambda: checks.redundancy(fit.system, fit.typical_params()),
        "demography": lambda: demography(fit, draws=100),
        "forecast": lambda: forecast(
            fit, FORECAST_YEARS, {"no change": Scenario()}, 1000 if _is_small(fit) else 200, 0
        ),
        "sides": lambda: checks.side_replicates(fit),
        "stages": lambda: stages(in_whole_steps(fit.system, fit.survey.series), fit.typical_params()),
    }
    return {name: pool.submit(run, name, analysis) for name, analysis in analyses.items()}


def _sections(fit: Fitted, analyses: Mapping[str, Future[Any]]) -> dict[str, Callable[[], Any]]:
    """How to make each part of the page that suits this fit. Figures come as data URLs."""

    def figure(draw: Callable[[], Any]) -> Callable[[], str]:
        return lambda: as_data_url(draw())

    sides = analyses["sides"].result
    sections: dict[str, Callable[[], Any]] = {
        "overlap": lambda: checks.overlap(fit),
        "priors": figure(lambda: plots.priors_and_posteriors(fit)),
        "correlations": figure(lambda: plots.correlations(fit)),
        "redundancy": lambda: str(analyses["redundancy"].result()),
    }
    if fit.model.surveys:
        sections["data"] = figure(lambda: plots.fit_to_data(fit))
    if fit.model.surveys and _is_small(fit):
        sections["residuals"] = figure(lambda: plots.residuals(checks.residuals(fit), fit.labels))
    if can_map(fit):
        sections["maps"] = figure(lambda: plots.maps(fit))
    if fit.model.initial is not None:
        sections |= {
            "latest": lambda: np.quantile(fit.totals()[-1], [0.025, 0.5, 0.975]).tolist(),
            "population": figure(lambda: plots.population(fit)),
            "diagram": figure(lambda: process_diagram(fit.system, analyses["stages"].result())),
            "demography": lambda: _demography(analyses["demography"].result(), fit),
            "forecast": lambda: _forecast(analyses["forecast"].result(), fit),
        }
    return sections | {
        "replicates": lambda: as_data_url(plots.against_replicates(sides(), fit.labels)) if sides() else None,
        "predictive": lambda: list(checks.predictive_check(fit, sides()).iterrows()),
    }


def render(fit: Fitted) -> Page:
    """The page. A section that cannot be made says why, and the others are unharmed."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"short": short, "percent": "{:.0%}".format}
    template = environment.from_string(resources.files("popjax.report").joinpath("page.html").read_text("utf-8"))
    with ThreadPoolExecutor(cores()) as pool:
        made, missing, failures = _made(_sections(fit, _analyses(fit, pool)))
    summary = fit.summary()
    is_parameter = summary.index.isin(fit.system.space.names)
    html = template.render(
        fit=fit,
        posterior=fit.posterior,
        years=fit.system.years,
        step=fit.model.step,
        when=fit.model.calendar.words,
        horizon=FORECAST_YEARS,
        parameters=summary[is_parameter],
        derived=summary[~is_parameter],
        populated=fit.model.initial is not None,
        made=made,
        missing=missing,
    )
    return Page(html, failures)
