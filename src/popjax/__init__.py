"""Particle filtering in JAX for wildlife population models.

Compose a year from blocks in a `Model`, say how it was surveyed with `observe`, and call `fit`.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from popjax.api.public import *  # noqa: F403
else:  # JAX and the rest are imported when a name is first used, so that `popjax --help` need not wait for them

    def __getattr__(name: str) -> object:
        if name in ("filters", "inference", "random"):
            return importlib.import_module(f"popjax.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("popjax.api.public")
            globals().update({each: getattr(public, each) for each in ["__all__", *public.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'popjax' has no attribute '{name}'")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
