"""How well a fit predicts data that it has not seen: each observation in turn, or each of the last years."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from popjax.analysis.fitted import Fitted
from popjax.analysis.pointwise import Terms, side_terms, survey_terms
from popjax.errors import InputError, one_of
from popjax.inference.diagnostics.weights import pareto_k
from popjax.inference.problem import Problem
from popjax.inference.sampling import solve
from popjax.model.data import Series
from popjax.system.binding import bind
from popjax.system.model_system import System
from popjax.system.side_binding import on_device

_WORST_K, _MOST_DRAWS = 0.7, 2000
ALL = "all"


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Log predictive densities of data that were left out. Higher is better.

    Attributes:
        points: a row for each observation: its `series`, `label`, `copies`, `elpd` for one copy, and `pareto_k`. It is
            `doubtful` if that is above 0.7, and `refitted` if the model was fitted again without it.
        notes: what a reader must know.
    """

    points: pd.DataFrame
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """For each series and for all: the observations, their total `elpd` with its standard error, and the doubts."""
        parts = {**dict(list(self.points.groupby("series", sort=False))), ALL: self.points}
        rows = {
            name: {
                "observations": int(part["copies"].sum()),
                **dict(zip(("elpd", "elpd_error"), total_and_error(part["elpd"], part["copies"]), strict=True)),
                **{flag: int(part["copies"][part[flag]].sum()) for flag in ("refitted", "doubtful")},
            }
            for name, part in parts.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(float_format="{:.2f}".format), *self.notes])


def total_and_error(values: pd.Series | np.ndarray, copies: pd.Series | np.ndarray) -> tuple[float, float]:
    """The sum over observations, and its standard error from their spread."""
    count, total = float(np.sum(copies)), float(np.sum(copies * values))
    squares = np.sum(copies * (values - total / count) ** 2)
    return total, float(np.sqrt(squares * count / (count - 1))) if count > 1 else np.nan


def cross_validate(fit: Fitted, leave_out: str = "one", refits: int = 5, seed: int = 0) -> CrossValidation:
    if not isinstance(refits, int) or refits < (one_of("leave_out", leave_out, ["one", "future"]) == "future"):
        raise InputError("`refits` is a whole number. Leaving the future out needs at least 1.")
    points, notes = (_one_at_a_time if leave_out == "one" else _the_future)(fit, refits, seed)
    points["doubtful"] = ~(points["pareto_k"] <= _WORST_K)
    if doubts := int(points["doubtful"].sum()):
        cure = "Give more `refits`. " if leave_out == "one" and not points["refitted"][points["doubtful"]].all() else ""
        notes.append(
            f"{doubts} of the scores rest on a few draws (Pareto k above {_WORST_K}), and may be well off. {cure}"
            "They are marked as doubtful."
        )
    return CrossValidation(points, [*notes, *fit.labels])


def _rows(name: str, terms: Terms, log_weights: np.ndarray, scores: np.ndarray, refitted: bool) -> pd.DataFrame:
    columns = {"series": name, "label": terms.labels, "copies": terms.copies, "elpd": scores}
    kinds, inverse = np.unique(log_weights, axis=1, return_inverse=True)
    with np.errstate(all="ignore"):
        shapes = np.array([pareto_k(column) for column in kinds.T.astype(float)])[inverse.ravel()]
    return pd.DataFrame(columns | {"pareto_k": shapes, "refitted": refitted})


def _reweighted(name: str, terms: Terms) -> pd.DataFrame:
    """Scores from the fit's own draws, by truncated importance sampling (Ionides 2008)."""
    log_weights, count = -terms.log_densities.astype(float), len(terms.log_densities)
    truncated = np.minimum(log_weights, special.logsumexp(log_weights, axis=0) - np.log(count) / 2)
    scores = special.logsumexp(truncated + terms.log_densities, axis=0) - special.logsumexp(truncated, axis=0)
    return _rows(name, terms, log_weights, scores, refitted=False)


def _predicted(name: str, terms: Terms) -> pd.DataFrame:
    """Scores from the draws of a fit that did not see these observations."""
    scores = special.logsumexp(terms.log_densities.astype(float), axis=0) - np.log(len(terms.log_densities))
    return _rows(name, terms, terms.log_densities, scores, refitted=True)


