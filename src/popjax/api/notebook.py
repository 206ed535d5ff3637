"""How a model shows in a notebook."""

import html
import warnings

import jax

from popjax.analysis.projection import stages
from popjax.api.inputs import prepared
from popjax.errors import InputError
from popjax.inference.problem import Problem
from popjax.io.simulated import blank_tables
from popjax.model.model import Model
from popjax.model.parameters.restricted import middle_of

_STAND_IN_YEARS = range(1, 4)


def model_as_html(model: Model) -> str:
    """Its parts, and the diagram of its year at the middle of the prior."""
    from popjax.report.diagram import process_diagram
    from popjax.report.figures import as_data_url

    text = f"<pre>{html.escape(repr(model))}</pre>"
    if not model.processes:
        return text
    try:
        with warnings.catch_warnings(action="ignore"):
            system = prepared(model, None if model.data else blank_tables(model, _STAND_IN_YEARS))[0]
    except InputError:
        return f"{text}<p>Its diagram needs its tables: <code>popjax.check(model, data).diagram()</code></p>"
    middle = {}
    if system.space.size:
        problem = Problem(system, system.space)
        middle = jax.device_get(problem.params(middle_of(problem.from_prior(1000))))
    figure = process_diagram(system, stages(system, system.space.read(middle)))
    return f'{text}<img alt="The processes of a year" style="max-width: 100%" src="{as_data_url(figure)}">'


Model.as_html = staticmethod(model_as_html)
