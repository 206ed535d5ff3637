"""The matrix of independent animals, against repeated convolution and automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from popjax.likelihoods.counts.branching import slopes_of_one, transition_matrix

RNG = np.random.default_rng(0)


def chances(years, width, sites):
    return np.float32(RNG.dirichlet(np.ones(width), (years, sites)).swapaxes(1, 2))


@pytest.mark.parametrize(("size", "sites"), [(5, 1), (64, 1), (131, 1), (20, 3)])
def test_each_row_is_one_more_convolution(size, sites):
    one = chances(2, 4, sites)
    found = jax.jit(transition_matrix, static_argnums=1)(one, size).reshape(2, size, size, sites)
    for year, site in np.ndindex(2, sites):
        row = np.eye(size)[0]
        for n in range(size):
            np.testing.assert_allclose(found[year, n, :, site], row, rtol=1e-4, atol=1e-30)
            row = np.convolve(row, one[year, :, site])[:size]


@pytest.mark.parametrize(("years", "sites"), [(1, 1), (4, 1), (1, 3), (4, 3)])
def test_the_slopes_are_those_of_the_matrix(years, sites):
    one, (before, after) = chances(years, 3, sites), np.float32(RNG.random((2, 4, 7, 3)))

    def total(one):
        return jnp.sum(before[:, :, None] * transition_matrix(one, 7).reshape(years, 7, 7, sites) * after[:, None])

    found = jax.jit(lambda one: slopes_of_one(one, transition_matrix(one, 7), before, after))(one)
    np.testing.assert_allclose(found, jax.jit(jax.grad(total))(one), rtol=1e-5)
