"""Real processes: joined by `jax.distributed`, and killed by signals."""

import json
import os
import re
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

import popjax as pj
from popjax.cli import cluster
from popjax.cli.app import _unwind
from tests import enumerated

FIT = ["fit", enumerated.FILE, "--filter", "bootstrap", "--particles", 64]
DYING = """
import itertools, os, signal, sys, time
from popjax import Fit
from popjax.cli import main
from popjax.io.results import checkpoint

number, last, calls, recall = int(sys.argv[1]), int(sys.argv[2]), itertools.count(), checkpoint.Checkpoint.recall

def dying(*arguments):
    if next(calls) == last:
        os.kill(os.getpid(), number)
        time.sleep(60)
    return recall(*arguments)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
Fit.report = lambda fit: ""  # it is slow, and no part of what is compared
checkpoint.Checkpoint.recall, checkpoint.SECONDS_BETWEEN_WRITES = dying, 0.05
main(sys.argv[3:])
"""


def start(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=os.environ | environment
    )


def joining():
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    return [["--coordinator", address, "--processes", 2, "--process-id", number] for number in (0, 1)]


def in_two_processes(*arguments):
    """What each process prints."""
    processes = [start("-m", "popjax", *arguments, *flags) for flags in joining()]
    try:
        results = [process.communicate(timeout=600) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], results
    return [printed for printed, _ in results]


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [30, pytest.param(400, marks=pytest.mark.slow)])
def test_one_filter_across_two_processes_repeats_a_single_device_and_is_unbiased(tmp_path, replicates):
    (tmp_path / "params.json").write_text(json.dumps(enumerated.PARAMS))
    options = ["--params", tmp_path / "params.json", "--particles", 16, "--replicates", replicates]
    first, second = in_two_processes("loglik", enumerated.FILE, *options)
    estimates = json.loads(first)["log_likelihood"]
    alone = pj.loglik(enumerated.FILE, enumerated.PARAMS, particles=16, replicates=replicates).log_likelihood
    np.testing.assert_allclose(estimates, alone, atol=1e-4)
    ratios = np.exp(estimates) / enumerated.forward_backward(**enumerated.PARAMS)[0]
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / replicates**0.5
    assert second == ""


@pytest.mark.slow
def test_a_fit_across_two_processes_gives_the_true_posterior(tmp_path):
    first, second = in_two_processes(*FIT, "--out", tmp_path)
    fit, exact = pj.load(tmp_path), enumerated.truth()
    assert "passed its checks" in first
    assert second == ""
    assert fit.run["device"]["count"] == 2
    assert enumerated.errors(fit.posterior, exact).max() < 4.5
    assert abs(fit.posterior.log_evidence - exact.log_evidence) < 4 * fit.posterior.log_evidence_error


@pytest.mark.slow
@pytest.mark.parametrize("method", [[], pytest.param(["--method", "pmmh"], marks=pytest.mark.slow)], ids=str)
def test_a_killed_fit_resumes_to_the_identical_summary_without_compiling_again(tmp_path, method):
    def run(out, number=0, last=-1, **environment):
        arguments = "-c", DYING, number, last, *FIT, *method, "--out", tmp_path / out, "--resume"
        process = start(*arguments, POPJAX_CACHE=str(tmp_path / "cache"), **environment)
        log = process.communicate(timeout=600)[1]
        assert process.returncode in ((128 + number, -number) if number else (0,)), log
        assert "Traceback" not in log
        return log

    compiles = re.compile(r"XLA compilation of jit\((flat|batched)")
    assert compiles.search(run("unbroken", JAX_LOG_COMPILES="1"))
    for number, last in ((signal.SIGINT, 1), (signal.SIGTERM, 5), (signal.SIGKILL, 9)):
        run("broken", int(number), last)
        assert not (tmp_path / "broken" / "run.json").exists()
    assert not compiles.search(run("broken", JAX_LOG_COMPILES="1"))
    for name in ("summary.csv", "states.csv"):
        assert (tmp_path / "broken" / name).read_text() == (tmp_path / "unbroken" / name).read_text()


