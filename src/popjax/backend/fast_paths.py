"""Which of the ways to run faster are on, and why any is off. Each pass is tried, since a new JAX can disarm it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend import cache, native
from popjax.backend.fusion import tuned_for_cpu, unfused
from popjax.backend.hoisting import row, scan_steps
from popjax.backend.jaxprs import scan_parts
from popjax.backend.jit import OPTIONS, option_for

_FOR_A_CPU = "it is for a CPU"


def fast_paths() -> dict[str, str]:
    """For each, "on"; or "off", and the reason."""
    unknown = f"JAX {jax.__version__} does not allow it"
    for_cpu = {"kernels kept apart": _marks_calls(), **{purpose: option_for(purpose) for purpose in OPTIONS}}
    reasons = {
        "C twins": native.why_off(),
        "kept code": _why_no_cache(),
        "passes through loops": "" if _reads_scans() else unknown,
        "rates before the loop": "" if _hoists() else unknown,
        **{name: "" if works else unknown if tuned_for_cpu() else _FOR_A_CPU for name, works in for_cpu.items()},
    }
    return {name: f"off: {reason}" if reason else "on" for name, reason in reasons.items()}


def _why_no_cache() -> str:
    if jax.process_count() > 1:
        return "several processes are joined"
    return "" if cache.folder() else "POPJAX_CACHE is off, or names no folder"


@functools.cache
def _reads_scans() -> bool:
    program = jax.make_jaxpr(lambda rate, rows: lax.scan(lambda n, x: (n * rate + x, n), 1.0, rows))(2.0, np.ones(3))
    return (1, 2) in map(scan_parts, program.eqns)


@functools.cache
def _hoists() -> bool:
    def run(rates: Array) -> Array:
        return scan_steps(lambda n, t: (n * jnp.exp(row(rates, t)), None), jnp.ones(()), len(rates))[0]

    loops = [str(equation) for equation in jax.make_jaxpr(run)(np.ones(3)).eqns if equation.primitive.name == "scan"]
    return bool(loops) and " exp " not in loops[0]


def _marks_calls() -> bool:
    return "inlineable" in str(jax.make_jaxpr(lambda x: unfused(jnp.sin)(x))(1.0))
