"""Particle filters: one loop, its proposals, resampling and smoothers."""
