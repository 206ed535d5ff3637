"""A model's vital rates, found by watching what its processes read; and its expected year at other values of them.

A vital rate is whatever a process combines with the counts by plain arithmetic: a parameter, a covariate, a definition,
a value of the environment, or a function of those, such as `logistic(a + b * rain)`. Its own make-up is not looked
into. So `phi` is one rate, however it is defined, and its density dependence is part of how it varies. So is the whole
of a block's rate, if that reads the counts.
"""

import ast
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from popjax.model.context import Context
from popjax.model.expressions import parse
from popjax.model.names import Rate
from popjax.model.parameters.space import Params
from popjax.model.processes import Environment, Lag, Let, MarkovChain, Process
from popjax.model.readings import Expected
from popjax.system.model_system import System

_OF_COUNTS = ("sum", "round", "binomial", "poisson", "negative_binomial", "normal", "min", "max", "clip", "where")
"""Functions that give animals if they are given animals."""
_CONSTANTS = ("dt", "pi")


class Read(NamedTuple):
    """One reading of a vital rate."""

    process: str
    text: str


class ExpectedYear(NamedTuple):
    """The counts that a step is expected to end with, and each rate that it read on the way.

    `unrecorded` says that a process drew continuous noise and gave it no name, so that no path holds it.
    """

    counts: Array
    reads: list[Read]
    values: list[Array]
    unrecorded: bool


class _Watching(Context):
    """A context that notes each vital rate, or puts the next of the `_given` values in its place."""

    _process: str
    _within_a_rate: bool
    _of_a_block = False
    _noted_rates: list[tuple[Read, Array]]
    _given: Iterator[Array] | None
    _numbers_of_animals: set[str]

    def _value(self, node: ast.expr) -> Any:
        if self._within_a_rate or not self._is_a_rate(node):
            return super()._value(node)
        return self._rate(ast.unparse(node), lambda inner: inner._value(node))

    def lookup(self, name: str) -> Any:
        if self._within_a_rate or not self._is_a_rate(ast.Name(name)):
            return super().lookup(name)
        return self._rate(name, lambda inner: inner.lookup(name))

    def _for_classes(self, rate: Rate, default: float = 0.0) -> Any:
        return Context._for_classes(self._with(_of_a_block=True), rate, default)

    def _rate(self, text: str, work_out: Callable[[Context], Any]) -> Array:
        value = next(self._given) if self._given else self.classes.lift(work_out(self._with(_within_a_rate=True)))
        self._noted_rates.append((Read(self._process, text), value))
        return value

    def _is_a_rate(self, node: ast.expr) -> bool:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if self._of_a_block and names & self._numbers_of_animals:
            return not self.is_animals(node)
        match node:
            case ast.Name(id=name) if name in _CONSTANTS and not self._has(name):
                return False
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()) | ast.UnaryOp(op=ast.USub()):
                return False
        return bool(names) and not self.is_animals(node)

    def is_animals(self, node: ast.expr) -> bool:
        """Whether an expression is a number of animals: one that doubles if the counts do, or a draw of a count."""
        match node:
            case ast.Name(id=name) if isinstance(text := self._inputs.definitions.get(name), str):
                return self.is_animals(parse(text))
            case ast.Name(id=name):
                return name in self._numbers_of_animals
            case ast.Subscript(value=value) | ast.UnaryOp(op=ast.USub(), operand=value):
                return self.is_animals(value)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
                return self.is_animals(left) and self.is_animals(right)
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return self.is_animals(left) != self.is_animals(right)
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return self.is_animals(left) and not self.is_animals(right)
            case ast.Call(func=ast.Name(id="poisson" | "negative_binomial")):
                return True
            case ast.Call(func=ast.Name(id=name), args=arguments) if name in _OF_COUNTS:
                return any(self._holds_animals(argument) for argument in arguments[name == "where" :])
        return False

    def _holds_animals(self, node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            return self._holds_animals(node.left) or self._holds_animals(node.right)
        return self.is_animals(node)


def _variables(process: Process, context: _Watching) -> list[str]:
    """The names that a process gives to values of the environment, which are read from a path."""
    if isinstance(process, Let) and isinstance(process.value, str) and context.is_animals(parse(process.value)):
        return []
    if isinstance(process, Environment | MarkovChain | Lag | Let):
        return [process.variable] if isinstance(process.variable, str) else list(process.variable)
    return []


def expected_year(
    system: System,
    params: Params,
    t: Any,
    counts: Array,
    recorded: Mapping[str, Array],
    given: Sequence[Array] | None = None,
) -> ExpectedYear:
    """Step t from these counts, without demographic chance.

    Args:
        system: the model and its data.
        params: its parameters, with particles last.
        t: the step.
        counts: those at its start.
        recorded: the step's named values, and the memory that it starts with, as a path holds them.
        given: values to use in place of the rates, in the order in which they are read.
    """
    draw = Expected(counts.shape[-1])
    context: Any = copy.copy(system.context(params, t, draw))
    context.__class__ = _Watching
    context._within_a_rate, context._noted_rates, context._numbers_of_animals = False, [], {"n", "start"}
    context._given = None if given is None else iter(given)
    context.values.update(n=counts, start=counts)
    context.memory.update({n.removeprefix("memory."): x for n, x in recorded.items() if n.startswith("memory.")})
    for name, process in system.model.year.items():
        if variables := _variables(process, context):
            context.values.update({variable: recorded[variable] for variable in variables})
            continue
        context._process, before = name, set(context.values)
        context.values["n"] = process(draw, context.n, context)
        context._numbers_of_animals.update(set(context.values) - before)
    reads, values = [read for read, _ in context._noted_rates], [value for _, value in context._noted_rates]
    values = [jnp.broadcast_to(value, (*value.shape[:-1], draw.particles)) for value in values]
    return ExpectedYear(context.n, reads, values, draw.drew_continuous)
