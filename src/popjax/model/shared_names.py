"""Let a model use a name, such as `rate`, that a context also has for a method."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Method = TypeVar("Method", bound=Callable[..., Any])


class MethodOrValue:
    """Called, it is the context's method. Used in any other way, it is the model's value of that name."""

    def __init__(self, method: Callable[..., Any], value: Callable[[], Any]) -> None:
        self._method, self.__jax_array__ = method, value

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._method(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.__jax_array__(), name)


def plain(value: Any) -> Any:
    """The value that a `MethodOrValue` stands for; anything else as it is."""
    return value.__jax_array__() if isinstance(value, MethodOrValue) else value


def _forwarding(operation: Callable[..., Any], reflected: bool) -> Callable[..., Any]:
    return lambda *operands: operation(*map(plain, operands[::-1] if reflected else operands))


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    setattr(MethodOrValue, f"__r{_name}__", _forwarding(getattr(operator, _name), reflected=True))
    setattr(MethodOrValue, f"__{_name}__", _forwarding(getattr(operator, _name), reflected=False))
for _name in ("neg", "abs", "lt", "le", "gt", "ge", "eq", "ne", "getitem"):
    setattr(MethodOrValue, f"__{_name}__", _forwarding(getattr(operator, _name), reflected=False))


# Compiled functions, such as those of `jax.numpy`, take it as a pytree whose one leaf is the value.
jax.tree_util.register_pytree_node(MethodOrValue, lambda both: ([plain(both)], None), lambda _, leaves: leaves[0])


def shares_its_name(method: Method) -> Method:
    """A method of a scope that has `_has(name)`, which then gives way to a value of the same name."""

    def get(scope: Any) -> Any:
        bound, name = method.__get__(scope), method.__name__
        return MethodOrValue(bound, functools.partial(scope.evaluate, name)) if scope._has(name) else bound

    return property(get, doc=method.__doc__)  # type: ignore[return-value]
