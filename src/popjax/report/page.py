"""`report.html`: one self-contained page about a fit, for a reader who is not a statistician."""

import base64
from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from popjax.analysis import checks
from popjax.analysis.demography import demography, tabulate
from popjax.analysis.fitted import Fitted, short
from popjax.analysis.forecast import forecast
from popjax.analysis.projection import stages
from popjax.analysis.scenario import Scenario
from popjax.errors import InputError
from popjax.report import plots
from popjax.report.diagram import process_diagram

FORECAST_YEARS = 10
_MOST_CLASSES = 120
"""Above this, the parts that factorise a matrix for every draw are left to their own commands."""

_MEASURES = {
    "growth_rate": "Growth rate: the yearly multiplier if these rates stayed as they are",
    "stochastic_growth_rate": "Long-run growth rate, with good and bad years as in the fitted period",
    "net_reproductive_rate": "Offspring that replace each newborn in its lifetime",
    "generation_time": "Generation time, in years",
    "damping_ratio": "Damping ratio: higher means a disturbance to the age structure fades faster",
    "equilibrium_return_rate": "Share of a disturbance from equilibrium that is left a year later",
}


def _image(figure: Any) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()


def _demography(fit: Fitted) -> dict[str, Any]:
    result = demography(fit, draws=100)
    table = tabulate(result)
    return {
        "rows": [(text, table.loc[name]) for name, text in _MEASURES.items() if name in table.index],
        "notes": [note for note in result.attrs["notes"] if note not in fit.labels],
        "image": _image(plots.elasticities(result, fit.labels)),
    }


def _forecast(fit: Fitted) -> dict[str, Any]:
    result = forecast(fit, FORECAST_YEARS, {"no change": Scenario()}, 1000, 0)
    return {
        "risk": result.risk().iloc[0],
        "notes": result.notes,
        "image": _image(plots.forecast(result, fit=fit)),
    }


def _identifiability(fit: Fitted) -> dict[str, Any]:
    return {"text": str(checks.redundancy(fit.system, fit.typical_params()))}


def _optional(section: Callable[[Fitted], dict[str, Any]], fit: Fitted, costly: bool = False) -> dict[str, Any]:
    if costly and np.prod(fit.system.classes.shape) > _MOST_CLASSES:
        return {"missing": f"the model has over {_MOST_CLASSES} classes, so this is worked out only on request."}
    try:
        return section(fit)
    except InputError as error:
        return {"missing": str(error).removeprefix("scenario 'no change': ")}


def render(fit: Fitted) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"short": short, "percent": "{:.0%}".format}
    counts = fit.draws()[1]["n"]
    return environment.from_string(resources.files("popjax.report").joinpath("page.html").read_text("utf-8")).render(
        fit=fit,
        posterior=fit.posterior,
        years=fit.system.years,
        horizon=FORECAST_YEARS,
        latest=np.quantile(counts[-1].reshape(-1, counts.shape[-1]).sum(0), [0.025, 0.5, 0.975]),
        summary=fit.summary(),
        overlap=checks.overlap(fit),
        predictive=checks.predictive_check(fit),
        data_image=_image(plots.fit_to_data(fit)),
        population_image=_image(plots.population(fit)),
        priors_image=_image(plots.priors_and_posteriors(fit)),
        diagram_image=_image(process_diagram(fit.system.classes, stages(fit.system, fit.typical_params()))),
        residuals_image=_image(plots.residuals(checks.residuals(fit), fit.labels)),
        correlations_image=_image(plots.correlations(fit)),
        demography=_optional(_demography, fit, costly=True),
        forecast=_optional(_forecast, fit),
        identifiability=_optional(_identifiability, fit, costly=True),
    )
