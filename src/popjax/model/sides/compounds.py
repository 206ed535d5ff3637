"""Distributions of `Rows` that are built from others, or written out: `Mixture` and `LogDensity`."""

import ast
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from popjax.errors import InputError, unknown
from popjax.model.observe.base import Working
from popjax.model.parameters.priors import refuse_bugs
from popjax.model.sides.families import FAMILIES, Family, exact_at_the_point
from popjax.model.sides.scope import RecordScope

VALUE = "value"
"""What a `LogDensity` calls the row's own value."""

_NEVER = -1e30
_MIXTURE = "write it as Mixture(weight, distribution, weight, distribution, ...)."


@dataclass
class Mixture(Family):
    """Each value comes from one of the `parts`, in proportion to the `weights`."""

    weights: Sequence[Any]
    parts: Sequence[Family]

    def __post_init__(self) -> None:
        if len({part.discrete for part in self.parts}) > 1:
            raise InputError("a Mixture's parts are all counts, or all continuous. For zeros, use `zero_inflation`.")
        self.discrete = self.parts[0].discrete
        self.chances = [jnp.divide(weight, sum(self.weights)) for weight in self.weights]

    def _mixed(self, log_values: Sequence[Array]) -> Array:
        terms = [
            jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1.0)) + jnp.maximum(value, _NEVER), _NEVER)
            for chance, value in zip(self.chances, log_values, strict=True)
        ]
        total = logsumexp(jnp.stack(jnp.broadcast_arrays(*terms)), axis=0)
        valid = functools.reduce(jnp.minimum, self.weights) >= 0
        return jnp.where(valid, jnp.where(total < _NEVER / 2, -jnp.inf, total), jnp.nan)

    def log_density(self, value: Array) -> Array:
        return self._mixed([part.log_density(value) for part in self.parts])

    def log_tails(self, bound: Array, terms: int) -> tuple[Array, Array]:
        below, above = zip(*(part.log_tails(bound, terms) for part in self.parts), strict=True)
        return jnp.maximum(self._mixed(below), _NEVER), jnp.maximum(self._mixed(above), _NEVER)

    def moments(self) -> tuple[Any, Any]:
        parts = [(chance, *part.moments()) for chance, part in zip(self.chances, self.parts, strict=True)]
        mean = sum(chance * own for chance, own, _ in parts)
        return mean, sum(chance * (variance + (own - mean) ** 2) for chance, own, variance in parts)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        choice, *keys = jax.random.split(key, 1 + len(self.parts))
        left, values = jax.random.uniform(choice, shape), jnp.zeros(shape)
        for chance, part, own in zip(self.chances, self.parts, keys, strict=True):
            values, left = jnp.where(left >= 0, part.sample(own, shape), values), left - chance
        return values

    def allowing(self, value: Array) -> Family:
        return Mixture(self.weights, [part.allowing(value) for part in self.parts])


@dataclass
class LogDensity(Family):
    """Any `function` of the value. Nothing is known of its moments, so it cannot be simulated or guide a filter."""

    function: Callable[[Array], Any]
    discrete = False

    def log_density(self, value: Array) -> Array:
        return self.function(value) + jnp.zeros_like(value)

    def moments(self) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.ones(())

    def working(self, value: Array) -> Working:
        return exact_at_the_point(jnp.zeros_like(value), jnp.ones(()), self.log_density(value))

    def log_tails(self, bound: Array, terms: int) -> tuple[Array, Array]:
        raise InputError("a LogDensity cannot be censored or truncated. Write that into it.")


def name_of(node: ast.expr | None) -> str:
    """The distribution that a call names."""
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
        raise InputError("`distribution` must name one, such as 'Poisson(rate * n)'.")
    refuse_bugs(node.func.id)
    if node.func.id not in (*FAMILIES, "Mixture", "LogDensity"):
        raise unknown("distribution", node.func.id, [*FAMILIES, "Mixture", "LogDensity"])
    return node.func.id


def plain_parts(node: Any) -> list[str]:
    """The name of a call's distribution; or for a mixture, those of its parts."""
    if name_of(node) != "Mixture":
        return [name_of(node)]
    if node.keywords or len(node.args) < 4 or len(node.args) % 2:
        raise InputError(_MIXTURE)
    try:
        return [name for part in node.args[1::2] for name in plain_parts(part)]
    except InputError as error:
        raise InputError(f"{error.reason} And {_MIXTURE}") from None


def family_of(node: Any, scope: RecordScope) -> Family:
    """The law that a call describes, with an argument for each cell of the scope."""
    name = name_of(node)
    if name == "Mixture":
        return Mixture([scope._number(x) for x in node.args[::2]], [family_of(x, scope) for x in node.args[1::2]])
    if name != "LogDensity":
        return scope.called(name, FAMILIES[name], node)
    if len(node.args) != 1 or node.keywords:
        raise InputError(f"write it as LogDensity(expression), in which `{VALUE}` is the row's own.")
    family = LogDensity(lambda value: scope.given(VALUE, value)._number(node.args[0]))
    family.log_density(jnp.ones(()))  # so that what it reads is known from the start
    return family
