"""A fitted change of coordinates that makes a posterior nearer to normal: unskew, rotate, then unbend."""

from dataclasses import dataclass

import numpy as np
from scipy import special

_KNOTS = np.array([-2.0, -1.2, -0.4, 0.4, 1.2, 2.0])
_REACH = 3.0
"""Beyond this many SDs a bend goes on straight, and a change of scale stops."""


@dataclass(frozen=True)
class _Bend:
    """How one axis's mean and log SD depend on the wider axes before it: on a few products of two of them."""

    axis: int
    mean_terms: np.ndarray
    mean_slopes: np.ndarray
    scale_terms: np.ndarray
    scale_slopes: np.ndarray

    def at(self, rotated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale = _products(np.clip(rotated, -_REACH, _REACH), self.scale_terms) @ self.scale_slopes
        return _products(rotated, self.mean_terms) @ self.mean_slopes, np.clip(scale, -1.5, 1.5)


def _products(rotated: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The product of each pair of axes in `terms`, where axis -1 is the constant 1."""
    values = np.column_stack([rotated, np.ones(len(rotated))])
    held = np.clip(values, -_REACH, _REACH)
    a, b = values[:, terms[:, 0]], values[:, terms[:, 1]]
    held_a, held_b = held[:, terms[:, 0]], held[:, terms[:, 1]]
    return a * held_b + b * held_a - held_a * held_b


@dataclass(frozen=True)
class Warp:
    quantiles: np.ndarray
    """For each coordinate, the values that a piecewise linear map sends to `_KNOTS`."""
    rotation: np.ndarray
    bends: tuple[_Bend, ...] = ()

    @property
    def fitted_terms(self) -> int:
        return sum(len(bend.mean_terms) + len(bend.scale_terms) for bend in self.bends)

    def forward(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The warped points, and the log Jacobian."""
        piece = (points[:, None] > self.quantiles[1:-1]).sum(1)
        start, slope = self._piece(piece)
        rotated = (_KNOTS[piece] + (points - start) * slope) @ self.rotation
        warped = rotated.copy()
        log_jacobian = np.log(slope).sum(1) + np.linalg.slogdet(self.rotation)[1]
        for bend in self.bends:
            mean, log_sd = bend.at(rotated)
            warped[:, bend.axis] = (rotated[:, bend.axis] - mean) * np.exp(-log_sd)
            log_jacobian -= log_sd
        return warped, log_jacobian

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        rotated = warped.copy()
        for bend in self.bends:
            mean, log_sd = bend.at(rotated)
            rotated[:, bend.axis] = mean + warped[:, bend.axis] * np.exp(log_sd)
        unskewed = rotated @ np.linalg.inv(self.rotation)
        piece = np.searchsorted(_KNOTS[1:-1], unskewed)
        start, slope = self._piece(piece)
        return start + (unskewed - _KNOTS[piece]) / slope

    def _piece(self, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.diff(_KNOTS)[:, None] / np.diff(self.quantiles, axis=0)
        return np.take_along_axis(self.quantiles, piece, 0), np.take_along_axis(slopes, piece, 0)


def fit_warp(points: np.ndarray, weights: np.ndarray, unskew: bool) -> Warp:
    """The warp for weighted points. Only bends that stand well clear of the noise are kept."""
    size, effective = points.shape[1], 1 / (weights @ weights)
    mean = weights @ points
    quantiles = mean + (np.sqrt(weights @ (points - mean) ** 2) + 1e-6 * (1 + np.abs(mean))) * _KNOTS[:, None]
    if unskew:
        trust = min(effective / (effective + 100), 0.98)
        quantiles += trust * (
            np.quantile(points, special.ndtr(_KNOTS), axis=0, weights=weights, method="inverted_cdf") - quantiles
        )
    unskewed = Warp(quantiles, np.eye(size)).forward(points)[0]
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(unskewed.T, aweights=weights, bias=True)))
    rotation = (axes / np.sqrt(np.maximum(variances, 0) + 1e-9 + (size / effective) ** 4))[:, ::-1]
    rotated, bends = unskewed @ rotation, []
    terms = _quadratic_terms(size)
    features, held = _products(rotated, terms), _products(np.clip(rotated, -_REACH, _REACH), terms)
    for axis in range(1, size if effective > 50 else 0):
        earlier = np.count_nonzero(terms[:, 0] < axis)
        mean_terms, mean_slopes = _sparse_regression(features[:, :earlier], rotated[:, axis], weights)
        error = np.abs(rotated[:, axis] - features[:, mean_terms] @ mean_slopes)
        scale_terms, scale_slopes = _sparse_regression(held[:, :earlier], np.log(error + weights @ error), weights)
        if len(mean_terms) + len(scale_terms) > 2:
            # The offset steadies the log of a small error, and flattens its slope to about 0.44.
            log_sd = scale_slopes / 0.44
            log_sd[0] = 0.5 * np.log(weights @ (error * np.exp(-held[:, scale_terms[1:]] @ log_sd[1:])) ** 2)
            bends.append(_Bend(axis, terms[mean_terms], mean_slopes, terms[scale_terms], log_sd))
    return Warp(quantiles, rotation, tuple(bends))


def smoothed(points: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Noisy `values` of a smooth function, carried from `points` to `at` by a sparse quadratic, within their range."""
    weights, terms = np.full(len(points), 1 / len(points)), _quadratic_terms(points.shape[1])
    warp = fit_warp(points, weights, unskew=False)
    known, wanted = (_products(warp.forward(part)[0], terms) for part in (points, at))
    chosen, slopes = _sparse_regression(known, values, weights)
    return np.clip(wanted[:, chosen] @ slopes, values.min(), values.max())


def _quadratic_terms(size: int) -> np.ndarray:
    """The constant, each axis, and products of the widest axes only, which is where a ridge has room to curve."""
    wide = min(size, 12)
    pairs = ((i, j) for i in range(-1, size) for j in range(-1, min(i + 1, wide)))
    return np.array([(i, j) for i, j in pairs if i < wide or j < 2])


def _sparse_regression(features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Greedy least squares from the constant in column 0: the chosen columns, and their coefficients."""
    root, chosen = np.sqrt(weights), [0]
    norms = np.maximum(weights @ features**2 - (weights @ features) ** 2, 1e-12)
    while True:
        slopes = np.linalg.lstsq(features[:, chosen] * root[:, None], target * root)[0]
        error = target - features[:, chosen] @ slopes
        gains = ((weights * error) @ features) ** 2 / norms / (weights @ error**2 + 1e-300) / (weights @ weights)
        gains[chosen] = 0
        if gains.max() < 6 + 2 * np.log(features.shape[1]) or len(chosen) > 16:
            return np.array(chosen), slopes
        chosen.append(int(gains.argmax()))
