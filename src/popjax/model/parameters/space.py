"""The parameters of a model as one unconstrained vector, with their names, shapes and joint prior."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from popjax.backend.jit import quick_jit
from popjax.errors import InputError, located, unknown
from popjax.model.parameters.bijections import STANDARD, bijection_for, draws_on_the_line, log_constant, transformed
from popjax.model.parameters.fields import Field
from popjax.model.parameters.priors import Prior, is_elementwise
from popjax.model.parameters.structured import Autoregressive, Structured
from popjax.model.sites import Places
from popjax.random.numerics import batches

Params = dict[str, Any]
Coordinates = Mapping[str, Sequence[Any]]
_BATCH = 256


class Parameter(NamedTuple):
    prior: Prior
    coordinates: dict[str, tuple[Any, ...]]
    """The labels along each axis."""

    hierarchical: bool = False
    """Whether its prior depends on other parameters, or ties its values together."""

    @property
    def timed(self) -> bool:
        return bool({"year", "interval"} & set(self.coordinates))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coordinates.values()))


class Numbers(NamedTuple):
    """Those of the fixed priors of one family. The `constant` of their log density is worked out in float64."""

    arguments: dict[str, Any]
    shift: Any
    scale: Any
    constant: Any

    @staticmethod
    def of(priors: Sequence[Prior], shapes: Sequence[tuple[int, ...]]) -> "Numbers":
        """From the priors of parameters of these shapes, laid end to end."""

        def joined(values: Iterable[Any]) -> np.ndarray:
            parts = (np.broadcast_to(x, shape).ravel() for x, shape in zip(values, shapes, strict=True))
            return np.concatenate(list(parts)).astype(jnp.result_type(float))

        family = type(priors[0].distribution)
        arguments = {name: joined(getattr(p.distribution, name) for p in priors) for name in family.arg_constraints}
        shift, scale = joined(p.shift for p in priors), joined(p.scale for p in priors)
        return Numbers(arguments, shift, scale, np.asarray(log_constant(family, arguments), shift.dtype))


class Constrained(NamedTuple):
    """What a batch of points means, with the points on the first axis."""

    params: dict[str, Any]
    log_prior: Any
    broken: Any
    """How many of the constraints' conditions fail. The `log_prior` here takes no account of them."""


def cell_names(name: str, coordinates: Coordinates) -> list[str]:
    """`phi`, or `chi[orkney]` and its fellows, in storage order."""
    axes = list(coordinates.values())
    cells = (
        ",".join(str(labels[i]) for labels, i in zip(axes, cell, strict=True)) for cell in np.ndindex(*map(len, axes))
    )
    return [f"{name}[{cell}]" if axes else name for cell in cells]


