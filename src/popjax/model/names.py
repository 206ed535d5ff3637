"""What the names and functions of an expression mean at one moment of a year."""

import ast
import copy
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError, located, unknown
from popjax.model import seasons
from popjax.model.calendar import Calendar
from popjax.model.classes import Classes
from popjax.model.draws import Draw
from popjax.model.expressions import MATHEMATICS, Scope, label_of
from popjax.model.shared_names import plain, shares_its_name
from popjax.model.sites import Places
from popjax.random.numerics import add_up

if TYPE_CHECKING:
    from popjax.model.context import Context

Rate = float | str | Callable[["Context"], Any] | Mapping[Any, Any]
"""A number, an expression, a function of the `Context`, or a mapping from class selectors to rates."""

RESERVED = ("n", "start", "year")
CLOCK = ("time", "dt", "pi")
"""Names that a model may use for something else, and otherwise have these meanings."""

LONGEST_LAG = 30
STATE = ("n", 0)
"""Among the reads of a context: something random was read."""


class Unavailable(InputError):
    """A `name` that is not known at this point of the year."""

    def __init__(self, reason: str, *places: object, name: str = "") -> None:
        super().__init__(reason, *places)
        self.name = name


class Within(NamedTuple):
    """Which of the repeats of a step it is, for a Repeat of so many `times`."""

    times: int
    number: Any


class Inputs(Protocol):
    """The parts of a model that are not random: its parameters, data and definitions."""

    @property
    def classes(self) -> Classes: ...
    @property
    def groups(self) -> Mapping[str, Sequence[Any]]: ...
    @property
    def definitions(self) -> Mapping[str, Rate]: ...
    @property
    def processes(self) -> Mapping[str, Any]: ...
    @property
    def names(self) -> Sequence[str]: ...
    @property
    def outputs(self) -> Sequence[str]: ...
    @property
    def overrides(self) -> Sequence[tuple[str, Rate]]: ...
    @property
    def whole_animals(self) -> bool: ...
    @property
    def places(self) -> Mapping[str, Places]: ...
    def coordinates(self, name: str) -> Mapping[str, Sequence[Any]]: ...
    @property
    def calendar(self) -> Calendar: ...
    @property
    def lookback(self) -> int: ...
    def step_of(self, year: int) -> int: ...
    def repeats(self, times: int, t: Any) -> tuple[int, Any]: ...
    def clock(self, name: str, t: Any, lag: int, within: Within | None) -> Any: ...
    def read(
        self, name: str, params: Mapping[str, Any], t: Any, lag: int, picks: Mapping[str, int], within: Within | None
    ) -> Array: ...


