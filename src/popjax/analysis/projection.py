"""The expected year of a model, and its projection matrices, by differentiating the expected reading."""

import copy
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.compiling.kernels import quick_jit
from popjax.model.draws import Draw, Expected, Shape
from popjax.model.laws import Law
from popjax.model.parameters import Params
from popjax.model.processes import Birth
from popjax.model.system import System, Year


class Frozen(Expected):
    """The expected reading with every rate held fixed, so that its Jacobian is the paper's matrix P(n).

    The `sterile` processes add nothing to the Jacobian, and the `varying` ones draw from `source`.
    """

    def __init__(
        self, particles: int, sterile: Collection[str] = (), varying: Collection[str] = (), source: Draw | None = None
    ) -> None:
        super().__init__(particles)
        self.sterile, self.varying, self.source, self.section = sterile, varying, source, ""

    def begin(self, section: str) -> None:
        self.section = section

    def hold(self, rate: Array) -> Array:
        return lax.stop_gradient(rate)

    def finish(self, before: Array, after: Array) -> Array:
        return before + lax.stop_gradient(after - before) if self.section in self.sterile else after

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        if self.source is not None and self.section in self.varying:
            return self.source._read(law, scores_shape, arguments)
        return super()._read(law, scores_shape, arguments)


def jacobian(function: Callable[[Array], Array], at: Array) -> Array:
    """Of a function that treats particles apart, on arrays of shape (..., particles): (particles, to, from)."""
    size, particles = at.size // at.shape[-1], at.shape[-1]
    directions = jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, particles)).reshape(size, *at.shape)
    columns = jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,))[1])(directions)
    return columns.reshape(size, -1, particles).T


def state_at(paths: dict[str, Any], step: int) -> Year:
    """The carried state at one step of recorded paths, which have particles last."""
    memory = {name.removeprefix("memory."): x[step] for name, x in paths.items() if name.startswith("memory.")}
    return jax.tree.map(lambda x: jnp.asarray(x, dtype=float), Year(paths["n"][step], memory, {}, {}, {}))


@quick_jit
def projection_matrices(system: System, params: Params, state: Year, t: Any) -> tuple[Array, Array]:
    """For each particle, the matrix that takes `state` to its expectation at step t, and the part due to births."""

    def matrix(sterile: Collection[str]) -> Array:
        def year(counts: Array) -> Array:
            return system.step(Frozen(counts.shape[-1], sterile), params, state._replace(counts=counts), t).counts

        return jacobian(year, system.plausible(state).counts)

    whole = matrix(())
    return whole, whole - matrix([name for name, process in system.model.year.items() if isinstance(process, Birth)])


class Stage(NamedTuple):
    name: str
    matrix: np.ndarray
    random: bool


def expected_start(system: System, params: Params) -> Year:
    return quick_jit(lambda s, p: s.carried(s.initial(Expected(), p)))(system, params)


def stages(system: System, params: Params) -> list[Stage]:
    """Each process of the first full year, with its own matrix and whether it draws anything."""
    random = {}

    def matrices(system: System, params: Params, state: Year) -> list[Array]:
        context, found = system.context(params, 1, Frozen(1)), []
        context.values.update(n=state.counts, start=state.counts)
        context.memory.update(state.memory)
        for name, process in system.model.year.items():

            def alone(counts: Array, process: Any = process) -> Array:
                # What reads the start of the year is drawn as coming from the same class now.
                apart = copy.copy(context)
                apart.values = context.values | {
                    "n": counts,
                    "start": context.start + counts - lax.stop_gradient(counts),
                }
                apart.memory = dict(context.memory)
                return process(Frozen(1), counts, apart)

            found.append(jacobian(alone, context.n)[0])
            context.values["n"] = process(draw := Expected(), context.n, context)
            random[name] = draw.used > 0
        return found

    found = quick_jit(matrices)(system, params, system.plausible(expected_start(system, params)))
    return [
        Stage(name, np.asarray(matrix), random[name]) for name, matrix in zip(system.model.year, found, strict=True)
    ]
