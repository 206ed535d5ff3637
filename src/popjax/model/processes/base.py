"""What all blocks share."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from popjax.errors import InputError, located
from popjax.model.classes import Classes, Selection, Selector
from popjax.model.context import Context
from popjax.model.contracts import check_shape
from popjax.model.draws import Draw
from popjax.model.loops import refuse_draws_in_loops
from popjax.model.names import Rate
from popjax.model.readings import Expected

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


def by_name(processes: Sequence[Process]) -> dict[str, Process]:
    """The processes under their own names, or else their types', numbered where those repeat."""
    named: dict[str, Process] = {}
    for position, process in enumerate(processes, 1):
        if not callable(process):
            raise InputError(f"process {position} must be a block, or a function (draw, counts, context).")
        chosen = getattr(process, "name", None)
        if chosen in named:
            raise InputError(f"two processes are named '{chosen}'. Rename one.")
        name = stem = chosen or getattr(process, "__name__", type(process).__name__.lower())
        copies = 1
        while name in named:
            copies += 1
            name = f"{stem}_{copies}"
        named[name] = process
    return named


def applied(name: str, process: Process, draw: Draw, context: Context, source: Draw | None = None) -> Array:
    """The counts after one process, checked. It draws from `source`, if that is not the reading itself."""
    before = context.n
    draw.begin(name)
    with located(f"process '{name}'"):
        if type(draw) is Expected and not isinstance(process, Block):  # every model is read so when it is bound
            refuse_draws_in_loops(
                lambda other: process(other, before, context.without_draws()._with(_draw=other)), draw.particles
            )
        after = process(source or draw, before, context)
        if not isinstance(process, Block) or after.shape != before.shape:
            check_shape(after, before.shape, "it", "counts")
        return draw.finish(before, after)


def names_flows(process: Process) -> bool:
    """Whether what a process names are numbers of animals, which add up over time, and not variables."""
    return not hasattr(process, "variable")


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
