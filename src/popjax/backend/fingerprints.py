"""Digests that say, without tracing, that two programs are the same."""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).resolve().parents[1]
_KNOWN_CODE = (str(_PACKAGE) + os.sep, str(Path(jax.__file__).resolve().parent) + os.sep)
_PLAIN = (type(None), bool, int, float, str, bytes, range, slice, type(...))


class _Opaque(Exception):
    """Something that could behave differently from run to run with no change that can be seen, such as users' code."""


def fingerprint(thing: Any) -> str | None:
    """A digest of plain data and of this package's own objects and functions; None if `thing` holds any other.

    An object may say what of it matters to compiled code with a `compiled_parts` method.
    """
    try:
        return hashlib.sha256(_described(thing, ()).encode()).hexdigest()
    except (_Opaque, RecursionError):
        return None


def _described(thing: Any, within: tuple[int, ...]) -> str:
    if type(thing) in _PLAIN or isinstance(thing, np.generic | np.dtype | enum.Enum | jax.ShapeDtypeStruct):
        return repr(thing)
    if isinstance(thing, np.ndarray | jax.Array):
        values = np.asarray(thing)
        return f"{values.dtype}{values.shape}{hashlib.sha256(values.tobytes()).hexdigest()}"
    if id(thing) in within:
        return f"<{within.index(id(thing))}>"
    parts = [_described(part, (*within, id(thing))) for part in _parts(thing)]
    return f"{type(thing).__qualname__}({','.join(sorted(parts) if isinstance(thing, set | frozenset) else parts)})"


def _parts(thing: Any) -> Any:
    if isinstance(thing, tuple | list | set | frozenset):
        return thing
    if isinstance(thing, Mapping):
        return thing.items()
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, types.FunctionType):
        code = thing.__code__
        if not os.path.realpath(code.co_filename).startswith(_KNOWN_CODE):
            raise _Opaque
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return thing.__globals__["__name__"], code, cells, thing.__defaults__, thing.__kwdefaults__
    if isinstance(thing, types.CodeType):
        return thing.co_qualname, thing.co_code, thing.co_names, thing.co_consts
    if not type(thing).__module__.startswith("popjax."):
        raise _Opaque
    if hasattr(type(thing), "compiled_parts"):
        return thing.compiled_parts()
    if dataclasses.is_dataclass(thing):
        return [type(thing).__module__, *(getattr(thing, field.name) for field in dataclasses.fields(thing))]
    return type(thing).__module__, vars(thing)


def setting() -> str:
    """All outside a program that its compiled code depends on: software, hardware and JAX's options."""
    options = {name: value for name, value in jax.config.values.items() if "_log" not in name}
    return repr([installation(), sorted(options.items()), jax.numpy.result_type(float), os.environ.get("XLA_FLAGS")])


@functools.cache
def installation() -> list[Any]:
    """This package's source, its libraries and the hardware."""
    files = sorted(path for pattern in ("*.py", "*.[ch]") for path in _PACKAGE.rglob(pattern))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    libraries = [importlib.metadata.version(name) for name in ("numpy", "scipy", "numpyro", "equinox")]
    device = jax.local_devices()[0]
    hardware = device.device_kind, device.client.platform_version, _processor()
    return [source.hexdigest(), sys.version, jax.__version__, jaxlib.__version__, libraries, hardware]


def _processor() -> list[str]:
    """The CPU's instructions, since nodes with other CPUs may share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().split("\n\n")[0].splitlines() if info.exists() else [f"flags {platform.node()}"]
    wanted = ("flags", "model name", "Features", "CPU part")
    return [platform.machine(), *(line for line in lines if line.startswith(wanted))]