class Names(Scope):
    """The scope of a model's expressions. It notes what they read, so that a model can be checked before it is run."""

    def __init__(self, inputs: Inputs, params: Mapping[str, Any], t: Any, draw: Draw | None = None) -> None:
        self._inputs, self._params, self._t, self._draw = inputs, params, t, draw
        self.classes, self.whole_animals = inputs.classes, inputs.whole_animals
        self.values: dict[str, Any] = {}
        """The counts, and what this year's processes have named so far."""
        self.memory: dict[str, Array] = {}
        """Arrays that a process keeps from year to year, with particles on the last axis."""
        self.reads: set[tuple[str, int]] = set()
        """Each input read so far, with its lag in years."""
        self.reads_of_one_year: set[tuple[str, int]] = set()
        """Each input that `at` has read, with its year."""
        self.named: set[str] = set()
        """The counts and named values that have been read."""
        self.pooled: set[str] = set()
        """The dimensions along which something has been added up or picked."""
        self.noted: dict[str, set[tuple[str, int]]] = {}
        self.unavailable: set[str] = set()
        """Surveys that could not be made this year."""
        self.heavy_tailed: set[str] = set()
        """Surveys whose errors may be far out."""
        self._flows: set[str] = set()
        """The named values that a Repeat has added up."""
        self._clocked: set[str] = set()
        """What has been read within a Repeat: `dt`, and any inputs."""
        self._within: Within | None = None
        self._lag, self._defining = 0, tuple[str, ...]()
        self._worked_out: dict[Any, Any] = {}
        """The definitions that the outermost one has used so far, so that each is worked out once."""
        self._cells: tuple[int, ...] = ()
        self._along: int | None = None
        self._picks: Mapping[str, int] = {}
        self._as_fitted: Mapping[str, Rate] = {}
        """The definitions that a scenario is changing, which its new rates may read."""

    @contextmanager
    def noting(self, reader: str) -> Iterator[None]:
        """Put what is read inside under `noted[reader]`, apart from the other `reads`."""
        others, self.reads = self.reads, self.noted.setdefault(reader, set())
        try:
            yield
        finally:
            self.reads = others

    def lookup(self, name: str) -> Any:
        if name in self.values:
            if self._lag:
                raise InputError(f"lag() takes covariates and parameters. To lag '{name}', use a Lag process.")
            self.reads.add(STATE)
            self.named.add(name)
            return self.values[name]
        if name in self._as_fitted:
            others = {other: rate for other, rate in self._as_fitted.items() if other != name}
            return self._with(_as_fitted=others).rate(self._as_fitted[name])
        if name in self._inputs.definitions:
            return self._definition(name)
        if name in self._inputs.names:
            self.reads.add((name, self._lag))
            changed = dict(self._inputs.overrides)
            if name in changed and name not in self._defining:
                return self._with(_defining=(*self._defining, name), _worked_out={}).rate(changed[name])
            self._clocked.update([name] if self._within else [])
            return self._inputs.read(name, self._params, self._t, self._lag, self._picks, self._within)
        for group, row in self._picks.items():
            if group in self._inputs.places and name in self._inputs.places[group].columns:
                return _cell(self._inputs.places[group], name, row)
        if name == self._inputs.calendar.step:
            return self.lookup("year")
        if name in CLOCK:
            return self._clock(name)
        if name in RESERVED:
            raise Unavailable(f"'{name}' is not known here. Use parameters and covariates only.", name=name)
        known = [*self.values, *self._inputs.definitions, *self._inputs.names]
        raise Unavailable(str(unknown("name", name, known)), name=name)

    def _clock(self, name: str) -> Any:
        """The `time`, the length `dt` of this step or repeat, or `pi`."""
        if name == "pi":
            return np.float64(np.pi)
        self.reads.update([("year", self._lag)] if name == "time" else [])
        self._clocked.update([name] if self._within else [])
        return self._inputs.clock(name, self._t, self._lag, self._within)

    def _definition(self, name: str) -> Any:
        if name in self._defining or len(self._defining) > 20:
            raise InputError(f"'{name}' is defined in terms of itself, or over 20 definitions deep.")
        known, key = self._worked_out if self._defining else {}, (name, self._lag, self._along, *self._picks.items())
        if key not in known:
            inner = self._with(_defining=(*self._defining, name), _worked_out=known)
            with located(f"'{name}'"):
                known[key] = inner.rate(self._inputs.definitions[name])
        return known[key]

    def _has(self, name: str) -> bool:
        return name in self.values or name in self._inputs.definitions or name in self._inputs.names

    @shares_its_name
    def rate(self, rate: Rate, default: float = 0.0) -> Any:
        """The value of a rate. Classes that a mapping leaves out get `default`; later entries win."""
        if isinstance(rate, str):
            return self.evaluate(rate)
        if isinstance(rate, Mapping):
            value: Any = default
            for selector, part in rate.items():
                mask, part = self.classes.select(selector).mask, self.rate(part, default)
                value = (np if _is_constant(part) and _is_constant(value) else jnp).where(mask, part, value)
            return value
        if callable(rate):
            return plain(rate(self))  # type: ignore[arg-type]
        if np.ndim(rate) or not isinstance(rate, int | float | np.number | Array):
            raise InputError(f"a rate is a number, an expression or {{label: rate}}, not {rate!r}.")
        return rate

    def earlier(self, years: int = 1) -> Self:
        """The covariates and year-specific parameters of an earlier year."""
        if not 0 <= self._lag + years <= self._inputs.lookback:
            steps = f"{self._inputs.calendar.step}s"
            raise InputError(f"a lag is a whole number of {steps} from 0 to {self._inputs.lookback}.")
        return self._with(_lag=self._lag + years)

    def changing(self, name: str, fitted: Rate) -> Self:
        """This context, in which a definition has the rate that was fitted."""
        return self._with(_as_fitted={**self._as_fitted, name: fitted}, _worked_out={})

    def picking(self, labels: Mapping[str, int]) -> Self:
        """This context, with parameters that vary by a group read at these positions."""
        return self._with(_picks={**self._picks, **labels})

    def among_groups(self, labels: list[str]) -> tuple[dict[str, int], list[str]]:
        """The position of each label that belongs to a group, by its group; and the labels of classes."""
        picks, others = dict[str, int](), list[str]()
        for term in (term.strip() for label in labels for term in label.split(",")):
            group, _, label = (part.strip() for part in term.rpartition("="))
            own = not group and any(label in known for known in self.classes.labels.values())
            owners = [g for g, known in self._inputs.groups.items() if label in known and group in ("", g) and not own]
            if len(owners) > 1:
                raise InputError(f"'{label}' is in {' and '.join(owners)}. Write '{owners[0]}={label}'.")
            if owners and owners[0] in picks:
                raise InputError(f"pick one label of '{owners[0]}' at a time.")
            picks |= {owners[0]: self._inputs.groups[owners[0]].index(label)} if owners else {}
            others += [] if owners else [term]
        return picks, others

    def _value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Subscript) and self._inputs.groups:
            parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
            picks, others = self.among_groups([label_of(part) for part in parts])
            value = self.picking(picks)._number(node.value)
            return self.subscript(value, others) if others else value
        return super()._value(node)

    def subscript(self, value: Any, labels: list[str]) -> Array:
        """`x[labels]` adds up the chosen classes of x, and keeps the dimensions that were not named."""
        selection = self.classes.select(labels)
        self._note_pooling(value := self.classes.lift(value), selection.axes)
        return add_up(selection.take(value), selection.axes)

    def _note_pooling(self, value: Array, axes: Sequence[int]) -> None:
        self.pooled.update(self.classes.names[axis + 1] for axis in axes if value.shape[axis] > 1)

    def functions(self) -> Mapping[str, Callable[..., Any]]:
        cells = self._cells
        return {
            **MATHEMATICS,
            "sum": self._sum,
            "prod": self._product,
            "to": self._to,
            "lag": self.earlier,
            "round": lambda x: self._draw.round(x) if self._draw else jnp.round(x),
            "normal": lambda mean, sd: self._random().normal(mean, check_range(sd, "an SD"), cells),
            "uniform": lambda low, high: self._random().uniform(low, high, cells),
            "poisson": lambda mean: self._random().poisson(check_range(mean, "a mean"), cells),
            "binomial": lambda n, p: self._random().binomial(n, check_range(p, "a probability", 1), cells),
            "negative_binomial": lambda mean, size: self._random().negative_binomial(mean, size, cells),
            "gamma": lambda shape, rate: self._random().gamma(_positive(shape), _positive(rate), cells),
            "beta": lambda a, b: self._random().beta(_positive(a), _positive(b), cells),
            "log_normal": lambda mean, sd: self._random().log_normal(mean, check_range(sd, "an SD"), cells),
            "student_t": lambda freedom, centre, scale: self._random().student_t(
                _positive(freedom), centre, check_range(scale, "a scale"), cells
            ),
            "wave": lambda period, peak: seasons.wave(self._clock("time"), period, peak),
            "seasonal": self._seasonal,
        }

    def _call(self, name: str, node: ast.Call) -> Any:
        if name == "seasonal" and node.args and isinstance(node.args[0], ast.Name):
            node = ast.Call(node.func, [ast.Constant(node.args[0].id), *node.args[1:]], node.keywords)
        groups = [x.value for x in node.args[1:] if isinstance(x, ast.Constant) and x.value in self._inputs.groups]
        if name in ("sum", "prod") and groups:
            return self._over_group(name, node, str(groups[0]))
        if name == "at" and "at" not in self.functions():
            return self._in_one_year(node)
        if name != "lag":
            return super()._call(name, node)
        years = self._value(node.args[1]) if len(node.args) == 2 else 1.0
        if len(node.args) not in (1, 2) or node.keywords or not (isinstance(years, float) and years.is_integer()):
            raise InputError("call it as lag(x) or lag(x, years), with a whole number of years.")
        return self.earlier(int(years))._number(node.args[0])

    def _over_group(self, name: str, node: ast.Call, group: str) -> Any:
        """The sum or product over a group's labels, and over any other dimensions that the call names."""
        others = [x for x in node.args[1:] if getattr(x, "value", None) != group]
        term = ast.Call(node.func, [node.args[0], *others], []) if others else node.args[0]
        terms = (self.picking({group: label})._number(term) for label in range(len(self._inputs.groups[group])))
        return functools.reduce(operator.add if name == "sum" else operator.mul, terms)

    def _in_one_year(self, node: ast.Call) -> Any:
        """The value of `at(x, year)`."""
        year = self._value(node.args[1]) if len(node.args) == 2 else None
        if node.keywords or not (isinstance(year, float) and year.is_integer()):
            raise InputError("call it as at(x, year), with a whole number for the year.")
        then = self._with(
            _t=self._inputs.step_of(int(year)), _lag=0, _within=None, _draw=None, _worked_out={}, reads=set()
        )
        value = then._number(node.args[0])
        if STATE in then.reads:
            raise InputError("outside a summary, at() takes covariates and parameters. For past counts, use a Lag.")
        self.reads_of_one_year.update((name, int(year) - lag) for name, lag in then.reads)
        self.reads.update((name, 0) for name, _ in then.reads if name in self._params)
        return value

    def _seasonal(self, parameter: Any, period: Any, first: Any = 0.0) -> Array:
        known = isinstance(parameter, str) and parameter in self._inputs.names
        groups = [name for name in self._inputs.coordinates(parameter) if name in self._inputs.groups] if known else []
        if len(groups) != 1:
            raise InputError("seasonal() takes a parameter that varies `by` one group, with a label for each season.")
        seasons_known = range(len(self._inputs.groups[groups[0]]))
        levels = [self.picking({groups[0]: season}).lookup(parameter) for season in seasons_known]
        return seasons.spline(self.classes.lift(self._clock("time") - first), period, levels)

    def _sum(self, x: Any, *dimensions: str) -> Array:
        axes = tuple(self.classes.axis(name) for name in dimensions or self.classes.names)
        self._note_pooling(x := self.classes.lift(x), axes)
        return add_up(x, axes)

    def _product(self, x: Any, *dimensions: str) -> Array:
        axes = tuple(self.classes.axis(name) for name in dimensions or self.classes.names)
        self._note_pooling(x := self.classes.lift(x), axes)
        return jnp.prod(x, axes, keepdims=True)

    def _to(self, x: Any) -> Array:
        if self._along is None:
            raise InputError("to() means 'at the destination', so only a Movement can use it.")
        return jnp.swapaxes(self.classes.lift(x)[None], 0, self._along)

    def _random(self) -> Draw:
        if self._draw is None or self._defining or self._lag:
            raise InputError("a random function cannot be used here. Draw it in a Let or Environment process.")
        self.reads.add(STATE)
        return self._draw

    def is_expression(self, text: object) -> bool:
        """Whether text is to be worked out, and is not a selector."""
        if not isinstance(text, str):
            return False
        if text in self.values or text in self._inputs.definitions or text in self._inputs.names:
            return True
        labels = (label for labels in self.classes.labels.values() for label in labels)
        return text not in labels and any(sign in text for sign in "([*/+")

    def _with(self, **changes: Any) -> Self:
        context = copy.copy(self)
        vars(context).update(changes)
        return context


