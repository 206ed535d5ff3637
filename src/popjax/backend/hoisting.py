"""A scan over the years that works out, for all years at once, whatever does not read the carried state.

Rates, covariates and surveys of parameters alone then cost a few whole-array operations, and the loop that is
left is small to compile and to differentiate.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from popjax.backend.fusion import tuned_for_cpu
from popjax.backend.jaxprs import needed, reached, run_part, variables


def row(values: Array, t: Any) -> Array:
    """`values[t]`, in the form that `scan_steps` turns into a plain input of its loop."""
    return lax.squeeze(lax.dynamic_slice_in_dim(values, t, 1, allow_negative_indices=False), (0,))


def scan_steps(
    step: Callable[[Any, Array], tuple[Any, Any]], carry: Any, steps: int, largest: float = math.inf
) -> tuple[Any, Any]:
    """`lax.scan(step, carry, arange(1, steps))`. A gradient redoes each step, which is faster than storing it.

    A value with over the `largest` number of cells stays in the loop, whatever it reads.
    """
    times = jnp.arange(1, steps)
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(carry, jnp.zeros((), times.dtype))
    program, (*carried, time) = closed.jaxpr, closed.jaxpr.invars
    equations = needed(program.eqns, program.outvars)
    large = [result for e in equations for result in e.outvars if math.prod(result.aval.shape) > largest]
    stateful = reached(equations, [*carried, *large])
    timed = reached(equations, [time]) - stateful
    # A value that is only repeated along an axis is cheaper to repeat inside the loop than to store.
    repeated = [e.outvars[0] for e in equations if e.outvars[0] in timed and _repeats(e)]
    stateful = reached(equations, [*carried, *large, *repeated])
    timed -= stateful

    def among(chosen: set[Any]) -> list[Any]:
        return [equation for equation in equations if chosen.intersection(equation.outvars)]

    def inputs(part: list[Any], *more: Any) -> list[Any]:
        return variables([*(atom for equation in part for atom in equation.invars), *more])

    inside, yearly = among(stateful), among(timed)
    wanted = [v for v in inputs(inside + yearly, *program.outvars) if v not in stateful and v not in timed]
    constants = dict(zip(program.constvars, closed.consts, strict=True))
    fixed = dict(zip(wanted, run_part(program, equations, constants, wanted), strict=True))

    lookups = [e for e in yearly if _takes_row(e, time, steps) and e.invars[0] in fixed]
    rows = {time: times} | {e.outvars[0]: fixed[e.invars[0]][1:, None] for e in lookups}
    yearly = [equation for equation in yearly if equation.outvars[0] not in rows]
    passed = [v for v in inputs(inside, *program.outvars) if v in timed]
    by_year = jax.vmap(lambda *now: run_part(program, yearly, fixed | dict(zip(rows, now, strict=True)), passed))

    def body(carry: Any, now: list[Array]) -> tuple[Any, Any]:
        known = dict(zip([*carried, *passed], [*jax.tree.leaves(carry), *now], strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), run_part(program, inside, fixed | known, program.outvars))

    return scan_redoing(body, carry, by_year(*rows.values()), steps - 1, 2 if largest == math.inf else 1)


def scan_redoing(
    step: Callable[[Any, Any], Any], carry: Any, inputs: Any, length: int, unroll: int = 2
) -> tuple[Any, Any]:
    """`lax.scan`, whose gradient keeps just the carried state, and redoes each step.

    On a GPU each array that a gradient fills is a kernel in every step, so the inputs that have slopes become one.
    """
    if tuned_for_cpu():
        return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, inputs, length=length)
    floats, others = eqx.partition(inputs, eqx.is_inexact_array)
    row_of, unravel = lambda tree: ravel_pytree(tree)[0], ravel_pytree(jax.tree.map(lambda x: x[:1].sum(0), floats))[1]

    def unpacked(carry: Any, now: tuple[Array, Any]) -> Any:
        return step(carry, eqx.combine(unravel(now[0]), now[1]))

    packed = jax.vmap(row_of, axis_size=length)(floats)
    return lax.scan(jax.checkpoint(unpacked, prevent_cse=False), carry, (packed, others), length=length, unroll=unroll)


def for_each_step(function: Callable[[Array], Any], steps: int) -> Any:
    """`function` of steps 1 to `steps - 1`, on a new first axis. A result that is the same for all has just one row."""
    times = jnp.arange(1, steps)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(times[0])
    program, constants = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    timed = reached(program.eqns, program.invars)
    yearly = [equation for equation in needed(program.eqns, program.outvars) if timed.intersection(equation.outvars)]
    wanted = [v for v in variables([*(a for e in yearly for a in e.invars), *program.outvars]) if v not in timed]
    fixed = dict(zip(wanted, run_part(program, program.eqns, constants, wanted), strict=True))
    lookups = [e for e in yearly if _takes_row(e, program.invars[0], steps) and e.invars[0] in fixed]
    rows = {program.invars[0]: times} | {e.outvars[0]: fixed[e.invars[0]][1:, None] for e in lookups}
    yearly = [equation for equation in yearly if equation.outvars[0] not in rows]
    axes = [0 if timed.intersection(variables([result])) else None for result in program.outvars]

    def one_step(*now: Array) -> list[Array]:
        return run_part(program, yearly, fixed | dict(zip(rows, now, strict=True)), program.outvars)

    results = zip(jax.vmap(one_step, out_axes=axes)(*rows.values()), axes, strict=True)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), [x if axis == 0 else jnp.asarray(x)[None] for x, axis in results]
    )


def _repeats(equation: Any) -> bool:
    sizes = [math.prod(atom.aval.shape) for atom in (*equation.invars[:1], equation.outvars[0])]
    return equation.primitive.name == "broadcast_in_dim" and sizes[-1] > 8 * sizes[0]


def _takes_row(equation: Any, time: Any, steps: int) -> bool:
    if equation.primitive.name != "dynamic_slice" or equation.invars[1] is not time:
        return False
    shape = equation.invars[0].aval.shape
    return shape[0] == steps and equation.params["slice_sizes"] == (1, *shape[1:])
