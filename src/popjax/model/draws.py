"""`Draw`, which a process asks for its randomness. Each subclass is a *reading*, and computes something else.

A draw object lives for one step of one trace, and counts the scores that it has handed out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from popjax.model import laws
from popjax.model.contracts import check_broadcasts
from popjax.model.laws import Law
from popjax.random.numerics import add_up, floats

Shape = tuple[int, ...]
Probe = Callable[["Draw"], Any]
"""Traces one repeat with this reading, and runs nothing."""


def at_home(sites: int, axis: int, rank: int) -> np.ndarray:
    """True where the destination, on a new first axis, is the origin on `axis` of a model array."""
    return np.eye(sites, dtype=bool).reshape(sites, *[1] * (rank + axis), sites, *[1] * (-axis - 1))


def arrivals(outcomes: Array, axis: int) -> Array:
    """The animals that reach each destination (first axis) from all origins (`axis`), along `axis`."""
    return jnp.swapaxes(add_up(outcomes, [axis]), 0, axis)[0]


def for_each_particle(value: Any, particles: int) -> Array:
    """`value` as floats, with its last axis broadcast to all particles."""
    return jnp.broadcast_to(jnp.asarray(value, dtype=float), (*jnp.shape(value)[:-1], particles))


class Draw:
    """A source of randomness for `particles` particles, which lie on the last axis of every result.

    Arguments broadcast against each other and against the particle axis, which is the last of the `cells`.
    """

    particles: int
    in_filter = False

    def binomial(
        self, n: Real[ArrayLike, "*#cells"], p: Real[ArrayLike, "*#cells"], shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Successes among trials, such as the survivors of a class.

        Args:
            n: the number of trials.
            p: the chance of success in each.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.BINOMIAL, n, p, shape=shape)

    def poisson(self, rate: Real[ArrayLike, "*#cells"], shape: Shape = ()) -> Float[Array, "*cells"]:
        """Poisson counts.

        Args:
            rate: the mean.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.POISSON, rate, shape=shape)

    def negative_binomial(
        self, mean: Real[ArrayLike, "*#cells"], size: Real[ArrayLike, "*#cells"], shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Overdispersed counts.

        Args:
            mean: the mean.
            size: the variance is `mean + mean^2 / size`.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.NEGATIVE_BINOMIAL, mean, size, shape=shape)

    def normal(
        self, mean: Real[ArrayLike, "*#cells"] = 0.0, sd: Real[ArrayLike, "*#cells"] = 1.0, shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Normal values.

        Args:
            mean: the mean.
            sd: the standard deviation.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.NORMAL, mean, sd, shape=shape)

    def uniform(
        self, low: Real[ArrayLike, "*#cells"] = 0.0, high: Real[ArrayLike, "*#cells"] = 1.0, shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Uniform values.

        Args:
            low: the least.
            high: the greatest.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.UNIFORM, low, high, shape=shape)

    def gamma(
        self, concentration: Real[ArrayLike, "*#cells"], rate: Real[ArrayLike, "*#cells"] = 1.0, shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Gamma values. With both arguments `1 / sd^2`, they are noise with a mean of 1.

        Args:
            concentration: the shape of the law.
            rate: the inverse of its scale.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.GAMMA, concentration, rate, shape=shape)

    def beta(
        self, a: Real[ArrayLike, "*#cells"], b: Real[ArrayLike, "*#cells"], shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Beta values, with a mean of `a / (a + b)`.

        Args:
            a: the first shape.
            b: the second shape.
            shape: further leading axes of independent draws.
        """
        shape = self._leading(shape, a, b)
        first, second = (self.sample(laws.LOG_GAMMA, each, shape=shape) for each in (a, b))
        return jax.nn.sigmoid(first - second)

    def log_normal(
        self, mean: Real[ArrayLike, "*#cells"] = 0.0, sd: Real[ArrayLike, "*#cells"] = 1.0, shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Values whose log is normal.

        Args:
            mean: that of the log.
            sd: that of the log.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.LOG_NORMAL, mean, sd, shape=shape)

    def student_t(
        self,
        freedom: Real[ArrayLike, "*#cells"],
        centre: Real[ArrayLike, "*#cells"] = 0.0,
        scale: Real[ArrayLike, "*#cells"] = 1.0,
        shape: Shape = (),
    ) -> Float[Array, "*cells"]:
        """Student t values.

        Args:
            freedom: the degrees of freedom.
            centre: the median.
            scale: the SD that they would have with infinite freedom.
            shape: further leading axes of independent draws.
        """
        shape = self._leading(shape, freedom, centre, scale)
        half, centre, scale = floats(jnp.divide(freedom, 2), centre, scale)
        log_precision = self.sample(laws.LOG_GAMMA, half, shape=shape) - jnp.log(half)
        return centre + scale * self.normal(shape=shape) * jnp.exp(-log_precision / 2)

    def _leading(self, shape: Shape, *arguments: ArrayLike) -> Shape:
        """The shape of a draw with these arguments, without its particles."""
        return jnp.broadcast_shapes((*shape, self.particles), *map(jnp.shape, arguments))[:-1]

    def multinomial(
        self, n: Real[ArrayLike, "*#cells"], probabilities: Real[ArrayLike, "categories *#cells"]
    ) -> Float[Array, " categories *cells"]:
        """`n` shared among the categories on the first axis of `probabilities`, and of the result.

        Args:
            n: the total.
            probabilities: of each category. They are scaled to sum to 1, and any may be zero.
        """
        n, shares = floats(n, probabilities)
        cells = jnp.broadcast_shapes(n.shape, shares.shape[1:], (self.particles,))
        shares = shares.reshape(len(shares), *[1] * (len(cells) + 1 - shares.ndim), *shares.shape[1:])
        value = self._read(laws.MULTINOMIAL, (len(shares) - 1, *cells), [n, shares])
        return jnp.broadcast_to(value, (len(shares), *cells))

    def redistribute(self, n: Array, shares: Array, axis: int, staying: Array | None = None) -> Array:
        """The animals at each destination, after a multinomial draw for each origin. Origin i is destination i.

        Args:
            n: the animals at each origin.
            shares: (destinations, ...), as the `probabilities` of `multinomial`.
            axis: where `n` has its origins, counted from the end. The result has its destinations there.
            staying: each origin's share for itself, in place of that in `shares`.
        """
        if staying is not None:
            shares = jnp.where(at_home(len(shares), axis, n.ndim), staying, shares)
        return arrivals(self.multinomial(n, shares), axis)

    def distribution(self, distribution: Any, shape: Shape = ()) -> Array:
        """A draw from any scalar NumPyro distribution.

        Args:
            distribution: a gamma, beta or Student t; or one that has `icdf`, `mean` and `variance`.
            shape: further leading axes of independent draws.
        """
        match distribution:
            case dist.Gamma():
                return self.gamma(distribution.concentration, distribution.rate, shape)
            case dist.InverseGamma():
                return 1 / self.gamma(distribution.concentration, distribution.rate, shape)
            case dist.Beta():
                return self.beta(distribution.concentration1, distribution.concentration0, shape)
            case dist.StudentT():
                return self.student_t(distribution.df, distribution.loc, distribution.scale, shape)
        law = (Law if distribution.support.is_discrete else laws.ContinuousLaw)(
            lambda score: distribution.icdf(jnp.clip(ndtr(score), 1e-30, 1 - jnp.finfo(score.dtype).epsneg)),
            lambda: distribution.mean,
            lambda: distribution.variance,
            distribution.log_prob,
        )
        cells = jnp.broadcast_shapes(distribution.batch_shape, (*shape, self.particles))
        return self.sample(law, shape=cells[:-1])

    def sample(self, law: Law, *arguments: ArrayLike, shape: Shape = ()) -> Array:
        """A draw from a law of your own.

        Args:
            law: the distribution.
            *arguments: those that its functions take.
            shape: further leading axes of independent draws.
        """
        values = floats(*arguments)
        cells = jnp.broadcast_shapes((*shape, self.particles), *(value.shape for value in values))
        value = self._read(law, cells, values)
        if law not in laws.BUILT_IN:
            check_broadcasts(value, cells, "the law")
        return jnp.broadcast_to(value, cells)

    def round(self, value: Array) -> Array:
        """The nearest whole number, in the readings where counts are whole.

        Args:
            value: what to round.
        """
        return jnp.round(value)

    def repeat(self, times: int, step: Callable[["Draw", Array, Any], Any], state: Any) -> Any:
        """The state after `step` has run so many times, with fresh draws each time. It is compiled just once.

        Args:
            times: how often.
            step: `(draw, index, state) -> state`. It must use the `draw` that it is given.
            state: a pytree of floats, with particles on the last axis.
        """

        def for_all(state: Any) -> Any:
            return jax.tree.map(lambda x: for_each_particle(x, self.particles), state)

        def once(draw: Draw, state: Any, index: Array) -> tuple[Any, None]:
            return for_all(step(draw, index, state)), None

        return self._scan(once, for_all(state), jnp.arange(times))[0]

    def _scan(self, step: Callable[["Draw", Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Any, Any]:
        """`lax.scan`, with a reading of its own for each of the `rows`."""
        times, traced = len(jax.tree.leaves(rows)[0]), list[Draw]()

        def probe(draw: Draw) -> Any:
            return jax.eval_shape(lambda: step(draw, carry, jax.tree.map(lambda x: x[0], rows)))

        def once(carry: Any, inputs: tuple[Array, Any, Any]) -> tuple[Any, Any]:
            index, given, row = inputs
            traced.append(draw := self._within(index, given))
            carry, result = step(draw, carry, row)
            return carry, (result, draw._by_products())

        last, (results, by_products) = lax.scan(once, carry, (jnp.arange(times), self._shared_out(times, probe), rows))
        self._absorb(times, traced[-1], by_products)
        return last, results

    def begin(self, section: str) -> None:
        """Mark the start of a named part of the step."""

    def finish(self, before: Array, after: Array) -> Array:
        """The counts after a process, as this reading passes them on."""
        return after

    def from_other_sites(self, value: Array) -> Array:
        """What other sites send to each. Groups are looked for as if it were fixed."""
        return value

    def hold(self, rate: Array) -> Array:
        """A rate, as this reading sees it."""
        return rate

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        raise NotImplementedError

    # A reading takes part in `repeat` through these four.

    def _shared_out(self, times: int, probe: Probe) -> Any:
        """What each repeat is given, along a first axis."""
        return None

    def _within(self, index: Array, given: Any) -> "Draw":
        """The reading for one repeat."""
        raise NotImplementedError

    def _by_products(self) -> Any:
        """The arrays that this reading has worked out beside its draws."""
        return None

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        """Take account of the repeats, given the reading of the `last` one and the stacked `by_products` of all."""
