"""Look a model over before fitting it, and analyse a bare projection matrix."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from popjax.analysis import checks
from popjax.analysis.diagnosis import check_rates, check_records, data_notes
from popjax.analysis.fitted import short
from popjax.analysis.matrix import analyse
from popjax.analysis.projection import Stage, curved_year, expected_start, first_classes, matrix_among, stages
from popjax.analysis.replicates import replicated
from popjax.api.inputs import ModelLike, ParamsLike, check_seed, prepared, read_params
from popjax.backend.jit import quick_jit
from popjax.errors import InputError, located, one_of
from popjax.inference.diagnostics.verdict import impossible_prior
from popjax.inference.problem import Problem
from popjax.io.tables.matrix import read_matrix
from popjax.model.data import Survey
from popjax.model.parameters.restricted import middle_of
from popjax.model.parameters.space import Params
from popjax.system.binding import in_whole_steps
from popjax.system.model_system import System
from popjax.system.simulation import histories

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST_MATRIX, _MOST_NUMBERS = 2000, 20_000_000


@dataclass(frozen=True, repr=False)
class Check:
    """A model that agrees with its data. `matrix` is the expected projection matrix of the first step, at `params`.

    With over 2,000 classes, it holds just the first hundred.
    """

    system: System
    survey: Survey
    params: Params
    stages: list[Stage]
    matrix: pd.DataFrame
    seed: int
    notes: tuple[str, ...] = ()
    """What may not be as intended: data that play no part, and a prior of which much is impossible."""

    def diagram(self) -> "Figure":
        """The processes of a year, with an arrow for each way that animals can go."""
        from popjax.report.diagram import process_diagram

        return process_diagram(self.system, self.stages)

    def prior_predictive(self, draws: int = 1000) -> "Figure":
        """The data against the median and 95% band of surveys simulated from the prior.

        Args:
            draws: how many surveys to simulate.
        """
        from popjax.report.plots import against_data, against_replicates

        drawn, states, surveys, sound = _from_prior(self.system, draws, self.seed)
        notes = ["simulated from the prior", *self.survey.labels]
        if not sound.all():
            notes.append(f"{1 - sound.mean():.0%} of draws overflowed or were invalid")
        if not surveys:
            params, paths = jax.tree.map(lambda x: x[..., sound][..., :200], (drawn, states))
            return against_replicates(replicated(self.system, self.survey.series, params, paths), notes)
        values = {name: x.reshape(len(x), -1, len(sound)) for name, x in surveys.items()}
        values = {name: x[..., sound] if sound.any() else x[..., :1] * np.nan for name, x in values.items()}
        return against_data(self.system, self.survey, values, notes, median=True)

    def redundancy(self) -> checks.Redundancy:
        """The combinations of parameters that these data cannot separate, near `params`."""
        return checks.redundancy(self.system, self.params)

    def __repr__(self) -> str:
        model, years, matrix = self.system.model, self.system.years, self.matrix.to_numpy()
        size, words = math.prod(self.system.classes.shape), model.calendar.words
        accounts = [table.account() for table in (self.survey.tables or {}).values()]
        counts = (f"{name} ({int(np.sum(self.system.present[name]))})" for name in model.surveys)
        if len(matrix) <= 10:
            entries = self.matrix.to_string(float_format=short).splitlines()
        else:
            entries = [
                f"{self.matrix.columns[j]} -> {self.matrix.index[i]}: {short(matrix[i, j])}"
                for j, i in np.argwhere(matrix.T)
            ]
        lines = [
            (
                f"'{model.name}' agrees with its data: {words(years[0])} to {words(years[-1])}, {size:,} classes, "
                f"{self.system.space.size} parameters."
            ),
            *self.survey.labels,
            *(f"Note: {note}" for note in self.notes),
            *(f"  {line}" if i else f"Read {line}" for lines in accounts for i, line in enumerate(lines)),
            f"Observations in the likelihood: {', '.join([*counts, *model.sides])}",
        ]
        if model.initial is None:
            return "\n".join(lines)
        lines += [
            f"The {model.step}:",
            *(
                f"  {i}. {stage.name} ({'random' if stage.random else 'deterministic'})"
                for i, stage in enumerate(self.stages, 1)
            ),
            f"Expected projection matrix into {words(years[0] + 1)}, from column to row"
            + (f", for {len(matrix)} of the classes:" if len(matrix) < size else ":"),
            *(f"  {line}" for line in entries[:200]),
        ]
        return "\n".join(lines + ([f"  and {len(entries) - 200} more entries"] if len(entries) > 200 else []))


@quick_jit
def _side_log_likelihoods(system: System, drawn: Params) -> Any:
    return jax.lax.map(system.side_log_likelihood, drawn, batch_size=16)


def _from_prior(system: System, draws: int, seed: int) -> tuple[Any, Any, dict[str, np.ndarray], np.ndarray]:
    """Parameters, states and surveys from the prior, and which draws met no invalid rate and no count too large."""
    draws = min(draws, max(_MOST_NUMBERS // (system.steps * math.prod(system.classes.shape)), 2))
    drawn = checks.prior_draws(system, draws, seed) if system.space.size else {}
    draws = len(next(iter(drawn.values()), range(draws)))
    words = np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)
    params = jax.tree.map(lambda x: np.moveaxis(x, 0, -1), drawn)
    states, surveys = histories(system, params, words, draws)
    sound = np.isfinite(states["n"]).reshape(-1, draws).all(0)
    for name, values in surveys.items():
        sound &= ~np.isnan(values[np.asarray(system.present[name])]).any(0)
    if drawn and len(system.model.surveys) < len(system.model.observations):
        sound &= ~np.isnan(_side_log_likelihoods(system, drawn))
    return params, states, surveys, sound


def _checked_run(system: System, params: Params, from_prior: bool) -> list[str]:
    """Refuse an invalid rate or count, or give a note if it comes only of a vague prior's middle."""
    counts = np.asarray(histories(system, params, np.zeros(2, np.uint32), 16)[0]["n"])
    totals = counts.reshape(len(counts), -1, counts.shape[-1]).sum(1)
    if np.isfinite(totals).all():
        return []
    step, particle = np.argwhere(~np.isfinite(totals))[0]
    first, last = totals[[0, step - 1], particle]
    if from_prior and step > 1 and not first / 5 < last < first * 5:
        fate = "explodes" if last > first else "dwindles"
        return [f"At the prior's median the population {fate}, and the model cannot be run into {system.years[step]}."]
    check_rates(system, params)
    return []


