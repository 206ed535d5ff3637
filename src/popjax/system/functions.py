"""`FromFunctions`: a state-space model from three functions, with no blocks."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.stamps import stamp
from popjax.errors import InputError, located
from popjax.model.contracts import check_alike, check_broadcasts, check_state
from popjax.model.draws import Draw, for_each_particle
from popjax.model.loops import refuse_draws_in_loops
from popjax.model.observe.base import Working
from popjax.model.parameters.space import ParameterSpace
from popjax.model.readings import Expected
from popjax.system.protocol import State, StateSpace, UserProposal

_ON_REQUEST = ("t", "dt", "covariates")


class FromFunctions(StateSpace):
    """A state-space model from three functions, for models that need no blocks.

    A state is any pytree of float arrays, each with particles on its last axis. After its usual arguments, a function
    may take any of these, by name: `t`, the time of the new state; `dt`, the time since the last; and `covariates`.

    Args:
        initial: `(draw, params) -> state`, the state at the first row of the data.
        step: `(draw, params, state) -> state`.
        log_density: `(params, state, observation) -> (particles,)`.
        data: an array, or a pytree of them, with steps on the first axis. A step that is all NaN is skipped.
        working: optionally `(params, state, observation) -> (residual, variance[, offset])`, a Gaussian form
            of the observation, which opens the Kalman and guided filters.
        priors: by name, as in a `Model`. `popjax.fit` needs them.
        times: the time of each step; by default, 0, 1, 2 and so on.
        covariates: an array, or a pytree of them, with steps on the first axis. A function receives its step's row.
        sample: `(draw, params, state) -> observation`, with particles last. `popjax.simulate` needs it to make data.
    """

    functions: tuple[tuple[str, Callable[..., Any]], ...] = eqx.field(static=True)
    stamp: str = eqx.field(static=True)
    """Of all that the functions read, so that code which was compiled for other values is not used."""
    space: ParameterSpace | None = eqx.field(static=True)
    data: Any
    times: Array | None
    gaps: Array | None
    """The time from the step before, worked out in float64."""
    covariates: Any

    def __init__(
        self,
        initial: Callable[..., State],
        step: Callable[..., State],
        log_density: Callable[..., Array],
        data: Any,
        working: Callable[..., tuple[Any, ...]] | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        times: Any = None,
        covariates: Any = None,
        sample: Callable[..., Any] | None = None,
    ) -> None:
        given = {"initial": initial, "step": step, "log_density": log_density, "working": working, "sample": sample}
        self.functions = tuple((role, function) for role, function in given.items() if function is not None)
        self.stamp = stamp(self.functions)
        self.space = None if priors is None else ParameterSpace(priors)
        self.data, self.covariates = as_arrays(data), as_arrays(covariates)
        self.times = self.gaps = None
        if times is not None:
            gaps = np.diff(np.asarray(times, float))
            if np.ndim(times) != 1 or not (gaps > 0).all():
                raise InputError("`times` must be a list of numbers that rise.")
            self.times, self.gaps = jnp.asarray(times, float), jnp.asarray(np.append(0, gaps), float)
        self._check_lengths()

    def _check_lengths(self) -> None:
        lengths = {np.shape(x)[:1] for x in jax.tree.leaves((self.data, self.times, self.covariates))}
        if len(lengths) != 1 or () in lengths:
            raise InputError("`data`, `times` and `covariates` each need a first axis with one row for each step.")

    @property
    def steps(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def years(self) -> np.ndarray:
        return np.arange(self.steps) if self.times is None else np.asarray(self.times)

    def with_data(self, data: Any) -> "FromFunctions":
        """This model, with other data."""
        model = copy.copy(self)
        object.__setattr__(model, "data", as_arrays(data))
        model._check_lengths()
        return model

    def observing(self, observation: Any) -> "FromFunctions":
        model = copy.copy(self)
        object.__setattr__(model, "data", jax.tree.map(lambda x: x[None], as_arrays(observation)))
        return model

    def covers(self, t: Array, observed: bool) -> Array:
        needed = jax.tree.leaves((self.times, self.covariates, None if observed else self.data))
        return t < len(needed[0]) if needed else jnp.asarray(True)

    def initial(self, draw: Draw, params: Any) -> State:
        return self._drawn("`initial`", draw, lambda draw: self._call("initial", 0, draw, params))

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        after = self._drawn("`step`", draw, lambda draw: self._call("step", t, draw, params, state))
        check_alike(state, after)
        return after

    def proposed(self, proposal: UserProposal, draw: Draw, params: Any, state: State, t: Array) -> tuple[State, Array]:
        observation, missing = self._observation(t)

        def by_proposal() -> tuple[State, Array]:
            after, log_ratio = self._drawn(
                "the proposal", draw, lambda draw: self._called(proposal, t, draw, params, state, observation)
            )
            check_alike(state, after)
            return after, log_ratio

        return lax.cond(missing, lambda: (self.step(draw, params, state, t), jnp.zeros(draw.particles)), by_proposal)

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        observation, missing = self._observation(t)
        density = self._call("log_density", t, params, state, observation)
        check_broadcasts(density, jax.tree.leaves(state)[0].shape[-1:], "`log_density`")
        return jnp.where(missing, 0.0, density)

    def sampled(self, draw: Draw, params: Any, state: State, t: Array) -> Any:
        """A simulated observation for each particle; None without a `sample` function."""
        if "sample" not in dict(self.functions):
            return None
        return self._drawn("`sample`", draw, lambda draw: self._call("sample", t, draw, params, state))

    def working(self, params: Any, state: State, t: Array) -> Working:
        if not self.has_working_form():
            return super().working(params, state, t)
        observation, missing = self._observation(t)
        form = Working(*self._call("working", t, params, state, observation))
        residual, variance, offset = (x.reshape(-1, x.shape[-1]) for x in jnp.broadcast_arrays(*form[:3]))
        return Working(residual, jnp.where(missing, jnp.inf, variance), jnp.where(missing, 0.0, offset.sum(0)))

    def has_working_form(self) -> bool:
        return "working" in dict(self.functions)

    def series(self) -> list[np.ndarray]:
        columns = (column for x in jax.tree.leaves(self.data) for column in np.reshape(x, (self.steps, -1)).T)
        return [np.asarray(column)[~np.isnan(column)] for column in columns]

    def _observation(self, t: Array) -> tuple[Any, Array]:
        observation = jax.tree.map(lambda x: x[t if len(x) > 1 else 0], self.data)
        missing = jnp.stack([jnp.isnan(x).all() for x in jax.tree.leaves(observation)]).all()
        return jax.tree.map(lambda x: jnp.where(missing, 1.0, x), observation), missing

    def _call(self, role: str, t: Any, *arguments: Any) -> Any:
        return self._called(dict(self.functions)[role], t, *arguments)

    def _called(self, function: Callable[..., Any], t: Any, *arguments: Any) -> Any:
        known = {
            "t": lambda: jnp.asarray(t, float) if self.times is None else self.times[t],
            "dt": lambda: 1.0 if self.gaps is None else self.gaps[t],
            "covariates": lambda: jax.tree.map(lambda x: x[t], self.covariates),
        }
        return function(*arguments, **{name: known[name]() for name in _requested(function, len(arguments))})

    def _drawn(self, source: str, draw: Draw, function: Callable[[Draw], State]) -> State:
        if type(draw) is Expected:  # every system is read so before it is run
            with located(source):
                refuse_draws_in_loops(function, draw.particles)
        state = function(draw)
        check_state(state, draw.particles, source)
        return jax.tree.map(lambda x: for_each_particle(x, draw.particles), state)


def as_arrays(data: Any) -> Any:
    """A pytree of float arrays, in which a list is an array."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype=float), data, is_leaf=lambda x: isinstance(x, list))


def _requested(function: Callable[..., Any], usual: int) -> list[str]:
    """The arguments that a function needs beyond the `usual` number."""
    try:
        further = list(inspect.signature(function).parameters.values())[usual:]
    except (TypeError, ValueError):
        return []
    names = [p.name for p in further if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for name in set(names) - set(_ON_REQUEST):
        raise InputError(
            f"a function takes '{name}'. After its first {usual} arguments it may take t, dt and covariates."
        )
    return names
