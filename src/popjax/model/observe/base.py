"""What all yearly observations share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError
from popjax.model.classes import Selector
from popjax.model.context import Context
from popjax.model.names import Rate
from popjax.model.readings import Random
from popjax.random.numerics import add_up


class Working(NamedTuple):
    """A working Gaussian form: the log density is near `offset + log Normal(residual; 0, variance)`.

    Only the residual's dependence on the state is linearised. An infinite variance means no observation. Finite
    degrees of `freedom` say that the tails are those of a Student t law.
    """

    residual: Any
    variance: Any
    offset: Any = 0.0
    freedom: Any = math.inf


@dataclass(frozen=True, kw_only=True)
class Observation:
    """A series with a value for each year, and for each label of `by`. Any cell may be missing.

    Attributes:
        of: what is observed: a selector or an expression, summed over the dimensions that are not in `by`.
        by: the dimensions that the table has a column for each label of.
        after: the process just after which the survey is made; by default, the end of the year.
        table: where the values are; by default, the table with the observation's name.
        column: the one to read, if the table does not make that plain.
        skip_first: leave the first year out of the likelihood, and any before it, as when they set the initial state.
        accumulate: observe the total of `of` since the table's previous row, as of cases or catches.
    """

    of: Selector | Rate = None
    by: str | Sequence[str] = ()
    after: str | None = None
    table: str | None = None
    column: str | None = None
    skip_first: bool = False
    accumulate: bool = False

    kind: ClassVar[str] = "amount"
    """Which values are valid; see `Request.kind`."""
    joint: ClassVar[bool] = False
    """Whether a year's cells have one density, so that they are present or missing together."""

    def __init_subclass__(cls) -> None:
        """A kind with a density of its own must not inherit the quicker forms of another."""
        for form in ("log_density_in_filter", "log_density_of_few"):
            if "log_density" in vars(cls) and form not in vars(cls):
                setattr(cls, form, getattr(Observation, form))

    @property
    def categories(self) -> list[str]:
        """The table's columns, if a year has several values that are not by class."""
        return []

    def arguments(self, context: Context) -> Any:
        """The distribution's arguments this year, which the methods below receive."""
        raise NotImplementedError

    def log_density(self, observed: Array, arguments: Any) -> Array:
        raise NotImplementedError

    def log_density_in_filter(self, observed: Array, arguments: Any) -> Array:
        """The same, as a filter takes it, whose last bits may differ from machine to machine."""
        return self.log_density(observed, arguments)

    def log_density_of_few(self, observed: Array, arguments: Any) -> Array:
        """A cheaper form, for counts of up to some hundreds."""
        return self.log_density(observed, arguments)

    def working(self, observed: Array, arguments: Any) -> Working:
        raise NotImplementedError

    def has_heavy_tails(self, arguments: Any) -> bool:
        """Whether `working` gives finite degrees of freedom."""
        return False

    def mean(self, observed: Array, arguments: Any) -> Array:
        """The expected observation, which plots show against the data."""
        return arguments[0]

    def sample(self, draw: Random, observed: Array, arguments: Any) -> Array:
        raise NotImplementedError

    def _quantity(self, context: Context) -> Array:
        selection, values = context.animals(self.of)
        kept = [context.classes.axis(name) for name in context.classes.ordered(self.by)]
        if set(kept) & set(selection.axes):
            values = context.n * selection.mask
        for axis in kept:
            if values.shape[axis] < context.classes.shape[axis + 1]:
                raise InputError(f"`of` does not vary by '{context.classes.names[axis + 1]}'. Remove that from `by`.")
        return add_up(values, [axis for axis in range(-values.ndim, -1) if axis not in kept])

    def _per_cell(self, context: Context, value: Array) -> Array:
        extra = set(context.classes.varying(value.shape[:-1])) - set(context.classes.ordered(self.by))
        if extra:
            raise InputError(f"an argument varies by '{min(extra)}', but the data do not. Add it to `by`, or use `of`.")
        return jnp.broadcast_to(value, (*context.classes.shape_by(self.by), value.shape[-1]))
