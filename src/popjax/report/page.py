"""`report.html`: one self-contained page about a fit, for a reader who is not a statistician."""

import functools
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from popjax.analysis import checks
from popjax.analysis.demography import demography, tabulate
from popjax.analysis.drivers import drivers
from popjax.analysis.fitted import Fitted, short, statistics
from popjax.analysis.forecast import Futures, forecast
from popjax.analysis.prior_sensitivity import prior_sensitivity
from popjax.analysis.projection import stages
from popjax.analysis.scenario import Scenario
from popjax.errors import InputError
from popjax.execution.runner import cores
from popjax.random.numerics import at_this_precision
from popjax.report import plots
from popjax.report.diagram import process_diagram
from popjax.report.figures import as_data_url, as_print
from popjax.report.maps import can_map
from popjax.report.rates import largest, yearly_rates
from popjax.system.binding import in_whole_steps

FORECAST_YEARS = 10
_MOST_CLASSES, _MOST_PARAMETERS, _MOST_SITES = 120, 300, 20_000
"""Above these, the parts that factorise a matrix for every draw are left to their own commands."""

_MOST_DRIVERS, _NOTABLE_SHIFT = 12, 0.3

_MEASURES = {
    "realised_growth_rate": "Realised growth: the mean multiplier in a {step}, over the whole study",
    "growth_rate": "Asymptotic growth: the multiplier if the last {step}'s rates for each animal stayed as they are",
    "stochastic_growth_rate": "The same, with good and bad {step}s as in the fitted period",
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
    }


def _forecast(result: Futures) -> dict[str, Any]:
    return {"risk": result.risk().iloc[0], "notes": result.notes}


def _drivers(result: xr.Dataset, fit: Fitted) -> dict[str, Any]:
    def summary(array: xr.DataArray) -> dict[str, float]:
        return {key: value[0] for key, value in statistics(array.values).items()}

    names: Any = largest(result["elasticity"], _MOST_DRIVERS)["driver"].values if "elasticity" in result else []
    measures = ("sensitivity", "elasticity", "correlation")
    return {
        "scalars": {name: summary(array) for name, array in result.items() if array.ndim == 1},
        "rows": [(name, [summary(result[measure].sel(driver=name)) for measure in measures]) for name in names],
        "notes": [note for note in result.attrs["notes"] if note not in fit.labels],
    }


def _most_moved(fit: Fitted) -> list[Any]:
    """For each prior whose strength matters, the row of the largest shift."""
    table = prior_sensitivity(fit).assign(size=lambda table: table["shift"].abs())
    table = table[table["size"] > _NOTABLE_SHIFT].sort_values("size", ascending=False)
    return [row for _, row in table.drop_duplicates("prior").iterrows()]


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
        if name in ("demography", "redundancy", "drivers") and np.prod(fit.system.classes.shape) > _MOST_CLASSES:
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
        "drivers": lambda: drivers(fit),
        "redundancy": lambda: checks.redundancy(fit.system, fit.typical_params()),
        "demography": lambda: demography(fit, draws=100),
        "forecast": lambda: forecast(
            fit, FORECAST_YEARS, {"no change": Scenario()}, 1000 if _is_small(fit) else 200, 0
        ),
        "sides": lambda: checks.side_replicates(fit, draws=100),
        "sensitivity": lambda: _most_moved(fit),
        "stages": lambda: stages(in_whole_steps(fit.system, fit.survey.series), fit.typical_params()),
    }
    return {name: pool.submit(run, name, analysis) for name, analysis in analyses.items()}


