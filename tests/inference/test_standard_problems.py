"""The field's standard problems, on real tables, against answers that were worked out without popjax."""

import json

import numpy as np
import pandas as pd
import pytest

import popjax as pj
from benchmarks import dacca, suite
from popjax.io.benchfile import SUITE, load_bench
from popjax.io.modelfile import SHIPPED

PROBLEMS = load_bench(SUITE).models


def published(name):
    """The shipped tables were simulated at the published values."""
    return json.loads((SHIPPED / name / "simulation.json").read_text())["params"]


def agrees(found, truth, its_error):
    value, error = found.pooled()
    return abs(value - truth) < 4 * np.hypot(error, its_error) and error < 0.6


@pytest.mark.parametrize(
    ("name", "folder", "truth", "error"),
    [("measles", "consett_measles", -104.38, 0.05), ("blowflies", "blowflies", -1465.5, 0.6)],
)
def test_the_likelihood_of_a_real_table(real_data, name, folder, truth, error):
    assert agrees(pj.loglik(name, published(name), real_data / folder, particles=4096, replicates=8), truth, error)


@pytest.mark.slow
@pytest.mark.skipif(not dacca.tables(), reason=dacca.ABSENT)
def test_the_likelihood_of_the_real_cholera_deaths():
    found = pj.loglik("cholera", dacca.PUBLISHED, dacca.tables(), particles=8192, replicates=8)
    assert agrees(found, dacca.LOG_LIKELIHOOD, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "error"),
    [("linear-gaussian", 0), ("volatility", 0), ("ricker", 0), ("outbreak", 0.03)]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in [("blowflies", 0.24), ("seals", 0.04)]],
)
def test_each_likelihood_of_the_suite(name, error):
    case = PROBLEMS[name]
    found = pj.loglik(case.model, case.params, case.data, particles=16384, replicates=12)
    assert agrees(found, case.log_likelihood, error)


def test_the_suite_holds_what_its_program_gives():
    at_params, posterior, evidence = suite.reference("linear-gaussian")
    case = PROBLEMS["linear-gaussian"]
    np.testing.assert_allclose([case.log_likelihood, case.log_evidence], [at_params, evidence], atol=1e-3)
    np.testing.assert_allclose(case.posterior, posterior, rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["ricker", *(pytest.param(x, marks=pytest.mark.slow) for x in ("volatility", "outbreak"))]
)
def test_the_default_fit_by_particles_alone(name):
    case = PROBLEMS[name]
    fit = pj.fit(case.model, progress=False)
    table, found = fit.summary().loc[case.posterior.index], fit.posterior
    reference_ess = 266 if name == "outbreak" else np.inf
    assert fit.converged
    assert "particle filters alone" in found.decisions[0]
    relative_error = np.sqrt(1 / table["ess"] + 1 / reference_ess)
    assert (abs(table["mean"] - case.posterior["mean"]) < 4 * relative_error * case.posterior["sd"]).all()
    assert (abs(table["sd"] / case.posterior["sd"] - 1) < 4 * relative_error).all()
    assert abs(found.log_evidence - case.log_evidence) < 4 * np.hypot(found.log_evidence_error, reference_ess**-0.5)


@pytest.mark.slow
def test_the_ricker_maximum_and_profile_against_a_grid():
    y = pd.read_csv(SHIPPED / "ricker" / "y.csv")["y"].to_numpy()
    axes = np.linspace(3.5, 4.2, 8), np.linspace(9, 11, 21)
    sigmas = [0.2, 0.27, 0.35, 0.44, 0.54, 0.65, 0.78, 0.92]
    exact = np.array([max(suite.ricker(y, r, sigma, axes[1]).max() for r in axes[0]) for sigma in sigmas])
    fit = pj.fit("ricker", method="mle", progress=False)
    log_r, sigma, phi = fit.summary()["estimate"]
    assert fit.converged
    assert suite.ricker(y, log_r, sigma, np.array([phi])) > exact.max() - 0.25
    profile = fit.profile("sigma", sigmas)
    near = exact > exact.max() - 5
    assert (abs(profile["approximate_log_likelihood"] - exact) < 0.3 + 4 * np.array(profile.attrs["errors"]))[
        near
    ].all()
    inside = (profile.attrs["interval"][0] < np.array(sigmas)) & (np.array(sigmas) < profile.attrs["interval"][1])
    assert inside[exact > exact.max() - 1.4].all()
    assert not inside[exact < exact.max() - 3].any()
