"""Timing on a noisy machine: contenders take turns within one run, and each keeps its best time."""

import time

import jax


def timed(function, *arguments):
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - started


def compiled(jitted, *arguments):
    """The executable, and the seconds taken to trace and compile it."""
    return timed(lambda: jitted.lower(*arguments).compile())
