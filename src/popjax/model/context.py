"""What a process or a survey asks of the model: its rates, checked and in the shape of the classes."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from popjax.errors import InputError, unknown
from popjax.model.classes import Selection, Selector
from popjax.model.contracts import check_broadcasts
from popjax.model.draws import Draw
from popjax.model.names import RESERVED, STATE, Names, Rate, Unavailable, check_range
from popjax.model.shared_names import shares_its_name
from popjax.model.sites import Places


class Context(Names):
    """One moment of one year. Any name that an expression could use is also an attribute.

    Values have an axis for each dimension of the classes and a last axis for particles, so that they
    broadcast against the counts. `context.n` is the counts now and `context.start` those at the start of
    the year; `context.evaluate("sum(n['adult'])")` reads an expression.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.lookup(name)

    @shares_its_name
    def record(self, name: str | None, value: Any) -> None:
        """Name a value, for later processes and observations to read, and for the fit to report."""
        if name in (*RESERVED, *self._inputs.names, *self._inputs.definitions, *self.values):
            raise InputError(f"the name '{name}' is already in use. Choose another.")
        if name is not None:
            self.values[name] = self.classes.lift(value)

    @shares_its_name
    def probability(self, rate: Rate, default: float = 0.0) -> Array:
        """The value of a rate that must lie from 0 to 1."""
        return self._held(check_range(self._for_classes(rate, default), "a probability", 1))

    @shares_its_name
    def amount(self, rate: Rate, default: float = 0.0) -> Array:
        """The value of a rate that must not be negative."""
        return self._held(check_range(self._for_classes(rate, default), "a rate or number"))

    def _for_classes(self, rate: Rate, default: float = 0.0) -> Any:
        value = self.rate(rate, default)
        if callable(rate) and self._draw:
            check_broadcasts(
                value, (*self.classes.shape, self._draw.particles), "the rate's function", further_axes=True
            )
        return value

    @shares_its_name
    def number(self, rate: Rate, draw: Draw) -> Array:
        """A number of animals to add or take. One that is worked out from the counts or the parameters is rounded, if
        animals are whole. One that is given, such as a catch in tonnes, is kept as it is.
        """
        apart = self._with(reads=set())
        value = self.classes.lift(check_range(apart._for_classes(rate), "a rate or number"))
        self.reads |= apart.reads
        unknown = any(read == STATE or read[0] in self._params for read in apart.reads)
        return draw.round(value) if unknown and self.whole_animals else value

    def _held(self, rate: Any) -> Array:
        return self._draw.hold(self.classes.lift(rate)) if self._draw else self.classes.lift(rate)

    @shares_its_name
    def animals(self, which: Selector | Rate) -> tuple[Selection, Array]:
        """Animals given by a selector or by an expression: the block of classes, and its values."""
        labels = [label for labels in self.classes.labels.values() for label in labels]
        if (
            isinstance(which, str)
            and which.isidentifier()
            and which not in (*labels, "all")
            and not self.is_expression(which)
        ):
            raise Unavailable(str(unknown("class or name", which, [*labels, *self.values, *self._inputs.definitions])))
        if not callable(which) and not isinstance(which, Mapping | float) and not self.is_expression(which):
            selection = self.classes.select(which)
            return selection, selection.take(self.lookup("n"))
        return self.classes.select(None), self.classes.lift(self.rate(which))  # type: ignore[arg-type]

    def drawing(self, cells: tuple[int, ...], draw: Draw) -> "Context":
        """This context, with the random functions of an expression drawn afresh for each of `cells`."""
        return self._with(_cells=cells, _draw=draw)

    def moving(self, axis: int, **values: Any) -> "Context":
        """This context, with `to(x)` meaning x at the destination along `axis`."""
        return self._with(_along=axis, values={**self.values, **values})

    def without_draws(self) -> "Context":
        """A copy in which nothing may be drawn, and whatever is recorded is then forgotten."""
        return self._with(_draw=None, values=dict(self.values), memory=dict(self.memory))

    def without_state(self) -> "Context":
        return self._with(values={}, reads=set(), named=set())

    def places_along(self, dimension: str | None) -> Places:
        """The table of sites of a dimension that has coordinates. It need not be named if there is just one."""
        known = {n: x for n, x in self._inputs.places.items() if n in self.classes.names and x.everywhere.shape[1]}
        if (dimension is None and len(known) != 1) or (dimension is not None and dimension not in known):
            raise InputError("`along` must name a dimension whose table gives `coordinates`.")
        return known[dimension or next(iter(known))]
