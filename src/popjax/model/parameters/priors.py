"""Priors, written as NumPyro distributions or as expressions such as `0.8 + 0.17 * Beta(1.6, 1.2)`."""

import ast
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from popjax.errors import InputError, unknown
from popjax.model.expressions import MATHEMATICS, Scope
from popjax.model.parameters.fields import gaussian_process, spline
from popjax.model.parameters.structured import lkj, series

_FAMILIES = (
    "Beta BetaBinomial Cauchy Chi2 Dirichlet Exponential Gamma Gumbel HalfCauchy HalfNormal InverseGamma "
    "Kumaraswamy Laplace LogNormal LogUniform Logistic Normal Pareto StudentT Uniform Weibull"
)
_NOT_A_PRECISION = "which takes an SD and not a precision: a precision of 0.001 is an SD of 31.6"
_FROM_BUGS = {
    "dnorm": f"Normal(mean, sd), {_NOT_A_PRECISION}",
    "dlnorm": f"LogNormal(mean, sd), {_NOT_A_PRECISION}",
    "dt": f"StudentT(df, mean, scale), {_NOT_A_PRECISION}",
    "dlogis": "Logistic(mean, scale), where the scale is 1 over the BUGS argument",
    "ddexp": "Laplace(mean, scale), where the scale is 1 over the BUGS argument",
    "dweib": "Weibull(scale, shape), where the scale is the BUGS lambda to the power -1 / shape",
    "dgamma": "Gamma(shape, rate)",
    "dunif": "Uniform(low, high)",
    "dbeta": "Beta(a, b)",
    "dexp": "Exponential(rate)",
    "dpois": "Poisson(mean)",
    "dbin": "Binomial(trials, p), with the trials first",
    "dbern": "Bernoulli(p)",
    "dnegbin": "NegativeBinomial(mean, size)",
    "dmnorm": "MultivariateNormal(mean, sd, correlation)",
    "dwish": "an LKJ prior for the correlations, and others for the SDs",
}


def _constructor(name: str) -> Callable[..., Any]:
    family = getattr(dist, name)

    def build(*args: Any, **keywords: Any) -> "Prior":
        return Prior(family(*args, **keywords, validate_args=True))

    parameters = list(inspect.signature(family.__init__).parameters.values())[1:]
    build.__signature__ = inspect.Signature([p for p in parameters if p.name != "validate_args"])  # type: ignore[attr-defined]
    return build


DISTRIBUTIONS: dict[str, Callable[..., Any]] = {name: _constructor(name) for name in _FAMILIES.split()}
CONTINUOUS = {name: build for name, build in DISTRIBUTIONS.items() if name not in ("BetaBinomial", "Dirichlet")}
DISTRIBUTIONS["TruncatedNormal"] = lambda loc, scale, low=None, high=None: Prior(
    dist.TruncatedNormal(loc, scale, low=low, high=high, validate_args=True)
)
_STRUCTURED: dict[str, Callable[..., Any]] = {
    "RandomWalk": lambda start, sd, correlation=None: Prior(series("walk", start, sd, 1.0, correlation)),
    "RandomWalkFrom": lambda first, sd, correlation=None: Prior(series("pinned", first, sd, 1.0, correlation)),
    "AR1": lambda mean, sd, rho, correlation=None: Prior(series("stationary", mean, sd, rho, correlation)),
    "MultivariateNormal": lambda mean, sd, correlation: Prior(series("independent", mean, sd, 0.0, correlation)),
    "LKJ": lambda eta: Prior(lkj(eta)),
    "Spline": lambda sd, unit=None, rho=None: Prior(spline(sd, unit, rho)),
    "GaussianProcess": lambda sd, length, smoothness=2.5, functions=20, rho=None: Prior(
        gaussian_process(sd, length, smoothness, functions, rho)
    ),
}


def refuse_bugs(name: str) -> None:
    if name in _FROM_BUGS:
        raise InputError(f"'{name}' is from BUGS. Write {_FROM_BUGS[name]}.")


@dataclass(frozen=True)
class Prior:
    """The parameter is `shift + scale * x`, with x from `distribution`.

    Attributes:
        distribution: a NumPyro distribution; an expression, which may use the parameters before this one; or a function
            from a dictionary of those to a distribution or `Prior`.
        by: gives a value for each label of these dimensions: those of the classes, `"year"`, `"interval"` (the steps
            between years, each labelled by the year that it starts in), or any group, which is declared under `groups`
            or is a column of rows or histories.
        shift: what is added.
        scale: what x is multiplied by.
    """

    distribution: Any
    _: KW_ONLY
    by: str | Sequence[str] = ()
    shift: Any = 0.0
    scale: Any = 1.0

    __array_ufunc__ = None

    @property
    def dimensions(self) -> list[str]:
        return [self.by] if isinstance(self.by, str) else [str(name) for name in self.by]

    def __add__(self, other: Any) -> "Prior":
        return replace(self, shift=self.shift + _constant(other))

    def __mul__(self, other: Any) -> "Prior":
        return replace(self, shift=self.shift * _constant(other), scale=self.scale * other)

    def __sub__(self, other: Any) -> "Prior":
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> "Prior":
        return self * -1.0 + other

    def __truediv__(self, other: Any) -> "Prior":
        return self * (1 / other)

    __radd__, __rmul__ = __add__, __mul__

    def resolved(self, earlier: Mapping[str, Any]) -> "Prior":
        """This prior with a plain distribution, given the earlier parameters."""
        inner = self.distribution
        if isinstance(inner, str):
            inner = _PriorScope(earlier).evaluate(inner)
        elif callable(inner) and not isinstance(inner, dist.Distribution):
            inner = inner(earlier)
        # NumPyro gives an affine transform the whole real line as its support, so it is undone here.
        if type(inner) is dist.TransformedDistribution and all(type(t) is AffineTransform for t in inner.transforms):
            transforms, inner = inner.transforms, Prior(inner.base_dist)
            for transform in transforms:
                inner = inner * transform.scale + transform.loc
        if isinstance(inner, dist.Distribution):
            inner = Prior(inner)
        if not isinstance(inner, Prior):
            raise InputError("a prior is a distribution, such as 'Beta(2, 2)'. Put fixed values under `define`.")
        return inner * _numbers(self.scale) + _numbers(self.shift)


def is_elementwise(law: Any) -> bool:
    """Whether a law is one of the plain families whose arguments all broadcast against its value."""
    return (
        type(law).__name__ in _FAMILIES.split() and type(law) is getattr(dist, type(law).__name__) and not law.event_dim
    )


def _numbers(value: Any) -> Any:
    return float(value) if isinstance(value, int | float) else jnp.asarray(value, dtype=float)


def _constant(value: Any) -> Any:
    if isinstance(value, Prior):
        raise InputError("a prior holds one distribution. Make the other a parameter of its own.")
    return value


class _PriorScope(Scope):
    def __init__(self, earlier: Mapping[str, Any]) -> None:
        self.earlier = earlier

    def lookup(self, name: str) -> Any:
        if name not in self.earlier:
            raise unknown("earlier parameter", name, self.earlier)
        return self.earlier[name]

    def functions(self) -> Mapping[str, Callable[..., Any]]:
        return MATHEMATICS | DISTRIBUTIONS | _STRUCTURED

    def _call(self, name: str, node: ast.Call) -> Any:
        refuse_bugs(name)
        return super()._call(name, node)

    def _vector(self, items: list[Any]) -> Any:
        return jnp.asarray(items, dtype=float)
