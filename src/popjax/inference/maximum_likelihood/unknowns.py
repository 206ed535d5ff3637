"""Which parameters are maximised over, which are integrated out, and which are held."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from popjax.backend.jit import quick_jit
from popjax.errors import InputError, located, one_of
from popjax.inference.problem import Problem
from popjax.likelihoods.base import Likelihood
from popjax.model.parameters.restricted import middle_of
from popjax.model.parameters.space import ParameterSpace, by_label, cell_names

_EDGE = 6.0
"""On the unconstrained scale, this stands for the very end of a range."""


class Unknowns(NamedTuple):
    """
    Attributes:
        random: the names of the random effects, which are integrated out.
        effects: (size,), true for their coordinates.
        held: (size,), the unconstrained value of each coordinate that is fixed, and NaN for the others.
        use_prior: whether the priors of the others count, which gives the MAP.
    """

    random: tuple[str, ...]
    effects: np.ndarray
    held: np.ndarray
    use_prior: bool = False

    @staticmethod
    def of(
        problem: Problem,
        fixed: Mapping[str, Any] | None = None,
        random: Collection[str] | None = None,
        use_prior: bool = False,
    ) -> "Unknowns":
        """The roles that the user has given, with `random_effects` by default."""
        space = problem.space
        with located("fixed"):
            held = coordinates_of(problem, fixed or {})
        names = tuple(random_effects(space) if random is None else [random] if isinstance(random, str) else random)
        effects, parts = np.zeros(space.size, bool), space.split(np.arange(space.size))
        for name in names:
            effects[parts[one_of("parameter", name, parts)].ravel()] = True
        unknowns = Unknowns(names, effects, held, use_prior)
        if not unknowns.free.any():
            raise InputError("every parameter is fixed or random, so there is nothing to estimate. Use `loglik`.")
        return unknowns

    @property
    def free(self) -> np.ndarray:
        """(size,), true for the coordinates that are maximised over."""
        return ~self.effects & np.isnan(self.held)

    def holding(self, coordinate: int, value: float) -> "Unknowns":
        return self._replace(held=np.where(np.arange(len(self.held)) == coordinate, value, self.held))

    def imposed(self, points: np.ndarray) -> np.ndarray:
        """The points, with the held coordinates at their values."""
        return np.where(np.isnan(self.held), points, self.held)


class Optimum(NamedTuple):
    """A maximum on the unconstrained scale.

    Attributes:
        point: (size,), with any random effects at their conditional means.
        factor: (size, directions), a root of the covariance of the estimate.
        flat: (size, directions), those along which the likelihood hardly changes.
        log_likelihood, error: an estimate at the point, and its Monte Carlo standard error.
        likelihood: what gave that.
        notes: how it was found, as sentences for the user.
    """

    point: np.ndarray
    factor: np.ndarray
    flat: np.ndarray
    log_likelihood: float
    error: float
    likelihood: Likelihood
    notes: tuple[str, ...] = ()


def random_effects(space: ParameterSpace) -> list[str]:
    """The parameters with many values whose prior has unknowns or ties them; and standard normal ones by year."""

    def is_standard(name: str) -> bool:
        prior = space._fixed[name]
        law = prior.distribution
        return type(law) is dist.Normal and not (np.any(law.loc + prior.shift) or np.any(law.scale * prior.scale - 1))

    return [
        name
        for name, p in space.parameters.items()
        if name in space.optional or (p.shape and (p.hierarchical or (p.timed and is_standard(name))))
    ]


def coordinates_of(problem: Problem, values: Mapping[str, Any]) -> np.ndarray:
    """(size,), the unconstrained coordinates of some parameters or single cells of them, and NaN for the others."""
    space = problem.space
    point = np.full(space.size, np.nan)
    if not values:
        return point
    params = {name: np.array(x, float) for name, x in problem.params(middle_of(problem.from_prior(256))).items()}
    parts, given = space.split(np.arange(space.size)), np.zeros(space.size, bool)
    for key, value in values.items():
        name = one_of("parameter", key, dict.fromkeys([*space.parameters, *space.names])).partition("[")[0]
        parameter = space.parameters[name]
        if parameter.hierarchical or (key != name and parts[name].shape != parameter.shape):
            raise InputError(f"the prior of '{key}' ties it to other values. To hold it, make it a number in `define`.")
        cell = np.s_[:] if key == name else cell_names(name, parameter.coordinates).index(key)
        try:
            params[name].reshape(-1)[cell] = np.ravel(by_label(value, list(parameter.coordinates.values()))).squeeze()
        except (TypeError, ValueError):
            raise InputError(f"give '{key}' a number, or one for each of its labels.") from None
        given[parts[name].ravel()[cell]] = True
    found = np.asarray(quick_jit(space.unconstrain)(params), float)
    for index in np.flatnonzero(given & np.isnan(found)):
        raise InputError(f"the value of '{space.free_names[index]}' lies outside its prior's range. Widen the prior.")
    return np.where(given, np.where(np.isinf(found), np.sign(found) * _EDGE, found), point)
