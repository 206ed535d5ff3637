"""Find a curved ridge in the chains' draws, and the bend that straightens it."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.centring import fit_centring
from popjax.inference.adaptation.metric import along_the_misfit, estimate_metric, rank_for
from popjax.inference.kernels.bends import DRIVERS, Bend, Straightening, softened
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.kernels.proposals import Metric
from popjax.inference.targets import take
from popjax.model.parameters.space import ParameterSpace

_WORTH_A_TRIAL = 0.06
_TRIED, _FEWEST_DRAWS, _MOST_DRAWS = 2, 150, 1000


class _Trial(NamedTuple):
    """A bend, the metric of the draws that it has straightened, and those draws where the metric leaves them widest."""

    drivers: list[int]
    bend: Bend
    metric: Metric
    widest: np.ndarray

    @staticmethod
    def of(drivers: list[int], bend: Bend, straight: HamiltonianState, rank: int) -> "_Trial":
        metric = estimate_metric(straight.position, straight.gradient, rank)
        return _Trial(drivers, bend, metric, along_the_misfit(metric, straight.position, straight.gradient))

    @property
    def misfit(self) -> float:
        """A soft maximum of the variances, which is 1 for a normal law. A trajectory's length grows in step with it."""
        return float((self.widest.var(0) ** 4).mean() ** 0.25)


def fit_straightening(space: ParameterSpace, draws: HamiltonianState, span: int) -> Straightening:
    """The coordinates in which these (draws, size) are nearest to normal. The bend covers the first `span`."""
    centring = fit_centring(space, draws)
    return Straightening(fit_bend(centring.straightened(draws) if centring else draws, span, space.size), centring)


def fit_bend(draws: HamiltonianState, span: int, parameters: int) -> Bend:
    """The bend that best straightens these (draws, size), or none if that would not shorten trajectories much.

    It moves the first `span` coordinates. Its drivers are among the first `parameters`, and are added one at a time.
    """
    count = len(draws.position)
    if count < _FEWEST_DRAWS:
        return Bend.none(span)
    draws = take(draws, np.linspace(0, count - 1, min(count, _MOST_DRAWS)).astype(int))
    draws = HamiltonianState(draws.position[:, :span].astype(float), None, draws.gradient[:, :span].astype(float))
    best = unbent = _Trial.of([], Bend.none(span), draws, rank_for(parameters, span))
    if not (unbent.misfit > settings.CURVED and draws.position.std(0).all()):
        return unbent.bend
    candidates = draws.position[:, :parameters]
    while len(best.drivers) < DRIVERS and (promising := _promising(candidates, best.drivers, best.widest)):
        with ThreadPoolExecutor(len(promising)) as pool:
            trial = min(pool.map(partial(_with_driver, draws, best), promising), key=lambda each: each.misfit)
        if trial.misfit * settings.WORTH_A_DRIVER > best.misfit:
            break
        best = trial
    return best.bend if best.misfit * settings.WORTH_A_BEND < unbent.misfit else unbent.bend


def _with_driver(draws: HamiltonianState, earlier: _Trial, driver: int) -> _Trial:
    drivers = [*earlier.drivers, driver]
    bend = _regressed(draws, drivers, earlier.metric)
    return _Trial.of(drivers, bend, bend.straightened(draws), len(earlier.metric.stretches))


def _terms(points: np.ndarray, drivers: list[int]) -> np.ndarray:
    """A constant, the drivers' scores, their skews, and then the products of each pair of them."""
    scores = (points[:, drivers] - points[:, drivers].mean(0)) / points[:, drivers].std(0)
    soft, (rows, columns) = softened(scores), np.triu_indices(len(drivers))
    return np.hstack([np.ones((len(points), 1)), scores, scores - soft, soft[:, rows] * soft[:, columns]])


def _promising(points: np.ndarray, drivers: list[int], widest: np.ndarray) -> list[int]:
    """The further drivers whose terms would explain most of `widest`, beyond what a metric can."""

    def explained(j: int) -> float:
        basis = np.linalg.qr(_terms(points, [*drivers, j]))[0]
        return float(((widest.T @ basis[:, 2 + len(drivers) :]) ** 2).sum() / (widest**2).sum())

    shares = {j: explained(j) for j in range(points.shape[1]) if j not in drivers}
    return [j for j in sorted(shares, key=lambda j: -shares[j])[:_TRIED] if shares[j] > _WORTH_A_TRIAL]


def _on_the_ridge(draws: HamiltonianState, drivers: list[int], metric: Metric) -> np.ndarray:
    """Each draw after a Newton step of the other coordinates towards their mean, given the drivers.

    Their gradient has a mean of zero there, so the step biases no regression. It takes out most of the noise.
    """
    across = metric.coloured(metric.force(np.eye(draws.position.shape[1])[drivers]))
    step = metric.coloured(metric.force(draws.gradient))
    return draws.position + step - np.linalg.solve(across[:, drivers], step[:, drivers].T).T @ across


def _regressed(draws: HamiltonianState, drivers: list[int], metric: Metric) -> Bend:
    """The bend by these drivers that fits the other coordinates best, by least squares."""
    points, count = draws.position, len(drivers)
    size, (rows, columns) = points.shape[1], np.triu_indices(count)
    factors = np.linalg.lstsq(_terms(points, drivers), _on_the_ridge(draws, drivers, metric))[0][1 + count :].T
    factors[drivers] = 0
    picks, forms, skews = np.zeros((size, DRIVERS)), np.zeros((size, DRIVERS, DRIVERS)), np.zeros((size, DRIVERS))
    picks[drivers, range(count)] = 1 / points[:, drivers].std(0)
    skews[:, :count], forms[:, rows, columns] = factors[:, :count], factors[:, count:]
    return Bend(points.mean(0), picks, ((forms + forms.mT) / 2).reshape(size, -1), skews)
