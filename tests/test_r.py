"""The R package, installed from its folder and run in real R."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.docs.pages import ROOT, blocks

NEEDED = "for (name in c('processx', 'jsonlite', 'posterior', 'coda')) loadNamespace(name)"


@pytest.fixture(scope="module")
def start_r(tmp_path_factory):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", NEEDED], capture_output=True).returncode:
        pytest.skip("R is not installed, or lacks processx, jsonlite, posterior or coda")
    library = tmp_path_factory.mktemp("library")
    subprocess.run(["R", "CMD", "INSTALL", "-l", library, ROOT / "r"], check=True, capture_output=True)
    command = Path(sys.executable).with_name("popjax")
    settings = {"R_LIBS": str(library), "POPJAX_COMMAND": str(command), "LC_ALL": "C.UTF-8"}

    def start(code, folder):
        (folder / "script.R").write_text(f"library(popjax)\n{code}")
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(["Rscript", "script.R"], cwd=folder, env=os.environ | settings, **pipes)

    return start


def succeeds(process):
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


@pytest.mark.slow
def test_the_manuals_example_and_its_draws(start_r, tmp_path):
    checks = """
    ours <- summary(fit)
    theirs <- posterior::summarise_draws(draws)
    last <- subset(popjax_states(fit), year == 2021)
    stopifnot(
      fit$converged,
      identical(theirs$variable, ours$name),
      abs(theirs$mean / ours$mean - 1) < 1e-5,
      theirs$ess_bulk > 0.8 * ours$ess,
      coda::nchain(chains) == 4,
      coda::gelman.diag(chains)$psrf[, 1] < 1.05,
      abs(last$mean - 92 / 0.75) < 2 * last$sd,
      future$risk$p_quasi_extinction < 0.5,
      max(future$forecast$year) == 2031
    )
    print(fit)
    """
    assert "passed its checks" in succeeds(start_r("".join(blocks("docs/r.md", "r")) + checks, tmp_path))


def test_bad_input_is_an_r_error_with_our_message(start_r, tmp_path):
    code = """
    why <- function(call) cat(tryCatch(call, popjax_error = conditionMessage), "\n")
    why(popjax_fit("model-1", list(counts = data.frame(year = 1:3, young = c(1, -5, 2), adult = 4:6))))
    why(popjax_fit("model-1", data.frame(year = 1)))
    options(popjax.command = "absent")
    why(popjax_fit("model-1"))
    """
    cell, unnamed, absent = succeeds(start_r(code, tmp_path)).strip().splitlines()
    assert "counts.csv, row 3, column 'young': -5 is negative" in cell
    assert "name each table" in unnamed
    assert "options(popjax.command" in absent


def test_labels_stay_text(start_r, tmp_path):
    code = """
    table <- popjax:::read_table(c("site,mean", "01,1", "NA,", "'=A1,3", "Åland,4"), popjax:::statistics)
    stopifnot(identical(table$site, c("01", "NA", "=A1", "Åland")), identical(table$mean, c(1, NA, 3, 4)))
    cat(popjax:::as_flags(list(particles = 1e6, resume = TRUE, report = FALSE, delayed = FALSE)))
    """
    assert succeeds(start_r(code, tmp_path)) == "--particles=1000000 --resume --no-report"


@pytest.mark.slow
def test_ctrl_c_stops_the_fit_and_leaves_r_running(start_r, tmp_path):
    code = 'tryCatch(popjax_fit("model-1", out = "fit", target_ess = 1e6), interrupt = function(e) cat("back in R"))'
    process, deadline = start_r(code, tmp_path), time.monotonic() + 120
    while not (tmp_path / "fit" / "checkpoint").exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.1)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    assert "back in R" in succeeds(process)
    assert children and not psutil.wait_procs(children, timeout=5)[1]
    assert (tmp_path / "fit" / "checkpoint" / "identity.json").exists()


@pytest.mark.slow
def test_analyses_and_methods(start_r, tmp_path):
    code = """
    pdf(NULL)
    scores <- popjax_cross_validate(fit, refits = 0)
    stopifnot(
      identical(names(coef(fit)), c("phi", "recruits")),
      abs(logLik(fit) - fit$run$log_evidence) < 1e-9,
      nrow(predict(fit)) == 9,
      max(predict(fit, years = 3)$year) == 2024,
      ncol(popjax_log_lik(fit)) == 9,
      scores$observations[scores$series == "all"] == 9,
      abs(sum(subset(popjax_drivers(fit), measure == "variance_share")$mean) - 1) < 1e-5,
      "realised_growth_rate" %in% popjax_demography(fit)$name,
      popjax_predictive_check(fit, "freeman-tukey")$p_value > 0.05,
      all(popjax_prior_sensitivity(fit, list(phi = "Beta(14, 4)"))$reliable),
      nrow(plot(fit)) == 9,
      nrow(plot(fit, "rates")) > 9,
      nrow(plot(fit, "drivers")) > 1
    )
    """
    succeeds(start_r(blocks("docs/r.md", "r")[0] + code, tmp_path))
