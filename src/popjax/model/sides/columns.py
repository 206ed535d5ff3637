"""What an expression about a table's records reads, and the parts of it that the table alone decides.

Those parts are *features*. They are worked out once, on the host, and records with equal features can share their work.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from popjax.errors import InputError, unknown
from popjax.model.data import Series
from popjax.model.expressions import Scope, parse
from popjax.model.names import Rate
from popjax.model.sides.base import Names

YEAR = "year"


class Feature(NamedTuple):
    """The value of an expression of columns; or with `position`, that of a label, or the year."""

    text: str
    position: bool = False
    lag: int = 0
    at_marking: bool = False


def names_in(node: ast.AST) -> Iterator[str]:
    """The names that an expression looks up, which those of functions and in square brackets are not."""
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Call):
        for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
            yield from names_in(argument)
    else:
        for child in [node.value] if isinstance(node, ast.Subscript) else ast.iter_child_nodes(node):
            yield from names_in(child)


def expressions_in(rate: Any) -> Iterator[str]:
    if isinstance(rate, str):
        yield rate
    elif isinstance(rate, Mapping | list | tuple):
        for part in rate.values() if isinstance(rate, Mapping) else rate:
            yield from expressions_in(part)


def possible_columns(rates: Iterable[Any], names: Names) -> tuple[str, ...]:
    """The names that these rates use, directly or through definitions, and that the model does not explain."""
    seen, pending = dict[str, None](), list(expressions_in(list(rates)))
    while pending:
        for name in names_in(parse(pending.pop())):
            if name not in seen:
                seen[name] = None
                pending += expressions_in(names.definitions.get(name))
    return tuple(name for name in seen if name not in names.definitions and name not in names.inputs)


Variable = Callable[[str, int, bool], np.ndarray]
"""From a name, a lag and whether it is wanted at marking, its value in each cell: (records, occasions or 1)."""


class Features(Scope):
    """Works out features in NumPy. A missing value gives NaN, or an index of -1."""

    def __init__(
        self, series: Series, variable: Variable, definitions: Mapping[str, Rate], coordinates: Mapping[str, Any]
    ) -> None:
        self.series, self.variable, self.definitions, self.coordinates = series, variable, definitions, coordinates
        self._lag, self._at_marking = 0, False
        self._known: dict[str | ast.expr, Any] = {}

    def of(self, feature: Feature) -> np.ndarray:
        self._lag, self._at_marking, self._known = feature.lag, feature.at_marking, {}
        if not feature.position:
            with jax.ensure_compile_time_eval():
                return np.asarray(self.evaluate(feature.text), float)
        values = self._raw(feature.text)
        if feature.text == YEAR:
            return np.nan_to_num(values, nan=-1).astype(np.int32)
        texts, labels = as_labels(values), [str(label) for label in self.coordinates[feature.text]]
        distinct, inverse = np.unique(texts, return_inverse=True)
        positions = {label: i for i, label in enumerate(labels)} | {"": -1}
        for text in set(distinct) - set(positions):
            if feature.text in ("month", "occasion") and self.series.occasions is not None:
                positions[text] = -1  # the first occasion ends no step
                continue
            record = int(np.argwhere(texts == text)[0, 0])
            raise InputError(str(unknown(feature.text, text, labels[:2000])), self.series.record_place(record))
        return np.array([positions[text] for text in distinct], np.int32)[inverse].reshape(texts.shape)

    def _raw(self, name: str) -> np.ndarray:
        return self.variable(name, self._lag, self._at_marking)

    def lookup(self, name: str) -> Any:
        if name in self.definitions:
            if name not in self._known:
                rate = self.definitions[name]
                self._known[name] = self.evaluate(rate) if isinstance(rate, str) else np.float64(rate)  # type: ignore[arg-type]
            return self._known[name]
        values = self._raw(name)
        if values.dtype.kind != "U":
            return values
        numbers = {text: _number(text) for text in np.unique(values)}
        for text in (text for text, number in numbers.items() if number is None):
            raise InputError(
                f"'{text}' in the column '{name}' is not a number. "
                f"Correct it, or compare it, as in {name} == '{text}'.",
                self.series.record_place(int(np.argwhere(values == text)[0, 0])),
            )
        return np.vectorize(numbers.get, otypes=[float])(values)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Compare(
                left=ast.Name(id=name),
                ops=[ast.Eq() | ast.NotEq() as test],
                comparators=[ast.Constant(value=str(label))],
            ):
                texts = as_labels(self._raw(name))
                distinct, inverse = np.unique(texts, return_inverse=True)
                texts = np.array([_as_compared(text) for text in distinct], str)[inverse].reshape(texts.shape)
                self._check_label(name, label, np.unique(texts[texts != ""]).tolist(), len(texts))
                return np.where(texts == "", np.nan, (texts == _as_compared(label)) == isinstance(test, ast.Eq))
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):  # a test of a gap must not pass for false
                operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
                gaps = sum(np.isnan(self._number(operand)) for operand in operands)
                return np.where(gaps, np.nan, super()._value(node))
        return super()._value(node)

    def _check_label(self, name: str, label: str, held: list[str], records: int) -> None:
        """Refuse a word that no record has, unless the model lists it, or a few records are all of another kind."""
        listed = [_as_compared(str(known)) for known in self.coordinates.get(name, ())]
        one_other_kind = records <= 20 and len(held) == 1 and held[0][0] != label[:1].lower() and held[0].isalpha()
        if _as_compared(label) not in (*held, *listed) and not one_other_kind:
            error = unknown(f"value of '{name}'", label, held[:200])
            raise InputError(f"{error} If no row has it, list the labels under `groups`.", self.series.source)

    def _number(self, node: ast.expr) -> Any:
        if node not in self._known:
            self._known[node] = super()._number(node)
        return self._known[node]

    def functions(self) -> Mapping[str, Callable[..., Any]]:
        return {
            **super().functions(),
            "where": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
        }


def as_labels(values: np.ndarray) -> np.ndarray:
    """A column as text, in which a missing value is empty."""
    if values.dtype.kind == "U":
        return values
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.array(["" if np.isnan(x) else f"{x:.15g}" for x in distinct])[inverse].reshape(values.shape)


def _as_compared(label: str) -> str:
    """A label without its case, the way that its accents are stored, or a full stop after a word."""
    return re.sub(r"(?<=[^\W\d])\.$", "", unicodedata.normalize("NFKC", label).lower())


def _number(text: str) -> float | None:
    try:
        return float(text or "nan")
    except ValueError:
        return None


def checked(feature: Feature, values: np.ndarray, used: np.ndarray, records: np.ndarray, series: Series) -> np.ndarray:
    """`values`, which must be known wherever they are `used`. `records` says whose each cell is."""
    gaps = used & (values == -1 if feature.position else ~np.isfinite(values))
    if gaps.any():
        place = series.record_place(int(np.broadcast_to(records, gaps.shape)[gaps].min()))
        raise InputError(f"'{feature.text}' has no value here. Fill in the gap, or remove the row.", place)
    return values
