"""`Model`: the description of a population, its year and its surveys, before it meets any data."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from popjax.errors import InputError, located, one_of
from popjax.model.classes import Classes
from popjax.model.context import RESERVED, Rate
from popjax.model.data import Covariate, Request
from popjax.model.observe.base import Observation
from popjax.model.observe.counts import Multinomial
from popjax.model.observe.side import Cohorts, Likelihood
from popjax.model.processes import Process


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """A population model.

    Attributes:
        classes: the labels of each dimension, or a number of classes to label from 1.
        priors: for each parameter a NumPyro distribution, an expression or a `Prior`.
        initial: the counts in the first year: a rate, or a mapping from selectors to rates applied in
            order. Expressions may use random functions, parameters and data.
        processes: the year, in order: blocks, or functions `(draw, counts, context) -> counts`.
        observations: by name; see `popjax.observe`.
        covariates: by name, a `Covariate` or just its table's name. A list names tables of their own.
        define: named expressions, worked out wherever they are used.
        derived: like `define`, and also reported for the end of each year.
        constraints: conditions on the parameters, to which the joint prior is restricted.
        first_year: the year of the initial state: by default the first row of the observations. "before"
            is the year before that, which lets the first survey be made within a year.
        data: the default file of each table.
    """

    classes: Mapping[str, Sequence[str | int] | int] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    initial: Rate
    processes: Sequence[Process]
    observations: Mapping[str, Observation | Cohorts | Likelihood] = field(default_factory=dict)
    covariates: Mapping[str, Covariate | str] | Sequence[str] = ()
    define: Mapping[str, Rate] = field(default_factory=dict)
    derived: Mapping[str, Rate] = field(default_factory=dict)
    constraints: Sequence[Rate] = ()
    first_year: int | str | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    name: str = "model"
    description: str = ""
    source: str | None = field(init=False, default=None)
    """The text of the model file that this came from. A changed copy has none."""

    structure: Classes = field(init=False)
    year: dict[str, Process] = field(init=False)
    """The processes by name."""
    requests: dict[str, Request] = field(init=False)
    """The variables to read from tables."""

    def __post_init__(self) -> None:
        with located("classes"):
            object.__setattr__(self, "structure", Classes(self.classes or {"class": ["population"]}))
        object.__setattr__(self, "year", _named(self.processes))
        names = [*RESERVED, *self.priors, *self.covariates, *self.observations, *self.define, *self.derived]
        for name, uses in Counter(names).items():
            if uses > 1 or not name.isidentifier():
                raise InputError(f"rename '{name}': names are single words, used once, and not {RESERVED}.")
        if not isinstance(self.first_year, int | None) and self.first_year != "before":
            raise InputError("`first_year` is a year, or 'before'.")
        object.__setattr__(self, "requests", self._requests())
        for table in self.data:
            with located("data"):
                one_of("table", table, self.tables)

    @property
    def tables(self) -> list[str]:
        """The names of the tables that the model reads."""
        return list(dict.fromkeys(request.table for request in self.requests.values()))

    @property
    def surveys(self) -> dict[str, Observation]:
        """The observations that are made year by year."""
        return {name: part for name, part in self.observations.items() if isinstance(part, Observation)}

    def _requests(self) -> dict[str, Request]:
        def request(name: str, part: Any, kind: str, columns: Sequence[str] = ()) -> Request:
            labels = {d: self.structure.labels[d] for d in self.structure.ordered(getattr(part, "by", ()))}
            column = getattr(part, "column", None)
            return Request(part.table or name, (column,) if column else tuple(columns), labels, kind)

        requests = {}
        for name, part in self.observations.items():
            with located(f"observation '{name}'"):
                if isinstance(part, Observation):
                    if part.after is not None:
                        one_of("process", part.after, self.year)
                    columns = list(part.shares or ()) if isinstance(part, Multinomial) else []
                    requests[name] = request(name, part, part.kind, columns)
                elif isinstance(part, Cohorts):
                    requests[name] = request(name, part, "cohorts")
                elif not isinstance(part, Likelihood):
                    raise InputError("use one of the kinds in `popjax.observe`.")
        for name in self.covariates:
            given = self.covariates[name] if isinstance(self.covariates, Mapping) else name
            with located(f"covariate '{name}'"):
                requests[name] = request(name, Covariate(given) if isinstance(given, str) else given, "covariate")
        return requests

    def __repr__(self) -> str:
        classes = " x ".join(f"{name} ({len(labels)})" for name, labels in self.structure.labels.items())
        observations = (f"{name} ({type(part).__name__})" for name, part in self.observations.items())
        return (
            f"Model '{self.name}'\n  classes:      {classes}\n  parameters:   {', '.join(self.priors)}\n"
            f"  year:         {' -> '.join(self.year)}\n  observations: {', '.join(observations)}"
        )


def _named(processes: Sequence[Process]) -> dict[str, Process]:
    year: dict[str, Process] = {}
    for position, process in enumerate(processes, 1):
        if not callable(process):
            raise InputError(f"process {position} must be a block, or a function (draw, counts, context).")
        chosen = getattr(process, "name", None)
        if chosen in year:
            raise InputError(f"two processes are named '{chosen}'. Rename one.")
        name = stem = chosen or getattr(process, "__name__", type(process).__name__.lower())
        copies = 1
        while name in year:
            copies += 1
            name = f"{stem}_{copies}"
        year[name] = process
    return year
