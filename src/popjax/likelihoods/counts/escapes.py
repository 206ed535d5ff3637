"""The mass that a sum loses beyond its bound, judged by what the data make of it.

Counts may leap over the bound, and then no mass lies at it. So each year, scouts start from the sum's own chances and
run the true model. Those that leave the range join a bootstrap filter of escaped paths, one for each site. Its total
weight is an unbiased estimate of the likelihood that the sum lacks, relative to the likelihood that it has.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from popjax.likelihoods.counts.moves import site_log_density
from popjax.likelihoods.counts.readings import Scouting
from popjax.likelihoods.counts.structure import Structure
from popjax.model.parameters.space import Params
from popjax.model.readings import Random
from popjax.random.scores import uniforms
from popjax.system.model_system import System
from popjax.system.year import Year

_ROW = 2**31 - 512  # of the random stream; no draw uses the rows from here
_MOST_TO_COMPARE = 128


class Escaped(NamedTuple):
    """Paths that have left the range: their counts, the highest count on each, and their log weights.

    The arrays are (classes, sites, paths), and then twice (sites, paths).
    """

    counts: Array
    peaks: Array
    log_weights: Array


class Summed(NamedTuple):
    """What the forward algorithm found.

    Attributes:
        chances: (later years, states, sites), those of the states as each year begins.
        log_masses: (years, sites), the log likelihood of each year's data given the earlier years'.
        memories: what the processes remember as each year begins.
    """

    chances: Array
    log_masses: Array
    memories: Any


def lost_mass(
    seed: Array, system: System, params: Params, structure: Structure, bound: int, summed: Summed, scouts: int
) -> tuple[Array, Array]:
    """The likelihood beyond the bound over that within it, summed over the sites; and that times the counts reached."""
    system, params = replace(structure, large_counts=True).view(system, params)
    axis, sites = structure.axis(system), len(structure.last)
    ends = [segment.span.stop - 1 for segment in structure.segments[1:]]

    def reading(t: Any, particles: int, ends: Sequence[int]) -> Scouting:
        return Scouting(axis, sites, ends, Random(seed, t, jnp.arange(particles)))

    def weighed(draw: Scouting, year: Year, peaks: Any, log_weights: Any, t: Any) -> Escaped:
        peaks = jnp.maximum(peaks, draw.watch(year.counts))
        log_weights += site_log_density(draw, year.measures.values()) - summed.log_masses[t][:, None]
        log_weights = jnp.where((peaks > bound) & jnp.isfinite(log_weights + peaks), log_weights, -jnp.inf)
        return _resampled(Escaped(draw.by_site(year.counts), peaks, log_weights), scouts, _offsets(seed, t, 0, sites))

    def year(escaped: Escaped, t: Array) -> tuple[Escaped, None]:
        states = _picked(summed.chances[t - 1].T, scouts, _offsets(seed, t, 1, sites))
        fresh = jnp.stack(jnp.unravel_index(states, [bound + 1] * structure.classes)).astype(float)
        starting = Escaped(fresh, jnp.zeros(states.shape), jnp.full(states.shape, -jnp.log(scouts)))
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), escaped, starting)
        draw = reading(t, 2 * scouts, ends)
        memory = jax.tree.map(lambda x: jnp.broadcast_to(x[t], (*x.shape[1:-1], 2 * scouts)), summed.memories)
        before = Year(draw.in_classes(both.counts, system.classes.shape), memory, {}, {}, {})
        after = weighed(draw, system.step(draw, params, before, t), both.peaks, both.log_weights, t)
        has_data = (t <= structure.last)[:, None]
        return jax.tree.map(lambda new, old: jnp.where(has_data, new, old), after, escaped), None

    draw = reading(0, scouts, ())
    escaped = weighed(draw, system.initial(draw, params), 0.0, -jnp.log(scouts), 0)
    escaped = lax.scan(year, escaped, jnp.arange(1, system.steps))[0]
    weights = jnp.where((structure.last >= 0)[:, None], jnp.exp(jnp.minimum(escaped.log_weights, 30)), 0.0)
    return weights.sum(), jnp.where(weights > 0, weights * escaped.peaks, 0.0).sum()


def _offsets(seed: Array, t: Any, use: int, sites: int) -> Array:
    return uniforms(seed, t, _ROW + use, jnp.arange(sites))


def _picked(odds: Array, count: int, offsets: Array) -> Array:
    """For each row of odds, `count` of its columns by systematic resampling."""
    running = jnp.cumsum(odds, axis=1)
    marks = (jnp.arange(count) + offsets[:, None]) / count * running[:, -1:]
    method = "compare_all" if max(count, odds.shape[1]) <= _MOST_TO_COMPARE else "scan"
    return jax.vmap(lambda row, own: jnp.searchsorted(row, own, method=method))(running, marks).clip(
        max=odds.shape[1] - 1
    )


def _resampled(paths: Escaped, count: int, offsets: Array) -> Escaped:
    """`count` paths for each site, which share its total weight equally."""
    total = jax.nn.logsumexp(paths.log_weights, axis=1, keepdims=True)
    chosen = _picked(jnp.where(total > -jnp.inf, jnp.exp(paths.log_weights - total), 1.0), count, offsets)
    return Escaped(
        jnp.nan_to_num(jnp.take_along_axis(paths.counts, chosen[None], -1)),
        jnp.take_along_axis(paths.peaks, chosen, -1),
        jnp.broadcast_to(total - jnp.log(count), chosen.shape),
    )
