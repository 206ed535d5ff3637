"""Movement from 2K held scores, against the multinomial law that it must have."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from popjax.likelihoods.scores.readings import Smooth, Whole
from popjax.model.readings import Random

DRAWS = 100_000
SHARES = np.array([[0.5, 0.1, 0.0], [0.3, 0.6, 0.7], [0.2, 0.3, 0.3]])  # to each row, from each column


def moved(present, shares):
    """The animals at each destination, as (destinations, draws): whole, and smooth at the same scores."""
    scores = np.random.default_rng(0).standard_normal((sum(shares.shape), DRAWS))
    arguments = jnp.tile(jnp.asarray(present, float)[:, None], DRAWS), jnp.asarray(shares)[..., None], -2

    @jax.jit
    def both(scores):
        fresh = Random(jnp.array([1, 2], jnp.uint32), 0, jnp.arange(DRAWS))
        return Whole(scores, fresh).redistribute(*arguments), Smooth(scores).redistribute(*arguments)

    return (np.asarray(x, float) for x in both(scores))


def exact_law(present, shares):
    """The chance of each outcome, by convolving the origins' multinomial laws."""
    law = Counter({(0,) * len(shares): 1.0})
    for n, chances in zip(present, shares.T, strict=True):
        ways = [way for way in itertools.product(range(n + 1), repeat=len(shares)) if sum(way) == n]
        before, law = law, Counter()
        for way, chance in zip(ways, stats.multinomial.pmf(ways, n, chances), strict=True):
            for so_far, earlier in before.items():
                law[tuple(np.add(so_far, way))] += earlier * chance
    return law


@pytest.mark.slow
@pytest.mark.parametrize(
    ("present", "shares"),
    [([4, 3, 2], SHARES), ([5, 0, 1], SHARES), ([4, 3, 2], np.vstack([0.8 * SHARES, [0.2] * 3]))],
    ids=["closed", "an empty site", "some leave for good"],
)
def test_a_handful_of_animals_move_by_exactly_the_multinomial_law(present, shares):
    whole, _ = moved(present, shares)
    seen, law = Counter(map(tuple, whole.T.astype(int))), exact_law(present, shares)
    assert all(law[outcome] > 0 for outcome in seen)
    common = [outcome for outcome, chance in law.items() if chance * DRAWS > 10]
    counts, expected = np.array([(seen[outcome], DRAWS * law[outcome]) for outcome in common]).T
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), len(common)) > 1e-4


@pytest.mark.slow
def test_many_animals_have_the_multinomial_covariance_and_the_smooth_reading_follows_them():
    rng = np.random.default_rng(1)
    present = rng.integers(2000, 20_000, 12)
    shares = 8 * np.eye(12) + rng.random((12, 12)) * np.exp(-np.abs(np.subtract.outer(range(12), range(12))) / 3)
    shares /= shares.sum(0)
    whole, smooth = moved(present, shares)
    covariance = np.diag(shares @ present) - shares * present @ shares.T
    sd = np.sqrt(np.diag(covariance))
    assert (whole.sum(0) == present.sum()).all()
    np.testing.assert_allclose(smooth.sum(0), present.sum(), rtol=1e-5)
    assert np.abs((whole.mean(1) - shares @ present) / sd).max() < 4.5 / DRAWS**0.5
    assert np.abs((np.cov(whole) - covariance) / np.outer(sd, sd)).max() < 4.5 * (2 / DRAWS) ** 0.5
    assert ((whole - smooth).std(1) < 0.2 * sd).all()
