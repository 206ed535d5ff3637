"""Arithmetic expressions, parsed against an allow-list and interpreted. Nothing is passed to `eval`."""

import ast
import functools
import inspect
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from popjax.errors import InputError, unknown

LONGEST = 10_000
DEEPEST = 100


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float):
        return base ** (int(exponent) if exponent.is_integer() and abs(exponent) <= 64 else exponent)
    # A CPU vectorises `exp` and `log`, but calls a general power one number at a time.
    power = jnp.exp(exponent * jnp.log(jnp.where(base == 0, 1.0, base)))
    return jnp.where((base == 0) & (exponent != 0), jnp.where(exponent > 0, 0.0, jnp.inf), power)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: _power,
    ast.USub: lambda value: -1.0 * value,
    ast.UAdd: lambda value: value,
    ast.Not: lambda value: 1.0 * (value == 0),
    ast.And: lambda left, right: 1.0 * ((left != 0) & (right != 0)),
    ast.Or: lambda left, right: 1.0 * ((left != 0) | (right != 0)),
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.keyword, ast.Name, ast.Load)
_ALLOWED = (*_SYNTAX, ast.Constant, ast.Subscript, ast.List, ast.Tuple, *_OPERATORS)

MATHEMATICS: dict[str, Callable[..., Any]] = {
    "abs": lambda x: jnp.abs(x),
    "exp": lambda x: jnp.exp(x),
    "log": lambda x: jnp.log(x),
    "expm1": lambda x: jnp.expm1(x),
    "log1p": lambda x: jnp.log1p(x),
    "sqrt": lambda x: jnp.sqrt(x),
    "sin": lambda x: jnp.sin(x),
    "cos": lambda x: jnp.cos(x),
    "tanh": lambda x: jnp.tanh(x),
    "logistic": lambda x: jax.nn.sigmoid(x),
    "logit": lambda p: jnp.log(p) - jnp.log1p(-p),
    "min": lambda x, y: jnp.minimum(x, y),
    "max": lambda x, y: jnp.maximum(x, y),
    "clip": lambda x, low, high: jnp.clip(x, low, high),
    "where": lambda condition, yes, no: jnp.where(condition, yes, no),
    "beverton_holt": lambda count, half: 1 / (1 + count / half),
    "ricker": lambda count, scale: jnp.exp(-count / scale),
}


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """The syntax tree of an expression, if it holds nothing but arithmetic, names, labels and calls."""
    if len(text) > LONGEST:
        raise InputError(f"an expression may have {LONGEST:,} characters. Name its parts under `define`.")
    try:
        with warnings.catch_warnings(action="ignore"):  # Python's remarks on its own syntax, as on `1or 2`
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        cure = "Rename `lambda`, a reserved word." if "lambda" in text else "Check its brackets and operators."
        raise InputError(f"cannot read the expression '{text[:200]}'. {cure}") from None
    pending: list[tuple[ast.AST, int]] = [(tree, 1)]
    while pending:
        node, depth = pending.pop()
        if depth > DEEPEST:
            raise InputError(f"an expression may be {DEEPEST} levels deep. Name its parts under `define`.")
        if not _is_allowed(node):
            raise InputError(f"'{text[:200]}' may hold only numbers, names, labels, arithmetic and functions.")
        pending += [(child, depth + 1) for child in ast.iter_child_nodes(node)]
    return tree


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and all(keyword.arg for keyword in node.keywords)
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str) or (isinstance(node.value, int | float) and node.value < 1e300)
    return isinstance(node, _ALLOWED)


class Scope:
    """What the names, functions and subscripts of an expression mean."""

    def lookup(self, name: str) -> Any:
        raise NotImplementedError

    def functions(self) -> Mapping[str, Callable[..., Any]]:
        return MATHEMATICS

    def subscript(self, value: Any, labels: list[str]) -> Any:
        raise InputError("labels in square brackets have no meaning here. Remove them.")

    def evaluate(self, text: str) -> Any:
        """The value of an expression."""
        try:
            with np.errstate(all="ignore"):
                return self._number(parse(text))
        except InputError:
            raise
        except (TypeError, ValueError, AssertionError, ArithmeticError) as error:
            raise InputError(f"cannot work out '{text}': {str(error).partition(chr(10))[0]}") from None

    def _number(self, node: ast.expr) -> Any:
        value = self._value(node)
        if isinstance(value, str):
            raise InputError(f"the label '{value}' is not a number. For a count, write n['{value}'].")
        return value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str(label)):
                return label
            case ast.Constant(value=int(number) | float(number)):
                return np.float64(number)
            case ast.Name(id=name):
                return self.lookup(name)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self._vector([self._number(item) for item in items])
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self._number(operand))
            case ast.BinOp(left=left, op=binary, right=right):
                return _OPERATORS[type(binary)](self._number(left), self._number(right))
            case ast.BoolOp(op=logical, values=values):
                return functools.reduce(_OPERATORS[type(logical)], map(self._number, values))
            case ast.Compare(left=left, ops=ops, comparators=others):
                terms = [self._number(term) for term in (left, *others)]
                tests = (_OPERATORS[type(op)](a, b) for op, a, b in zip(ops, terms, terms[1:], strict=False))
                return functools.reduce(operator.mul, tests, np.float64(1))
            case ast.Subscript(value=value, slice=index):
                labels = index.elts if isinstance(index, ast.Tuple) else [index]
                return self.subscript(self._number(value), [label_of(label) for label in labels])
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node)
        raise AssertionError("`parse` lets nothing else through")

    def _vector(self, items: list[Any]) -> Any:
        raise InputError("a list has no meaning here. Give values by class as {label: value}.")

    def _call(self, name: str, node: ast.Call) -> Any:
        functions = self.functions()
        if name not in functions:
            raise unknown("function", name, functions)
        return self.called(name, functions[name], node)

    def called(self, name: str, function: Callable[..., Any], node: ast.Call) -> Any:
        """A function of the values of a call's arguments."""
        args = [self._value(arg) for arg in node.args]
        keywords = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        signature = inspect.signature(function)
        try:
            signature.bind(*args, **keywords)
        except TypeError:
            raise InputError(f"call it as {name}({', '.join(signature.parameters)}).") from None
        return function(*args, **keywords)


def label_of(node: ast.expr) -> str:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Constant):
        return str(node.value)
    raise InputError("square brackets hold labels, as in n['adult'] or n['2..6'].")