def _figures(fit: Fitted, analyses: Mapping[str, Future[Any]]) -> dict[str, Callable[[], Figure | None]]:
    """How to draw each figure that suits this fit. Those that wait for no analysis come first."""
    sides = analyses["sides"].result

    def of(analysis: str, draw: Callable[[Any], Figure | None]) -> Callable[[], Figure | None]:
        """Where the analysis failed, its own section says why."""
        return lambda: None if analyses[analysis].exception() else draw(analyses[analysis].result())

    def elasticities(found: xr.Dataset) -> Figure | None:
        return plots.elasticities(found, fit.labels) if (abs(found["parameter_elasticity"]) > 1e-4).any() else None

    def rates() -> Figure | None:
        known = None if analyses["drivers"].exception() else analyses["drivers"].result()
        return plots.rates(fit, known) if yearly_rates(fit, known) else None

    figures: dict[str, Callable[[], Figure | None]] = {
        "priors": lambda: plots.priors_and_posteriors(fit),
        "correlations": lambda: plots.correlations(fit),
        "traces": lambda: plots.traces(fit),
    }
    if fit.model.surveys:
        figures["data"] = lambda: plots.fit_to_data(fit)
    if fit.model.surveys and _is_small(fit):
        figures["residuals"] = lambda: plots.residuals(checks.residuals(fit), fit.labels)
    if can_map(fit):
        figures["maps"] = lambda: plots.maps(fit)
    if fit.model.initial is not None:
        figures |= {
            "population": lambda: plots.population(fit),
            "growth": of("drivers", lambda found: plots.growth(fit, found) if found["growth"].std() > 1e-6 else None),
            "changes": of("drivers", lambda found: plots.changes(fit, found) if "change" in found else None),
            "elasticities": of("demography", elasticities),
            "future": of("forecast", lambda found: plots.forecast(found, fit=fit)),
            "diagram": lambda: process_diagram(fit.system, analyses["stages"].result()),
        }
    return figures | {
        "rates": rates,
        "replicates": lambda: plots.against_replicates(sides(), fit.labels) if sides() else None,
    }


def _texts(fit: Fitted, analyses: Mapping[str, Future[Any]]) -> dict[str, Callable[[], Any]]:
    """How to work out what the page says in words and tables."""
    texts: dict[str, Callable[[], Any]] = {
        "overlap": lambda: checks.overlap(fit),
        "redundancy": lambda: str(analyses["redundancy"].result()),
        "sensitivity": analyses["sensitivity"].result,
        "predictive": lambda: list(checks.predictive_check(fit, analyses["sides"].result()).iterrows()),
    }
    if fit.model.initial is not None:
        texts |= {
            "latest": lambda: np.quantile(fit.totals()[-1], [0.025, 0.5, 0.975]).tolist(),
            "drivers": lambda: _drivers(analyses["drivers"].result(), fit),
            "demography": lambda: _demography(analyses["demography"].result(), fit),
            "forecast": lambda: _forecast(analyses["forecast"].result()),
        }
    return texts


def _encoding(figures: Mapping[str, Callable[[], Figure | None]], encode: Callable[[Figure], Any]) -> dict[str, Any]:
    def encoded(draw: Callable[[], Figure | None]) -> Any:
        return None if (figure := draw()) is None else encode(figure)

    return {name: functools.partial(encoded, draw) for name, draw in figures.items()}


def for_print(fit: Fitted, kind: str) -> dict[str, bytes]:
    """The file of each of the report's figures, by its name. It warns of any that fails."""
    with ThreadPoolExecutor(cores()) as pool:
        made, _, failures = _made(_encoding(_figures(fit, _analyses(fit, pool)), lambda figure: as_print(figure, kind)))
    for name, reason in failures.items():
        warnings.warn(f"There is no figure '{name}', because {reason}", stacklevel=3)
    return {f"{name}.{kind}": content for name, content in made.items() if content}


def render(fit: Fitted) -> Page:
    """The page. A section that cannot be made says why, and the others are unharmed."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"short": short, "percent": "{:.0%}".format}
    template = environment.from_string(resources.files("popjax.report").joinpath("page.html").read_text("utf-8"))
    with ThreadPoolExecutor(cores()) as pool:
        analyses = _analyses(fit, pool)
        made, missing, failures = _made(_encoding(_figures(fit, analyses), as_data_url) | _texts(fit, analyses))
    summary = fit.summary()
    is_parameter = summary.index.isin(fit.system.space.names)
    is_main = summary.index.isin(checks.main_parameters(fit.system))
    html = template.render(
        fit=fit,
        posterior=fit.posterior,
        years=fit.system.years,
        step=fit.model.step,
        when=fit.model.calendar.words,
        horizon=FORECAST_YEARS,
        parameters=summary[is_main],
        effects=summary[is_parameter & ~is_main],
        derived=summary[~is_parameter],
        populated=fit.model.initial is not None,
        made=made,
        missing=missing,
    )
    return Page(html, failures)
