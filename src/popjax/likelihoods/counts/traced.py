"""A year's program, read to learn what depends on which count or draw."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.backend.jaxprs import reached, run_part, variables
from popjax.backend.jit import worked_out_now
from popjax.likelihoods.counts.readings import NotEnumerable, Tracing
from popjax.model import laws
from popjax.system.model_system import System
from popjax.system.protocol import outline
from popjax.system.year import Year


class TracedYear:
    """Each process starts from `counts` of its own, and its draws bear its own one of the `marks`.

    Those, and the `reads`, `measures` and `memory` that come of them, are variables of the program.
    """

    def __init__(self, system: System, dimension: str | None, sites: int) -> None:
        self.axis, count = system.classes.axis(dimension) if dimension else None, len(system.model.year) + 1
        rng, dtype = np.random.default_rng(0), jnp.result_type(float)
        params = {name: rng.uniform(0.3, 0.7, p.shape).astype(dtype) for name, p in system.space.parameters.items()}
        state = jax.tree.map(lambda x: np.ones(x.shape, dtype), outline(system, params).carried)

        def years(counts: list[Array], marks: list[Array], params: Any, system: System) -> Any:
            first, later = Tracing(self.axis, sites, (), marks[-1:]), Tracing(self.axis, sites, counts[1:], marks[:-1])
            start = system.initial(first, params)
            end = system.step(later, params, Year(counts[0], state.memory, {}, {}, {}), jnp.ones((), int))
            if first.unrounded is not None or later.unrounded is not None:
                raise NotEnumerable("it draws a number that is not a count")
            self.first_draws, self.draws, self.laws = first.draws[0], later.draws, later.laws
            return later.reads, end.measures, (start.memory, end.memory)

        inputs = [0 * state.counts] * count, [np.zeros((), dtype)] * count, params, system
        closed, shapes = jax.make_jaxpr(years, return_shape=True)(*inputs)
        self.program, self.remembers = closed.jaxpr, bool(state.memory)
        self.known = dict(
            zip(
                [*self.program.constvars, *self.program.invars], [*closed.consts, *jax.tree.leaves(inputs)], strict=True
            )
        )
        self.counts, self.marks, own, tables = jax.tree.unflatten(jax.tree.structure(inputs), self.program.invars)
        self.reads, self.measures, self.memory = jax.tree.unflatten(jax.tree.structure(shapes), self.program.outvars)
        self.by_site = [x for name, x in own.items() if dimension in system.coordinates(name)]
        self.by_site += [x for name, x in tables.values.items() if dimension in system.model.requests[name].labels]

    def depends(self, results: Any, sources: list[Any]) -> bool:
        return bool(reached(self.program.eqns, sources).intersection(variables(jax.tree.leaves(results))))

    def is_alike(self, span: range) -> bool:
        """Whether the processes read nothing that could tell the sites apart, a selector's mask included."""
        masks = [
            x for x in self.program.constvars if self.axis and x.aval.ndim >= -self.axis and x.aval.shape[self.axis] > 1
        ]
        return not self.remembers and not self.depends(self.reads[span.start : span.stop], [*self.by_site, *masks])

    def is_branching(self, span: range) -> bool:
        """Whether every draw is binomial or Poisson, in proportion to the first counts, and the results add them up."""
        sizes, chances, results = [], [], []
        for i in span:
            arguments = iter(self.reads[i])
            for law in self.laws[i]:
                if law not in (laws.BINOMIAL, laws.POISSON):
                    return False
                sizes.append(next(arguments))
                chances += [next(arguments)] if law is laws.BINOMIAL else []
            results.append(next(arguments))
        random = [*self.counts, *self.marks]
        if self.depends(chances, random) or self.depends(
            sizes, [x for x in random if x is not self.counts[span.start]]
        ):
            return False
        if not all(self.depends(size, random) for size in sizes):
            return False

        def outputs(*values: Array) -> list[Array]:
            known = self.known | dict(zip(random, values, strict=True))
            return run_part(self.program, self.program.eqns, known, [*sizes, *results])

        def transposed(*values: Array) -> Any:  # only a linear program can be
            return jax.linear_transpose(outputs, *values)(outputs(*values))

        zeros = [self.known[x] for x in random]
        with contextlib.suppress(AssertionError, NotImplementedError, TypeError, ValueError):
            jax.eval_shape(transposed, *zeros)
            return not any(x.any() for x in worked_out_now(outputs, *zeros))
        return False
