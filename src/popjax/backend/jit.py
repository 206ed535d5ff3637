"""Four ways to compile an outermost call, each of which keeps its code in the cache.

Code is found there in one of two ways. A program of popjax's own, on a model with no Python function in it, is known
by its fingerprint, which spares even the tracing. Any other is traced, and then known by its text.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from popjax.backend import cache, executables, native
from popjax.backend.fingerprints import fingerprint, setting
from popjax.backend.fusion import tuned_for_cpu

OPTIONS: dict[str, list[tuple[str, Any]]] = {
    # Library fusions are slow here, and in JAX 0.10 they can get a sum of products wrong.
    "no library fusions": [("xla_cpu_experimental_ynn_fusion_type", "")],
    "wide vectors": [("xla_cpu_prefer_vector_width", 512)],
    "narrow vectors": [("xla_cpu_prefer_vector_width", 256)],
    "products on one core": [("xla_cpu_multi_thread_eigen", False)],
    "kernels on one core": [("xla_disable_hlo_passes", "cpu-parallel-task-assigner")],
    "light optimising": [("xla_backend_optimization_level", 1)],
    "no optimising": [("xla_backend_optimization_level", 0)],
    "quick kernels": [("xla_cpu_use_fusion_emitters", False), ("xla_cpu_opt_preset", "CPU_OPT_PRESET_FAST_COMPILE")],
}
"""What is asked of the CPU's compiler, and each way to ask it. Options come and go between XLA's releases."""


def tuned_jit(function: Callable[..., Any], static_argnums: int | None = None) -> "Program":
    """`jax.jit` with the widest vectors that the processor has."""
    return Program(function, static_argnums, ("wide vectors",))


def narrow_jit(function: Callable[..., Any], static_argnums: int | None = None) -> "Program":
    """`jax.jit` with vectors of eight numbers, for a batch of that many on the last axis.

    Each core has a batch of its own, so small matrix products are not shared among threads.
    """
    return Program(function, static_argnums, ("narrow vectors", "products on one core"))


def fast_compiling_jit(function: Callable[..., Any], static_argnums: int | None = None) -> "Program":
    """`jax.jit` for many small operations. It compiles in half the time; it may run slower."""
    return Program(
        function, static_argnums, ("light optimising", "quick kernels", "kernels on one core", "wide vectors")
    )


def quick_jit(function: Callable[..., Any], static_argnums: int | None = None) -> "Program":
    """`jax.jit` for little work: it compiles in a third of the time, and runs slowly."""
    return Program(function, static_argnums, ("no optimising", "quick kernels"))


def worked_out_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result as plain arrays, even in the middle of tracing something else."""
    return run_now(quick_jit(function), *arguments)


def run_now(program: "Program", *arguments: Any) -> Any:
    """`worked_out_now`, for a program that is run again and again."""
    x64 = jnp.result_type(float) == jnp.float64

    def run() -> Any:
        with jax.enable_x64(x64):
            return jax.device_get(program(*arguments))

    with ThreadPoolExecutor(1) as pool:  # a new thread is outside any trace that this one is in
        return pool.submit(run).result()


@dataclass(frozen=True)
class Traced:
    """A program for arguments of known shapes, as `jax.stages.Lowered` is."""

    out_info: Any
    compile: Callable[[], Callable[..., Any]]


class Program:
    """A function that is compiled when it is first called. It must have no effect but its result."""

    def __init__(self, function: Callable[..., Any], static: int | None, tuning: tuple[str, ...]) -> None:
        self._function, self._static, self._tuning = function, static, (*tuning, "no library fusions")
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        static, dynamic = self._split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        if not _may_keep(leaves):
            return self._jitted(*arguments)
        signature = static, structure, jnp.result_type(float), *map(jax.typeof, leaves)
        if signature not in self._compiled:
            self._compiled[signature] = self.lower(*arguments).compile()
        return self._compiled[signature](*dynamic)

    def lower(self, *arguments: Any, keep: bool = True) -> Any:
        """What has the `out_info`, and can `compile`. Pass `keep=False` for a program of several devices."""
        static, dynamic = self._split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        if not keep or not _may_keep(leaves):
            return self._jitted.lower(*arguments)
        types = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves)]
        name = fingerprint(
            [self._function, static, jax.tree.unflatten(structure, types), self._tuning, setting(), native.compiler()]
        )
        if name and (known := cache.read(name)):
            text, skeleton, shapes = pickle.loads(known)
            if executable := executables.load(text):
                return _traced(jax.tree.structure(skeleton), shapes, lambda: executable)
        results: list[Any] = []

        def flat(*leaves: Any) -> list[Any]:
            given = list(jax.tree.unflatten(structure, leaves))
            given[self._static or 0 : self._static or 0] = static
            outputs, tree = jax.tree.flatten(self._function(*given))
            results.append(tree)
            return outputs

        lowered = jax.jit(flat, compiler_options=_understood(self._tuning), keep_unused=True).lower(*leaves)
        source, shapes = lowered.as_text(), [(x.shape, x.dtype) for x in lowered.out_info]
        text = hashlib.sha256(repr([source, self._tuning, setting(), native.compiler()]).encode()).hexdigest()
        if name:
            with contextlib.suppress(pickle.PicklingError, AttributeError):
                cache.write(name, pickle.dumps((text, results[0].unflatten([0] * len(shapes)), shapes)))

        def compiled() -> Any:
            if not (executable := executables.load(text)):
                executables.keep(text, executable := lowered.compile(), source)
            return executable

        return _traced(results[0], shapes, compiled)

    def _split(self, arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        if (at := self._static) is None:
            return (), arguments
        return arguments[at : at + 1], arguments[:at] + arguments[at + 1 :]

    @functools.cached_property
    def _jitted(self) -> Any:  # not before the first call, so that importing starts no backend
        return jax.jit(self._function, static_argnums=self._static, compiler_options=_understood(self._tuning))


def _may_keep(leaves: list[Any]) -> bool:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return cache.folder() is not None and not traced and jax.process_count() == 1


def _traced(results: Any, shapes: list[tuple[Any, Any]], flat: Callable[[], Any]) -> Traced:
    def compiled() -> Callable[..., Any]:
        executable = flat()
        return lambda *arguments: results.unflatten(executable(*jax.tree.leaves(arguments)))

    return Traced(results.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes]), compiled)


def _understood(tuning: tuple[str, ...]) -> dict[str, Any]:
    """The compiler's options for these of the `OPTIONS`."""
    return dict(filter(None, map(option_for, tuning)))


def option_for(purpose: str) -> tuple[str, Any] | None:
    """The first way to ask for one of the `OPTIONS` that this XLA accepts; None if it has none, or on a GPU."""
    return _accepted()[purpose] if tuned_for_cpu() else None


@functools.cache
def _accepted() -> dict[str, tuple[str, Any] | None]:
    """The way to ask for each of the `OPTIONS`, or None.

    All are tried at once, since a later trial would wait behind the programs that compile in the background.
    """
    firsts = {purpose: ways[0] for purpose, ways in OPTIONS.items()}
    if _accepts(*firsts.values()):
        return dict(firsts)
    return {purpose: next(filter(_accepts, ways), None) for purpose, ways in OPTIONS.items()}


def _accepts(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
