"""Filters and smoothers, as pure functions of `(key, system, params)` that survive `jit` and `vmap`."""

from popjax.likelihoods.base import Status
from popjax.likelihoods.gaussian.kalman import kalman_filter, kalman_smoother
from popjax.likelihoods.particle.filter import Filter
from popjax.likelihoods.particle.loop import Filtered
from popjax.likelihoods.particle.online import FilterState
from popjax.likelihoods.particle.resampling import multinomial, residual, stratified, systematic
from popjax.likelihoods.particle.smoothers import conditional_states, filtered_states, predicted_states, smoothed_states

__all__ = [
    "Filter",
    "FilterState",
    "Filtered",
    "Status",
    "conditional_states",
    "filtered_states",
    "kalman_filter",
    "kalman_smoother",
    "multinomial",
    "predicted_states",
    "residual",
    "smoothed_states",
    "stratified",
    "systematic",
]
