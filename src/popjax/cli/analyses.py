"""The command that prints an analysis of a saved fit as a table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import popjax
from popjax.cli.options import Float64, LeaveOut, Refits, Seed, set_up
from popjax.errors import InputError, one_of

if TYPE_CHECKING:
    import pandas as pd

    from popjax.analysis.fitted import Fitted

_ANALYSES = (
    *("drivers", "demography", "fitted", "predictive-check"),
    *("cross-validation", "log-likelihood", "prior-sensitivity"),
)


def analyse(
    fit: Annotated[Path, Argument(help="A saved fit.")],
    analysis: Annotated[str, Argument(help=f"One of {', '.join(_ANALYSES)}.")],
    statistic: Annotated[str, Option(help="For a predictive check: chi-square or freeman-tukey.")] = "chi-square",
    leave_out: LeaveOut = "one",
    refits: Refits = None,
    prior: Annotated[list[str] | None, Option(help="A prior to try, as NAME=DISTRIBUTION. It may be repeated.")] = None,
    seed: Seed = 0,
    float64: Float64 = False,
) -> None:
    """Print an analysis of a saved fit as CSV: what drove the population, or a check of the model."""
    from popjax.analysis import drivers
    from popjax.analysis.demography import tabulate
    from popjax.io.files import frame_as_csv

    set_up(float64)
    one_of("analysis", analysis, _ANALYSES)
    result = popjax.load(fit)
    notes = result.labels
    if analysis == "drivers":
        table, notes = drivers.as_table(found := result.drivers()), found.attrs["notes"]
    elif analysis == "demography":
        table, notes = tabulate(found := result.demography(seed=seed)).reset_index(), found.attrs["notes"]
    elif analysis == "cross-validation":
        scores = result.cross_validate(leave_out, refits=5 if refits is None else refits, seed=seed)
        table, notes = scores.table.reset_index(), scores.notes
    elif analysis == "predictive-check":
        table = result.predictive_check(statistic).reset_index()
    elif analysis == "prior-sensitivity":
        table = result.prior_sensitivity(dict(map(_named_prior, prior)) if prior else None)
    else:
        table = _fitted(result) if analysis == "fitted" else _log_likelihood(result)
    for note in notes:
        typer.echo(f"Note: {note}", err=True)
    typer.echo(frame_as_csv(table.assign(note="; ".join(result.labels)) if result.labels else table), nl=False)


def _named_prior(text: str) -> tuple[str, str]:
    name, _, distribution = text.partition("=")
    if not distribution:
        raise InputError(f"write the prior '{text}' as NAME=DISTRIBUTION, as in 'phi=Beta(8, 2)'.")
    return name.strip(), distribution


def _fitted(fit: "Fitted") -> "pd.DataFrame":
    """Each cell of each survey at each time: its data, and the posterior of its expectation."""
    import numpy as np
    import pandas as pd

    from popjax.analysis.fitted import observed, statistics

    if not fit.model.surveys:
        raise InputError("the model has no surveys over time. Use `predictive-check`.")
    tables = []
    for name, means in fit.surveys("mean").items():
        data, labels = observed(fit.system, fit.survey, name)
        cells = pd.MultiIndex.from_product([[name], fit.system.years, labels], names=["series", fit.model.step, "cell"])
        columns = {"observed": data.ravel(), **statistics(np.moveaxis(means, -1, 0))}
        tables.append(pd.DataFrame(columns, cells).dropna(subset="observed").reset_index())
    return pd.concat(tables)


def _log_likelihood(fit: "Fitted") -> "pd.DataFrame":
    """A row for each observation, with how many it stands for, and a column for each draw."""
    import numpy as np
    import pandas as pd

    from popjax.analysis.pointwise import side_terms, survey_terms

    tables = [
        pd.DataFrame(terms.log_densities.T.astype(float), columns=np.arange(1, len(terms.log_densities) + 1)).set_index(
            pd.MultiIndex.from_arrays([[name] * len(terms.labels), terms.labels, terms.copies])
        )
        for name, terms in (survey_terms(fit) | side_terms(fit)).items()
    ]
    return pd.concat(tables).rename_axis(["series", "label", "copies"]).reset_index()
