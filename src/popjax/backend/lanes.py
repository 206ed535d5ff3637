"""Batch a function with the batch on the *last* axis of every value.

`jax.vmap` puts the batch first. The innermost loops of a small model are then two or three numbers long, and
fill no vector lane. With the batch last, every operation is the same long loop, which also compiles faster.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from popjax.backend.fusion import unfused
from popjax.backend.jaxprs import CALLS, CELL_BY_CELL, needed, reached, run_part, scan_parts, variables

_MANY, _LONG_ROW, _LONG_SUM = 24, 32, 12
_stored = unfused(jnp.copy)
# Fused with a long sum or a join, whatever makes its operands would run one number at a time.
_summed, _joined = unfused(lax.reduce_sum, static_argnums=1), unfused(lax.concatenate, static_argnums=1)


class _Value(NamedTuple):
    array: Any
    batched: bool

    def spread(self, lanes: int) -> Array:
        """The array with a last axis for the batch."""
        if self.batched:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, lanes), tuple(range(len(shape))))


def in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `vmap` will batch on the last axis. Differentiate inside it, and not through it."""

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arguments)
        program = closed.jaxpr
        inputs = [*program.constvars, *program.invars]

        @jax.custom_batching.custom_vmap
        def flat(*values: Array) -> list[Array]:
            return run_part(program, program.eqns, dict(zip(inputs, values, strict=True)), program.outvars)

        @flat.def_vmap
        def batched(lanes: int, flags: list[bool], *values: Array) -> tuple[list[Array], list[bool]]:
            given = [_Value(jnp.moveaxis(x, 0, -1) if flag else x, flag) for x, flag in zip(values, flags, strict=True)]
            results = _run(program, given, lanes)
            return [jnp.moveaxis(x, -1, 0) if flag else x for x, flag in results], [flag for _, flag in results]

        return jax.tree.unflatten(jax.tree.structure(shapes), flat(*closed.consts, *jax.tree.leaves(arguments)))

    return call


def _run(program: Any, given: Sequence[_Value], lanes: int) -> list[_Value]:
    known = dict(zip([*program.constvars, *program.invars], given, strict=True))

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in needed(program.eqns, program.outvars):
        results = _equation(program, equation, list(map(read, equation.invars)), lanes)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _call(program: Any, values: Sequence[_Value], lanes: int) -> list[_Value]:
    constants = [_Value(constant, False) for constant in getattr(program, "consts", ())]
    return _run(getattr(program, "jaxpr", program), [*constants, *values], lanes)


def _equation(program: Any, equation: Any, values: list[_Value], lanes: int) -> list[_Value]:
    name, options = equation.primitive.name, equation.params
    if name in CALLS or name == "remat2":
        return _call(options[CALLS.get(name, "jaxpr")], values, lanes)
    if name == "xla_metadata_value":  # it marked a call, which is now inlined
        return values
    own = {atom: value for atom, value in zip(equation.invars, values, strict=True) if not isinstance(atom, Literal)}

    def as_traced(*arrays: Array) -> list[Array]:
        return run_part(program, [equation], dict(zip(own, arrays, strict=True)), equation.outvars)

    if not any(value.batched for value in values):
        return [_Value(result, False) for result in as_traced(*(value.array for value in own.values()))]
    if (parts := scan_parts(equation)) and not _multiplies_long_rows(options["jaxpr"].jaxpr):
        return _scan(options, *parts, values, lanes)
    results = _with_last_axis(equation, values, lanes)
    if results is None:
        axes = tuple(-1 if value.batched else None for value in own.values())
        results = jax.vmap(as_traced, axes, -1)(*(value.array for value in own.values()))
    return [_Value(result, True) for result in jax.tree.leaves(results)]


def _multiplies_long_rows(body: Any) -> bool:
    """Whether a loop has matrix products that fill the lanes by themselves. Their library wants the batch first."""
    products = (equation.outvars[0].aval for equation in body.eqns if equation.primitive.name == "dot_general")
    inner = (program for equation in body.eqns for program in jaxprs_in_params(equation.params))
    return any(x.ndim and max(x.shape) >= _LONG_ROW for x in products) or any(map(_multiplies_long_rows, inner))


