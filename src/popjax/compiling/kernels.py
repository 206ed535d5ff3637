"""Ways to compile, and `tuned_for_cpu`, behind which every CPU-only trick sits."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def tuned_for_cpu() -> bool:
    """Whether to tile the particles and shape the kernels for a CPU. Other devices take whole, fused arrays."""
    return jax.default_backend() == "cpu"


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, and on a CPU a unit that is not fused with its neighbours.

    XLA otherwise repeats a sampler inside each of its consumers, and compiles every copy afresh.
    """
    jitted = jax.jit(function, **options)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        result = jitted(*args, **keywords)
        traced = all(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
        return set_xla_metadata(result, inlineable="false") if traced and tuned_for_cpu() else result

    return call


# The library fusions that this turns off are slow here, and in JAX 0.10 they can get a sum of products wrong.
_NO_LIBRARY_FUSIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


def tuned_jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for an outermost call, with the widest vectors that the processor has."""
    return jax.jit(function, compiler_options=_understood(xla_cpu_prefer_vector_width=512), **options)


def lean_jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for an outermost call of many small operations. It compiles in half the time; it may run slower."""
    tuning = _understood(xla_backend_optimization_level=1, xla_cpu_use_fusion_emitters=False)
    return jax.jit(function, compiler_options=tuning, **options)


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for an outermost call that does little work: it compiles in a third of the time, and runs slowly."""

    @functools.cache
    def jitted() -> Any:  # not before the first call, so that importing starts no backend
        tuning = _understood(xla_backend_optimization_level=0, xla_cpu_use_fusion_emitters=False)
        return jax.jit(function, compiler_options=tuning, **options)

    return functools.wraps(function)(lambda *args: jitted()(*args))


def _understood(**tuning: Any) -> dict[str, Any]:
    """Those of these CPU compiler options that this XLA has. They come and go between its releases."""
    tuning |= _NO_LIBRARY_FUSIONS
    return {name: value for name, value in tuning.items() if tuned_for_cpu() and _accepts(name, value)}


@functools.cache
def _accepts(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
