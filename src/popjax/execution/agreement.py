"""Check that joined processes do the same work. They would otherwise blend their different data in silence."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from popjax.errors import InputError


def agree(parts: Mapping[str, Any]) -> None:
    """Refuse, in every process, unless each of these pytrees of arrays and plain values is the same in all of them."""
    if jax.process_count() == 1:
        return
    everyone = multihost_utils.process_allgather(np.array([_digest(part) for part in parts.values()]))
    differs = (everyone != everyone[0]).any(-1)
    if differs.any():
        what = " and ".join(name for name, differing in zip(parts, differs.any(0), strict=True) if differing)
        raise InputError(
            f"the processes that joined differ in their {what} (process {differs.any(1).argmax()} from process 0). "
            "Give all the same; or for separate work under one srun, pass --independent or set POPJAX_INDEPENDENT=1."
        )


def _digest(part: Any) -> np.ndarray:
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(part):
        digest.update(jax.tree_util.keystr(path).encode())
        if isinstance(leaf, np.ndarray | jax.Array):
            digest.update(np.asarray(leaf).tobytes())
        else:  # a function is at another address in each process
            digest.update(repr(getattr(leaf, "__qualname__", leaf)).encode())
    return np.frombuffer(digest.digest(), np.uint32)