def _with_last_axis(equation: Any, values: list[_Value], lanes: int) -> Any:
    """The results of an operation that has a plain form with one more axis; otherwise None."""
    primitive, options = equation.primitive, equation.params
    shape = (*equation.outvars[0].aval.shape, lanes)
    values = [_stored_if_repeated(value, shape) for value in values]
    first, rest = values[0], values[1:]
    if primitive.name in ("erfc", "lgamma", "digamma"):  # long polynomials, which XLA would repeat in every consumer
        return unfused(primitive.bind)(first.array)
    # XLA makes a kernel of each division that is used twice. Reciprocals are shared, and products are fused.
    if primitive.name == "div" and rest[0].batched and jnp.issubdtype(rest[0].array.dtype, jnp.floating):
        inverse = _Value(lax.reciprocal(rest[0].array), True)
        return lax.mul(_aligned(first, shape, False), _aligned(inverse, shape, False))
    if primitive.name == "integer_pow" and options["y"] < -1:
        return lax.integer_pow(lax.reciprocal(first.array), -options["y"])
    if primitive.name in CELL_BY_CELL:
        whole = primitive.name in ("select_n", "clamp", "add_any")
        return primitive.bind(*(_aligned(value, shape, whole) for value in values), **options)
    alone = first.batched and not any(value.batched for value in rest)
    match primitive.name:
        case "broadcast_in_dim":
            return lax.broadcast_in_dim(first.array, shape, (*options["broadcast_dimensions"], len(shape) - 1))
        case "reshape" | "squeeze" if primitive.name == "squeeze" or options["dimensions"] is None:
            return lax.reshape(first.array, shape)
        case "transpose":
            return lax.transpose(first.array, (*options["permutation"], len(shape) - 1))
        case "slice":
            strides = options["strides"] and (*options["strides"], 1)
            return lax.slice(first.array, (*options["start_indices"], 0), (*options["limit_indices"], lanes), strides)
        case "pad" if alone:
            return lax.pad(first.array, rest[0].array, (*options["padding_config"], (0, 0, 0)))
        case "dynamic_slice" if alone:
            starts = [value.array for value in rest]
            return lax.dynamic_slice(first.array, [*starts, 0 * starts[0]], shape, allow_negative_indices=False)
        case "concatenate" if math.prod(shape[:-1]) >= _MANY:
            return _joined([value.spread(lanes) for value in values], options["dimension"])
        case "reduce_sum" if first.array.size >= _LONG_SUM * math.prod(shape):
            return _summed(first.array, options["axes"])
        case "concatenate" | "split" | "stack" | "unstack" | "rev" | "cumsum" | "reduce_max" | "reduce_min":
            return primitive.bind(*(value.spread(lanes) for value in values), **options)
        case "reduce_sum" | "reduce_and" | "reduce_or":
            return primitive.bind(first.array, **options)
    return None


def _stored_if_repeated(value: _Value, shape: tuple[int, ...]) -> _Value:
    """An operand, kept out of the result's loop if that reads it many times, as a loop over pairs of sites does.

    XLA would work it out afresh for each cell.
    """
    cells = math.prod(jnp.shape(value.array)[:-1])
    repeated = value.batched and cells >= _MANY and math.prod(shape[:-1]) >= _MANY * cells
    return _Value(_stored(value.array), True) if repeated else value


def _aligned(value: _Value, shape: tuple[int, ...], whole: bool) -> Any:
    """An operand of a cell-by-cell operation, which takes scalars and axes of length 1 unless it needs them `whole`."""
    rank = jnp.ndim(value.array)
    if rank in (0, len(shape)) and not whole:
        return value.array
    axes = (len(shape) - 1,) if value.batched and rank == 1 else tuple(range(rank))
    return lax.broadcast_in_dim(value.array, shape, axes)


def _scan(options: dict[str, Any], first: int, last: int, values: list[_Value], lanes: int) -> list[_Value]:
    body, flags = options["jaxpr"], [value.batched for value in values]
    for _ in range(first, last):  # what is carried is batched if any step can make it so
        touched = reached(body.jaxpr.eqns, itertools.compress(body.jaxpr.invars, flags))
        for position, result in zip(range(first, last), body.jaxpr.outvars, strict=False):
            flags[position] |= bool(touched.intersection(variables([result])))
    output_flags: list[bool] = []

    def carried(parts: Sequence[_Value]) -> list[Array]:
        return [part.spread(lanes) if flag else part.array for part, flag in zip(parts, flags[first:last], strict=True)]

    def step(carry: list[Array], now: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _call(body, [*values[:first], *map(_Value, [*carry, *now], flags[first:])], lanes)
        output_flags[:] = [value.batched for value in results[last - first :]]
        return carried(results[: last - first]), [value.array for value in results[last - first :]]

    inputs = [value.array for value in values[last:]]
    carry, outputs = lax.scan(
        step, carried(values[first:last]), inputs, options["length"], options["reverse"], options["unroll"]
    )
    return list(map(_Value, [*carry, *outputs], [*flags[first:last], *output_flags]))
