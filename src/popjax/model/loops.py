"""Refuse a draw inside a user's own JAX loop. Its body is traced once, so every pass would get the same numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import jaxprs_in_params, take_current_trace

from popjax.errors import InputError
from popjax.model.draws import Draw, Shape, for_each_particle
from popjax.model.laws import Law
from popjax.model.readings import Expected

_MARK = "a draw"


class _Marking(Expected):
    """Leaves a mark in the traced program at each draw."""

    def repeat(self, times: int, step: Callable[[Draw, Array, Any], Any], state: Any) -> Any:
        return step(self, jnp.zeros((), int), jax.tree.map(lambda x: for_each_particle(x, self.particles), state))

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        with take_current_trace() as trace:
            if type(trace).__name__ == "BatchTrace":
                raise InputError(
                    "it draws inside `vmap`, so all the rows would get the same numbers. Draw them at once: give the "
                    "draw whole arrays, or a `shape`."
                )
        return checkpoint_name(super()._read(law, scores_shape, arguments), _MARK)


def refuse_draws_in_loops(function: Callable[[Draw], Any], particles: int) -> None:
    """Raise if `function(draw)` draws inside a `scan`, `fori_loop`, `while_loop` or `vmap`."""

    def run() -> None:
        function(_Marking(particles))

    if _has_mark_in_loop(jax.make_jaxpr(run)().jaxpr, looping=False):
        raise InputError(
            "it draws inside a JAX loop, so every pass would get the same numbers. Write the loop as "
            "`draw.repeat(times, lambda draw, index, state: ..., state)`, or use a Repeat process."
        )


def _has_mark_in_loop(program: Any, looping: bool) -> bool:
    for equation in program.eqns:
        if looping and equation.primitive.name == "name" and equation.params["name"] == _MARK:
            return True
        inside = looping or equation.primitive.name in ("scan", "while")
        if any(_has_mark_in_loop(inner, inside) for inner in jaxprs_in_params(equation.params)):
            return True
    return False
