"""Find a curved ridge in the chains' draws, and the bend that straightens it."""

import numpy as np

from popjax.inference.adaptation.metric import estimate_metric, rank_for
from popjax.inference.kernels.bends import DRIVERS, Bend, softened
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.targets import take

MOST_TO_BEND = 400
"""With more parameters, a warm-up has too few draws to show a ridge."""

_CURVED, _WORTH_IT, _WORTH_A_DRIVER = 3.0, 1.3, 1.05
"""The misfit above which a bend is sought, and the factors by which a whole bend and one driver must lower it."""

_WORTH_A_TRIAL = 0.06
_WIDEST, _TRIED, _MOST_DRAWS = 4, 3, 2000


def fit_bend(draws: HamiltonianState) -> Bend:
    """The bend that best straightens these (draws, size), or none if that would not shorten trajectories much.

    Drivers are added one at a time. A bend is fitted to the positions alone, so the gradients are a check on it.
    """
    count, size = draws.position.shape
    best = Bend.none(size)
    if count < 2 * size:
        return best
    draws = take(draws, np.linspace(0, count - 1, min(count, _MOST_DRAWS)).astype(int))
    draws = HamiltonianState(*(np.asarray(x, float) for x in draws))
    widest = unbent = _widest(draws)
    if not (_misfit(unbent) > _CURVED and draws.position.std(0).all()):
        return best
    drivers: list[int] = []
    while len(drivers) < DRIVERS and (promising := _promising(draws.position, drivers, widest)):
        bends = {j: _regressed(draws.position, [*drivers, j]) for j in promising}
        found = {j: _widest(bend.straightened(draws)) for j, bend in bends.items()}
        j = min(found, key=lambda j: _misfit(found[j]))
        if _misfit(found[j]) * _WORTH_A_DRIVER > _misfit(widest):
            break
        drivers, best, widest = [*drivers, j], bends[j], found[j]
    return best if _misfit(widest) * _WORTH_IT < _misfit(unbent) else Bend.none(size)


def _widest(draws: HamiltonianState) -> np.ndarray:
    """The draws along the few directions in which their metric leaves them widest."""
    metric = estimate_metric(draws.position, draws.gradient, rank_for(draws.position.shape[1]))
    white = metric.whitened(draws.position - draws.position.mean(0))
    return white @ np.linalg.eigh(white.T @ white)[1][:, -_WIDEST:]


def _misfit(widest: np.ndarray) -> float:
    """A soft maximum of the variances, which is 1 for a normal law. A trajectory's leaps grow in step with it."""
    return float((widest.var(0) ** 4).mean() ** 0.25)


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


def _regressed(points: np.ndarray, drivers: list[int]) -> Bend:
    size, used = points.shape[1], len(drivers)
    factors = np.linalg.lstsq(_terms(points, drivers), points, rcond=None)[0][1 + used :].T
    factors[drivers] = 0
    picks, skews, forms = np.zeros((size, DRIVERS)), np.zeros((size, DRIVERS)), np.zeros((size, DRIVERS, DRIVERS))
    picks[drivers, range(used)] = 1 / points[:, drivers].std(0)
    skews[:, :used], forms[:, *np.triu_indices(used)] = factors[:, :used], factors[:, used:]
    return Bend(points.mean(0), picks, ((forms + forms.mT) / 2).reshape(size, -1), skews)
