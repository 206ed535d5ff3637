"""Heavy-tailed observations in the Kalman filter and the guide, so that one outlier cannot drag the state to it.

A Student t error is a normal one whose precision is gamma distributed. Each function here gives a step in which such
errors are normal again, with the variance that suits the residual at hand.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.backend.matrices import product
from popjax.likelihoods.gaussian.linearisation import Linear

_LOG_PRECISIONS = np.linspace(-16, 4, 41)[:, None]


def _student(step: Linear) -> tuple[Array, Array, Array]:
    """Which residuals are heavy-tailed, their degrees of freedom, and their squared scale."""
    heavy = step.freedom < 100
    freedom = jnp.where(heavy, step.freedom, 100.0)
    return heavy, freedom, step.variance * jnp.where(freedom > 2, (freedom - 2) / freedom, 0.5)


def as_predicted(step: Linear, shift: Array, covariance: Array) -> Linear:
    """For the filter: the variance that moves the state as far as the t law would, and the t law's own likelihood."""
    heavy, freedom, square_scale = _student(step)
    by_state, by_scores = jnp.split(step.residual_jacobian, [len(shift)], axis=1)
    residual = step.residual + (by_state * shift).sum(1)
    spread = (product(by_state, covariance) * by_state).sum(1) + (by_scores**2).sum(1)

    def log_normal(variance: Array) -> Array:
        return -(residual**2 / (spread + variance) + jnp.log(spread + variance)) / 2

    variances = square_scale * np.exp(-_LOG_PRECISIONS)
    joint = jax.nn.log_softmax(freedom / 2 * (_LOG_PRECISIONS - np.exp(_LOG_PRECISIONS)), axis=0) + log_normal(
        variances
    )
    variance = (jax.nn.softmax(joint - jnp.log(spread + variances), axis=0) * variances).sum(0)
    excess = jax.nn.logsumexp(joint, axis=0) - log_normal(variance)
    return step._replace(
        variance=jnp.where(heavy, variance, step.variance), constant=step.constant + jnp.where(heavy, excess, 0.0).sum()
    )


def as_smoothed(step: Linear) -> Linear:
    """For the guide, which linearises on the smoothed path: the variance that pulls no harder there than the t law."""
    heavy, freedom, square_scale = _student(step)
    reweighted = (freedom * square_scale + step.residual**2) / (freedom + 1)
    return step._replace(variance=jnp.where(heavy, jnp.maximum(reweighted, step.variance), step.variance))
