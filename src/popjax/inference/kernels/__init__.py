"""Markov kernels as pure functions, `state, info = step(key, state)`. They know nothing of tuning or of the host."""
