"""What each result of a function may depend on, read from its program and so true of every input."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from popjax.backend.jaxprs import CALLS, CELL_BY_CELL, scan_parts

_ABOVE_ALL = 2**30
_REARRANGING = "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack"


def highest_marks(function: Callable[..., Any], arguments: Sequence[Any], marks: Sequence[Any]) -> Any:
    """For each cell of each result, the highest mark among the cells of `arguments` that may affect it.

    `marks` has whole numbers in the shape of `arguments`, and 0 is no mark. Any operation that is not known here
    is taken to mix all its inputs, so a dependence may be imagined but is never missed.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), _through(program.jaxpr, jax.tree.leaves(marks)))


def range_of_marks(function: Callable[..., Any], arguments: Sequence[Any], marks: Sequence[Any]) -> Any:
    """The lowest and the highest mark that may affect each cell, along a new first axis. Both are 0 if none does."""

    def highest(falling: Array) -> Any:
        def ordered(mark: Array) -> Array:
            return jnp.where(falling & (mark > 0), _ABOVE_ALL - mark, mark)

        return jax.tree.map(ordered, highest_marks(function, arguments, jax.tree.map(ordered, marks)))

    return jax.vmap(highest)(jnp.array([True, False]))


def _through(program: Any, marks: Sequence[Array | None]) -> list[Array]:
    known = {variable: mark for variable, mark in zip(program.invars, marks, strict=True) if mark is not None}

    def marked(variable: Any) -> Array | None:
        return None if isinstance(variable, Literal) else known.get(variable)

    def read(variable: Any) -> Array:
        mark = marked(variable)
        return jnp.zeros(variable.aval.shape, jnp.int32) if mark is None else mark

    for equation in program.eqns:
        given = [marked(variable) for variable in equation.invars]
        if all(mark is None for mark in given):
            continue
        if equation.primitive.name in CALLS:
            results = _through(equation.params[CALLS[equation.primitive.name]].jaxpr, given)
        elif parts := scan_parts(equation):
            results = _through_a_scan(equation.params, *parts, list(map(read, equation.invars)))
        else:
            results = _results(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _through_a_scan(options: dict[str, Any], first: int, last: int, marks: list[Array]) -> list[Array]:
    def step(carry: list[Array], now: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _through(options["jaxpr"].jaxpr, [*marks[:first], *carry, *now])
        return results[: last - first], results[last - first :]

    carry, outputs = jax.lax.scan(step, marks[first:last], marks[last:], options["length"], options["reverse"])
    return [*carry, *outputs]


def _results(equation: Any, marks: list[Array]) -> list[Array]:
    primitive, options = equation.primitive, equation.params
    if primitive.name in _REARRANGING.split():
        return jax.tree.leaves(primitive.bind(*marks, **options))
    if primitive.name in CELL_BY_CELL:
        mark = functools.reduce(jnp.maximum, marks)
    elif primitive.name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or"):
        mark = marks[0].max(options["axes"], initial=0)
    elif primitive.name in ("cumsum", "cumprod"):
        mark = marks[0].max(options["axis"], initial=0, keepdims=True)
    elif primitive.name == "dot_general":
        mark = _through_a_product(marks, options["dimension_numbers"])
    elif primitive.name == "gather":  # it may read anywhere along the axes that it does not take whole
        source, index = marks
        picked = [axis for axis, size in enumerate(options["slice_sizes"]) if size < source.shape[axis]]
        source = jnp.broadcast_to(source.max(picked, keepdims=True), source.shape)
        mark = jnp.maximum(primitive.bind(source, 0 * index, **options | {"fill_value": 0}), index.max(initial=0))
    else:
        mark = functools.reduce(jnp.maximum, (mark.max(initial=0) for mark in marks))
    return [jnp.broadcast_to(mark, variable.aval.shape) for variable in equation.outvars]


def _through_a_product(marks: list[Array], dimensions: Any) -> Array:
    """The marks of a `dot_general`, whose axes are the batch's, the left's own and then the right's own."""
    (left, right), batch = (
        (
            jnp.moveaxis(
                mark.max(summed, initial=0, keepdims=True), (*summed, *shared), range(len(summed) + len(shared))
            )
            for mark, summed, shared in zip(marks, *dimensions, strict=True)
        ),
        len(dimensions[1][0]),
    )
    left, right = (x.reshape(x.shape[len(dimensions[0][0]) :]) for x in (left, right))
    spread = left.reshape(left.shape + (1,) * (right.ndim - batch))
    return jnp.maximum(spread, jnp.expand_dims(right, range(batch, left.ndim)))
