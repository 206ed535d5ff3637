import jax.numpy as jnp
import numpy as np
import pytest

from popjax.backend.dependence import highest_marks, range_of_marks


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.where(x > 0, jnp.exp(x), 0).T, [[1, 4], [2, 5], [3, 6]]),
        (lambda x: jnp.pad(x[:1, 1:], [(0, 0), (1, 0)]), [[0, 2, 3]]),
        (lambda x: x.sum(0), [4, 5, 6]),
        (lambda x: jnp.cumsum(x, 1), [[3] * 3, [6] * 3]),
        (lambda x: x[:, np.array([0, 2])], [[3, 3], [6, 6]]),
        (lambda x: jnp.arange(2.0)[x[0, 0].astype(int)], 1),
        (lambda x: x @ np.ones((3, 2)), [[3, 3], [6, 6]]),
        (lambda x: np.ones((1, 2)) @ x, [[4, 5, 6]]),
        (lambda x: jnp.einsum("ij,ik->ijk", x[:, :2], x[:, :1]), [[[1], [2]], [[4], [5]]]),
        (lambda x: jnp.einsum("ij,ij->j", x, np.ones((2, 3))), [4, 5, 6]),
        (lambda x: jnp.sort(x, 1), [[6] * 3] * 2),
    ],
)
def test_dependence_is_never_missed(function, expected):
    marks = jnp.arange(1, 7).reshape(2, 3)
    assert highest_marks(function, [jnp.zeros((2, 3))], [marks]).tolist() == expected


def test_the_range_of_marks_leaves_out_cells_with_none():
    found = range_of_marks(lambda x: x.sum(0), [jnp.zeros((2, 3))], [jnp.array([[1, 0, 0], [4, 2, 0]])])
    assert found.tolist() == [[1, 2, 0], [4, 2, 0]]
