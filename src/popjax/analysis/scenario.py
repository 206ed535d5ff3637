"""`Scenario`: a management action or a future to try."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popjax.errors import InputError, located, one_of
from popjax.model.context import Context
from popjax.model.data import Series
from popjax.model.model import Model
from popjax.model.names import Rate
from popjax.model.parameters.space import by_label
from popjax.model.processes import Block, Harvest, Process, Repeat
from popjax.system.binding import MOST_YEARS


@dataclass(frozen=True)
class _Changed:
    """A definition's `new` rate, in which its `name` is the `fitted` one."""

    name: str
    fitted: Rate
    new: Rate

    def __call__(self, context: Context) -> Any:
        return context.changing(self.name, self.fitted).rate(self.new)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Changes to a fitted model, from the first forecast year on.

    In a scenario's rates, a survey's name is its latest simulated result, so a rule can react to the surveys.

    Attributes:
        covariates: future values by name: one number, a list with one for each year, or `{year: value}`.
            A value may be `{label: number}` for a covariate that varies by class.
        rates: a new rate for any parameter, definition or derived quantity. In it, that name is the fitted value.
        replace: processes to use in place of the named ones. One within a Repeat is named as "repeat.hazards".
        remove: the names of processes to drop.
        add: processes to run at the end of each year.
    """

    covariates: Mapping[str, Any] = field(default_factory=dict)
    rates: Mapping[str, Rate] = field(default_factory=dict)
    replace: Mapping[str, Process] = field(default_factory=dict)
    remove: Sequence[str] = ()
    add: Sequence[Process] = ()

    def applied_to(self, model: Model) -> Model:
        """The model with these processes and definitions. Every harvest records its yield."""
        for name in (*self.replace, *self.remove):
            one_of("process", name, model.year | model.all_processes)
        for name in self.rates:
            one_of("parameter or definition", name, [*model.priors, *model.define, *model.derived])
        processes = _with_yields([*self._changed(model.year), *self.add])
        surveys = {n: part for n, part in model.observations.items() if getattr(part, "after", None) not in self.remove}
        define, derived = (
            {
                name: _Changed(name, rate, self.rates[name]) if name in self.rates else rate
                for name, rate in part.items()
            }
            for part in (model.define, model.derived)
        )
        return dataclasses.replace(
            model, processes=processes, observations=surveys, define=define, derived=derived, data={}
        )

    def _changed(self, processes: Mapping[str, Process], group: str = "") -> list[Process]:
        """Keeping its name keeps a process's random numbers the same in every scenario."""
        kept = []
        for name, original in processes.items():
            process = self.replace.get(group + name, original)
            if process is original and isinstance(process, Repeat):
                process = dataclasses.replace(process, processes=self._changed(process.inner, f"{name}."))
            if group + name not in self.remove:
                kept.append(_renamed(process, name, original))
        return kept

    def extended(self, model: Model, data: Mapping[str, Series], future: np.ndarray) -> dict[str, Series]:
        """The data with these covariates, and with each survey planned for every future year."""
        data = dict(data)
        for name, given in self.covariates.items():
            one_of("covariate", name, model.covariates)
            with located(f"covariate '{name}'"):
                data[name] = _with_rows(data[name], _rows(given, future, model.requests[name].labels), future)
        for name, observation in model.surveys.items():
            made = data[name].values[~np.isnan(data[name].values).reshape(len(data[name].values), -1).any(1)]
            # A composition keeps its latest sample size. No other survey's values are read.
            plan = made[-1] if observation.joint and len(made) else 1.0
            data[name] = _with_rows(data[name], dict.fromkeys(future.tolist(), plan), future)
        return data


def _with_yields(processes: Sequence[Process], stem: str = "yield") -> list[Process]:
    """The processes, with a `record` for each harvest."""

    def recording(process: Process, name: str) -> Process:
        if isinstance(process, Repeat):
            return dataclasses.replace(process, processes=_with_yields(process.processes, name))
        unrecorded = isinstance(process, Harvest) and process.record is None
        return dataclasses.replace(process, record=name) if unrecorded else process  # type: ignore[type-var]

    return [recording(process, f"{stem}_{i}") for i, process in enumerate(processes)]


def _renamed(process: Any, name: str, original: Any) -> Process:
    if isinstance(process, Block):
        record = getattr(original, "record", None)
        inherited = {"record": record} if record and getattr(process, "record", "") is None else {}
        return dataclasses.replace(process, name=name, **inherited)

    def named(*arguments: Any) -> Any:
        return process(*arguments)

    named.__name__ = name
    return named


def _rows(given: Any, future: np.ndarray, labels: Mapping[str, tuple[str, ...]]) -> dict[int, Any]:
    by_year = isinstance(given, Mapping) and not (labels and set(map(str, given)) <= set(next(iter(labels.values()))))
    if isinstance(given, list | tuple | np.ndarray) and len(given) != len(future):
        raise InputError(f"give one value, or one for each of the {len(future)} forecast years.")
    try:
        if by_year:
            return {int(year): by_label(value, list(labels.values())) for year, value in given.items()}
        values = given if isinstance(given, list | tuple | np.ndarray) else [given] * len(future)
        return {int(year): by_label(value, list(labels.values())) for year, value in zip(future, values, strict=True)}
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError("give a number, a list of them, {year: number} or {label: number}.") from None


def _with_rows(series: Series, rows: Mapping[int, Any], future: np.ndarray) -> Series:
    past = future[0] - np.arange(1, MOST_YEARS // 10) if series.years is None else series.years
    years = np.union1d(past, list(rows))
    values = series.on(years)
    for year, row in rows.items():
        values[years == year] = row
    return Series(values, years, "the scenario's covariates")
