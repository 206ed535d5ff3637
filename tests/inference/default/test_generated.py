"""The default fit on a few random models. `benchmarks.generated` runs 200."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import popjax as pj
from benchmarks import generated, random_models


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 0)) for seed in range(len(random_models.FAMILIES))]
)
def test_a_random_model_is_fitted_rightly(seed):
    made = random_models.study(seed)
    fit = pj.fit(made.model, made.data, progress=False)
    truth = made.truth()
    assert fit.converged
    assert max(map(abs, generated.errors(fit.posterior, truth).values())) < generated.LIMIT
    narrow = {name: x.mean() + (x - x.mean()) / 2 for name, x in fit.posterior.params.items()}
    assert max(map(abs, generated.errors(dataclasses.replace(fit.posterior, params=narrow), truth).values())) > 4.5


def test_two_ways_to_the_truth_agree():
    y = np.array([np.nan, 40, 55, np.nan, 30, 120])
    on_a_grid = random_models.on_a_log_grid(lambda y, n: stats.lognorm.pdf(y, 0.2, scale=n))(y, 50, 0.3, 0.1)
    assert on_a_grid == pytest.approx(random_models.kalman(y, 50, 0.1, 0.0, 0.3, 0.2), abs=1e-6)
