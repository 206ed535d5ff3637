"""Look a model over before fitting it, and analyse a bare projection matrix."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from popjax.analysis import checks
from popjax.analysis.diagnosis import check_rates, unused_data
from popjax.analysis.fitted import short
from popjax.analysis.matrix import analyse
from popjax.analysis.projection import Stage, curved_year, expected_start, projection_matrices, stages
from popjax.api.inputs import ModelLike, ParamsLike, check_seed, prepared, read_params
from popjax.compiling.kernels import quick_jit
from popjax.errors import InputError, located, one_of
from popjax.inference.diagnostics.verdict import impossible_prior
from popjax.inference.problem import Problem
from popjax.io.matrix import read_matrix
from popjax.model.data import Survey
from popjax.model.parameters import Params
from popjax.model.simulation import histories
from popjax.model.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Check:
    """A model that agrees with its data. `matrix` is the expected projection matrix of the first step, at `params`."""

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

        return process_diagram(self.system.classes, self.stages)

    def prior_predictive(self, draws: int = 1000) -> "Figure":
        """The data against the median and 95% band of surveys simulated from the prior."""
        from popjax.report.plots import against_data

        surveys, sound = _from_prior(self.system, draws, self.seed)
        notes = [
            "simulated from the prior",
            *[f"{1 - sound.mean():.0%} of draws overflowed or were invalid"] * (not sound.all()),
        ]
        values = {name: x.reshape(len(x), -1, draws)[..., sound if sound.any() else [0]] for name, x in surveys.items()}
        return against_data(self.system, self.survey, values, notes + self.survey.labels, median=True)

    def redundancy(self) -> checks.Redundancy:
        """The combinations of parameters that these data cannot separate, near `params`."""
        return checks.redundancy(self.system, self.params)

    def __repr__(self) -> str:
        model, years, matrix = self.system.model, self.system.years, self.matrix.to_numpy()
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
                f"'{model.name}' agrees with its data: {years[0]} to {years[-1]}, {len(matrix)} classes, "
                f"{self.system.space.size} parameters."
            ),
            *self.survey.labels,
            *(f"Note: {note}" for note in self.notes),
            f"Observations in the likelihood: {', '.join(counts)}",
            "The year:",
            *(
                f"  {i}. {stage.name} ({'random' if stage.random else 'deterministic'})"
                for i, stage in enumerate(self.stages, 1)
            ),
            f"Expected projection matrix into {years[0] + 1}, from column to row:",
            *(f"  {line}" for line in entries[:200]),
        ]
        return "\n".join(lines + [f"  and {len(entries) - 200} more entries"] * (len(entries) > 200))


def _from_prior(system: System, draws: int, seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Surveys simulated from the prior, and which draws met no invalid rate and no count too large."""
    drawn = checks.prior_draws(system, draws, seed) if system.space.size else {}
    words = np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)
    states, surveys = histories(system, jax.tree.map(lambda x: np.moveaxis(x, 0, -1), drawn), words, draws)
    sound = np.isfinite(states["n"]).reshape(-1, draws).all(0)
    for name, values in surveys.items():
        sound &= ~np.isnan(values[np.asarray(system.present[name])]).any(0)
    if drawn and len(system.model.surveys) < len(system.model.observations):
        sound &= ~np.isnan(quick_jit(jax.vmap(System.side_log_likelihood, (None, 0)))(system, drawn))
    return surveys, sound


def check(model: ModelLike, data: Any = None, *, params: ParamsLike | None = None, seed: int = 0) -> Check:
    """Validate a model against its data, and work out its expected year at `params` or the prior's median."""
    system, survey = prepared(model, data)
    if params is None and system.space.size:
        problem = Problem(system, system.space, check_seed(seed))
        params = problem.params(problem.middle(problem.from_prior(4000)))
    values, labels = read_params(system, params or {}), system.classes.flat_labels()
    with located(f"model '{system.model.name}'"):
        if not np.isfinite(histories(system, values, np.zeros(2, np.uint32), 16)[0]["n"]).all():
            check_rates(system, values)
    start = expected_start(system, values)
    matrix = np.asarray(
        projection_matrices(system, values, start, 1, curved_year(system, values, start, 1))[0][0], float
    )
    notes = (*unused_data(system, survey.series), *impossible_prior(1 - _from_prior(system, 1000, seed)[1].mean()))
    return Check(system, survey, values, stages(system, values), pd.DataFrame(matrix, labels, labels), seed, notes)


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
    """The demography of a projection matrix (from column to row): an array, a data frame or a table's file.

    `births` is the part of it that is reproduction: another such matrix, or the entries as "ROWS" or "ROWS:COLUMNS",
    as in "1,2:3,4". By default it is the first row, less its first entry.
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
    result.attrs["notes"] += [
        "The first row, less its first entry, is taken to be reproduction; `--births` changes that."
    ] * (births is None)
    return result
