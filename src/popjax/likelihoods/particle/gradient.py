"""The gradient of a filter's log likelihood, as a consistent estimate of the score.

By Fisher's identity, the score is the posterior mean of the gradient of a path's log density. A second run of the
filter has terms of value zero whose slopes add up to that along each line of ancestors. A resampled particle keeps the
slope of its weight (Scibior and Wood 2021). A continuous draw has its quantile's slope, and a count its log mass's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from popjax.likelihoods.particle.bootstrap import Bootstrap
from popjax.likelihoods.particle.reweighted import Reweighted
from popjax.likelihoods.particle.tiles import pick
from popjax.model.draws import Draw, Probe, Shape
from popjax.model.laws import Law, slope_of
from popjax.random.numerics import summed
from popjax.system.protocol import State


class _WithSlopes(Draw):
    """Draws as `source` does. `log_density` adds up, by particle, the log masses that carry the counts' slopes."""

    def __init__(self, source: Draw) -> None:
        self.source, self.particles, self.in_filter = source, source.particles, source.in_filter
        self.log_density = jnp.zeros(source.particles)

    @property
    def columns(self) -> Array:
        return self.source.columns  # type: ignore[attr-defined]

    def begin(self, section: str) -> None:
        self.source.begin(section)

    def round(self, value: Array) -> Array:
        """Rounding is taken to have a slope of 1, which is right on average where numbers are large."""
        return jnp.round(lax.stop_gradient(value)) + slope_of(value)

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        value, log_density = law.with_slope(self.source._read(law, scores_shape, arguments), *arguments)
        cells = jnp.broadcast_shapes(log_density.shape, (self.particles,))
        self.log_density += summed(jnp.broadcast_to(log_density, cells).reshape(-1, self.particles))
        return value

    def _shared_out(self, times: int, probe: Probe) -> Any:
        return self.source._shared_out(times, probe)

    def _within(self, index: Array, given: Any) -> Draw:
        return _WithSlopes(self.source._within(index, given))

    def _by_products(self) -> Any:
        return self.log_density, self.source._by_products()

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.log_density += by_products[0].sum(0)
        self.source._absorb(times, last.source, by_products[1])


class WithCountSlopes(Reweighted):
    """Each weight takes in the log masses of the step's counts."""

    def initial(self, draw: Draw, params: Any) -> State:
        return self.inner.initial(sloped := _WithSlopes(draw), params), sloped.log_density

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        return self.inner.step(sloped := _WithSlopes(draw), params, state, t), sloped.log_density


@dataclass(frozen=True)
class Sloped:
    """The proposal `plain`, whose weights get their slopes from `live`: the same, on a system `WithCountSlopes`.

    A particle with no weight may have an infinite slope, which would spoil the sum. So `live` steps a copy of the
    heaviest particle in its place.
    """

    plain: Bootstrap
    live: Bootstrap

    @property
    def particles(self) -> int:
        return self.plain.particles

    def start(self) -> tuple[State, Array]:
        log_weights = lax.stop_gradient(self.plain.start()[1])
        state, terms = self.live._first(_living(log_weights))
        return state[0], log_weights + _slope(terms)

    def carried(self, state: State) -> State:
        return self.plain.carried(state)

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array | None]:
        look = self.plain.prepare(t, *lax.stop_gradient((state, log_weights)))[1]
        return (state, slope_of(log_weights)), lax.stop_gradient(look)

    def advance(self, t: Array, state: State, parents: Array, inherited: Array) -> tuple[State, Array, Array]:
        state, slopes = state
        log_weights = lax.stop_gradient(self.plain.advance(t, lax.stop_gradient(state), parents, inherited)[1])
        columns = _living(log_weights)
        children, terms = self.live._next(t, pick(state, parents[columns]), columns)
        return children[0], log_weights + _slope(terms) + slopes[parents], parents


def _living(log_weights: Array) -> Array:
    alive = jnp.isfinite(log_weights)
    heaviest = jnp.argmax(jnp.where(alive, log_weights, -jnp.inf))
    return jnp.where(alive, jnp.arange(len(alive)), heaviest).astype(jnp.int32)


@jax.custom_jvp
def _slope(value: Array) -> Array:
    """Zero, with the slope of `value`, even where that is NaN."""
    return jnp.zeros_like(value)


_slope.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


def scan_in_blocks(step: Callable[[Any, Array], Any], carry: Any, times: Array) -> tuple[Any, Any]:
    """`lax.scan`, whose gradient keeps about twice the root of the number of steps in memory, and redoes the others."""
    size = math.isqrt(len(times) - 1) + 1
    blocks = jnp.pad(times, (0, -len(times) % size), constant_values=-1).reshape(-1, size)
    step = jax.jit(step)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, times[0])[1])

    @jax.checkpoint
    def one(carry: Any, t: Array) -> Any:
        return lax.cond(t >= 0, step, lambda carry, t: (carry, nothing), carry, t)

    carry, results = lax.scan(jax.checkpoint(lambda carry, block: lax.scan(one, carry, block)), carry, blocks)
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(times)], results)


def with_gradient_of(plain: Callable[..., Any], sloped: Callable[..., Any], *arguments: Any, lazily: bool) -> Any:
    """`plain(*arguments)`, with the derivatives of `sloped`.

    Args:
        lazily: trace `sloped` only for a derivative. JAX allows that unless the functions close over traced values.
    """
    if not lazily:
        values = lax.stop_gradient(plain(*arguments))
        return jax.tree.map(lambda x, y: x + _slope(y) if eqx.is_inexact_array(x) else x, values, sloped(*arguments))
    arrays, others = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def whole(leaves: Sequence[Array]) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, leaves), others)

    @jax.custom_jvp
    def call(*leaves: Array) -> Any:
        return plain(*whole(leaves))

    def derivative(primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def at(moved: dict[int, Array]) -> Any:
            return sloped(*whole([moved.get(i, leaf) for i, leaf in enumerate(primals)]))

        return call(*primals), jax.jvp(at, ({i: primals[i] for i in moving},), (moving,))[1]

    call.defjvp(derivative, symbolic_zeros=True)
    return call(*leaves)
