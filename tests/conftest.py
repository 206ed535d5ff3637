import importlib.util
import os
import signal
import subprocess
import sys

import jax
import pytest

from benchmarks import reference
from popjax.cli import main

jax.config.update("jax_num_cpu_devices", 4)
os.environ["POPJAX_CACHE"] = "off"


def pytest_configure(config):
    """ArviZ writes a file when it is first imported each day, so that is done before the workers can race for it."""
    if config.getoption("numprocesses", None) and importlib.util.find_spec("arviz"):
        subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=True)


@pytest.fixture(scope="session")
def real_data():
    if not reference.FOLDER.is_dir():
        pytest.skip(reference.ABSENT)
    return reference.FOLDER


@pytest.fixture(autouse=True, scope="module")
def _compile_to_suit(request):
    """Modules that compile much and compute little set `QUICK_TO_COMPILE`."""
    jax.config.update("jax_disable_most_optimizations", getattr(request.module, "QUICK_TO_COMPILE", False))
    yield
    jax.clear_caches()


@pytest.fixture
def run(capfd):
    """Runs a command, and gives its exit status, output and errors."""

    def run(*arguments):
        handler = signal.getsignal(signal.SIGTERM)
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        signal.signal(signal.SIGTERM, handler)
        return stop.value.code, *capfd.readouterr()

    return run
