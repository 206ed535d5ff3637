"""A metric from draws and gradients together, in float64."""

import numpy as np

from popjax.inference.kernels.proposals import Metric

_FEWEST_AXES, _MOST_AXES, _LARGEST_DENSE, _MOST_DRAWS = 64, 192, 400, 2000
_SUSPECT_AXES, _WIDEST = 12, 4


def rank_for(parameters: int, span: int) -> int:
    """How many axes a metric of `span` coordinates has. Latent scores add a few informed ones for each parameter."""
    return min(span, int(np.clip(3 * parameters, _FEWEST_AXES, _MOST_AXES)) if span > parameters else _FEWEST_AXES)


def diagonal_scales(points: np.ndarray, gradients: np.ndarray, axis: int = 0) -> np.ndarray:
    """The root of the SD of the draws over that of the gradients, which is a normal law's SD. NaN if none moved."""
    with np.errstate(all="ignore"):
        scales = np.sqrt(points.std(axis, dtype=float) / gradients.std(axis, dtype=float))
    return np.where(np.isfinite(scales) & (scales > 0), scales, np.nan)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-20) ** exponent @ axes.T


def estimate_metric(points: np.ndarray, gradients: np.ndarray, rank: int, span: int | None = None) -> Metric:
    """The geometric mean of the draws' covariance and the inverse of the gradients', both of shape (draws, size).

    For a normal law that is its covariance, with none of the noise of either estimate. Among the first `span`
    coordinates, the `rank` directions in which it differs most from its diagonal are kept.
    """
    scales = np.nan_to_num(diagonal_scales(points, gradients), nan=1e-3)
    rows = np.linspace(0, len(points) - 1, min(len(points), _MOST_DRAWS)).astype(int)
    spread, slopes = points[rows, :span] / scales[:span], gradients[rows, :span] * scales[:span]
    spread, slopes = spread - spread.mean(0), slopes - slopes.mean(0)
    size = spread.shape[1]
    # Where the diagonal is right, a scaled draw and its gradient cancel. So their sum shows where it is wrong.
    basis = np.eye(size) if size <= max(_LARGEST_DENSE, 2 * rank) else _widest(spread + slopes, 2 * rank)
    # The ridge pulls directions that few draws have seen towards the diagonal.
    ridge = (1e-6 + 0.05 * min(size / len(rows), 2) ** 2) * np.eye(basis.shape[1])
    covariance, information = ((x @ basis).T @ (x @ basis) / len(rows) + ridge for x in (spread, slopes))
    root, inverse = _power(information, 0.5), _power(information, -0.5)
    variances, axes = np.linalg.eigh(inverse @ _power(root @ covariance @ root, 0.5) @ inverse)
    variances = np.clip(variances, 1e-10, 1e10)
    kept = np.argsort(-np.abs(np.log(variances)))[:rank]
    return Metric(scales, basis @ axes[:, kept], np.sqrt(variances[kept]))


def _widest(rows: np.ndarray, count: int) -> np.ndarray:
    """About the `count` directions in which the rows vary most, by subspace iteration."""
    basis = np.resize(rows[:: max(len(rows) // count, 1)], (count, rows.shape[1])).T
    for _ in range(3):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    along = rows @ basis
    return basis @ np.linalg.eigh(along.T @ along)[1]


def along_the_misfit(metric: Metric, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The whitened (draws, size) along the few directions in which they are widest beyond chance.

    Among many dimensions some direction is wide by chance, but there a draw and its gradient still cancel.
    """
    span = len(metric.axes)
    white, force = (x[:, :span] for x in (metric.whitened(points - points.mean(0)), metric.force(gradients)))
    along = white @ _widest(white + force - force.mean(0), min(_SUSPECT_AXES, span))
    return along @ np.linalg.eigh(along.T @ along)[1][:, -_WIDEST:]
