"""Decide whether to sum over the counts, at which sites, and up to what bound."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from popjax.backend.jit import fast_compiling_jit, quick_jit
from popjax.likelihoods.base import Status
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.likelihoods.counts.readings import NotEnumerable
from popjax.likelihoods.counts.structure import Structure, narrowed, sizes_seen, structure_of
from popjax.model.parameters.restricted import middle_of
from popjax.model.readings import Expected
from popjax.system.model_system import System

_MOST_CLASSES, _MANY_SITES = 3, 20
_SMALL = (40, 15, 5)
"""The largest counts at a site for which a sum is tried, in turn. Among few sites, only the last is for some alone."""

_MOST_IF_LONG = 100
"""The same for several sites over many years, in which the errors of the Gaussian reading add up."""

_FOR_ALL, _FOR_EACH, _FOR_EACH_OF_MANY, _POSSIBLE = 12_000, 3000, 50_000, 2e8
"""The moves that are affordable in a year; and in all years, whatever the cost."""

_SCOUTS, _ROUNDS_OF_SCOUTS, _NEGLIGIBLE = 4096, 4, 1e-5
"""For one estimate of the likelihood: the scouts that look for lost mass at a time, how often, and how much may be."""

_USUAL_YEARS = 25
"""A longer series shares out what this many years could afford for all sites."""


class Sum(NamedTuple):
    """A sum for the chains to follow. Either a `wide` one weighs their draws, or filters take the `large` sites."""

    narrow: Enumerated
    wide: Enumerated | None
    large: np.ndarray


def wider(bound: int) -> int:
    return math.ceil(1.3 * bound + 2)


def _bound_for(size: float, structure: Structure) -> int:
    margin = 3 if len(structure.last) < _MANY_SITES else 2  # the largest of many counts is itself far out
    return math.ceil(size + margin * math.sqrt(size + 1) + 2)


def _first_bound(system: System, structure: Structure, params: Any) -> int:
    """From the largest count that was seen, and the expected first counts at these parameters."""
    seen, start = sizes_seen(system, None)[0], np.nan_to_num(_first_counts(system, params).max(), posinf=0)
    return _bound_for(min(max(seen if math.isfinite(seen) else 5, start), 1e6), structure)


@quick_jit
def _first_counts(system: System, params: Any) -> jax.Array:
    return system.initial(Expected(), params).counts


def _middle(system: System) -> Any:
    """The parameters at a plausible point of the prior."""
    point = middle_of(system.space.sample(np.random.default_rng(0), 256))
    return {name: value[0] for name, value in system.space.at(point[None]).params.items()}


def _possible(system: System, structure: Structure, bound: int) -> Enumerated:
    if structure.work(bound) * len(structure.last) * system.steps > _POSSIBLE:
        raise NotEnumerable(f"it has too many states and outcomes, with counts of up to {bound}")
    return Enumerated.of(system, structure, bound)


def _is_affordable(system: System, structure: Structure, bound: int) -> bool:
    """With many sites no particle filter would serve, so a dearer sum is worth while."""
    sites = len(structure.last)
    share = _FOR_ALL / sites * min(_USUAL_YEARS / system.steps, 1)
    return structure.work(bound) <= max(share, _FOR_EACH if sites < _MANY_SITES else _FOR_EACH_OF_MANY)


def _refusal(error: NotEnumerable) -> NotEnumerable:
    return NotEnumerable(f"the model's counts cannot be summed over: {error.reason}. Use another filter.")


def sums_to_try(system: Any, insist: bool) -> Iterator[Sum]:
    """Ever wider ones. Unless it must `insist`, it stops where the sum is dear, and gives no reason."""
    try:
        if not isinstance(system, System):
            raise NotEnumerable("it is not a Model")
        seen, least = sizes_seen(system, None)[0], min(sizes_seen(system, name).min() for name in system.classes.names)
        most = (
            _MOST_IF_LONG
            if max(system.classes.shape) >= 4 and max(system.classes.shape) * system.steps >= 100
            else _SMALL[0]
        )
        if not insist and ((least > _SMALL[-1] and seen > most) or not system.layout.whole_animals):
            return
        whole = structure_of(system, _MOST_CLASSES + insist)
        structure, bound, large = whole, _first_bound(system, whole, _middle(system)), np.zeros(0, int)
        if not insist and (seen > most or not _is_affordable(system, whole, bound)):
            structure, bound, large = _small_sites(system, whole)
        while insist or _is_affordable(system, structure, bound):
            wide = None if len(large) else _possible(system, structure, wider(bound))
            yield Sum(_possible(system, structure, bound), wide, large)
            bound = wider(wider(bound))
    except NotEnumerable as error:
        if insist:
            raise _refusal(error) from None


def _small_sites(system: System, whole: Structure) -> tuple[Structure, int, np.ndarray]:
    """The structure of the sites that are worth a sum, its bound, and the other sites."""
    sizes = sizes_seen(system, whole.dimension)
    for most in _SMALL if len(sizes) >= _MANY_SITES else _SMALL[-1:]:
        small = sizes <= most
        structure = narrowed(system, whole, small) if (sizes[small] >= 0).any() and not small.all() else None
        if structure and _is_affordable(system, structure, bound := _bound_for(sizes[small].max(), structure)):
            return structure, bound, np.flatnonzero(~small)
    raise NotEnumerable("it has no small sites")


def again(system: Any, bound: int, roomy: bool) -> Enumerated:
    """The sum that an earlier fit used; or if it must be `roomy`, one that also has room for new counts."""
    structure = structure_of(system, _MOST_CLASSES + 1)
    return _possible(system, structure, max(bound, roomy * wider(_first_bound(system, structure, _middle(system)))))


def needed_bound(extras: Mapping[str, Any]) -> int:
    """About the bound that would hold the counts which escaped from some estimates; 0 if few did."""
    reach = np.nansum(extras["reach"]) / max(np.nansum(extras["at_bound"]), 1e-30)
    return math.ceil(reach + 3 * math.sqrt(reach)) if math.isfinite(reach) else 0


def _scouted(summed: Enumerated, system: System, params: Any) -> Any:
    """An estimate whose lost mass is the mean over rounds of scouts. They end early once it is plain that some is."""
    estimate, rounds = fast_compiling_jit(summed.estimate), list[tuple[float, float]]()
    while len(rounds) < _ROUNDS_OF_SCOUTS and sum(lost for lost, _ in rounds) < _ROUNDS_OF_SCOUTS * _NEGLIGIBLE:
        found = estimate(np.array([0, len(rounds)], np.uint32), system, params)
        rounds.append((float(found.extras["at_bound"]), float(found.extras["reach"])))
    return found._replace(extras=found.extras | dict(zip(("at_bound", "reach"), np.mean(rounds, 0), strict=True)))


def settled_sum(system: System, params: Any, bound: int | None) -> tuple[Enumerated, float]:
    """A sum whose bound is wide enough at these parameters, and how often a count reaches or passes that.

    If a `bound` is given, or a wide enough one would be too costly, it may be too narrow.
    """
    best: tuple[Enumerated, float] | None = None
    try:
        structure = structure_of(system, _MOST_CLASSES + 1)
        size = bound or wider(_first_bound(system, structure, params))
        while True:
            summed = dataclasses.replace(_possible(system, structure, size), scouts=_SCOUTS)
            found = _scouted(summed, system, params)
            hopeless = found.status == Status.INVALID or (found.log_likelihood == -np.inf and size > 100)
            best = (summed, float(found.extras["at_bound"])) if found.log_likelihood > -np.inf else best
            if bound or hopeless or (found.log_likelihood > -np.inf and found.extras["at_bound"] < _NEGLIGIBLE):
                return summed, float(found.extras["at_bound"])
            size = max(wider(wider(size)), needed_bound(found.extras))
    except NotEnumerable as error:
        if best is None:
            raise _refusal(error) from None
        return best
