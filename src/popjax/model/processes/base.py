"""What all blocks share."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from popjax.errors import InputError
from popjax.model.classes import Classes, Selection, Selector
from popjax.model.context import Context
from popjax.model.draws import Draw, Expected
from popjax.model.names import Rate

Counts = Float[Array, "*classes particles"]
Process = Callable[[Draw, Counts, Context], Counts]
"""A pure function from the counts before to the counts after."""

Matrix = Sequence[Sequence[Rate]]


@dataclass(frozen=True, kw_only=True)
class Block:
    """A built-in process.

    Attributes:
        name: what observations (`after=`), scenarios and messages call it. Its type in lower case by default.
        deterministic: use the expected numbers in place of random ones.
    """

    name: str | None = None
    deterministic: bool = False

    def __call__(self, draw: Draw, counts: Array, context: Context) -> Array:
        return self.apply(self._source(draw), counts, context)

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        raise NotImplementedError

    def begin(self, draw: Draw, context: Context) -> None:
        """Fill `context.memory` in the first year, if the block remembers anything."""

    def _source(self, draw: Draw) -> Draw:
        return Expected(draw.particles) if self.deterministic else draw


def affected(classes: Classes, rate: Rate, among: Selector) -> list[tuple[Selection, Rate]]:
    """The blocks of classes to draw for, each with its rate: `among`, or else those that the rate mentions."""
    if among is not None or not isinstance(rate, Mapping) or not rate:
        return [(classes.select(among), rate)]
    selections = [classes.select(selector) for selector in rate]
    # Drawn apart, a rate that is the same for all particles is not slowed by one that is not.
    if len(rate) <= 3 and np.max(sum(selection.mask for selection in selections)) == 1:
        return list(zip(selections, rate.values(), strict=True))
    return [(functools.reduce(Selection.joined, selections), rate)]


def destination(classes: Classes, selector: Selector) -> Selection:
    """A selection that names at most one label of each dimension."""
    target = classes.select(selector)
    if any(picks and len(picks) > 1 for picks in target.chosen):
        raise InputError(f"'{selector}' is several classes. Animals can go to one label of each dimension.")
    return target


def arrow(classes: Classes, text: str) -> tuple[Selection, Selection]:
    """The source and destination of a move written 'from -> to'."""
    if str(text).count("->") != 1:
        raise InputError(f"write the move '{text}' as 'from -> to'.")
    source, target = text.split("->")
    return classes.select(source), destination(classes, target)


def stacked(values: Sequence[Array]) -> Array:
    """Arrays broadcast together, on a new first axis."""
    return jnp.stack(jnp.broadcast_arrays(*values))


def square(context: Context, rows: Matrix, size: int) -> Array:
    """A square table of rates, on the first two axes."""
    if len(rows) != size or any(not isinstance(row, list | tuple | np.ndarray) or len(row) != size for row in rows):
        raise InputError(f"the matrix needs {size} rows of {size} entries.")
    entries = [context.rate(entry) for row in rows for entry in row]
    if all(isinstance(entry, int | float | np.number) for entry in entries):
        return jnp.asarray(entries, dtype=float).reshape(size, size, *context.classes.lift(0).shape)
    table = stacked([context.classes.lift(entry) for entry in entries])
    return table.reshape(size, size, *table.shape[1:])
