"""Fit an importance sampler to the posterior by tempering, with many filters side by side and no gradient.

Each round draws from a mixture and runs one filter at each draw. The likelihood is then raised to the highest power
that leaves enough effective draws, and the next mixture is fitted to those (Cappe et al. 2008). The draws of recent
rounds are weighted as those of one mixture (Cornuet et al. 2012). None of them is kept in the end.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from popjax.inference import settings
from popjax.inference.adaptation.mixture import fit_mixture, reaching_further
from popjax.inference.adaptation.pilot import growth, noise
from popjax.inference.adaptation.tempering import possible_draws
from popjax.inference.diagnostics.weights import effective_size, normalised, resample
from popjax.inference.kernels.proposals import Mixture
from popjax.inference.problem import Problem
from popjax.inference.targets import Evaluated, concatenated, take
from popjax.likelihoods.base import Likelihood

_POOLED_ROUNDS, _MOST_ROUNDS = 6, 40
_POWERS = 2.0 ** -np.arange(0, 60, 0.25)
_LIKELIHOOD_POWER, _PRIOR_POWER = 0.8, 0.6
"""The mixture is fitted to a flatter density than the posterior. A ridge's end, once lost, is seldom found again."""

_WORTH_DOUBLING = 2 * math.log(2)
"""Noise of variance v costs a factor of e^v in effective draws, so only above this do twice the particles repay."""

_STAGE = "Tempering from the prior"


class _Round(NamedTuple):
    source: Mixture | None
    """None is the prior."""
    draws: Evaluated


class TemperedProposal:
    """A `mixture` that is fitted to the posterior, with the likelihood raised to a `power`.

    Args:
        likelihoods: the first filter, and any rivals. While it is too noisy, it gives way to a rival that is steadier
            for its cost, or is refined unless it is `fixed`.
        most_work: that of the costliest filter that may be used.
    """

    def __init__(self, problem: Problem, likelihoods: Sequence[Likelihood], fixed: bool, most_work: float) -> None:
        self.problem, self.fixed, self.most_work = problem, fixed, most_work
        self.likelihood, *self._rivals = likelihoods
        self.power, self.variance, self.is_too_noisy = 0.0, math.nan, False
        problem.runner.progress(_STAGE, 0.0)
        self._dimensions = max(problem.space.size, 8)  # a curved ridge needs several components, even in a plane
        self._pool: list[_Round] = []
        self._is_measured = False
        """Whether the filter's variance has been measured at the full power."""
        self._refit(_Round(None, possible_draws(problem, self.likelihood, self._draws_in_a_round())))

    def settle(self) -> None:
        """Run rounds until the power is 1 and the mixture has enough draws behind it, or there is no hope of that."""
        problem, calm = self.problem, 0
        for _ in range(_MOST_ROUNDS):
            problem.runner.progress(_STAGE, self.power**0.25)
            if problem.runner.budget.is_spent():
                return
            before, points = self.power, self.mixture.sample(problem.rng, self._draws_in_a_round())
            self.learn(problem.evaluate_in_time(self.likelihood, points))
            calm = calm + 1 if self.power == 1 else 0
            stalled = len(self._pool) > 2 and self.power < 1.2 * before
            if (calm and not self._is_measured) or (stalled and not calm):
                calm *= not self._refined()
            enough = calm > 1 and effective_size(self._log_weights) > settings.FITTED_ESS * self._dimensions
            if self.is_too_noisy or enough or calm > _POOLED_ROUNDS:
                return

    def learn(self, draws: Evaluated) -> None:
        """Take in draws of the present mixture."""
        if np.isfinite(draws.log_posterior).any():
            self._refit(_Round(self.mixture, draws))

    def _refit(self, latest: _Round) -> None:
        self._pool = [*self._pool, latest._replace(draws=latest.draws._replace(extras={}))][-_POOLED_ROUNDS:]
        draws = concatenated([each.draws for each in self._pool])
        draws = take(draws, np.isfinite(draws.log_posterior))
        sources = [each.source.log_density(draws.points) if each.source else draws.log_prior for each in self._pool]
        counts = np.array([len(each.draws.points) for each in self._pool])
        base = draws.log_prior - special.logsumexp(sources, axis=0, b=counts[:, None])
        sizes = np.array([effective_size(base + power * draws.log_likelihood) for power in _POWERS])
        wanted = min(settings.TEMPERING_ESS * self._dimensions, 0.8 * sizes.max())
        self.power = float(_POWERS[np.argmax(sizes >= wanted)])
        self._points, self._log_weights = draws.points, base + self.power * draws.log_likelihood
        flatter = (
            base + min(self.power, _LIKELIHOOD_POWER) * draws.log_likelihood - (1 - _PRIOR_POWER) * draws.log_prior
        )
        self.mixture = reaching_further(fit_mixture(self.problem.rng, draws.points, normalised(flatter)))

    def _refined(self) -> bool:
        """Measure the filter where the weight lies, and take a finer one if it is too noisy. Whether one was taken."""
        problem, aim = self.problem, settings.WEIGHTING_VARIANCE
        points = self._points[resample(0.5, self._log_weights, 32)]
        self.variance = noise(problem, self.likelihood, points, most_points=16)
        self._is_measured = self.power == 1
        if self.fixed or self.variance * self.power**2 <= _WORTH_DOUBLING:
            return False
        work = self.variance * problem.filter_work(self.likelihood)
        finer = self._better_rival(points) if work * self.power**2 > aim * settings.WORTH_A_RIVAL else None
        self.is_too_noisy = not finer and work * self.power**2 > aim * self.most_work
        if self.is_too_noisy or not (finer := finer or self.likelihood.refined(min(growth(self.variance, aim), 4))):
            return False
        self.likelihood, self._is_measured = finer, False
        if self.power < 1:  # any filter is unbiased for the likelihood, but not for a power of it
            self._pool = []
        return True

    def _better_rival(self, points: np.ndarray) -> Likelihood | None:
        """The next rival, if it has less variance for its cost at these points. Each is measured once."""
        if not self._rivals:
            return None
        rival, cost = self._rivals.pop(0), self.problem.cost
        variance = noise(self.problem, rival, points, most_points=16)
        return rival if variance * cost(rival).work < self.variance * cost(self.likelihood).work else None

    def _draws_in_a_round(self) -> int:
        """More where they cost little, since those search the prior and the tails better."""
        affordable = settings.ROUND_WORK / self.problem.filter_work(self.likelihood)
        return self.problem.filling(int(np.clip(affordable, 256, 2048)), self.likelihood)