class ParameterSpace:
    """Maps points of R^size to parameters, so that no move can leave a prior's support.

    Args:
        priors: by name; each a NumPyro distribution, an expression or a `Prior`.
        coordinates: the labels of the dimensions that priors may vary `by`, in axis order.
        allowed: whether each of some conditions holds; the prior is restricted to where all do.
        optional: parameters that `read` does not insist on.
        places: where the labels of some dimensions lie, for fields.
    """

    def __init__(
        self,
        priors: Mapping[str, Any],
        coordinates: Coordinates | None = None,
        allowed: Callable[[Params], Any] | None = None,
        optional: Sequence[str] = (),
        places: Mapping[str, Places] | None = None,
    ) -> None:
        self.places, self.fields = places or {}, dict[str, Any]()
        """`fields` has the form of each prior that is one, and its places."""
        self._tied: dict[str, list[str]] = {}
        """The dimensions along which a prior ties its values together."""
        self.allowed, self.coordinates, self.optional = allowed, coordinates or {}, optional
        self.parameters: dict[str, Parameter] = {}
        self._free_shapes: dict[str, tuple[int, ...]] = {}
        self._families: dict[str, type] = {}
        self._fixed: dict[str, Prior] = {}
        """The resolved priors that depend on no other parameter."""
        self._complete = quick_jit(jax.vmap(self._sample_rest))
        self._constrain_all = quick_jit(self._constrained)
        self._log_densities = quick_jit(jax.vmap(self._log_density))
        jax.eval_shape(lambda: self._declare(priors, coordinates or {}))
        self.size = sum(map(math.prod, self._free_shapes.values()))
        self._vectors = self._by_family()
        self.numbers = [
            Numbers.of([self._fixed[n] for n in names], [self._free_shapes[n] for n in names])
            for names in self._vectors.values()
        ]
        self._batch = int(
            np.clip(2**20 // max(self.size, *(math.prod(p.shape) for p in self.parameters.values()), 1), 1, _BATCH)
        )

    def compiled_parts(self) -> tuple[Any, ...]:
        return self.parameters, self.allowed, self.places

    def _declare(self, priors: Mapping[str, Any], coordinates: Coordinates) -> None:
        params: Params = {}
        for name, given in priors.items():
            with located(f"the prior of '{name}'"):
                prior = given if isinstance(given, Prior) else Prior(given)
                by = prior.dimensions
                for dimension in set(by) - set(coordinates):
                    raise unknown("dimension", dimension, coordinates)
                axes = {dimension: tuple(labels) for dimension, labels in coordinates.items() if dimension in by}
                with jax.ensure_compile_time_eval():  # so that NumPyro can check constant arguments
                    resolved = self._placed(prior.resolved(self._aligned(axes, params)), axes)
                law = resolved.distribution
                structured = isinstance(law, Structured)
                if not structured and law.support.is_discrete:
                    raise InputError("parameters must be continuous. Put a discrete unknown in the state.")
                shape = jnp.broadcast_shapes(
                    () if structured else law.shape(), jnp.shape(resolved.shift), jnp.shape(resolved.scale)
                )
                axes = law.axes(axes) if structured else axes
                axes = axes or {f"{name}_dim_{axis}": tuple(range(size)) for axis, size in enumerate(shape)}
                if isinstance(law, Field):
                    self.fields[name] = law.form, law.places
                self._tied[name] = law.tied(list(axes)) if structured else list(axes)[len(axes) - law.event_dim :]
                tied = isinstance(law, Autoregressive | Field) or _is_traced((law, resolved.shift, resolved.scale))
                self.parameters[name] = Parameter(prior, axes, tied)
                wanted = self.parameters[name].shape
                if not _broadcasts(shape, wanted):
                    raise InputError(
                        f"it has shape {shape}, but by={by} needs {wanted}. Give one value for each label."
                    )
                if not self.parameters[name].hierarchical:
                    self._fixed[name] = resolved
                self._families[name] = type(law)
                self._free_shapes[name] = bijection_for(law).inverse_shape(wanted)
                params[name] = jax.lax.optimization_barrier(jnp.ones(wanted))

    def _by_family(self) -> dict[type, list[str]]:
        """The fixed priors of each family. As one vector, they add no more to a program than one does."""
        members: dict[type, list[str]] = {}
        for name, prior in self._fixed.items():
            if is_elementwise(prior.distribution):
                members.setdefault(self._families[name], []).append(name)
        return members

    def _aligned(self, mine: Coordinates, params: Params) -> Params:
        """The earlier parameters, shaped to broadcast against one with these coordinates."""
        aligned = dict(params)
        for other, value in params.items():
            theirs = self.parameters[other].coordinates
            if theirs and set(theirs) <= set(mine):
                aligned[other] = value.reshape([len(theirs.get(dimension, [0])) for dimension in mine])
        return aligned

    def _resolved(self, name: str, params: Params) -> Prior:
        parameter = self.parameters[name]
        earlier = {other: params[other] for other in itertools.takewhile(name.__ne__, self.parameters)}
        axes = parameter.coordinates
        return self._fixed.get(name) or self._placed(parameter.prior.resolved(self._aligned(axes, earlier)), axes)

    def _placed(self, prior: Prior, axes: dict[str, tuple[Any, ...]]) -> Prior:
        law = prior.distribution
        return replace(prior, distribution=law.placed(axes, self.places)) if isinstance(law, Field) else prior

    def separates(self, name: str, dimension: str) -> bool:
        """Whether a prior on some of a dimension's labels is the margin of that on them all."""
        return dimension not in self._tied[name]

    def _walk(self, choose: Callable[[str, Prior, Any], Array]) -> Array:
        """The point made by visiting the priors in order, with `choose` giving each one's unconstrained value."""
        params: Params = {}
        parts = [jnp.zeros(0)]
        for name in self.parameters:
            prior = self._resolved(name, params)
            free = choose(name, prior, bijection := bijection_for(prior.distribution))
            params[name] = prior.shift + prior.scale * bijection(free)
            parts.append(free.ravel())
        return jnp.concatenate(parts)

    def constrain(self, point: Array, jacobian: bool = True, numbers: Any = None) -> tuple[Params, Array]:
        """The parameters at a point, and the point's log prior density, not rescaled for the constraint.

        Given the space's `numbers` as traced arguments, the program is the same whatever they are.
        """
        params, log_prior = self._unrestricted(point, jacobian, numbers)
        allowed = self.allowed is None or jnp.all(self.allowed(params))
        return params, log_prior if allowed is True else jnp.where(allowed, log_prior, -jnp.inf)

    def within(self, system: Any, point: Array) -> tuple[Params, Array]:
        """`constrain`, with the numbers that a system carries, if they are this space's."""
        own = getattr(system, "space", None) is self
        return self.constrain(point, numbers=getattr(system, "prior_numbers", None) if own else None)

    def _unrestricted(self, point: Array, jacobian: bool, numbers: Any) -> tuple[Params, Array]:
        sizes = {name: math.prod(shape) for name, shape in self._free_shapes.items()}
        parts = dict(
            zip(sizes, lax.split(jnp.asarray(point, float), list(sizes.values())) if sizes else [], strict=True)
        )
        params: Params = {}
        log_prior = jnp.zeros(())
        for (family, names), own in zip(self._vectors.items(), numbers or self.numbers, strict=True):
            law = family(**own.arguments, validate_args=False)
            value, density = transformed(law, jnp.concatenate([parts[name] for name in names]), jacobian, own.constant)
            values = lax.split(own.shift + own.scale * value, [sizes[name] for name in names])
            params |= {name: x.reshape(self._free_shapes[name]) for name, x in zip(names, values, strict=True)}
            log_prior += density
        for name in [name for name in self.parameters if name not in params]:
            prior = self._resolved(name, params)
            value, density = transformed(prior.distribution, parts[name].reshape(self._free_shapes[name]), jacobian)
            params[name] = prior.shift + prior.scale * value
            log_prior += density
        return {name: params[name] for name in self.parameters}, jnp.where(jnp.isfinite(log_prior), log_prior, -jnp.inf)

    def log_prior_of(self, names: Sequence[str], point: Array, jacobian: bool = True) -> Array:
        """The terms of a point's log prior density that belong to these parameters."""
        return sum(self.log_priors(names, point, jacobian), jnp.zeros(()))

    def log_priors(self, names: Sequence[str], point: Array, jacobian: bool = True) -> list[Array]:
        """Those terms, one for each name."""
        parts, fixed = self.split(point), set(names) <= set(self._fixed)
        params = {} if fixed else self._unrestricted(point, jacobian, None)[0]
        priors = (self._fixed[name] if fixed else self._resolved(name, params) for name in names)
        return [transformed(p.distribution, parts[name], jacobian)[1] for name, p in zip(names, priors, strict=True)]

    def log_density_at(self, points: np.ndarray) -> np.ndarray:
        """The log prior density of the parameters themselves, and not of their coordinates, on the host."""
        return np.asarray(self._log_densities(points.astype(jnp.result_type(float))), float)

    def _log_density(self, point: Array) -> Array:
        return self.constrain(point, jacobian=False)[1]

    def at(self, points: np.ndarray) -> Constrained:
        """`constrain` for any number of points, on the host. It compiles once."""
        points = points.astype(jnp.result_type(float))
        parts = [self._constrain_all(points[rows], self.numbers) for rows in batches(len(points), self._batch)]
        whole = jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(points)], *parts)
        return whole._replace(params={name: whole.params[name] for name in self.parameters})

    def _constrained(self, points: Array, numbers: Any) -> Constrained:
        def one(point: Array) -> Constrained:
            params, log_prior = self._unrestricted(point, True, numbers)
            broken = jnp.sum(~self.allowed(params)) if self.allowed else jnp.zeros((), int)
            return Constrained(params, log_prior, broken)

        return jax.vmap(one)(points)

    def split(self, points: Any) -> dict[str, Any]:
        """Each parameter's own part of points, which lie along the last axis."""
        ends = np.cumsum([0, *map(math.prod, self._free_shapes.values())])
        return {
            name: points[..., first:last].reshape((*points.shape[:-1], *shape))
            for (name, shape), first, last in zip(self._free_shapes.items(), ends, ends[1:], strict=False)
        }

    def unconstrain(self, params: Params) -> Array:
        """The point at which `constrain` gives these parameters."""
        return self._walk(lambda name, prior, to: to.inv((params[name] - prior.shift) / prior.scale))

    def sample(self, rng: np.random.Generator, size: int, given: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """`size` points from the priors, ignoring the joint constraint.

        `given` holds parts of the points, as from `split`. Those of year-specific parameters may stop early.
        """
        drawn, given = {}, dict(given or {})
        for name, shape in self._free_shapes.items():
            if self._families[name] in STANDARD:
                drawn[name] = rng.standard_normal((size, *shape))
            elif name in self._fixed:
                draws = draws_on_the_line(rng, self._fixed[name].distribution, (size, *shape))
                drawn |= {} if draws is None else {name: draws}
        if len(drawn) == len(self.parameters):
            for name, part in given.items():
                drawn[name][(slice(None), *map(slice, part.shape[1:]))] = part
            return np.hstack([np.zeros((size, 0)), *(part.reshape(size, -1) for part in drawn.values())])
        inputs = rng.integers(2**32, size=(size, 2), dtype=np.uint32), drawn, given
        parts = [self._complete(*jax.tree.map(itemgetter(rows), inputs)) for rows in batches(size, 16 * self._batch)]
        return np.concatenate(parts, dtype=float)[:size]

    def _sample_rest(self, seed: Array, drawn: Params, given: Params) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")

        def choose(name: str, prior: Prior, bijection: Any) -> Array:
            if name in given and given[name].shape == self._free_shapes[name]:
                return given[name]
            shape, law = self.parameters[name].shape, prior.distribution
            if name in drawn:
                free = drawn[name]
            else:
                own_key = jax.random.fold_in(key, list(self.parameters).index(name))
                free = bijection.inv(law.expand(shape[: len(shape) - law.event_dim]).sample(own_key))
            return free.at[: len(given[name])].set(given[name]) if name in given else free

        return self._walk(choose)

    @property
    def names(self) -> list[str]:
        """The name of every scalar parameter."""
        return [cell for name, p in self.parameters.items() for cell in cell_names(name, p.coordinates)]

    @property
    def free_names(self) -> list[str]:
        """A name for each unconstrained coordinate."""
        if len(self.names) == self.size:
            return self.names
        return [name for name, shape in self._free_shapes.items() for _ in range(math.prod(shape))]

    @property
    def main(self) -> np.ndarray:
        """The positions of the coordinates that are neither random effects nor values for each year."""
        parts = self.split(np.arange(self.size))
        own = [parts[name].ravel() for name, p in self.parameters.items() if not (p.hierarchical or p.timed)]
        return np.concatenate([np.zeros(0, int), *own])

    @property
    def effects(self) -> list[str]:
        """The parameters whose coordinates are standard normal, and whose size other parameters may set."""
        normal = (dist.Normal, Autoregressive, Field)
        return [name for name, p in self.parameters.items() if p.hierarchical and self._families[name] in normal]

    @property
    def in_a_basis(self) -> np.ndarray:
        """For each coordinate, whether it is one of a few that make many values, as a spline's coefficients do."""
        sizes = {name: math.prod(shape) for name, shape in self._free_shapes.items()}
        fewer = [size < math.prod(self.parameters[name].shape) for name, size in sizes.items()]
        return np.repeat(fewer, list(sizes.values()))

    def log_sds_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the `effects`' coordinates; and at each point, the log of how far each moves its value."""
        positions, logs = self.split(np.arange(self.size)), []
        for name in self.effects:
            own = np.isin(np.arange(self.size), positions[name])
            low, high = (self.at(np.where(own, z, points)).params[name].reshape(len(points), -1) for z in (0, 1))
            squares = (high - low).astype(float) ** 2
            if squares.shape[1] != own.sum():  # the coordinates of a field each move all its values
                squares = squares.mean(1, keepdims=True).repeat(own.sum(), 1)
            logs.append(np.log(np.maximum(squares, 1e-60)) / 2)
        return np.concatenate([positions[name].ravel() for name in self.effects]), np.hstack(logs)

    def read(self, values: Mapping[str, Any]) -> Params:
        """Parameters from numbers, lists or nested `{label: value}` mappings, checked against their shapes."""
        for name in set(values) - set(self.parameters):
            raise unknown("parameter", name, self.parameters)
        params = {}
        for name, parameter in self.parameters.items():
            with located(f"parameter '{name}'"):
                if name not in values and name in self.optional:
                    continue
                if name not in values:
                    raise InputError("it has no value. Give one.")
                try:
                    value = np.asarray(by_label(values[name], list(parameter.coordinates.values())), dtype=float)
                    params[name] = jnp.asarray(np.broadcast_to(value, parameter.shape), dtype=float)
                except InputError:
                    raise
                except (TypeError, ValueError, OverflowError):
                    raise InputError(f"give numbers of shape {parameter.shape}, or {{label: number}}.") from None
                if not np.isfinite(value).all():
                    raise InputError("give a finite number.")
        return params

    def write(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters as nested `{label: number}` mappings; the inverse of `read`."""

        def nest(value: np.ndarray, axes: list[tuple[Any, ...]]) -> Any:
            return (
                {str(k): nest(v, axes[1:]) for k, v in zip(axes[0], value, strict=True)} if axes else float(str(value))
            )

        return {
            name: nest(np.asarray(params[name]), list(self.parameters[name].coordinates.values()))
            for name in self.parameters
            if name in params
        }


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(a in (1, b) for a, b in zip(shape[::-1], to[::-1], strict=False))


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def by_label(value: Any, axes: list[tuple[Any, ...]]) -> Any:
    """Nested `{label: value}` mappings as nested lists, in the order of the labels along `axes`."""
    if not isinstance(value, Mapping) or not axes:
        return value
    given, labels = {str(key): part for key, part in value.items()}, list(map(str, axes[0]))
    for label in set(given) - set(labels):
        raise unknown("label", label, labels)
    for label in set(labels) - set(given):
        raise InputError(f"'{label}' has no value. Give one.")
    return [by_label(given[label], axes[1:]) for label in labels]
