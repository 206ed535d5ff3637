"""The accelerator's path: run on the CPU against known answers, and compiled for an H100 against ceilings."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import popjax as pj
from benchmarks.gpu import cards, counting
from popjax.inference.targets import CheapPosterior
from popjax.likelihoods.gaussian.likelihood import Kalman
from tests import enumerated

ROOT = Path(__file__).parents[2]
PLUGIN = Path(sys.prefix) / ".gpu"
CEILINGS = {
    "bootstrap filter": {"step kernels": 40, "step bytes each": 850, "host": 1},
    "seal gradient, scores": {"kernels": 600, "host": 0},
    "hoopoe gradient, Kalman": {"kernels": 400, "host": 0},
}
SLOW = ["guided filters with paths", "SIS", "iterated filtering", "particle MCMC", "bootstrap filter on 8 cards"]


@pytest.mark.parametrize("name", [*CEILINGS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_what_xla_would_launch(name):
    if not (PLUGIN / ".installed").exists() and not cards.can_compile():
        pytest.skip(cards.ABSENT)
    command = [sys.executable, "-m", "benchmarks.gpu", name, "--cards", "H100", "--json"]
    environment = os.environ | {"PYTHONPATH": str(PLUGIN)}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert 0 < found["peak"] <= found["predicted"]
    assert found["tf32"] == 0
    assert {key: found[key] for key, most in CEILINGS.get(name, {}).items() if found[key] > most} == {}


def test_the_counting_of_kernels_bytes_and_rounded_products():
    program = counting.Program("""
%part (a: f32[100]) -> f32[10] {
  %a = f32[100]{0} parameter(0)
  ROOT %b = f32[10]{0} slice(%a), slice={[0:10]}
}
%body (x: f32[100]) -> f32[100] {
  %x = f32[100]{0} parameter(0)
  %y = f32[10]{0} fusion(%x), kind=kLoop, calls=%part
  ROOT %z = f32[] dot(%y, %y)
}
ENTRY %main (x: f32[100]) -> f32[100] {
  %x = f32[100]{0} parameter(0)
  %known = f32[100]{0} while(%x), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %unknown = f32[100]{0} while(%known), condition=%test, body=%body
}
""")
    assert program.counts() == {"kernels": 12, "bytes": 6 * (80 + 44), "tf32": 6, "host": 1}


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_a_fit_by_the_accelerators_path_gives_the_true_posterior(as_on_a_gpu):
    fit = pj.fit(enumerated.MODEL, enumerated.DATA, filter="guided", particles=64, progress=False)
    exact = enumerated.truth()
    assert fit.run["fast_paths"]["wide vectors"] == "off: it is for a CPU"
    assert enumerated.errors(fit.posterior, exact).max() < 4.5
    assert abs(fit.posterior.log_evidence - exact.log_evidence) < 4 * fit.posterior.log_evidence_error


@pytest.mark.slow
def test_both_paths_give_the_same_seal_filter_and_hoopoe_gradient(request):
    def results():
        hoopoe, params = pj.bind("hoopoe"), ROOT / "configs" / "grey-seal" / "simulation.json"
        gradient = jax.jit(jax.grad(CheapPosterior(hoopoe.space, Kalman()), 1))
        filtered = pj.loglik("grey-seal", params, particles=4096, threshold=0).log_likelihood
        return filtered, gradient(hoopoe, np.full(hoopoe.space.size, -1.0))

    on_the_cpu = results()
    request.getfixturevalue("as_on_a_gpu")
    for ours, theirs in zip(results(), on_the_cpu, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=0.05)