def _cell(table: Places, column: str, row: int) -> np.float64:
    """A number in a group's table."""
    value = table.columns[column][row]
    if not isinstance(value, np.floating) or np.isnan(value):
        raise InputError(f"'{column}' must be a number for '{table.labels[row]}', in the table of '{table.dimension}'.")
    return np.float64(value)


def _positive(value: Any) -> Any:
    """An argument that must be above zero. A known one is checked now, and a traced one gives NaN."""
    if not isinstance(value, jax.core.Tracer) and not (np.asarray(value) > 0).all():
        raise InputError(f"a shape or rate must be above 0, but this is {np.min(value):g}. Correct it, or its prior.")
    return value


def _is_constant(value: Any) -> bool:
    return not isinstance(value, Array | jax.core.Tracer)


def check_range(value: Any, kind: str, highest: float = np.inf) -> Any:
    """Refuse a value out of range, if it is known now. A traced one gives NaN when it is drawn from."""
    if not isinstance(value, jax.core.Tracer):
        known = np.asarray(value, dtype=float)
        wrong = ~((known >= 0) & (known <= highest) & np.isfinite(known))
        if wrong.any():
            span, link = ("from 0 to 1", "logistic") if highest == 1 else ("finite and not negative", "exp")
            raise InputError(
                f"{kind} must be {span}, but this is {known[wrong].flat[0]:g}. "
                f"Correct it, narrow its prior, or wrap it in {link}(...)."
            )
    return value
