"""Filters and smoothers, as pure functions of `(key, system, params)` that survive `jit` and `vmap`."""

from popjax.filters.kalman import kalman_filter, kalman_smoother
from popjax.filters.loop import Filtered, Status
from popjax.filters.particle import Filter
from popjax.filters.resampling import multinomial, residual, stratified, systematic

__all__ = [
    "Filter",
    "Filtered",
    "Status",
    "kalman_filter",
    "kalman_smoother",
    "multinomial",
    "residual",
    "stratified",
    "systematic",
]
