import jax
import numpy as np
import pytest

from popjax.backend.jit import quick_jit, tuned_jit
from popjax.random.numerics import running_sum, summed


@pytest.mark.parametrize("classes", [2, 20])
def test_a_sum_of_products_is_right_however_it_is_compiled(classes):
    """Written plainly under `jax.jit`, this sum is wrong in JAX 0.10.2."""
    rng = np.random.default_rng(0)
    counts = rng.random((classes, 3, 40_000), np.float32)
    rates = rng.random((classes, 1, 1), np.float32)
    ours, plain = (lambda x, y: summed(x * y)), (lambda x, y: (x * y).sum(0))
    for compiled in (jax.jit(ours), tuned_jit(plain), quick_jit(plain)):
        np.testing.assert_allclose(compiled(counts, rates), plain(counts, rates), rtol=1e-5)


@pytest.mark.parametrize("size", [5, 1024, 3001])
def test_a_running_sum_wraps_round_as_numpys_does(size):
    values = np.random.default_rng(0).integers(2**32, size=size, dtype=np.uint32)
    np.testing.assert_array_equal(jax.jit(running_sum)(values), np.cumsum(values, dtype=np.uint32))
