"""`Model`: the description of a population, its year and its surveys, before it meets any data."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from popjax.errors import InputError, located, one_of
from popjax.model.calendar import Calendar
from popjax.model.classes import Classes
from popjax.model.data import Covariate, Request
from popjax.model.names import LONGEST_LAG, RESERVED, Rate
from popjax.model.observe.base import Observation
from popjax.model.parameters.priors import Prior
from popjax.model.processes import Birth, Lag, Process, Repeat, Survival
from popjax.model.processes.base import by_name
from popjax.model.sides.base import Names, Side
from popjax.model.sides.columns import possible_columns
from popjax.model.sites import Places, Sites
from popjax.model.summaries import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """A population model.

    Attributes:
        classes: the labels of each dimension, a number of classes to label from 1, or `Sites` from a table.
        priors: for each parameter a NumPyro distribution, an expression or a `Prior`.
        groups: the labels of further dimensions that priors vary by, such as the rates whose year effects are
            correlated. A group that is a column of rows or histories needs no entry.
        initial: the counts in the first year: a rate, or a mapping from selectors to rates applied in order.
            Expressions may use random functions, parameters and data. A model of marked animals or rows alone needs
            none, and no processes.
        processes: the year, in order: blocks, or functions `(draw, counts, context) -> counts`.
        observations: by name; see `popjax.observe`.
        covariates: by name, a `Covariate` or just its table's name. A list names tables of their own.
        define: named expressions, worked out wherever they are used.
        derived: like `define`, and also reported for the end of each year.
        by_interval: derived quantities that are reported for each interval, under the year in which it starts.
        summaries: quantities of the whole history, such as a trend: each an expression or a `Summary`.
        constraints: conditions on the parameters, to which the joint prior is restricted.
        first_year: the year of the initial state: by default the first row of the observations. "before" is the year
            before that, which lets the first survey be made within a year.
        step: the word for one step, such as "week". Tables, expressions and results then use it in place of "year".
        first_step: `first_year`, for steps of any length. It may also be a date, and the tables may then have dates.
        data: the default file of each table.
        name: what reports and messages call it.
        description: a line for reports.
    """

    classes: Mapping[str, Sequence[str | int] | int | Sites] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    groups: Mapping[str, Sequence[str | int] | int | Sites] = field(default_factory=dict)
    initial: Rate | None = None
    processes: Sequence[Process] = ()
    observations: Mapping[str, Observation | Side] = field(default_factory=dict)
    covariates: Mapping[str, Covariate | str] | Sequence[str] = ()
    define: Mapping[str, Rate] = field(default_factory=dict)
    derived: Mapping[str, Rate] = field(default_factory=dict)
    by_interval: Sequence[str] = ()
    summaries: Mapping[str, Rate | Summary] = field(default_factory=dict)
    constraints: Sequence[Rate] = ()
    first_year: int | str | None = None
    step: str = "year"
    first_step: int | str | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    name: str = "model"
    description: str = ""
    places: Mapping[str, Places] = field(default_factory=dict)
    """What the tables of `Sites` held. It is filled in when they are read."""
    source: str | None = field(init=False, default=None)
    """The text of the model file that this came from. A changed copy has none."""

    calendar: Calendar = field(init=False)
    structure: Classes = field(init=False)
    group_labels: dict[str, tuple[str, ...]] = field(init=False)
    year: dict[str, Process] = field(init=False)
    """The processes by name."""
    requests: dict[str, Request] = field(init=False)
    """The variables to read from tables."""

    as_html: ClassVar[Callable[["Model"], str]]
    """Supplied by `api.notebook`, since a diagram needs layers that this one may not import."""

    def __post_init__(self) -> None:
        with located("classes"):
            labels = {name: self._labels(name, given) for name, given in self.classes.items()}
            object.__setattr__(self, "structure", Classes(labels or {"class": ["population"]}))
        if self.tabled:
            object.__setattr__(self, "covariates", self._with_site_covariates())
        object.__setattr__(self, "year", by_name(self.processes))
        object.__setattr__(self, "calendar", self._calendar())
        object.__setattr__(self, "priors", {name: self._by_year(prior) for name, prior in self.priors.items()})
        names = [*RESERVED, *self.priors, *self.covariates, *self.observations, *self.define, *self.derived]
        names += [*self.summaries, *self.totals.values(), *({self.step} - {"year"})]
        names += ["dt"] if self.repeats else []
        for name, uses in Counter(names).items():
            if uses > 1 or not name.isidentifier():
                raise InputError(f"rename '{name}': names are single words, used once, and not {self._reserved}.")
        if self.initial is None and (self.processes or self.surveys or not self.observations):
            raise InputError("the key `initial` is missing. Add the counts of the first year.")
        with located("groups"):
            for name in set(self.groups).intersection(self.structure.names):
                raise InputError(f"'{name}' is a dimension of the classes already. Rename one.")
            object.__setattr__(
                self, "group_labels", {n: Classes({n: self._labels(n, x)}).labels[n] for n, x in self.groups.items()}
            )
        for name in self.by_interval:
            with located("by_interval"):
                one_of("derived quantity", name, self.derived)
        object.__setattr__(self, "requests", self._requests())
        for table in self.data:
            with located("data"):
                one_of("table", table, self.tables)

    def _calendar(self) -> Calendar:
        if not isinstance(self.first_year, int | None) and self.first_year != "before":
            raise InputError("`first_year` is a year, or 'before'. For a date, use `first_step`.")
        if self.first_year is not None and self.first_step is not None:
            raise InputError("`first_year` and `first_step` are the same thing. Give one.")
        if not isinstance(self.first_step, int | str | None):
            raise InputError("`first_step` is a whole number, a date in quotes, or 'before'.")
        if self.step in (*self.structure.names, *self.groups):
            raise InputError(f"'{self.step}' is the step, and a dimension too. Rename the dimension.")
        dated = isinstance(self.first_step, str) and self.first_step != "before"
        return Calendar(self.step, str(self.first_step) if dated else None)

    def _by_year(self, prior: Any) -> Any:
        """A prior with the step's own word as "year", which is what the code calls any step."""
        if not isinstance(prior, Prior) or self.step == "year" or self.step not in prior.dimensions:
            return prior
        return dataclasses.replace(prior, by=["year" if name == self.step else name for name in prior.dimensions])

    @property
    def _reserved(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*RESERVED, self.step, *(["dt"] if self.repeats else [])]))

    @property
    def first_time(self) -> int | str | None:
        """That of the initial state, "before", or None if the data decide."""
        return 0 if self.calendar.origin else self.first_step if self.first_year is None else self.first_year

    @property
    def repeats(self) -> list[Repeat]:
        return [process for process in self.processes if isinstance(process, Repeat)]

    @property
    def all_processes(self) -> dict[str, Process]:
        """The `year`, with the processes of each Repeat in its place, named as "repeat.birth"."""
        found: dict[str, Process] = {}
        for name, process in self.year.items():
            inner = process.inner if isinstance(process, Repeat) else {}
            found |= {f"{name}.{own}": each for own, each in inner.items()} or {name: process}
        return found

    @property
    def lookback(self) -> int:
        """How many steps before the first its inputs can be read."""
        lags = [p.delay for p in self.all_processes.values() if isinstance(p, Lag) and p.history is not None]
        return LONGEST_LAG + max(lags, default=0)

    @property
    def totals(self) -> dict[str, str]:
        """For each survey that accumulates, the name of its running total."""
        return {name: f"{name}_total" for name, survey in self.surveys.items() if survey.accumulate}

    def _labels(self, name: str, given: Any) -> Any:
        """Until its table is read, a dimension has two stand-ins."""
        return given if not isinstance(given, Sites) else self.places[name].labels if name in self.places else 2

    def _with_site_covariates(self) -> dict[str, Covariate | str]:
        given: Any = dict(self.covariates) if isinstance(self.covariates, Mapping) else {n: n for n in self.covariates}
        for dimension, sites in self.tabled.items():
            for name in (*sites.coordinates, *sites.covariates) if dimension in self.classes else ():
                if given.setdefault(name, own := Covariate(sites.table or dimension, by=dimension)) != own:
                    raise InputError(f"'{name}' is a column of the sites and another covariate too. Rename one.")
        return given

    def with_places(self, places: Mapping[str, Places]) -> "Model":
        model = dataclasses.replace(self, places=places)
        object.__setattr__(model, "source", self.source)
        return model

    @property
    def tabled(self) -> dict[str, Sites]:
        """The dimensions and groups whose labels come from a table."""
        return {name: x for name, x in (*self.classes.items(), *self.groups.items()) if isinstance(x, Sites)}

    @property
    def site_dimension(self) -> str | None:
        """Of the classes' dimensions that come from a table, the last of those with the most coordinates."""
        own = {name: len(sites.coordinates) for name, sites in self.tabled.items() if name in self.classes}
        return max(reversed(own), key=own.__getitem__, default=None)

    @property
    def tables(self) -> list[str]:
        """The names of the tables that the model reads."""
        return list(dict.fromkeys(request.table for request in self.requests.values()))

    @property
    def surveys(self) -> dict[str, Observation]:
        """The observations that are made year by year."""
        return {name: part for name, part in self.observations.items() if isinstance(part, Observation)}

    @property
    def sides(self) -> dict[str, Side]:
        """The other observations."""
        return {name: part for name, part in self.observations.items() if isinstance(part, Side)}

    @property
    def group_names(self) -> tuple[str, ...]:
        """The dimensions that priors may vary by, besides the years and the classes."""
        used = [name for prior in self.priors.values() if isinstance(prior, Prior) for name in prior.dimensions]
        return tuple(
            n for n in dict.fromkeys([*self.groups, *used]) if n not in ("year", "interval", *self.structure.names)
        )

    def _requests(self) -> dict[str, Request]:
        def request(name: str, part: Any, kind: str, columns: Sequence[str] = ()) -> Request:
            labels = {d: self.structure.labels[d] for d in self.structure.ordered(getattr(part, "by", ()))}
            column = getattr(part, "column", None)
            wanted = Request(part.table or name, (column,) if column else tuple(columns), labels, kind)
            interpolate = getattr(part, "interpolate", False)
            return wanted._replace(interpolate=interpolate, any_times=interpolate or len(self.repeats) == 1)

        inputs = frozenset([*RESERVED, *self.priors, *self.covariates, *self.surveys])
        requests, names = {}, Names(self.structure, {**self.define, **self.derived}, inputs, self.group_names)
        for name, part in self.observations.items():
            with located(f"observation '{name}'"):
                if not isinstance(part, Observation | Side):
                    raise InputError("use one of the kinds in `popjax.observe`.")
                if part.after is not None:
                    one_of("process", part.after, self.year)
                if isinstance(part, Observation) and part.accumulate and part.of is None:
                    raise InputError("`accumulate` adds up `of`. Give that, as a number that a process records.")
                if isinstance(part, Observation):
                    series = request(name, part, part.kind, part.categories)
                    requests[name] = series._replace(animals=self._counts_animals(part))
                elif wanted := part.request(name, names):
                    declared = {group: labels for group, labels in self.group_labels.items() if group in wanted.labels}
                    requests[name] = wanted._replace(labels=wanted.labels | declared)
        for name in self.covariates:
            given = self.covariates[name] if isinstance(self.covariates, Mapping) else name
            with located(f"covariate '{name}'"):
                requests[name] = request(name, Covariate(given) if isinstance(given, str) else given, "covariate")
        return self._site_requests(requests, names) | requests

    def _site_requests(self, others: Mapping[str, Request], names: Names) -> dict[str, Request]:
        """A group's table may hold any column that records or summaries read."""
        lent = [title for request in others.values() for title in request.layout.get("optional", ())]
        lent += possible_columns([getattr(summary, "of", summary) for summary in self.summaries.values()], names)
        requests = {}
        for name, sites in self.tabled.items():
            grouping = name in self.groups
            labels: Any = dict.fromkeys([*self.structure.names, *self.group_names] if grouping else (), ())
            layout = {"dimension": name, "coordinates": tuple(sites.coordinates), "optional": ()}
            own = layout | {"optional": tuple(dict.fromkeys(lent)) if grouping else ()}
            requests[f"{name}_labels"] = Request(
                sites.table or name, (sites.column or name,), labels, "sites", layout=own
            )
            if isinstance(sites.knots, str):
                requests[f"{name}_knots"] = Request(sites.knots, (), {}, "sites", layout=layout)
        return requests

    def _counts_animals(self, survey: Observation) -> bool:
        drawn = any(isinstance(p, Survival | Birth) and not p.deterministic for p in self.all_processes.values())
        named = isinstance(survey.of, str) and survey.of in (*self.define, *self.derived)
        return drawn and survey.kind != "real" and not (named or callable(survey.of) or "/" in str(survey.of))

    def compiled_parts(self) -> list[Any]:
        """All that compiled code can depend on, which its name and its files are not."""
        ignored = ("data", "name", "description")
        return [getattr(self, f.name) for f in fields(self) if f.init and f.name not in ignored]

    def __repr__(self) -> str:
        classes = " x ".join(f"{name} ({len(labels)})" for name, labels in self.structure.labels.items())
        observations = (f"{name} ({type(part).__name__})" for name, part in self.observations.items())
        return (
            f"Model '{self.name}'\n  classes:      {classes}\n  parameters:   {', '.join(self.priors)}\n"
            f"  {self.step + ':':14}{' -> '.join(self.year)}\n  observations: {', '.join(observations)}"
        )

    def _repr_html_(self) -> str:
        return Model.as_html(self)
