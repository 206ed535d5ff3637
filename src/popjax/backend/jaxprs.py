"""Read and run parts of a jaxpr, which is JAX's record of a traced function."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
"""The operations that just call another program, and where each keeps it."""

_CELL_BY_CELL = (
    "abs add add_any and atan2 cbrt ceil clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp "
    "exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem "
    "round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xla_metadata_value xor"
)
CELL_BY_CELL = frozenset(_CELL_BY_CELL.split())


def variables(atoms: Iterable[Any]) -> list[Any]:
    """The distinct variables among `atoms`, which may hold literal numbers too."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def needed(equations: Sequence[Any], results: Iterable[Any]) -> list[Any]:
    """The equations that the `results` depend on, in order."""
    live, kept = set(variables(results)), []
    for equation in reversed(equations):
        if live.intersection(equation.outvars):
            live.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def reached(equations: Sequence[Any], sources: Iterable[Any]) -> set[Any]:
    """The `sources`, and every variable that may depend on one."""
    found = set(sources)
    for equation in equations:
        if found.intersection(variables(equation.invars)):
            found.update(equation.outvars)
    return found


def run_part(program: Any, equations: Sequence[Any], known: dict[Any, Any], results: Sequence[Any]) -> list[Any]:
    """The `results` of some of a program's equations, given the `known` values of its variables."""
    part = program.replace(
        constvars=[],
        invars=list(known),
        eqns=needed(equations, results),
        outvars=list(results),
        debug_info=program.debug_info._replace(arg_names=None, result_paths=None),
    )
    return jax.core.eval_jaxpr(part, [], *known.values())


def scan_parts(equation: Any) -> tuple[int, int] | None:
    """Where a scan's carried operands start and end. It is None for any other operation.

    JAX's releases record this differently, so it is read from the shapes: only what is scanned over gains an axis.
    """
    if equation.primitive.name != "scan":
        return None
    body = equation.params["jaxpr"].jaxpr
    if (len(body.invars), len(body.outvars)) != (len(equation.invars), len(equation.outvars)):
        return None
    last, carried = (
        sum(outer.aval.ndim == inner.aval.ndim for outer, inner in zip(*pair, strict=True))
        for pair in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    return last - carried, last
