"""The C twins, against SciPy and against the JAX functions that define them."""

import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import popjax as pj
from benchmarks.accuracy import binomial_error, poisson_error
from popjax import random
from popjax.backend import native
from popjax.backend.matrices import applied
from popjax.likelihoods.particle.resampling import systematic_at
from popjax.likelihoods.particle.tiles import in_tiles, pick
from popjax.random.quantiles import poisson_in_filter, thinned_in_filter
from popjax.random.scores import filter_scores

pytestmark = pytest.mark.skipif(not native.compiler(), reason="needs a C compiler")

RNG = np.random.default_rng(0)
CHANCES = [0, 1e-7, 1e-4, 0.003, 0.05, 0.16, 0.3, 0.5, 0.51, 0.84, 0.99, 0.99999, 1]
ODD = [np.nan, np.inf, -np.inf, -1, -0.0, 0, 0.25, 1, 1.5, 7, 8, 40.5, 2**24 - 1, 2**24, 1e30]


def both(function, *arguments):
    """The results in C and in JAX. Exported code has no twin in it."""
    jitted = jax.jit(function)
    assert f"@{native.PREFIX}" in jitted.lower(*arguments).as_text()
    return np.asarray(jitted(*arguments)), np.asarray(jax.export.export(jitted)(*arguments).call(*arguments))


def grid(*axes):
    return [np.float32(x.ravel()) for x in np.meshgrid(*axes)]


@pytest.mark.parametrize("n", [0, 1, 2, 7, 15, 16, 17, 27, 54, 161, 1000, 10**5, 10**7])
def test_the_samplers_keep_their_stated_accuracy(n):
    errors = [binomial_error(n, p, in_filter=True) for p in CHANCES]
    errors += [poisson_error(rate, in_filter=True) for rate in (n, n * 0.47)]
    assert max(errors) <= (1e-4 if n <= 10**5 else 1e-3)


@pytest.mark.parametrize("shared", [False, True])
def test_counts_match_but_for_rounding_and_ignore_their_neighbours(shared):
    score = np.float32(RNG.normal(size=(50, 4001)))
    n = np.float32(10 ** RNG.uniform(-1, 4, score.shape)).round()
    p = np.float32(RNG.random((50, 1) if shared else score.shape))
    order = np.argsort(n, axis=1)
    for quantile, arguments in (thinned_in_filter, (score, n, p)), (poisson_in_filter, (score, n * p)):
        ours, defined = both(quantile, *arguments)
        assert np.mean(ours != defined) < 5e-5
        assert np.abs(ours - defined).max() <= 1
        in_order = (np.take_along_axis(x, order, 1) if x.shape == n.shape else x for x in arguments)
        np.testing.assert_array_equal(jax.jit(quantile)(*in_order), np.take_along_axis(ours, order, 1))


def test_counts_rise_with_the_score():
    n, p = jnp.array([1, 16, 20, 33, 170, 9000.0])[:, None, None], jnp.array(CHANCES)[:, None]
    scores = jnp.linspace(-7, 7, 4001)
    for counts in jax.jit(thinned_in_filter)(scores, n, p), jax.jit(poisson_in_filter)(scores, n * p):
        assert (np.diff(counts) >= 0).all()


def test_invalid_and_fractional_arguments_give_what_the_definition_does():
    scores = [-6, -0.3, 0.0, 2, 6]
    np.testing.assert_allclose(*both(thinned_in_filter, *grid(scores, ODD, ODD)), rtol=1e-6)
    np.testing.assert_allclose(*both(poisson_in_filter, *grid(scores, ODD)), rtol=1e-6)
    for n in ODD:  # alone among sound neighbours
        np.testing.assert_allclose(*both(thinned_in_filter, np.ones(64), np.append(np.full(63, 50), n), 0.3), rtol=1e-6)


COUNTS, MEANS = [0, 1, 2, 5, 7, 8, 9, 30, 1000, 1030, 10**6, 10**6 + 700], [1e-6, 0.3, 1, 6, 25, 1000, 10**6]
DENSITIES = {
    "poisson": ([MEANS], stats.poisson.logpmf),
    "binomial": ([[*COUNTS, 2 * 10**6], CHANCES], stats.binom.logpmf),
    "negative_binomial": ([MEANS, [0.05, 0.5, 3.3, 50, 1e5]], lambda k, m, s: stats.nbinom.logpmf(k, s, s / (s + m))),
}


@pytest.mark.parametrize("law", DENSITIES)
def test_log_masses_match_scipy_and_refuse_what_the_definition_does(law):
    def density(*arguments):
        return native.cell_by_cell(f"{law}_density", getattr(random, f"{law}_log_density"), *arguments)

    axes, truth = DENSITIES[law]
    cells = grid(COUNTS, *axes)
    np.testing.assert_allclose(both(density, *cells)[0], truth(*map(np.float64, cells)), rtol=2e-5, atol=2e-5)
    ours, defined = both(density, *grid(*[ODD[:-1]] * len(cells)))
    np.testing.assert_allclose(ours, defined, rtol=2e-5, atol=2e-5)


