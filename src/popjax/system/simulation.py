"""Run a system forward with no regard to its data, and simulate its surveys."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.jit import quick_jit
from popjax.model.data import Series
from popjax.model.draws import Draw
from popjax.model.model import Model
from popjax.model.parameters.space import Params
from popjax.model.readings import Expected, Random
from popjax.system.binding import bind
from popjax.system.model_system import System
from popjax.system.protocol import joined
from popjax.system.side_binding import SideBinder
from popjax.system.year import Year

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


def behaviour(system: System) -> np.ndarray:
    """What a model's code gives at 16 fixed points: (points, figures). It does not depend on how a processor rounds."""
    points = 0.3 * np.random.default_rng(0).standard_normal((16, system.space.size))
    return np.asarray(_behaviour(system, points, np.zeros(2, np.uint32)), float)


@quick_jit
def _behaviour(system: System, points: Array, seed: Array) -> Array:
    params, log_prior = jax.vmap(system.space.constrain, out_axes=-1)(points)
    columns = jnp.arange(len(points))

    def figures(state: Year) -> Array:
        values = [*system.recorded(state).values(), *state.measures.values()]
        return jnp.stack(
            [jnp.arcsinh(jnp.where(jnp.isfinite(x), x, 0)).reshape(-1, len(points)).mean(0) for x in values]
        )

    def reading(draw_at: Callable[[Any], Draw]) -> Array:
        def step(state: Year, t: Array) -> tuple[Year, Array]:
            state = system.step(draw_at(t), params, state, t)
            return system.carried(state), figures(state)

        first = system.initial(draw_at(0), params)
        return jnp.vstack(
            [figures(first), lax.scan(step, system.carried(first), jnp.arange(1, system.steps))[1].sum(0)]
        )

    side = jax.vmap(system.side_log_likelihood, in_axes=-1)(params)
    expected, random = reading(lambda t: Expected(len(points))), reading(lambda t: Random(seed, t, columns))
    return jnp.vstack([expected, random, side, log_prior]).T


def simulate_survey(
    system: System, data: Mapping[str, Series], params: Params, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], dict[str, Series]]:
    """One history, and `data` with every observation that enters the likelihood replaced by a simulated one.

    Where one observation is an input of another, as a clutch is of its hatchlings, that other reads the simulated one.
    """
    model, seed, simulated = system.model, rng.integers(2**32, size=2, dtype=np.uint32), dict(data)
    copies = {
        other: name
        for name in model.surveys
        for other in model.covariates
        if _column(model, other) == _column(model, name)
    }
    copies = {other: name for other, name in copies.items() if data[other].values.shape == data[name].values.shape}
    read = {read for name, reads in system.layout.survey_reads for read in reads if read != name}
    chained = copies or read.intersection(model.surveys)
    for _ in range(system.steps + 2):  # with the same random numbers, each round settles what the last one fed
        states, surveys = histories(system, params, seed, 1)
        earlier, path = dict(simulated), {name: value[..., 0] for name, value in states.items()}
        simulated |= {name: _filled(system, name, data[name], surveys[name]) for name in model.surveys}
        simulated |= {
            other: dataclasses.replace(data[other], values=simulated[name].values) for other, name in copies.items()
        }
        settled = all(np.array_equal(earlier[n].values, simulated[n].values, equal_nan=True) for n in model.surveys)
        if settled or not chained or not np.isfinite(path["n"]).all():
            break
        system = bind(model, simulated)
    for name, side in model.sides.items() if np.isfinite(path["n"]).all() else ():
        if simulator := side.simulator(SideBinder(system, simulated, name)):
            simulated[name] = made = simulator(params, path, rng)
            table, title = _column(model, name)
            for other in (other for other in model.sides if other in data and model.requests[other].table == table):
                own = [
                    c
                    for c, x in simulated[other].columns.items()
                    if c.casefold() == title and x.shape == made.values.shape
                ]
                columns = {**simulated[other].columns, **dict.fromkeys(own, made.values)}
                simulated[other] = dataclasses.replace(simulated[other], columns=columns)
    return path, simulated


def _column(model: Model, name: str) -> tuple[str, str]:
    request = model.requests[name]
    return request.table, (*request.columns, name)[0].casefold()


def _filled(system: System, name: str, series: Series, drawn: np.ndarray) -> Series:
    assert series.years is not None
    values, (_, rows, steps) = series.values.copy(), np.intersect1d(series.years, system.years, return_indices=True)
    present, drawn = (np.asarray(x)[steps].reshape(values[rows].shape) for x in (system.present[name], drawn))
    # Estimates cannot be negative in a table, though the tail of their law can.
    drawn = drawn if system.model.requests[name].kind == "real" else np.maximum(drawn, 0)
    values[rows] = np.where(present, drawn, values[rows])
    return dataclasses.replace(series, values=values)
