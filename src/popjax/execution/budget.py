"""A limit on wall time, which each stage of a method takes its share of."""

import contextlib
import math
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils


def _agreed(value: float) -> float:
    """The first process's value. Their clocks differ, and they must all take the same turns."""
    if jax.process_count() == 1:
        return value
    return float(multihost_utils.broadcast_one_to_all(np.float32(value)))


class Budget:
    """The time that is left of `seconds` from now. `ran_out` is whether it has cut any work short."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.is_limited = seconds < math.inf
        self.deadline = time.monotonic() + seconds
        self.ran_out = False

    def affordable(self, wanted: float, seconds_each: float) -> float:
        """How many of the `wanted` units of work there is time for."""
        if not self.is_limited:
            return wanted
        count = _agreed(max(self.deadline - time.monotonic(), 0.0) / max(seconds_each, 1e-12))
        self.ran_out |= count < wanted
        return min(wanted, count)

    def is_spent(self) -> bool:
        """Whether the present stage must end."""
        return self.affordable(1, 0.0) < 1

    @contextlib.contextmanager
    def portion(self, share: float) -> Iterator[None]:
        """A stage that may take this share of the time that is left."""
        whole, now = self.deadline, time.monotonic()
        self.deadline = min(whole, now + share * (whole - now))
        try:
            yield
        finally:
            self.deadline = whole

    @contextlib.contextmanager
    def at_least(self, seconds: float) -> Iterator[None]:
        """A stage that may take so long even if the time is up, since there would be no result without it."""
        whole = self.deadline
        self.deadline = max(whole, time.monotonic() + seconds)
        try:
            yield
        finally:
            self.deadline = whole
