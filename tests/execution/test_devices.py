"""Several devices, and what would run on a GPU."""

import jax
import numpy as np
import pytest

import popjax as pj
from popjax.execution.runner import Runner
from popjax.filters import Filter
from popjax.inference.adaptation.tempering import walking
from popjax.inference.chains.gradient import GradientChains, Trajectories
from popjax.inference.chains.particle import Moves, Screen
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.kernels.metropolis import MetropolisState
from popjax.inference.maximum_likelihood.iterated_filtering import Sweeps
from popjax.inference.methods import across_models, gibbs, kalman, sis, smc2
from popjax.inference.problem import Problem
from popjax.inference.targets import CheapPosterior, Evaluated, ExactPosterior
from popjax.likelihoods.gaussian.likelihood import Kalman
from popjax.likelihoods.scores.likelihood import Scores
from tests import enumerated


@pytest.mark.slow
def test_a_fit_spread_across_devices_gives_the_true_posterior():
    fit = pj.fit(enumerated.MODEL, enumerated.DATA, filter="bootstrap", particles=64, devices="all", progress=False)
    exact = enumerated.truth()
    assert fit.run["device"]["count"] == 4
    assert fit.posterior.diagnostics["chains"] == 4 * 32
    assert enumerated.errors(fit.posterior, exact).max() < 4.5
    assert abs(fit.posterior.log_evidence - exact.log_evidence) < 4 * fit.posterior.log_evidence_error


def tasks(problem):
    """All that the methods compile, with an example of each one's inputs."""
    system, space, point, seed = problem.system, problem.space, np.zeros(2), np.zeros(2, np.uint32)
    estimators = {kind: Filter(kind, 2**20) for kind in ("bootstrap", "auxiliary", "guided")}
    scores = Scores.of(system, problem.example)
    labelled, counts = across_models._LabelledRun((space, space), 0.1), np.array([4, 2, 0])
    small, cheap = ExactPosterior(space, Filter("bootstrap", 8)), CheapPosterior(space, Kalman())
    tuning, position = GradientChains(problem, Kalman()).tuning, HamiltonianState(point, point[0], point)
    extras = {"path": {"n": np.zeros((6, 1))}, "status": np.int32(0), "dropped": point[0]}
    current = Evaluated(point, seed, point[0], point[0], extras)
    walk = walking(problem, small.likelihood, Evaluated(np.eye(2), None, None, None, {})).proposal
    gain, whole = smc2.Gain(small, small, (0, 1)), current._replace(extras=extras | {"whole": tuple(point)})
    screen, sweeps = Screen(tuning._replace(jumps=None), point + 1, 0.1), gibbs.Sweeps(space, 8)
    started = jax.eval_shape(gibbs.Start(space, 8), system, point, seed)[0]

    def moves(target, inputs, proposal, state, cheap=None):
        return Moves(target, cheap, True), (inputs, proposal, counts, 1.0, 0.5), state, seed

    return {
        **{name: (ExactPosterior(space, each), system, point, seed) for name, each in estimators.items()},
        "kalman": (ExactPosterior(space, Kalman()), system, point, seed),
        "scores": (ExactPosterior(space, scores), system, np.zeros(2 + scores.latent_size), seed),
        "trajectories": (
            Trajectories(cheap, compile_fast=True),
            (system, tuning, counts, 0.0),
            position,
            point + 1,
            point[0],
            seed,
        ),
        "pmmh": moves(small, system, walk, MetropolisState(current)),
        "correlated": moves(small, system, walk, MetropolisState(current, None, np.zeros((6, 3, 8)))),
        "delayed": moves(small, system, screen, MetropolisState(current, position), cheap),
        "smc2": moves(gain, (system, system), walk, MetropolisState(whole)),
        "paths": (kalman.GaussianPath(space), system, point, seed),
        "sis": (sis._Run(space, 0.1, True), system, np.zeros((64, 2)), seed, np.zeros((6, 4), np.int32)),
        "labels": (labelled, [system] * 2, seed, point, *np.zeros((2, 64, 2))),
        "gibbs": (sweeps, (system, np.eye(2), counts[:2]), started, seed),
        "if2": (Sweeps(space, (False, False)), (system, np.array(5)), np.zeros((2, 64)), point, seed),
    }


QUICK = ["bootstrap", "auxiliary", "guided", "kalman", "scores", "trajectories", "pmmh"]
SLOW = ["correlated", "delayed", "smc2", "paths", "sis", "labels", "gibbs", "if2"]


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_every_filter_and_sampler_lowers_for_cuda_with_no_host_callback(name, monkeypatch):
    system = pj.bind(enumerated.MODEL, enumerated.DATA)
    task, *inputs = tasks(Problem(system, system.space))[name]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = jax.export.export(jax.jit(task), platforms=["cuda"])(*inputs).mlir_module()
    assert "stablehlo.while" in text


def test_launches_and_padding_are_counted():
    runner = Runner(jax.devices())
    doubled = runner.map(_double, (), (np.arange(10.0),), 2)
    assert doubled.tolist() == list(range(0, 20, 2))
    assert runner.usage == {"launches": 2, "slots": 16, "filled": 10}


def _double(shared, x):
    return 2 * x


def test_exporting_refuses_a_host_callback_so_the_test_above_cannot_pass_with_one():
    with pytest.raises(NotImplementedError, match="callback"):
        jax.export.export(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), platforms=["cpu"])(np.float32(1))
