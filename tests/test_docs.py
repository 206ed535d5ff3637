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


def test_stochastic_volatility():
    names = runpy.run_path(ROOT / "examples" / "stochastic_volatility.py")
    level = names["posterior"].params["level"]
    assert names["posterior"].converged
    assert abs(level.mean() - names["LEVEL"]) < 3 * level.std() < 2


def test_inside_numpyro():
    gaussian, particle = runpy.run_path(ROOT / "examples" / "inside_numpyro.py")["draws"].values()
    assert abs(gaussian.mean() - particle.mean()) < 0.4 * gaussian.std()
    assert 0.7 < particle.std() / gaussian.std() < 1.3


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