def _refitted(
    fit: Fitted, system: System, hidden: Mapping[str, np.ndarray], seed: int
) -> tuple[dict[str, Terms], bool]:
    """The terms of all the surveys, under a fit of `system` without the `hidden` cells; and if that converged."""
    present = {name: np.asarray(x) & ~hidden[name].reshape(x.shape) for name, x in system.present.items()}
    system = dataclasses.replace(system, present=on_device(present))
    posterior = solve(Problem(system, system.space, seed), "auto", {})
    return survey_terms(dataclasses.replace(fit, posterior=posterior), _MOST_DRAWS), posterior.converged


def _nothing_hidden(system: System) -> dict[str, np.ndarray]:
    return {name: np.zeros((system.steps, x[0].size), bool) for name, x in system.present.items()}


def _unconverged(outcomes: list[bool]) -> list[str]:
    return [] if all(outcomes) else [f"{outcomes.count(False)} of the {len(outcomes)} refits have NOT CONVERGED."]


def _one_at_a_time(fit: Fitted, refits: int, seed: int) -> tuple[pd.DataFrame, list[str]]:
    """A state or a year effect may rest on one survey, and then no weights can stand for leaving that out.

    Such surveys are left out in earnest. They take turns, so that those in one refit are far apart in time.
    """
    surveys = survey_terms(fit, _MOST_DRAWS)
    tables = {name: _reweighted(name, terms) for name, terms in (surveys | side_terms(fit, _MOST_DRAWS)).items()}
    doubtful: list[Any] = sorted(
        (*terms.cells[row], name, row)  # type: ignore[index]
        for name, terms in surveys.items()
        for row in np.flatnonzero(~(tables[name]["pareto_k"] <= _WORST_K))
    )
    outcomes = []
    for turn in range(min(refits, len(doubtful))):
        hidden = _nothing_hidden(fit.system)
        for step, cell, name, _ in doubtful[turn::refits]:
            hidden[name][step, slice(None) if cell < 0 else cell] = True
        terms, converged = _refitted(fit, fit.system, hidden, seed + turn)
        outcomes.append(converged)
        scored = {name: _predicted(name, terms[name]) for name in surveys}
        for _, _, name, row in doubtful[turn::refits]:
            tables[name].loc[row] = scored[name].loc[row]
    notes = _unconverged(outcomes)
    if len(doubtful) > refits > 0:
        notes.append(
            f"{len(doubtful)} surveys were left out in {refits} refits, and so several at a time. That approximates "
            "leaving each out alone, and errs on the low side."
        )
    return pd.concat(tables.values(), ignore_index=True), notes


def _as_of(fit: Fitted, year: int) -> System:
    """The fit's system, with its side data as they stood at the end of a year."""
    data: dict[str, Series] = dict(fit.survey.series)
    for name, side in fit.model.sides.items():
        if name not in data:
            raise InputError(f"the future of '{name}' cannot be left out, since it has no table. Write it as Rows.")
        data[name] = side.until(data[name], year)
    return bind(fit.model, data) if fit.model.sides else fit.system


def _the_future(fit: Fitted, refits: int, seed: int) -> tuple[pd.DataFrame, list[str]]:
    """Each of the last times of survey, from a fit to all the data of earlier times. Its surveys are scored jointly."""
    system, surveys = fit.system, survey_terms(fit, 2)
    steps = np.unique([step for terms in surveys.values() for step, _ in terms.cells])[1:]  # type: ignore[union-attr]
    if not len(steps):
        raise InputError("leaving the future out needs surveys at two or more times. Leave out 'one' instead.")
    rows, outcomes = [], []
    for step in steps[-refits:]:
        hidden = _nothing_hidden(system)
        for cells in hidden.values():
            cells[step:] = True
        earlier = _as_of(fit, int(np.ceil(system.years[step])) - 1)
        terms, converged = _refitted(fit, earlier, hidden, seed + int(step))
        joint = sum(x.log_densities[:, x.cells[:, 0] == step].sum(1, keepdims=True) for x in terms.values())  # type: ignore[index]
        rows.append(_predicted("surveys", Terms(joint, np.ones(1), [system.calendar.words(system.years[step])])))  # type: ignore[arg-type]
        outcomes.append(converged)
    return pd.concat(rows, ignore_index=True), _unconverged(outcomes)
