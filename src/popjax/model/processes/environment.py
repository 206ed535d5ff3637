"""Environmental variation: random values that rates can read, and that may persist from year to year."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.errors import InputError
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.names import Rate
from popjax.model.processes.base import Block, Matrix, square, stacked
from popjax.random.numerics import add_up, summed


def _each(context: Context, rates: Rate | Sequence[Rate]) -> list[Array]:
    listed = rates if isinstance(rates, list | tuple) else [rates]
    return [context.classes.lift(context.rate(rate)) for rate in listed]  # type: ignore[arg-type]


def _as_matrices(matrix: np.ndarray, rank: int) -> np.ndarray:
    return matrix.reshape(*matrix.shape, *[1] * (rank - 2))


def _times(left: Array, right: Array) -> Array:
    """The product of matrices held on the first two axes."""
    return summed(left[:, :, None] * right[None], 1)


def _cholesky(matrix: Array) -> Array:
    return jnp.moveaxis(jnp.linalg.cholesky(jnp.moveaxis(matrix, (0, 1), (-2, -1))), (-2, -1), (0, 1))


@dataclass(frozen=True)
class Environment(Block):
    """Normal variation between years: independent, autoregressive or ARMA, started from its stationary law.

    With `e` the deviation from `mean`, `e[t] = sum(ar[i] e[t-i]) + shock[t] + sum(ma[j] shock[t-j])`.

    Attributes:
        variable: its name, or several names for effects on different rates.
        sd: the SD of the shocks; a list gives one for each name.
        mean: the level about which it varies.
        ar: the autoregressive coefficients, from a lag of one year.
        ma: the moving-average coefficients, likewise.
        by: dimensions with a separate value for each label. Other dimensions share one.
        correlation: between the shocks of all names and labels: one rate for every pair, or a matrix.
    """

    variable: str | Sequence[str]
    sd: Rate | Sequence[Rate] = 1.0
    _: KW_ONLY
    mean: Rate | Sequence[Rate] = 0.0
    ar: Rate | Sequence[Rate] = ()
    ma: Rate | Sequence[Rate] = ()
    by: str | Sequence[str] = ()
    correlation: Rate | Matrix | None = None

    @property
    def _names(self) -> list[str]:
        return [self.variable] if isinstance(self.variable, str) else list(self.variable)

    def begin(self, draw: Draw, context: Context) -> None:
        ar, loading = self._coefficients(context)
        order = len(ar)
        state = stacked([self._shock(self._source(draw), context) for _ in range(order)])
        if self._persists:
            # The stationary covariance of the ARMA state, by doubling the horizon 16 times.
            first, shift, identity = (
                _as_matrices(matrix, ar.ndim + 1) for matrix in (np.eye(1, order), np.eye(order, k=1), np.eye(order))
            )
            step = ar[:, None] * first + shift

            def double(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                spread, power = carry
                return spread + _times(_times(power, spread), jnp.swapaxes(power, 0, 1)), _times(power, power)

            spread = lax.fori_loop(0, 16, double, (loading[:, None] * loading[None], step))[0]
            state = summed(_cholesky(spread + 1e-6 * identity) * state[None], 1)
        self._publish(context, state)

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        ar, loading = self._coefficients(context)
        state = loading * self._shock(draw, context)
        if self._persists:
            last = context.memory[self._names[0]]
            state += ar * last[0] + jnp.concatenate([last[1:], jnp.zeros_like(last[:1])])
        self._publish(context, state)
        return counts

    @property
    def _persists(self) -> bool:
        return any(terms not in ((), []) for terms in (self.ar, self.ma))

    def _coefficients(self, context: Context) -> tuple[Array, Array]:
        """Harvey's state-space form, of shape (order, 1 for the names, *classes, particles)."""
        ar, ma = _each(context, self.ar), _each(context, 1.0) + _each(context, self.ma)
        order = max(len(ar), len(ma))
        both = stacked([term for terms in (ar, ma) for term in terms + _each(context, 0.0) * (order - len(terms))])
        return both[:order, None], both[order:, None]

    def _per_name(self, context: Context, rates: Rate | Sequence[Rate]) -> Array:
        values = _each(context, rates)
        if len(values) not in (1, len(self._names)):
            raise InputError(f"give one `sd` and `mean`, or one for each of the {len(self._names)} names.")
        return stacked(values)

    def _shock(self, draw: Draw, context: Context) -> Array:
        shock = draw.normal(shape=(len(self._names), *context.classes.shape_by(self.by)))
        flat = shock.reshape(-1, draw.particles)
        if isinstance(self.correlation, list | tuple | np.ndarray):
            factor = _cholesky(square(context, self.correlation, len(flat)))
            flat = summed(factor.reshape(len(flat), len(flat), -1) * flat, 1)
        elif self.correlation is not None:
            shared = _each(context, self.correlation)[0].reshape(-1)  # type: ignore[arg-type]
            average = summed(flat) / len(flat)
            flat = jnp.sqrt(1 - shared) * (flat - average) + jnp.sqrt(1 + (len(flat) - 1) * shared) * average
        return flat.reshape(shock.shape) * self._per_name(context, self.sd)

    def _publish(self, context: Context, state: Array) -> None:
        if self._persists:
            context.memory[self._names[0]] = state
        for name, value in zip(self._names, self._per_name(context, self.mean) + state[0], strict=True):
            context.record(name, value)


@dataclass(frozen=True)
class MarkovChain(Block):
    """A regime, such as good and bad years, that switches at random.

    Attributes:
        variable: the name by which rates read it.
        values: its value in each regime.
        matrix: the chances of switching, from row to column.
        initial: the regimes' chances in the first year; by default, the stationary ones.
        by: dimensions with a separate chain for each label.
    """

    variable: str
    values: Sequence[Rate]
    matrix: Matrix
    _: KW_ONLY
    initial: Sequence[Rate] | None = None
    by: str | Sequence[str] = ()

    def begin(self, draw: Draw, context: Context) -> None:
        if self.initial is None:
            # Staying put half the time leaves the stationary law as it is, and removes any period.
            chances = self._chances(context)
            lazy = (chances + _as_matrices(np.eye(len(chances)), chances.ndim)) / 2
            shares = lax.fori_loop(0, 16, lambda _, power: _times(power, power), lazy).mean(0)
        else:
            shares = stacked(_each(context, list(self.initial)))
        self._enter(self._source(draw), context, shares)

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        self._enter(draw, context, summed(context.memory[self.variable][:, None] * self._chances(context)))
        return counts

    def _chances(self, context: Context) -> Array:
        table = square(context, self.matrix, len(self.values))
        return table / add_up(table, [1])

    def _enter(self, draw: Draw, context: Context, shares: Array) -> None:
        # The regime is held as indicators, so that its mean is linear in every reading.
        regime = draw.multinomial(jnp.ones((*context.classes.shape_by(self.by), 1)), shares)
        context.memory[self.variable] = regime
        context.record(self.variable, summed(regime * stacked(_each(context, list(self.values)))))
