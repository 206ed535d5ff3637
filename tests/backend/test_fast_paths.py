"""Each pass and each option of the compiler takes effect. `make test-newest` runs these on the newest JAX too."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from popjax.api.self_check import self_check
from popjax.backend import jit
from popjax.backend.dependence import highest_marks
from popjax.backend.fast_paths import fast_paths
from popjax.backend.fusion import unfused
from popjax.backend.lanes import in_lanes
from popjax.execution.runner import cores


def test_every_fast_path_is_on_or_says_why_not(monkeypatch):
    monkeypatch.setenv("POPJAX_CC", "off")
    off = {name: state for name, state in fast_paths().items() if state != "on"}
    assert off == {
        "C twins": "off: there is no C compiler, or POPJAX_CC is off",
        "kept code": "off: POPJAX_CACHE is off, or names no folder",
    }


def growth(rates):
    return lax.scan(lambda n, year: (n * rates + year, None), jnp.ones(3), jnp.arange(4.0))[0]


def test_lanes_put_the_batch_last_inside_a_loop():
    program = jax.make_jaxpr(jax.vmap(in_lanes(growth)))(np.ones((7, 3)))
    loop = str(program)[str(program).rindex("scan[") :]
    assert re.search(r"f32\[3,7\] = mul", loop)


def test_dependence_is_followed_through_a_loop():
    assert highest_marks(growth, [jnp.ones(3)], [jnp.arange(1, 4)]).tolist() == [1, 2, 3]


def test_an_unfused_function_is_a_kernel_of_its_own():
    def kernels(sine):
        return jax.jit(lambda x: sine(2 * x) + 1).lower(np.ones(8)).compile().as_text().count(" fusion(")

    assert kernels(unfused(jnp.sin)) > kernels(jnp.sin)


@pytest.mark.parametrize("last", [jnp.sum, lambda x: jnp.concatenate([x, -x])])
def test_lanes_keep_a_long_sum_or_join_apart_from_what_makes_its_operands(last):
    def kernels(cells):
        batched = jax.vmap(in_lanes(lambda x: last(jnp.log(x))))
        return jax.jit(batched).lower(np.ones((16, cells))).compile().as_text().count(" call(")

    assert (kernels(4), kernels(64)) == (0, 1)


@pytest.mark.skipif(cores() < 2, reason="one core has nothing to share")
def test_a_small_program_keeps_each_kernel_on_one_core():
    def is_shared(compiler):
        return "partitions" in compiler(jnp.exp).lower(np.ones((1024, 4096))).compile().as_text()

    assert is_shared(jit.tuned_jit)
    assert not is_shared(jit.fast_compiling_jit)


@pytest.mark.parametrize("purpose", jit.OPTIONS)
def test_the_compiler_is_given_each_option(purpose, tmp_path):
    name = jit.option_for(purpose)[0]
    options = jit._understood((purpose,)) | {"xla_dump_to": str(tmp_path), "xla_dump_hlo_as_text": True}
    jax.jit(lambda x: x + len(purpose), compiler_options=options).lower(np.ones(8)).compile()
    given = "".join(path.read_text() for path in tmp_path.glob("*debug_options*"))
    is_default = purpose in ("narrow vectors", "no library fusions")  # a default, or an empty list, is not written
    assert name in given or is_default


def test_samplers_filters_and_a_fit_give_known_answers():
    checks = self_check()
    assert [check.name for check in checks if not check.passed] == []
    assert len(checks) == 6
