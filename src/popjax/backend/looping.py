"""Batch a large function by a loop, so that each member's arrays stay in a CPU's cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from popjax.backend.jaxprs import needed, run_part, variables

_LEAST_FOR_A_PRODUCT = 4096


def one_at_a_time(function: Callable[[Any], Array], argument: Any) -> Array:
    """The scalar `function(argument)`, which `vmap` runs in a loop together with its gradient."""
    closed = jax.make_jaxpr(function)(argument)

    def value(leaves: list[Array], constants: list[Array]) -> Array:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)[0]

    @jax.custom_batching.sequential_vmap
    def with_gradient(leaves: list[Array], constants: list[Array]) -> tuple[Array, list[Array]]:
        program = jax.make_jaxpr(jax.value_and_grad(value))(leaves, constants)
        result, *slopes = _with_sums_as_products(program, [*leaves, *constants])
        return result, slopes

    call = jax.custom_vjp(value)
    call.defvjp(with_gradient, lambda slopes, factor: ([factor * slope for slope in slopes], None))
    return call(jax.tree.leaves(argument), closed.consts)


def _with_sums_as_products(closed: Any, inputs: list[Array]) -> list[Array]:
    """A CPU adds up a long array one number at a time, but multiplies it by a vector of ones in vector registers."""
    program = closed.jaxpr
    known = dict(zip([*program.constvars, *program.invars], [*closed.consts, *inputs], strict=True))
    for equation in needed(program.eqns, program.outvars):
        own = {atom: known[atom] for atom in variables(equation.invars)}
        if equation.primitive.name == "reduce_sum" and equation.invars[0].aval.size >= _LEAST_FOR_A_PRODUCT:
            results = [_summed(own[equation.invars[0]], equation.params["axes"])]
        else:
            results = run_part(program, [equation], own, equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [jnp.asarray(atom.val) if isinstance(atom, Literal) else known[atom] for atom in program.outvars]


def _summed(values: Array, axes: tuple[int, ...]) -> Array:
    kept = [size for axis, size in enumerate(values.shape) if axis not in axes]
    for axis in sorted(axes, reverse=True):
        before, size, after = math.prod(values.shape[:axis]), values.shape[axis], math.prod(values.shape[axis + 1 :])
        ones, shape = jnp.ones(size, values.dtype), (*values.shape[:axis], *values.shape[axis + 1 :])
        if size == 1 or (before > 1 and after > 1):
            values = values.sum(axis)
        else:
            values = (
                values.reshape(before, size) @ ones if after == 1 else ones @ values.reshape(size, after)
            ).reshape(shape)
    return values.reshape(kept)
