"""The one kind of result that every method returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from popjax.inference.problem import Problem
from popjax.inference.targets import Evaluated
from popjax.likelihoods.base import Status

Arrays = dict[str, np.ndarray]

_SPOILING = 0.1
"""A draw counts as wholly spoilt if this share of its particles was dropped at one step."""


@dataclass(frozen=True)
class Posterior:
    """Equally weighted draws, each with a smoothed state path, and how far to trust them.

    Attributes:
        method: its name.
        params: by name, of shape (chains, draws, ...).
        paths: by name, of shape (chains, draws, steps, ...).
        ess: the effective sample size of each entry of `params` and `paths`.
        log_evidence: the log marginal likelihood; NaN if it is withheld.
        log_evidence_error: its Monte Carlo standard error.
        approximation: what is approximate about the method, beyond Monte Carlo error; empty if nothing is.
        problems: why the result should not be trusted; empty if it passed its checks.
        decisions: what the method chose, and why.
        diagnostics: its figures, such as `pareto_k`, `r_hat` and `particles`.
        sample_stats: for each draw, its unconstrained `point`, its filter's `seed` and `log_likelihood`.
        summaries: the model's, of shape (chains, draws, ...).
        by_site: the mean and SD of all that varies along a table of sites, as (2, ..., sites).
    """

    method: str
    params: Arrays
    paths: Arrays
    ess: Arrays
    log_evidence: float = math.nan
    log_evidence_error: float = math.nan
    approximation: str = ""
    problems: tuple[str, ...] = ()
    decisions: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    sample_stats: Arrays = field(default_factory=dict)
    summaries: Arrays = field(default_factory=dict)
    by_site: Arrays = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "paths", by_path(self.paths))

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def labels(self) -> list[str]:
        """What must be said wherever it is shown."""
        return ["NOT CONVERGED"] * (not self.converged) + [f"approximate ({self.method})"] * bool(self.approximation)

    @property
    def worst_ess(self) -> float:
        """The smallest effective sample size of any parameter."""
        return min(float(np.min(self.ess[name])) for name in self.params)


def by_path(states: Any) -> Arrays:
    """The arrays of a dictionary of pytrees, with names such as "state.0" or "x.infected" for nested ones."""
    return {
        f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}".rstrip("."): leaf
        for name, tree in states.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def assembled(problem: Problem, method: str, draws: Evaluated, figures: Mapping[str, Any]) -> Posterior:
    """A posterior that is yet to be judged, from equally weighted (chains, draws) and the method's own `figures`."""
    stats = {"point": draws.points, "seed": draws.seeds, "log_likelihood": draws.log_likelihood}
    invalid = draws.extras.get("status", Status.OK) == Status.INVALID
    shares = {
        "invalid": float(np.mean(invalid)),
        # Among many particles, one is often invalid though the model all but never is. So a few count in proportion.
        "spoilt": float(np.mean(invalid * np.minimum(draws.extras.get("dropped", 1.0) / _SPOILING, 1))),
        "impossible": float(np.mean(draws.log_likelihood == -np.inf)) if draws.log_likelihood is not None else 0.0,
    }
    shares |= {name: float(np.mean(draws.extras[name])) for name in ("at_bound", "reach") if name in draws.extras}
    return Posterior(
        method,
        problem.params(draws.points),
        draws.extras["path"],
        {},
        diagnostics={**figures, **shares},
        sample_stats={name: values for name, values in stats.items() if values is not None},
    )
