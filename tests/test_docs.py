"""The code in the docs and examples runs, and does what it says."""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import popjax as pj

QUICK_TO_COMPILE = True
ROOT = Path(__file__).parents[1]
SET_UP, *FEATURES = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "features.md").read_text(), re.DOTALL)


@pytest.mark.parametrize("example", FEATURES, ids=range(len(FEATURES)))
def test_each_feature_simulates_and_filters(example):
    names = {}
    exec(SET_UP + example, names)
    simulation = pj.simulate(names["model"], data=names["rain"], years=6)
    system = pj.bind(names["model"], simulation.data)
    params = system.space.read(simulation.params)
    assert (simulation.states["n"] >= 0).all()
    assert np.isfinite(jax.jit(pj.filters.kalman_filter)(system, params).log_likelihood)
    assert jax.eval_shape(pj.filters.Filter("guided", 8), jax.random.key(0), system, params).ess.shape == (
        system.steps,
    )


@pytest.mark.slow
def test_stochastic_volatility():
    names = runpy.run_path(ROOT / "examples" / "stochastic_volatility.py")
    level = names["posterior"].params["level"]
    assert names["posterior"].converged
    assert abs(level.mean() - names["LEVEL"]) < 3 * level.std() < 2


@pytest.mark.slow
def test_inside_numpyro():
    gaussian, particle = runpy.run_path(ROOT / "examples" / "inside_numpyro.py")["draws"].values()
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


@pytest.mark.parametrize("kind", ["bootstrap", "auxiliary", "guided"])
def test_filters_lower_for_cuda_with_no_host_callback(kind, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    system = pj.bind("model-3")
    params = system.space.read({"phi_0": 0.5, "phi_1": 0.8, "births": 0.4, "mu": 0.1})
    run = jax.jit(lambda seed: pj.filters.Filter(kind, 2**20).with_path(seed, system, params).log_likelihood)
    text = jax.export.export(run, platforms=["cuda"])(np.zeros(2, np.uint32)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\S*callback", text)
