"""The code in the docs and examples runs, and does what it says."""

import runpy

import jax
import numpy as np
import pytest

import popjax as pj
from popjax.backend.jit import quick_jit
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.diagnostics.chains import mean_ess
from popjax.io.benchfile import SUITE, load_bench
from tests.docs.pages import ROOT, blocks


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def standard(name):
    return load_bench(SUITE).models[name]


SET_UP, *FEATURES = blocks("docs/features.md", "python")


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES, ids=range(len(FEATURES)))
def test_each_feature_simulates_and_filters(feature):
    names = {}
    exec(SET_UP + feature, names)
    simulation = pj.simulate(names["model"], data=names["rain"], years=6)
    system = pj.bind(names["model"], simulation.data)
    params = system.space.read(simulation.params)
    assert (simulation.states["n"] >= 0).all()
    assert np.isfinite(quick_jit(pj.filters.kalman_filter)(system, params).log_likelihood)
    assert jax.eval_shape(pj.filters.Filter("guided", 8), jax.random.key(0), system, params).ess.shape == (
        system.steps,
    )


def test_a_likelihood_of_one_file_can_be_followed_by_chains():
    exec(*blocks("docs/architecture.md", "python"), names := {})
    y = np.random.default_rng(0).normal(3, 1, 20)
    model = pj.Model(priors={"mu": "Normal(0, 100)"}, initial="mu", observations={"y": pj.observe.Normal(1)})
    system = pj.bind(model, {"y": {"year": range(20), "y": y}})
    problem = pj.inference.Problem(system, system.space)
    draws = problem.params(warmed_up(problem, names["MeanPath"]()).run(16).position)["mu"]
    assert abs(draws.mean() - y.mean()) < 4 * draws.std() / mean_ess(draws) ** 0.5 < 0.2


@pytest.mark.slow
def test_stochastic_volatility():
    names = example("stochastic_volatility")
    level = names["posterior"].params["level"]
    assert names["posterior"].converged
    assert abs(level.mean() - names["LEVEL"]) < 3 * level.std() < 2


@pytest.mark.slow
def test_inside_numpyro():
    gaussian, particle = example("inside_numpyro")["draws"].values()
    assert abs(gaussian.mean() - particle.mean()) < 0.4 * gaussian.std()
    assert 0.7 < particle.std() / gaussian.std() < 1.3


@pytest.mark.slow
def test_a_custom_resampler_on_the_bench(tmp_path):
    from popjax.report.bench import bench_figure

    table = pj.bench(ROOT / "examples" / "bench.toml")
    means = table.groupby("method")[["log_likelihood", "ess_per_second"]].mean()
    assert (
        abs(means.loc["mine", "log_likelihood"] - means.loc["bootstrap", "log_likelihood"])
        < 4 * (table["variance"].max() / 30) ** 0.5
    )
    assert means.loc["kalman", "ess_per_second"] > 0
    assert len(bench_figure(table).axes) == 4


@pytest.mark.slow
def test_harvest_policies():
    risk = example("harvest_policies")["future"].risk(threshold=1000)
    assert risk.loc["fixed quota", "p_quasi_extinction"] > risk.loc["follow the count", "p_quasi_extinction"]


@pytest.mark.slow
def test_the_kernel_example():
    exec(*blocks("docs/extending.md", "python"), names := {})
    assert 0.05 < names["info"].accepted.mean() < 0.95


@pytest.mark.slow
def test_the_study_for_users_of_pomp(monkeypatch):
    monkeypatch.chdir(ROOT)
    exec("\n".join(blocks("docs/from-pomp.md", "python")), names := {})
    assert abs(names["at_guess"] - standard("outbreak").log_likelihood) < 4 * names["error"] + 0.15
    assert names["best"].converged
    assert names["best"].posterior.diagnostics["log_likelihood"] > names["at_guess"] - 0.3
    assert 0.03 < names["low"] < names["guess"]["rho"] < names["high"] < 0.1


@pytest.mark.slow
def test_climbing_with_optax():
    heights = example("climb_with_optax")["heights"]
    assert heights[0] < standard("ricker").log_likelihood - 5 < heights[-20:].mean() - 4.5