def check(model: ModelLike, data: Any = None, *, params: ParamsLike | None = None, seed: int = 0) -> Check:
    """Validate a model against its data, and work out its expected year.

    Args:
        model: a `Model`, a model file, or a shipped name.
        data: a folder, or `{table: file or data frame}`. These replace the model's own tables.
        params: their values by name, or a JSON file of them; by default, the prior's median.
        seed: of all random numbers.
    """
    system, survey = prepared(model, data)
    if from_prior := params is None and system.space.size > 0:
        problem = Problem(system, system.space, check_seed(seed))
        params = problem.params(middle_of(problem.from_prior(4000)))
    values, labels = read_params(system, params or {}), system.classes.flat_labels()
    with located(f"model '{system.model.name}'"):
        runaway = _checked_run(system, values, from_prior)
        check_records(system, survey.series, values)
    among = first_classes(system, _LARGEST_MATRIX if len(labels) <= _LARGEST_MATRIX else 100)
    whole = in_whole_steps(system, survey.series)
    start, labels = expected_start(whole, values), [labels[i] for i in among]
    matrix = np.asarray(matrix_among(whole, values, start, among, curved_year(whole, values, start, 1)), float)
    notes = (*data_notes(system, survey), *runaway, *impossible_prior(1 - _from_prior(system, 1000, seed)[-1].mean()))
    return Check(system, survey, values, stages(whole, values), pd.DataFrame(matrix, labels, labels), seed, notes)


def _entries(text: str, labels: list[str]) -> np.ndarray:
    """The entries named as "ROWS" or "ROWS:COLUMNS", each a list of labels or of numbers from 1."""

    def chosen(part: str) -> np.ndarray:
        names = [name.strip() for name in part.split(",")]
        numbers = [str(i + 1) for i in range(len(labels))]
        with located("births"):
            places = [
                labels.index(n) if n in labels else numbers.index(one_of("class", n, labels + numbers)) for n in names
            ]
        return np.isin(np.arange(len(labels)), places)

    rows, _, columns = text.partition(":")
    return chosen(rows)[:, None] & (chosen(columns) if columns.strip() else np.ones(len(labels), bool))


def demography(matrix: Any, births: Any = None) -> xr.Dataset:
    """The demography of a projection matrix.

    Args:
        matrix: from column to row: an array, a data frame or a table's file.
        births: the part of it that is reproduction: another such matrix, or the entries as "ROWS" or "ROWS:COLUMNS", as
            in "1,2:3,4". By default it is the first row, less its first entry.
    """
    if isinstance(matrix, str | Path):
        matrix = read_matrix(Path(matrix))
    values = np.asarray(matrix, dtype=float)
    if (
        values.ndim != 2
        or len(values) != values.shape[1]
        or not values.size
        or not (np.isfinite(values) & (values >= 0)).all()
    ):
        raise InputError("a projection matrix is square, with finite entries that are not negative.")
    labels = [str(label) for label in getattr(matrix, "columns", range(1, len(values) + 1))]
    if isinstance(births, Path) or (isinstance(births, str) and Path(births).is_file()):
        births = read_matrix(Path(births))
    elif isinstance(births, str):
        births = np.where(_entries(births, labels), values, 0.0)
    fertile = (
        np.pad(values[:1, 1:], ((0, len(values) - 1), (1, 0))) if births is None else np.asarray(births, dtype=float)
    )
    if fertile.shape != values.shape or not ((fertile >= 0) & (fertile <= values)).all():
        raise InputError("`births` must have the matrix's shape, with each entry from 0 to the matrix's own.")
    result = analyse(values[None], fertile[None], labels).isel(draw=0)
    if births is None:
        result.attrs["notes"].append(
            "The first row, less its first entry, is taken to be reproduction; `--births` changes that."
        )
    return result
