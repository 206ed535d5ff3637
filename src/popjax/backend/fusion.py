"""Units that are compiled apart, and `tuned_for_cpu`, behind which every CPU-only trick sits."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata


def tuned_for_cpu() -> bool:
    """Whether to tile the particles and shape the kernels for a CPU. Other devices take whole, fused arrays."""
    return jax.default_backend() == "cpu"


def unfused(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, and on a CPU a unit that is not fused with its neighbours.

    XLA otherwise repeats a sampler inside each of its consumers, and compiles every copy afresh.
    """
    jitted, inlined = jax.jit(function, **options), jax.jit(function, inline=True, **options)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if not tuned_for_cpu():
            return inlined(*args, **keywords)
        result = jitted(*args, **keywords)
        traced = all(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
        return set_xla_metadata(result, inlineable="false") if traced else result

    return call


def out_of_place(function: Callable[..., Array]) -> Callable[..., Array]:
    """An `unfused` function of arrays, cell by cell, whose result never takes the memory of an argument.

    The quickly compiled kernels run one number at a time where it does. A result of another shape cannot.
    """
    reshaped = unfused(lambda *arguments: function(*arguments)[None])
    return functools.wraps(function)(lambda *arguments: reshaped(*arguments)[0])


_copied = unfused(jnp.copy)


@jax.custom_vjp
def stored(value: Array) -> Array:
    """`value`, worked out once and kept in memory, as its gradient is. It has no forward derivative.

    XLA otherwise works a cheap value out afresh for each cell of every larger array that reads it.
    """
    return _copied(value)


stored.defvjp(lambda value: (_copied(value), None), lambda _, gradient: (_copied(gradient),))
