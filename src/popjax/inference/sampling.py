"""The methods by name."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from popjax.backend.stamps import restamped
from popjax.errors import InputError, one_of
from popjax.execution.budget import Budget
from popjax.execution.runner import Devices, Runner, chosen_devices
from popjax.inference.default.fit import auto
from popjax.inference.methods import gibbs, kalman, mle, pmmh, sis, smc2
from popjax.inference.posterior import Posterior
from popjax.inference.problem import NothingFits, Problem
from popjax.likelihoods.counts.enumerated import ENUMERATED
from popjax.likelihoods.particle.filter import KINDS
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import StateSpace

_NO_TIME = (
    "the time ran out before any draw could explain the data. Allow more with `max_seconds`, which counts compiling too"
)
METHODS: dict[str, Callable[..., Posterior]] = {
    method.__name__: method
    for method in (auto, sis.sis, pmmh.pmmh, gibbs.gibbs, smc2.smc2, kalman.kalman, mle.mle, mle.if2)
}


def check_options(method: str, options: Mapping[str, Any]) -> None:
    valid = list(inspect.signature(METHODS[one_of("method", method, METHODS)]).parameters)[1:]
    valid.append("max_seconds")
    for name in set(options) - set(valid):
        raise InputError(f"the method '{method}' has no option '{name}'. It takes: {', '.join(valid)}.")
    if (kind := options.get("filter")) is not None:
        one_of("filter", kind, [*KINDS, *[ENUMERATED] * (method == "auto")])
    if not options.get("target_ess", 1) >= 1:
        raise InputError("the target ESS must be at least 1.")
    _check_limit(options.get("max_seconds", math.inf))


def _check_limit(max_seconds: float) -> None:
    if not max_seconds > 0:
        raise InputError("`max_seconds` must be above 0.")


def sample(
    system: StateSpace,
    priors: ParameterSpace | Mapping[str, Any],
    method: str = "auto",
    *,
    seed: int = 0,
    devices: Devices = None,
    **options: Any,
) -> Posterior:
    """Fit any state-space system.

    Args:
        system: from `popjax.bind` or `popjax.FromFunctions`.
        priors: by name, or `system.space`.
        method: one of `METHODS`.
        seed: of all random numbers.
        devices: how many of JAX's devices to spread the work across, "all", or a list of them.
        **options: those of the method, as in `popjax.fit`.
    """
    check_options(method, options)
    space = priors if isinstance(priors, ParameterSpace) else ParameterSpace(priors)
    return solve(Problem(restamped(system), space, seed, Runner(chosen_devices(devices))), method, options)


def solve(problem: Problem, method: str, options: Mapping[str, Any]) -> Posterior:
    # A method's own matrices are small, and idle BLAS threads would spin on the cores that filters need.
    with threadpool_limits(1, user_api="blas"):
        return run_method(problem, method, options)


def run_method(problem: Problem, method: str, options: Mapping[str, Any]) -> Posterior:
    options = dict(options)
    with within(problem, options.pop("max_seconds", math.inf)):
        return METHODS[method](problem, **options)


@contextlib.contextmanager
def within(problem: Problem, max_seconds: float) -> Iterator[None]:
    """The setting in which a method works on the problem, with so much time from now."""
    _check_limit(max_seconds)
    problem.runner.budget = Budget(max_seconds)
    try:
        with np.errstate(all="ignore"):  # infinities are ordinary among log densities; the verdict says what matters
            yield
    except NothingFits:
        if problem.runner.budget.ran_out:  # the search was cut short, so it says nothing against the data
            raise NothingFits(_NO_TIME) from None
        raise
