"""Run a system forward with no regard to its data, and simulate its surveys."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.compiling.kernels import quick_jit
from popjax.model.data import Series
from popjax.model.draws import Random
from popjax.model.observe.side import Cohorts
from popjax.model.parameters import Params
from popjax.model.statespace import joined
from popjax.model.system import System, Year

Histories = tuple[dict[str, Array], dict[str, Array]]
"""Recorded states and simulated surveys by name, each of shape (steps, ..., particles)."""


def simulate_paths(system: System, params: Params, seed: Array, particles: int) -> Histories:
    """Independent histories. Parameters may have a last axis, with a value for each particle."""
    system, columns = system.measuring("sample"), jnp.arange(particles)

    def step(state: Year, t: Array) -> tuple[Year, Histories]:
        state = system.step(Random(seed, t, columns), params, state, t)
        return system.carried(state), (system.recorded(state), state.measures)

    first = system.initial(Random(seed, 0, columns), params)
    later = lax.scan(step, system.carried(first), jnp.arange(1, system.steps))[1]
    return joined((system.recorded(first), first.measures), later)


def histories(system: System, params: Params, seed: Any, particles: int) -> tuple[dict[str, np.ndarray], ...]:
    """`simulate_paths`, compiled for a thousand particles or so, with the results on the host."""
    return jax.device_get(_compiled(system, params, seed, particles))


_compiled = quick_jit(simulate_paths, static_argnums=3)


def simulate_survey(
    system: System, data: Mapping[str, Series], params: Params, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], dict[str, Series]]:
    """One history, and `data` with every observation that enters the likelihood replaced by a simulated one."""
    states, surveys = histories(system, params, rng.integers(2**32, size=2, dtype=np.uint32), 1)
    simulated = dict(data)
    for name, observation in system.model.observations.items():
        if name not in data:
            continue
        series = data[name]
        assert series.years is not None
        values = series.values.copy()
        if isinstance(observation, Cohorts):
            chances = np.asarray(observation.chances(system.cohort_context(name, params), system.present[name]), float)
            chances = np.maximum(
                chances[series.years - series.years.min()][:, np.append(system.present[name], True)], 0
            )
            values[:] = rng.multinomial(values.sum(1).astype(int), chances / chances.sum(1, keepdims=True))
        else:
            _, rows, steps = np.intersect1d(series.years, system.years, return_indices=True)
            present, drawn = (
                np.asarray(x)[steps].reshape(values[rows].shape) for x in (system.present[name], surveys[name])
            )
            # Estimates cannot be negative in a table, though the tail of their law can.
            values[rows] = np.where(
                present, drawn if system.model.requests[name].kind == "real" else np.maximum(drawn, 0), values[rows]
            )
        simulated[name] = dataclasses.replace(series, values=values)
    return {name: value[..., 0] for name, value in states.items()}, simulated
