"""A complete demographic analysis for each posterior draw."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array, lax

from popjax.analysis.drivers import geometric_mean, realised_growth
from popjax.analysis.fitted import Fitted, labelled, statistics
from popjax.analysis.matrix import analyse
from popjax.analysis.projection import Frozen, curved_year, jacobian, per_animal, projection_matrices, state_at
from popjax.backend.jit import quick_jit
from popjax.errors import InputError
from popjax.execution.memory import host_memory
from popjax.model.parameters.space import Params
from popjax.model.processes import Environment, Harvest, Lag, Let, MarkovChain, Release
from popjax.model.readings import Expected, Random
from popjax.random.numerics import by_particle
from popjax.random.scores import random_bits
from popjax.system.binding import in_whole_steps
from popjax.system.model_system import System
from popjax.system.protocol import flatten
from popjax.system.year import Year

_BURN_IN, _HORIZON = 100, 2000
_MATRICES_HELD = 12
"""About how many float64 arrays of a matrix's size are held at once for each draw."""


def demography(fit: Fitted, year: int | None = None, draws: int = 200, seed: int = 0) -> xr.Dataset:
    """The measures of the step that ends in `year` (the last by default), at each draw's own counts and rates."""
    if fit.model.initial is None:
        raise InputError("the model has no population. Give it `initial` counts and `processes`.")
    system, step = in_whole_steps(fit.system, fit.survey.series), fit.model.step
    year = system.layout.last_year if year is None else year
    if year not in system.years[1:]:
        raise InputError(f"the {step} must be from {system.years[0] + 1} to {system.years[-1]}.")
    params, paths = fit.draws(draws)
    _check_room(math.prod(system.classes.shape), paths["n"].shape[-1])
    paths = {name: path[fit.system.years % 1 == 0] for name, path in paths.items()}
    result = demography_at(system, params, paths, year - int(system.years[0]), seed)
    when = system.calendar.words(year)
    result["realised_growth_rate"] = geometric_mean(realised_growth(fit, draws))
    result = result[["realised_growth_rate", *result.drop_vars("realised_growth_rate")]]
    result.attrs["notes"] += [f"Rates are those of the step into {when}, at that {step}'s counts.", *fit.labels]
    return result


def _check_room(classes: int, draws: int) -> None:
    each, room = _MATRICES_HELD * 8 * classes**2, host_memory()
    if draws * each > room:
        cure = f"Ask `fit.demography` for at most {room // each} `draws`" if room >= each else "Merge classes"
        raise InputError(
            f"the matrices of {classes:,} classes for {draws} draws need about {draws * each / 1e9:,.0f} GB, "
            f"and this machine has {room / 1e9:.1f} GB. {cure}."
        )


def demography_at(system: System, params: dict[str, Any], paths: dict[str, Any], t: int, seed: int = 0) -> xr.Dataset:
    system = system.measuring("mean")  # no survey's density is needed, and tracing them takes time
    with jax.enable_x64():  # differences and roots near 1 need it
        params = jax.tree.map(lambda x: jnp.asarray(x, dtype=float), params)
        state = state_at(paths, t - 1)
        removals = curved_year(system, params, state, t)
        matrices, births = map(np.asarray, projection_matrices(system, params, state, t, removals))
        if not np.isfinite(matrices).all():
            raise InputError("the expected year is not finite at these parameters. Look for a division by zero.")
        result = analyse(matrices, births, system.classes.flat_labels())
        slopes, values = _parameter_sensitivities(system, params, state, t, removals, result["sensitivity"].values)
        words = np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)
        result["stochastic_growth_rate"] = (
            "draw",
            np.asarray(_stochastic_growth(system, params, state, words, removals)),
        )
        outside = _from_outside(system, params, state, t, matrices)
        if dependent := bool(_is_density_dependent(system, params, state, t)):
            counts, radius = map(np.asarray, _equilibrium(system, params, state, t))
    result = result.assign_coords(parameter=system.space.names)
    result["parameter_sensitivity"] = (("draw", "parameter"), slopes)
    result["parameter_elasticity"] = (("draw", "parameter"), slopes * values / result["growth_rate"].values[:, None])
    if outside:
        result.attrs["notes"].append(
            "Animals that are taken or added in a given number, and not for each animal, are left out. So the growth "
            "rate is that of a closed population, without such immigrants or harvest. Realised growth has them."
        )
    if dependent:
        equilibrium = labelled(system, np.moveaxis(counts, -1, 0), {"draw": np.arange(len(radius))})
        result["equilibrium"] = (("draw", "class"), equilibrium.values.reshape(len(radius), -1))
        result["equilibrium_return_rate"] = ("draw", radius)
        result.attrs["notes"].append(
            f"{np.mean(np.isfinite(radius)):.0%} of draws have an equilibrium, "
            f"and {np.mean(radius < 1):.0%} a stable one "
            "(a return rate below 1)."
        )
    return result


