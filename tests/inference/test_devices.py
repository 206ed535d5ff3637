"""Several devices, and what would run on a GPU."""

import jax
import numpy as np
import pytest

import popjax as pj
from popjax.filters import Filter
from popjax.inference import across_models, gaussian, gibbs, hamiltonian, mle, sis
from popjax.inference.problem import Problem
from tests import enumerated


def test_a_fit_spread_across_devices_gives_the_true_posterior():
    fit = pj.fit(enumerated.MODEL, enumerated.DATA, filter="bootstrap", particles=64, devices="all", progress=False)
    exact = enumerated.truth()
    assert fit.run["device"]["count"] == 4
    assert enumerated.errors(fit.posterior, exact).max() < 4.5
    assert abs(fit.posterior.log_evidence - exact.log_evidence) < 4 * fit.posterior.log_evidence_error


def tasks(problem):
    """All that the samplers compile, with an example of each one's inputs. Their own steps run on the host."""
    space, point, seed = problem.space, np.zeros(2), np.zeros(2, np.uint32)
    filters = {kind: Filter(kind, 2**20) for kind in ("bootstrap", "auxiliary", "guided")} | {"kalman": "kalman"}
    labelled = across_models._LabelledRun((space, space), 0.1)
    return {
        **{name: (problem._task(how), point, seed) for name, how in filters.items()},
        "correlated": (problem._task(Filter("bootstrap", 8)), point, seed, np.zeros((6, 3, 8))),
        "gradient": (hamiltonian.Gradient(space), point),
        "paths": (gaussian.GaussianPath(space), point, seed),
        "sis": (sis._Run(space, 0.1, True), np.zeros((64, 2)), seed, np.zeros((6, 4), np.int32)),
        "labels": (lambda system, *rest: labelled([system] * 2, *rest), seed, point, *np.zeros((2, 64, 2))),
        "gibbs": (gibbs._Sweep(space, 8), point, seed, np.eye(2), np.zeros(11)),
        "mle": (mle._Climb(space, False), point, np.eye(2), np.array(5)),
    }


SAMPLERS = ["correlated", "gradient", "paths", "sis", "labels", "gibbs", "mle"]


@pytest.mark.parametrize(
    "name", ["bootstrap", "auxiliary", "guided", "kalman", *(pytest.param(s, marks=pytest.mark.slow) for s in SAMPLERS)]
)
def test_every_filter_and_sampler_lowers_for_cuda_with_no_host_callback(name, monkeypatch):
    system = pj.bind(enumerated.MODEL, enumerated.DATA)
    task, *inputs = tasks(Problem(system, system.space))[name]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = jax.export.export(jax.jit(task), platforms=["cuda"])(system, *inputs).mlir_module()
    assert "stablehlo.while" in text


def test_exporting_refuses_a_host_callback_so_the_test_above_cannot_pass_with_one():
    with pytest.raises(NotImplementedError, match="callback"):
        jax.export.export(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), platforms=["cpu"])(np.float32(1))
