"""The methods by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from threadpoolctl import threadpool_limits

from popjax.errors import InputError, one_of
from popjax.inference.auto import auto
from popjax.inference.gaussian import kalman
from popjax.inference.gibbs import gibbs
from popjax.inference.mle import mle
from popjax.inference.pmmh import pmmh
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.inference.runner import Devices, Runner, chosen_devices
from popjax.inference.sis import sis
from popjax.inference.smc2 import smc2
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import StateSpace

METHODS: dict[str, Callable[..., Posterior]] = {
    method.__name__: method for method in (auto, sis, pmmh, gibbs, smc2, kalman, mle)
}


def check_options(method: str, options: Mapping[str, Any]) -> None:
    valid = list(inspect.signature(METHODS[one_of("method", method, METHODS)]).parameters)[1:]
    for name in set(options) - set(valid):
        raise InputError(f"the method '{method}' has no option '{name}'. It takes: {', '.join(valid)}.")
    if not options.get("target_ess", 1) >= 1:
        raise InputError("the target ESS must be at least 1.")


def sample(
    system: StateSpace,
    priors: ParameterSpace | Mapping[str, Any],
    method: str = "auto",
    *,
    seed: int = 0,
    devices: Devices = None,
    **options: Any,
) -> Posterior:
    """Fit any state-space system. `devices` and `options` are as in `popjax.fit`."""
    check_options(method, options)
    space = priors if isinstance(priors, ParameterSpace) else ParameterSpace(priors)
    return solve(Problem(system, space, seed, Runner(chosen_devices(devices))), method, options)


def solve(problem: Problem, method: str, options: Mapping[str, Any]) -> Posterior:
    # The sampler's own matrices are small, and idle BLAS threads would spin on the cores that filters need.
    with threadpool_limits(1, user_api="blas"):
        return METHODS[method](problem, **options)
