import jax
import pytest

from benchmarks import reference

jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(scope="session")
def real_data():
    if not reference.FOLDER.is_dir():
        pytest.skip(reference.ABSENT)
    return reference.FOLDER


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()