def _from_outside(system: System, params: Params, state: Year, t: int, matrices: np.ndarray) -> bool:
    """Whether animals come or go in numbers that the matrices do not account for."""
    if any(isinstance(p, Harvest | Release) and p.number is not None for p in system.model.all_processes.values()):
        return True
    before, after = (np.reshape(x, (-1, len(matrices))).T for x in _expected_counts(system, params, state, t))
    return not np.allclose((matrices @ before[..., None]).sum((1, 2)), after.sum(1), rtol=1e-3, atol=1e-3)


@quick_jit
def _expected_counts(system: System, params: Params, state: Year, t: Any) -> tuple[Array, Array]:
    """The counts before a step, and their expectation after it."""
    state = system.plausible(state)
    return state.counts, system.step(Expected(state.counts.shape[-1]), params, state, t).counts


def _parameter_sensitivities(
    system: System, params: Params, state: Year, t: int, removals: tuple[str, ...] | None, sensitivity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chain rule: each entry's sensitivity times its central difference in each parameter."""
    params = jax.device_get(params)

    def matrix(name: str, change: np.ndarray) -> np.ndarray:
        moved = params | {name: params[name] + change.reshape(params[name].shape)}
        return np.asarray(projection_matrices(system, moved, state, t, removals)[0])

    def slopes_of(name: str, values: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        """Most year effects do not touch this year, and halving finds the few that do."""
        steps = np.zeros_like(values)
        steps[cells] = 1e-6 * (np.abs(values[cells]) + 1e-3) * np.sqrt(np.arange(1, len(cells) + 1))[:, None]
        difference = matrix(name, steps) - matrix(name, -steps)
        if len(cells) > 1 and difference.any():
            return [slope for half in np.array_split(cells, 2) for slope in slopes_of(name, values, half)]
        return list((sensitivity * difference).sum((1, 2)) / (2 * steps[cells]))

    values = {name: params[name].reshape(-1, len(sensitivity)) for name in system.space.parameters}
    slopes = [slope for name, x in values.items() for slope in slopes_of(name, x, np.arange(len(x)))]
    shape = (len(slopes), len(sensitivity))
    return np.reshape(slopes, shape).T, np.concatenate([np.zeros((0, shape[1])), *values.values()]).T


@partial(quick_jit, static_argnums=4)
def _stochastic_growth(
    system: System, params: Params, state: Year, seed: Array, removals: tuple[str, ...] | None
) -> Array:
    """The long-run growth of a product of matrices, with years drawn at random and environments simulated."""
    columns, counts = jnp.arange(state.counts.shape[-1]), system.plausible(state).counts
    varying = [
        name
        for name, process in system.model.all_processes.items()
        if isinstance(process, Environment | MarkovChain | Let)
    ]

    def year(carry: tuple[Array, Any], index: Array) -> tuple[tuple[Array, Any], Array]:
        structure, memory = carry
        t = 1 + (random_bits(seed, index, 2**31 - 1, 0) % (system.steps - 1)).astype(int)

        def stepped(counts: Array, **options: Any) -> tuple[Year, Frozen]:
            draw = Frozen(len(columns), varying=varying, source=Random(seed, index, columns), **options)
            return system.step(draw, params, Year(counts, memory, {}, {}, {}), t), draw

        def step(counts: Array, **options: Any) -> tuple[Array, Frozen]:
            after, draw = stepped(counts, **options)
            return after.counts, draw

        structure = per_animal(step, counts, removals)(structure)
        memory = stepped(counts)[0].memory if memory else memory
        return (structure / by_particle(structure), memory), jnp.log(by_particle(structure))

    growth = lax.scan(year, (counts / by_particle(counts), state.memory), jnp.arange(_BURN_IN + _HORIZON))[1]
    return jnp.exp(growth[_BURN_IN:].mean(0))


@quick_jit
def _is_density_dependent(system: System, params: Params, state: Year, t: Any) -> Array:
    """Whether the expected year's slope changes when the counts, and all that is remembered of them, double."""
    lags = [process.variable for process in system.model.all_processes.values() if isinstance(process, Lag)]
    start = system.plausible(state)

    def year(counts: Array, queues: list[Array]) -> Array:
        before = start._replace(counts=counts, memory=start.memory | dict(zip(lags, queues, strict=True)))
        return system.step(Expected(counts.shape[-1]), params, before, t).counts

    def slope(scale: Array) -> Array:
        at = jax.tree.map(lambda x: scale * x, (start.counts, [start.memory[name] for name in lags]))
        uneven = jax.tree.map(lambda x: jnp.sqrt(jnp.arange(1.0, x.size + 1)).reshape(x.shape), at)
        return jax.jvp(year, at, uneven)[1]

    here, doubled = lax.map(slope, jnp.array([1.0, 2.0]))
    return ~jnp.allclose(here, doubled, rtol=1e-9, atol=1e-12)


@quick_jit
def _equilibrium(system: System, params: Params, state: Year, t: Any) -> tuple[Array, Array]:
    """A fixed point of the expected year, and the spectral radius there."""
    particles = state.counts.shape[-1]
    lags = [process.variable for process in system.model.all_processes.values() if isinstance(process, Lag)]

    def year(state: Year) -> Year:
        return system.carried(system.step(Expected(particles), params, state, t))

    def moving(state: Year) -> list[Array]:
        return [state.counts, *(state.memory[name] for name in lags)]

    def flat_year(flat: Array, rest: Year) -> Array:
        ends = np.cumsum([part.size // particles for part in moving(rest)])[:-1]
        counts, *queues = (x.reshape(like.shape) for x, like in zip(jnp.split(flat, ends), moving(rest), strict=True))
        return flatten(
            moving(year(rest._replace(counts=counts, memory=rest.memory | dict(zip(lags, queues, strict=True)))))
        )

    start = system.plausible(state)
    # Small steps settle on a fixed point even where the year itself would cycle about it.
    state = lax.fori_loop(0, 4000, lambda _, s: jax.tree.map(lambda old, new: old + (new - old) / 4, s, year(s)), start)

    def newton(_: int, flat: Array) -> Array:
        change = jacobian(lambda x: flat_year(x, state), flat) - jnp.eye(len(flat))
        return jnp.maximum(
            flat - jnp.linalg.solve(change, (flat_year(flat, state) - flat).T[..., None])[..., 0].T, 1e-12
        )

    flat = lax.fori_loop(0, 8, newton, flatten(moving(state)))
    found = jnp.abs(flat_year(flat, state) - flat).sum(0) < 1e-7 * (1 + flat.sum(0))
    found &= by_particle(state.counts) < 1e3 * (1 + flat.sum(0))
    slopes = jnp.where(found[:, None, None], jacobian(lambda x: flat_year(x, state), flat), 0.0)
    counts = flat[: state.counts.size // particles].reshape(state.counts.shape)
    radius = jnp.abs(jnp.linalg.eigvals(slopes)).max(1)
    return jnp.where(found, counts, jnp.nan), jnp.where(found, radius, jnp.nan)


def tabulate(result: xr.Dataset) -> pd.DataFrame:
    """Summaries over the draws of every measure but the matrices, skipping draws where one is undefined."""
    rows = {}
    for name, array in result.data_vars.items():
        if array.ndim <= 2:
            cells = [f"{name}[{label}]" for label in array[array.dims[1]].values] if array.ndim == 2 else [str(name)]
            for cell, values in zip(cells, array.values.reshape(len(array), -1).T, strict=True):
                if np.isfinite(values).sum() > 1:
                    rows[cell] = {key: value[0] for key, value in statistics(values[np.isfinite(values)]).items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")