def test_scores_match():
    ours, defined = both(filter_scores, np.uint32([7, 2**32 - 1]), 12, np.arange(30)[:, None], np.arange(5, 9004))
    np.testing.assert_allclose(ours, defined, atol=2e-6)


@pytest.mark.parametrize("size", [16, 63, 64, 1000, 20_001])
def test_parents_and_their_copies_match_to_the_bit(size):
    weights = np.float32(RNG.random((9, size)) ** np.array([0, 1, 1, 1, 1, 8, 8, 50, 50])[:, None])
    weights[2, -5:] = weights[3, :5] = weights[4, 1:] = 0
    weights /= weights.sum(1, keepdims=True)
    for total, offset in (1, 12345678), (1 - 1e-6, 2**32 - 1), (1 + 1e-6, 0):
        parents, defined = both(jax.vmap(systematic_at, (None, 0)), np.uint32(offset), weights * np.float32(total))
        np.testing.assert_array_equal(parents, defined)
    values = np.float32(RNG.random((3, 2, size)))
    for index in parents[1], parents[5], RNG.integers(size, size=size + 3):
        np.testing.assert_array_equal(both(pick, values, index)[0], values[..., index])


def test_products_and_tiles_batch_along_any_axis():
    matrices, columns = np.float32(RNG.normal(size=(4, 5, 3, 7))), np.float32(RNG.normal(size=(4, 7, 2, 1100)))
    ours, defined = both(jax.vmap(jax.vmap(applied, (1, None)), (None, 2)), matrices, columns)
    np.testing.assert_allclose(ours, np.einsum("gaik,gkbp->bagip", matrices, columns), atol=1e-5)
    np.testing.assert_allclose(ours, defined, atol=1e-5)
    doubled = jax.vmap(lambda x: in_tiles(lambda at, part: 2 * part + at, 1100, 256, x, over=x))
    np.testing.assert_allclose(both(doubled, columns)[0], 2 * columns + np.arange(1100), rtol=1e-6)


def test_a_twin_is_differentiated_as_its_definition():
    slope = jax.jit(jax.grad(lambda x: pick(x, jnp.arange(32) // 2).sum()))(jnp.ones(32))
    np.testing.assert_array_equal(slope, np.repeat([2, 0], 16))


def test_constants_survive_transforming_code_that_is_already_traced():
    def total(seed, rate):
        def year(so_far, _):
            scores = filter_scores(seed, 3, np.arange(2)[:, None], np.arange(32))
            return so_far + native.cell_by_cell("poisson_density", random.poisson_log_density, 4, rate + scores**2), ()

        return jax.lax.scan(year, jnp.zeros((2, 32)), length=2)[0].sum()

    seeds = np.uint32([[1, 2], [3, 4]])
    rates = 5 + np.array([filter_scores(seed, 3, np.arange(2)[:, None], np.arange(32)) for seed in seeds]) ** 2
    totals, slopes = (jax.jit(jax.vmap(f, (0, None)))(seeds, 5.0) for f in (total, jax.grad(jax.jit(total), 1)))
    np.testing.assert_allclose(totals, 2 * stats.poisson.logpmf(4, rates).sum((1, 2)), rtol=1e-5)
    np.testing.assert_allclose(slopes, 2 * (4 / rates - 1).sum((1, 2)), rtol=1e-4)


def test_other_types_and_eager_calls_take_the_definition():
    state, index = (jax.random.split(jax.random.key(0), 32), jnp.arange(32) > 9), jnp.arange(32)[::-1]
    assert all((x == y[::-1]).all() for x, y in zip(jax.jit(pick)(state, index), state, strict=True))
    with jax.disable_jit():
        np.testing.assert_array_equal(pick(jnp.arange(32.0), index), index)


def test_a_subclass_with_its_own_density_does_not_inherit_a_twin():
    @dataclasses.dataclass(frozen=True)
    class Flat(pj.observe.Poisson):
        def log_density(self, observed, arguments):
            return 0 * arguments[0] - 1

    survey = Flat()
    for form in survey.log_density_in_filter, survey.log_density_of_few:
        np.testing.assert_array_equal(form(jnp.ones(1), (jnp.ones(64),)), -1)


LOGLIK = """
import popjax as pj
from popjax.backend import native
print(*pj.loglik("model-1", {"phi_0": 0.5, "phi_1": 0.8, "births": 0.45}).log_likelihood, native.available())
"""


@pytest.mark.slow
def test_the_answer_is_the_same_from_the_cache_and_with_a_compiler_that_fails(tmp_path):
    def run(**environment):
        environment = os.environ | {"POPJAX_CACHE": str(tmp_path)} | environment
        done = subprocess.run(
            [sys.executable, "-c", LOGLIK], env=environment, capture_output=True, text=True, check=True
        )
        value, built = done.stdout.split()
        return float(value), built

    first, again, plain = run(), run(), run(POPJAX_CC="false")
    assert first == again == (first[0], "True")
    assert plain == (pytest.approx(first[0], abs=0.5), "False")
