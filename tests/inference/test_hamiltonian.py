"""The moves that serve models with many parameters."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import popjax as pj
from popjax.inference import explore, hamiltonian
from popjax.inference.cloud import Cloud
from tests import enumerated

SHAPES = np.array([0.7, 3.0, 30.0])
MIXING = np.array([[1, 0, 0], [0.5, 1, 0], [0, 2, 10]])


def log_gammas(problem, points):
    """A skewed and correlated law: independent logs of gamma variables, mixed."""
    x = np.minimum(points @ np.linalg.inv(MIXING), 50)
    slope = (SHAPES - np.exp(x)) @ np.linalg.inv(MIXING).T
    zeros = np.zeros(len(x))
    return Cloud.of(points, zeros, zeros, (SHAPES * x - np.exp(x)).sum(1), {"slope": slope})


def test_the_moves_find_and_keep_a_skewed_law(monkeypatch):
    monkeypatch.setattr(hamiltonian, "with_slopes", log_gammas)
    rng = np.random.default_rng(0)
    start = rng.normal(np.log(SHAPES), 0.5 * SHAPES**-0.5, (20_000, 3)) @ MIXING
    kernel = hamiltonian.Leapfrog(SimpleNamespace(rng=rng, space=SimpleNamespace(size=3)), start)
    kernel.adapting, cloud = False, kernel.evaluate(start)
    for _ in range(40):
        cloud = kernel.advance(cloud)
    for points, right in ((start, False), (cloud.points, True)):
        columns = zip((points @ np.linalg.inv(MIXING)).T, SHAPES, strict=True)
        assert [stats.kstest(x, stats.loggamma(shape).cdf).pvalue > 1e-4 for x, shape in columns] == [right] * 3


@pytest.mark.slow
def test_the_route_for_many_parameters_gives_the_true_posterior(monkeypatch):
    monkeypatch.setattr(explore, "_MANY", 1)
    posterior, exact = pj.fit(enumerated.MODEL, enumerated.DATA, progress=False).posterior, enumerated.truth()
    assert "delayed acceptance" in posterior.decisions[-1]
    assert enumerated.errors(posterior, exact).max() < 4.5
    assert abs(posterior.log_evidence - exact.log_evidence) < 4 * posterior.log_evidence_error
