"""Join side data to a system: the one place that traces them, and that runs them outside a fit."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from popjax.backend.jit import quick_jit
from popjax.model.context import Context
from popjax.model.data import Series
from popjax.model.names import RESERVED, STATE, Unavailable
from popjax.model.sides.base import Reads, Years
from popjax.model.sides.following import ONE_ANIMAL, one_in_each_class
from popjax.system.gaps import check_reads, check_single_years, gaps_in, is_yearly
from popjax.system.model_system import System
from popjax.system.paths import years_context


class SideBinder:
    """The `Binder` for one observation."""

    def __init__(self, system: System, data: Mapping[str, Series], name: str) -> None:
        self.system, self.data, self.name = system, data, name
        self.calendar = np.arange(system.layout.calendar_start, system.years[-1] + 1)
        self.named: set[str] = set()
        """The counts and the named values that were read."""
        self.summed_over_years: set[str] = set()
        self.inputs: set[str] = set()
        self.pooled: set[str] = set()

    @property
    def series(self) -> Series:
        return self.data[self.name]

    @property
    def reads_state(self) -> bool:
        return bool(self.named)

    def is_yearly(self, name: str) -> bool:
        return name == STATE[0] or is_yearly(self.system, self.data, name)

    def traced(self, function: Callable[[Years], Any]) -> None:
        system, contexts = self.system, list[Context]()

        def trace() -> None:
            shapes = {"n": system.classes.shape, **dict(system.layout.outputs)}
            shapes |= {f"surveyed.{self.name}": system.classes.shape}
            if system.can_follow:
                shapes[f"surveyed.{ONE_ANIMAL}"] = one_in_each_class(system.classes, 1).shape[:-1]
            path = {name: jnp.ones((system.steps, *shape)) for name, shape in shapes.items()}
            params = {name: jnp.ones(parameter.shape) for name, parameter in system.space.parameters.items()}

            def years(first: int, count: int, surveyed: str | None = None) -> Context:
                contexts.append(years_context(system, params, path, first, count, surveyed))
                return contexts[-1]

            function(years)

        try:
            jax.eval_shape(trace)
        except Unavailable as error:
            if error.name not in (*RESERVED, ONE_ANIMAL, *system.outputs):
                raise
            raise Unavailable(
                f"it reads the hidden state ('{error.name}') for a year in which there is none. The population starts "
                f"in {system.years[0]}, and its processes a year later: set an earlier `first_year`.",
                *error.places,
                name=error.name,
            ) from None
        for context in contexts:
            check_single_years(system, self.data, context.reads_of_one_year)
        self.named.update(*(context.named for context in contexts))
        self.inputs.update(name for context in contexts for name, _ in context.reads)
        self.pooled.update(*(context.pooled for context in contexts))

    def check(self, reads: Reads, years: np.ndarray) -> None:
        check_reads(self.system, self.data, reads, years, f"'{self.name}'")

    def complete_years(self, reads: Reads, years: np.ndarray) -> np.ndarray | None:
        """A year may lack all its cells, but not just some."""
        yearly = [read for read in reads if is_yearly(self.system, self.data, read[0])]
        self.summed_over_years.update(name for name, _ in reads)
        if not yearly:
            return None
        gaps = {(n, lag): gaps_in(self.system, self.data, n, years - lag).reshape(len(years), -1) for n, lag in reads}
        cells = [gaps[read] for read in yearly if read[0] in self.system.values]
        given = ~np.hstack(cells).all(1) if cells else ~np.hstack(list(gaps.values())).any(1)
        cure = "Fill in the gap, or leave all that it reads blank for that year."
        check_reads(self.system, self.data, reads, years[given], f"'{self.name}'", cure=cure)
        return np.asarray(given)

    def compiled(self, function: Callable[..., Any], plan: Any, arrays: Any) -> Callable[[Any, Any], Any]:
        which, arrays = (self.name, function.__name__, plan), on_device(arrays)
        return lambda params, path: jax.device_get(_method(self.system, params, path, arrays, which))


@functools.partial(quick_jit, static_argnums=4)
def _method(system: System, params: Any, path: Any, arrays: Any, which: tuple[str, str, Any]) -> Any:
    name, method, plan = which
    return getattr(system.model.sides[name], method)(
        functools.partial(years_context, system, params, path), plan, arrays
    )


def on_device(arrays: Any) -> Any:
    """In JAX's own types."""
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)), arrays))
