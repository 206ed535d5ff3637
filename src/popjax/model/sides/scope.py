"""Expressions about the records of a table, which mix its columns with the model's parameters and counts.

Each part of an expression is worked out where that is cheapest. One that reads only the model is worked out for each
class and year as a process would, and each record then picks its own value. One that reads only the table is a
`Feature`. Just what mixes the two is worked out record by record.
"""

import ast
import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError, located
from popjax.model.context import Context
from popjax.model.expressions import Scope, label_of, parse
from popjax.model.names import LONGEST_LAG, Rate, Unavailable
from popjax.model.shared_names import plain, shares_its_name
from popjax.model.sides.columns import YEAR, Feature, expressions_in

_MODEL, _TABLE, _MIXED = "the model", "the table", "both"


class RecordScope(Scope):
    """What a rate of side data sees, with a value for each cell. Any name is also an attribute, as in a `Context`.

    Args:
        contexts: given whether it is wanted at marking, the model's context and the first year on its last
            axis. In a filter that is None: the last axis is for particles, and the cells are laid out by class.
        columns: the names that the table explains.
        feature: gives a feature's value in each cell.
    """

    def __init__(
        self,
        contexts: Callable[[bool], tuple[Context, int | None]],
        columns: Collection[str],
        feature: Callable[[Feature], Any],
    ) -> None:
        self._contexts, self._columns, self._features = contexts, columns, feature
        self._inputs = contexts(False)[0]._inputs
        self._fixed: dict[str, int] = {}
        """Labels that stand in for the record's own."""
        self._lag, self._at_marking = 0, False
        self._sources: dict[str, frozenset[str]] = {}
        self._worked_out: dict[Any, Any] = {}
        self._given: dict[str, Any] = {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.evaluate(name)

    def _with(self, **changes: Any) -> "RecordScope":
        scope = copy.copy(self)
        vars(scope).update(changes)
        return scope

    def fixing(self, labels: Mapping[str, int]) -> "RecordScope":
        """This scope for an animal that has these labels, by their positions."""
        return self._with(_fixed=self._fixed | dict(labels))

    def given(self, name: str, value: Any) -> "RecordScope":
        """This scope with one more name, whose value broadcasts against the cells."""
        return self._with(_given=self._given | {name: value}, _sources={}, _worked_out={})

    @property
    def processes(self) -> Mapping[str, Any]:
        return self._inputs.processes

    def at_marking(self) -> "RecordScope":
        return self._with(_at_marking=True, _lag=0)

    def _has(self, name: str) -> bool:
        return name in self._columns or name in self._inputs.definitions or name in self._inputs.names

    @shares_its_name
    def index(self, dimension: str) -> Any:
        """Each cell's position along a dimension; or its year."""
        if dimension in self._fixed:
            return self._fixed[dimension]
        if dimension not in self._columns:
            cure = "" if dimension == YEAR else ", or pick a label or add them up, as in x['adult'] or sum(x)"
            raise InputError(f"a value varies by '{dimension}', and the table has no such column. Add one{cure}.")
        return self._features(Feature(dimension, True, 0 if dimension == YEAR else self._lag, self._at_marking))

    @shares_its_name
    def rate(self, rate: Rate, default: float = 0.0) -> Any:
        """As `Context.rate`."""
        if isinstance(rate, str):
            return self.evaluate(rate)
        if isinstance(rate, Mapping):
            if self._sources_of_rate(rate) <= {_MODEL}:
                return self.picked(self.context().rate(rate, default))
            value: Any = default
            for selector, part in rate.items():
                chosen = self.picked(self._inputs.classes.select(selector).mask) > 0
                value = jnp.where(chosen, self.rate(part, default), value)
            return value
        return plain(rate(self)) if callable(rate) else self.context().rate(rate)  # type: ignore[arg-type]

    def picked(self, value: Any) -> Any:
        """From a value for each class and year, that of each cell."""
        if not np.ndim(value):
            return value
        classes, first = self._inputs.classes, self._contexts(self._at_marking)[1]
        value = classes.lift(value)
        for axis, name in enumerate(classes.names):
            if name in self._fixed and value.shape[axis] > 1:
                value = value[(slice(None),) * axis + (slice(self._fixed[name], self._fixed[name] + 1),)]
        picks = [(self.index(name), size) for name, size in zip(classes.names, value.shape, strict=False) if size > 1]
        if first is None:
            return value
        picks += [(self.index(YEAR) - first, value.shape[-1])] if value.shape[-1] > 1 else []
        return gathered(value.ravel(), picks)

    def by_year(self, values: Array) -> Array:
        """From an array with the years on its last axis, one with the cells on its first axes."""
        first = self._contexts(self._at_marking)[1]
        return gathered(jnp.moveaxis(values, -1, 0), [(self.index(YEAR) - first, values.shape[-1])])

    def context(self) -> Context:
        """The model's own, for all the years."""
        return self._contexts(self._at_marking)[0].earlier(self._lag).picking(self._fixed)

    def _value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant):
            return super()._value(node)
        sources = self._sources_of(node) - set(self._fixed)
        if sources <= {_MODEL}:
            try:
                return self.picked(self.context()._number(node))
            except Unavailable as error:
                if error.reason.startswith("unknown"):
                    raise Unavailable(f"{error.reason} Or add a column of that name.", *error.places) from None
                raise
        if sources == {_TABLE}:
            return self._features(Feature(ast.unparse(node), False, self._lag, self._at_marking))
        if isinstance(node, ast.Subscript):
            return self.fixing(self._labels(node, single=True))._number(node.value)
        return super()._value(node)

    def factors(self, node: ast.expr) -> list[Any]:
        """Values whose product is the expression's. A part that reads the table alone, or the model alone, is one."""
        sources = self._sources_of(node) - set(self._fixed)
        if isinstance(node, ast.BinOp) and not (sources <= {_MODEL} or sources == {_TABLE}):
            if isinstance(node.op, ast.Mult):
                return self.factors(node.left) + self.factors(node.right)
            if isinstance(node.op, ast.Div):
                return [*self.factors(node.left), 1 / self._number(node.right)]
        return [self._number(node)]

    def lookup(self, name: str) -> Any:
        if name in self._given:
            return self._given[name]
        if name not in self._inputs.definitions:
            return self._parameter(name)
        key = name, self._lag, self._at_marking, tuple(self._fixed.items())
        if key not in self._worked_out:
            with located(f"'{name}'"):
                self._worked_out[key] = self.rate(self._inputs.definitions[name])
        return self._worked_out[key]

    def _parameter(self, name: str) -> Array:
        """One that varies by a group, which only records can read whole."""
        context, coordinates = self.context(), self._inputs.coordinates(name)
        context.reads.add((name, self._lag))
        picks = []
        for dimension, labels in coordinates.items():
            if dimension in (YEAR, "interval"):
                picks.append((self.index(YEAR) - self._lag - labels[0] - (dimension == "interval"), len(labels)))
            else:
                picks.append((self.index(dimension), len(labels)))
        value = jnp.asarray(context._params[name], float)
        picked = gathered(value.reshape(-1, *value.shape[len(picks) :]), picks)
        return picked[..., 0, :] if value.ndim > len(picks) and picked.ndim > 1 else picked  # a value for each particle

    def _call(self, name: str, node: ast.Call) -> Any:
        if name == "at_marking" and len(node.args) == 1:
            return self.at_marking()._number(node.args[0])
        if name == "lag" and len(node.args) in (1, 2):
            steps = self._value(node.args[1]) if len(node.args) == 2 else 1.0
            if not (isinstance(steps, float) and steps.is_integer() and 0 <= self._lag + steps <= LONGEST_LAG):
                raise InputError(f"a lag is a whole number from 0 to {LONGEST_LAG}.")
            return self._with(_lag=self._lag + int(steps))._number(node.args[0])
        if name in ("sum", "prod", "to", "at"):
            raise InputError(
                f"{name}() cannot take what varies from row to row. Put it round the model's own values alone."
            )
        return super()._call(name, node)

    def functions(self) -> Mapping[str, Callable[..., Any]]:
        return {**super().functions(), "round": jnp.round}

    def _labels(self, node: ast.Subscript, single: bool = False) -> dict[str, int]:
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        groups, others = self._contexts(False)[0].among_groups([label_of(part) for part in parts])
        chosen = zip(self._inputs.classes.names, self._inputs.classes.select(others).chosen, strict=True)
        classes = {name: picks for name, picks in chosen if picks}
        if single and any(len(picks) > 1 for picks in classes.values()):
            raise InputError("what varies from row to row can take only one label of each dimension.")
        return groups | {name: picks[0] for name, picks in classes.items()}

    def _sources_of(self, node: ast.AST) -> frozenset[str]:
        """What a part of an expression reads: the model, the table, and the groups whose labels it needs."""
        match node:
            case ast.Name(id=name):
                return self._sources_of_name(name)
            case ast.Subscript(value=value):
                inner = self._sources_of(value)
                return inner - set(self._labels(node)) | ({_MIXED} if _TABLE in inner else set())
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords):
                inner = frozenset().union(*map(self._sources_of, [*arguments, *keywords]))
                if name in ("sum", "prod"):  # a group that is added up is no longer a source
                    inner -= {getattr(argument, "value", None) for argument in arguments[1:]}
                return (
                    inner | {_MIXED}
                    if name == "at_marking" or (name in ("lag", "round") and _TABLE in inner)
                    else inner
                )
        return frozenset().union(*map(self._sources_of, ast.iter_child_nodes(node)))

    def _sources_of_name(self, name: str) -> frozenset[str]:
        if name in self._given:
            return frozenset([_MIXED])
        if name in self._inputs.definitions:
            if name not in self._sources:
                self._sources[name] = frozenset([_MODEL])  # the model's own context refuses one that is circular
                self._sources[name] = self._sources_of_rate(self._inputs.definitions[name])
            return self._sources[name]
        if name in self._columns and name != YEAR and name not in (*self._inputs.names, *self._inputs.outputs):
            return frozenset([_TABLE])
        return frozenset([_MODEL, *(d for d in self._inputs.coordinates(name) if d in self._inputs.groups)])

    def _sources_of_rate(self, rate: Rate) -> frozenset[str]:
        sources = frozenset().union(*(self._sources_of(parse(text)) for text in expressions_in(rate)))
        return sources | {_MODEL} if isinstance(rate, Mapping) or callable(rate) else sources


def gathered(values: Array, picks: list[tuple[Any, int]]) -> Array:
    """The rows of a flattened array at one index along each of its axes, given as (positions, length)."""
    index: Any = 0
    for positions, size in picks:
        index = index * size + positions
    return values[index] if isinstance(index, int) else values.at[index].get(mode="clip")