@pytest.mark.slow
def test_a_pre_empted_job_of_two_processes_saves_and_stops(tmp_path):
    arguments = "-c", DYING, int(signal.SIGTERM), 3, *FIT, "--out", tmp_path
    processes = [start(*arguments, *flags) for flags in joining()]
    try:
        logs = [process.communicate(timeout=300)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert processes[0].returncode == 128 + signal.SIGTERM, logs
    assert processes[1].returncode != 0  # it may notice that the first has gone before its own signal comes
    assert (tmp_path / "checkpoint" / "000000.npz").exists()


SLURM = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_NODEID": "1", "SLURM_LOCALID": "2", "SLURM_GPUS_ON_NODE": "4"}


@pytest.mark.parametrize(
    ("tasks", "visible", "more", "expected"),
    [
        ("4(x2)", "0,1,2,3", {}, [2]),
        ("4(x2)", "0", {"SLURM_GPUS_PER_TASK": "1"}, [0]),
        ("4(x2)", "2", {"SLURM_GPUS_PER_TASK": "a100:1", "SLURM_GPUS_ON_NODE": "1"}, [0]),
        ("4(x2)", "0,1,2,3", {"SLURM_GPUS_PER_TASK": "1"}, [2]),  # with --gpu-bind=none
        ("4(x2)", "0,1", {"SLURM_GPUS_ON_NODE": "8"}, [0, 1]),
        ("1(x8)", "0,1,2,3", {"SLURM_LOCALID": "0"}, [0, 1, 2, 3]),
        ("4,2(x2)", "0,1,2,3", {"SLURM_LOCALID": "1"}, [2, 3]),
        ("4(x2)", "", {"SLURM_GPUS_ON_NODE": "0"}, None),
        ("4(x2)", "0,1,2,3", {"JAX_LOCAL_DEVICE_IDS": "3"}, None),
    ],
)
def test_each_slurm_task_takes_its_own_gpus(tasks, visible, more, expected):
    assert (
        cluster.local_gpus(SLURM | {"SLURM_STEP_TASKS_PER_NODE": tasks, "CUDA_VISIBLE_DEVICES": visible} | more)
        == expected
    )


@pytest.mark.slow
def test_processes_find_each_other_from_slurms_variables():
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        job = {
            "SLURM_JOB_ID": "7",
            "SLURM_STEP_NODELIST": "localhost",
            "JAX_COORDINATOR_PORT": str(spare.getsockname()[1]),
        }
    job |= dict.fromkeys(("SLURM_NTASKS", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_TASKS_PER_NODE"), "2")
    processes = [start("-m", "popjax", "devices", **job, SLURM_PROCID=i, SLURM_LOCALID=i) for i in "01"]
    assert "in 2 process(es)" in "".join(process.communicate(timeout=300)[0] for process in processes)


def test_processes_with_different_data_refuse_to_join(tmp_path):
    (tmp_path / "params.json").write_text(json.dumps(enumerated.PARAMS))
    pj.simulate(enumerated.FILE, enumerated.PARAMS, seed=1).save(tmp_path / "other")
    own = [], ["--data", tmp_path / "other"]
    command = "-m", "popjax", "fit", enumerated.FILE, "--out", tmp_path / "fit"
    processes = [start(*command, *flags, *data) for flags, data in zip(joining(), own, strict=True)]
    errors = [process.communicate(timeout=120)[1] for process in processes]
    assert [process.returncode for process in processes] == [2, 2]
    assert all("differ in their data" in text for text in errors)


def test_the_tasks_of_an_srun_can_stay_apart(run, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setenv("POPJAX_INDEPENDENT", "1")
    monkeypatch.setattr(cluster, "join", None)
    status, printed, _ = run("devices")
    assert (status, "in 1 process" in printed, "C twins: " in printed) == (0, True, True)


def test_a_second_sigterm_does_not_break_into_the_way_out():
    """`timeout` and schedulers may signal both a process and its group."""
    earlier = signal.signal(signal.SIGTERM, _unwind)
    try:
        with pytest.raises(SystemExit) as first:
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert first.value.code == 128 + signal.SIGTERM
