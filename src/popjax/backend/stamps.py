"""Stamps that change when an object does, or anything that its functions can see: globals, closures and attributes.

Compiled code is shared by equal objects, and a function is equal only to itself. So a stamp is what tells that one
which was compiled earlier would now give another answer. It is good only within this process.
"""

import argparse
import contextlib
import copy
import dataclasses
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

_LIBRARIES = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), str(Path(__file__).parents[1]))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, Path)


def stamp(thing: Any) -> str:
    """A digest of `thing`, and of all that its own functions read."""
    digest, seen, pending = hashlib.blake2b(), dict[int, Any](), [thing]
    while pending:
        part = pending.pop()
        if isinstance(part, _PLAIN):
            digest.update(repr(part).encode() + b",")
        elif id(part) not in seen:
            seen[id(part)] = part  # kept alive, so that no later object takes its id
            digest.update(type(part).__qualname__.encode())
            pending += _parts(part)
    return digest.hexdigest()


def _is_users(thing: Any) -> bool:
    """Whether a module, or code, is the user's own. What is installed is taken not to change."""
    file = getattr(thing, "co_filename", None) or getattr(thing, "__file__", None)
    return getattr(thing, "__name__", "") == "__main__" or (file is not None and not file.startswith(_LIBRARIES))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, types.CodeType) else ()


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    """The values of a function's closure and defaults; and if it is the user's, of its globals."""
    values = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has not been filled yet
            values.append(cell.cell_contents)
    names = list(dict.fromkeys(_names(function.__code__))) if _is_users(function.__code__) else []
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    modules: list[types.ModuleType] = []
    for value in values:  # it grows, by what is read from the user's modules
        if isinstance(value, types.ModuleType) and _is_users(value) and value not in modules:
            modules.append(value)
            values += [vars(value)[name] for name in names if name in vars(value)]
        yield value


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, np.ndarray | jax.Array) and not isinstance(thing, jax.core.Tracer):
        if jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
            return [jax.random.key_data(thing)]
        values = np.asarray(thing)
        return values.tolist() if values.dtype == object else [values.shape, hashlib.blake2b(values.tobytes()).digest()]
    if isinstance(thing, pd.DataFrame | pd.Series):
        return [axis.to_numpy() for axis in (thing, *thing.axes)]
    if isinstance(thing, tuple | list | set | frozenset):
        return [len(thing), *thing]
    if isinstance(thing, Mapping):
        return [len(thing), *thing.keys(), *thing.values()]
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, types.FunctionType):
        return id(thing), id(thing.__code__), *_read_by(thing)
    if isinstance(thing, types.ModuleType):
        return [id(thing)]
    return _attributes(thing)


def _attributes(thing: Any) -> list[Any]:
    """What an object holds. A library's may keep caches among its attributes, so just its declared ones count."""
    kind = thing if isinstance(thing, type) else type(thing)
    users = [base for base in kind.__mro__ if _is_users(sys.modules.get(base.__module__))]
    shared = [value for base in users for name, value in vars(base).items() if name == "__call__" or name[:2] != "__"]
    if isinstance(thing, type):
        return [id(thing), *shared]
    if users or isinstance(thing, types.SimpleNamespace | argparse.Namespace):
        slots = [getattr(thing, name, None) for name in getattr(kind, "__slots__", ())]
        return [getattr(thing, "__dict__", None), *slots, *shared]
    if dataclasses.is_dataclass(thing):
        return [getattr(thing, field.name) for field in dataclasses.fields(thing) if field.init]
    leaves = jax.tree.leaves(thing)
    wrapped = [getattr(thing, "__wrapped__", None), getattr(thing, "fget", None)]
    return [id(thing), *wrapped] if len(leaves) == 1 and leaves[0] is thing else leaves


def restamped(tree: Any) -> Any:
    """A pytree in which each node that has `functions` has their `stamp` as it is now."""

    def has_stamp(node: Any) -> bool:
        return hasattr(node, "stamp") and hasattr(node, "functions")

    def renewed(node: Any) -> Any:
        if not has_stamp(node) or node.stamp == (now := stamp(node.functions)):
            return node
        object.__setattr__(node := copy.copy(node), "stamp", now)
        return node

    return jax.tree.map(renewed, tree, is_leaf=has_stamp)
