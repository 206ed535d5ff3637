"""C twins of the filter's hottest functions, built on first use where there is a compiler.

The JAX function is the definition. It runs on every other device, in float64, outside `jit`, under differentiation, in
exported code, and wherever the twin cannot be built. Each `.c` file lies beside the module that it mirrors.
"""

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from popjax.backend import cache
from popjax.backend.fingerprints import installation
from popjax.backend.fusion import tuned_for_cpu

PREFIX = "popjax_"
_IN_PLACE = ("place",)
"""These write over their first operand."""
_FLAGS = ("-std=c11", "-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
_FEWEST_PARTICLES, _NARROW = 16, (jnp.float32, jnp.int32, jnp.uint32)
_building = threading.Lock()
_failures: dict[str, str] = {}


def compiler() -> str | None:
    """The C compiler that would be used: `POPJAX_CC`, which may be `off`, or else `cc` on Linux."""
    named = os.environ.get("POPJAX_CC") or ("cc" if sys.platform == "linux" else "off")
    return None if named.lower() == "off" else shutil.which(named)


def available() -> bool:
    """Whether the twins can be called, after building them if need be."""
    with _building:
        return (cc := compiler()) is not None and _registered(cc)


def why_off() -> str:
    """Why the twins do not run, as far as is known without building them; empty if they do."""
    if not tuned_for_cpu() or jnp.result_type(float) != jnp.float32:
        return "they are for float32 on a CPU"
    if (cc := compiler()) is None:
        return "there is no C compiler, or POPJAX_CC is off"
    return f"{cc} failed: {_failures[cc]}" if cc in _failures else ""


@functools.cache
def build_ahead() -> None:
    """Build the twins on a core that is idle while the rest is imported, or the first program is traced."""
    if not why_off():
        threading.Thread(target=available).start()


@functools.cache
def _registered(cc: str) -> bool:
    key = hashlib.sha256(repr([cc, installation()]).encode()).hexdigest()
    try:
        library = _from_cache(key) or _built(cc, key)
        for name in re.findall(r"^EXPORT\((\w+)", _source(), re.MULTILINE):
            jax.ffi.register_ffi_target(PREFIX + name, jax.ffi.pycapsule(library[PREFIX + name]))
    except (OSError, subprocess.SubprocessError, jax.errors.JaxRuntimeError) as error:
        reason = str(getattr(error, "stderr", None) or error).strip()[:300]
        _failures[cc] = reason
        logging.getLogger("popjax").warning(
            "Filters will run in plain JAX, which is slower, since %s failed: %s. Set POPJAX_CC=off to skip it.",
            cc,
            reason,
        )
        return False
    return True


def _from_cache(key: str) -> ctypes.CDLL | None:
    """The library that was kept, unless it will not load."""
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(OSError):
        if kept := cache.read(key):
            (path := Path(folder, "popjax.so")).write_bytes(kept)
            return ctypes.CDLL(str(path))
    return None


def _built(cc: str, key: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        _build(cc, path := Path(folder, "popjax.so"))
        library = ctypes.CDLL(str(path))
        cache.write(key, path.read_bytes())
    return library


def _source() -> str:
    here = Path(__file__).parent
    return "".join(file.read_text() for file in [here / "native.h", *sorted(here.parent.rglob("*.c"))])


def _build(cc: str, path: Path) -> None:
    widest = ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
    command = [
        cc,
        *_FLAGS,
        *widest,
        "-I",
        jax.ffi.include_dir(),
        "-shared",
        "-fPIC",
        "-xc",
        "-",
        "-o",
        str(path),
        "-lm",
    ]
    subprocess.run(command, input=_source(), text=True, capture_output=True, check=True, timeout=120)


def twin(name: str, definition: Callable[..., Array], *operands: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """`definition(*operands)`, whose result has this `shape` and `dtype`; or the C function of that `name`."""
    narrow = dtype in _NARROW and all(x.dtype in _NARROW for x in operands)
    if narrow and tuned_for_cpu() and shape and shape[-1] >= _FEWEST_PARTICLES and all(x.size for x in operands):
        return _twin.bind(*operands, name=name, definition=definition, shape=shape, dtype=jnp.dtype(dtype))
    return definition(*operands)


def cell_by_cell(name: str, definition: Callable[..., Array], *arguments: Any) -> Array:
    """The `twin` of a function of floats that broadcast together."""
    operands = [jnp.asarray(x, float) for x in arguments]
    return twin(
        name, definition, *operands, shape=jnp.broadcast_shapes(*(x.shape for x in operands)), dtype=operands[0].dtype
    )


def _arrays(operands: Sequence[Any]) -> tuple[Array, ...]:
    """A constant comes back from a traced loop or `jit` as a Python number."""
    return tuple(map(jnp.asarray, operands))


def _batched(operands: Sequence[Array], axes: Sequence[int | None], definition: Any, shape: Any, **options: Any) -> Any:
    """The batch becomes one more leading axis, and the definition is mapped over it."""
    operands = _arrays(operands)
    pairs = list(zip(operands, axes, strict=True))
    shapes = [x.shape if axis is None else x.shape[:axis] + x.shape[axis + 1 :] for x, axis in pairs]
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)

    def stacked(x: Array, axis: int | None, own: tuple[int, ...]) -> Array:
        return x if axis is None else jnp.expand_dims(jnp.moveaxis(x, axis, 0), range(1, 1 + len(shape) - len(own)))

    def mapped(*given: Array) -> Array:
        def one(*parts: Array) -> Array:
            return definition(*map(jnp.reshape, parts, shapes))

        return jax.vmap(one, [None if axis is None else 0 for axis in axes])(*given)

    return _twin.bind(*map(stacked, operands, axes, shapes), definition=mapped, shape=(size, *shape), **options), 0


def _with_slope(operands: Sequence[Array], tangents: Sequence[Any], definition: Any, **_: Any) -> Any:
    return jax.jvp(definition, _arrays(operands), tuple(map(ad.instantiate_zeros, tangents)))


def _as_defined(context: Any, *operands: Any, definition: Any, **_: Any) -> Any:
    return mlir.lower_fun(definition, multiple_results=False)(context, *operands)


def _on_cpu(context: Any, *operands: Any, name: str, **options: Any) -> Any:
    aliases = {0: 0} if name in _IN_PLACE else None
    fits = not aliases or context.avals_in[0].shape == context.avals_out[0].shape
    if context.module_context.lowering_parameters.for_export or not (fits and available()):
        return _as_defined(context, *operands, **options)
    return jax.ffi.ffi_lowering(PREFIX + name, operand_output_aliases=aliases)(context, *operands)


_twin = Primitive("popjax_twin")
_twin.def_impl(lambda *operands, definition, **_: definition(*_arrays(operands)))
_twin.def_abstract_eval(lambda *operands, shape, dtype, **_: jax.core.ShapedArray(shape, dtype))
batching.primitive_batchers[_twin] = _batched
ad.primitive_jvps[_twin] = _with_slope
mlir.register_lowering(_twin, _as_defined)
mlir.register_lowering(_twin, _on_cpu, platform="cpu")
