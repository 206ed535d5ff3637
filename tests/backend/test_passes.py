"""Each pass against the plain JAX transformation that it stands in for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import popjax as pj
from popjax.backend.hoisting import row, scan_steps
from popjax.backend.lanes import in_lanes
from popjax.inference.targets import CheapPosterior
from popjax.likelihoods.gaussian.likelihood import Kalman

QUICK_TO_COMPILE = True
TABLE = np.arange(12.0).reshape(6, 2) / 10


def assorted(x):
    """Operations with a rule of their own, and some with none."""
    total, rows = lax.scan(lambda total, row: (total * x[0] + row / x[1:3], total.sum()), jnp.zeros(2), TABLE)
    square = jnp.pad(x, 1)[::2][:, None] * jnp.stack([x[:3], x[1:]]).T[::-1].max(1)
    picked = x[jnp.argmax(x)] + jnp.sort(x)[1] + lax.cond(x[0] > 1, jnp.sin, jnp.cos, x[2]) + jnp.cumsum(x) @ x
    return (
        total.sum() + jnp.where(rows > 1, rows, 0).sum() + (square @ square).sum() + picked + lax.erfc(x[3]) / x[0] ** 2
    )


def test_lanes_give_what_vmap_gives_even_when_nested():
    points = np.random.default_rng(0).uniform(0.5, 1.5, (2, 5, 4))
    function = jax.value_and_grad(assorted)
    ours, theirs = (jax.jit(jax.vmap(jax.vmap(f)))(points) for f in (in_lanes(function), function))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, theirs)


def test_lanes_take_a_gradient_with_a_constant_part_and_a_loop_of_long_products():
    def function(x):
        rows = lax.scan(lambda rows, _: (jnp.tanh(x.reshape(2, 2) @ rows), None), np.eye(2, 60) + 0.1, length=3)[0]
        first = x[0]
        return first * first + rows.sum() + first

    points, both = np.random.default_rng(0).uniform(0.1, 0.5, (5, 4)), jax.value_and_grad(function)
    ours, theirs = (jax.jit(jax.vmap(f))(points) for f in (in_lanes(both), both))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, theirs)


def test_a_hoisted_scan_has_the_same_value_and_gradient_and_a_bare_loop():
    def total(scan, rates):
        def step(count, t):
            return count * jnp.exp(row(rates, t)) + jnp.sin(t * rates[0, 0]), (count.sum(), t)

        last, (counts, times) = scan(step, jnp.ones(2))
        return last.sum() + counts @ times

    def hoisted(step, carry):
        return scan_steps(step, carry, 6)

    def plain(step, carry):
        return lax.scan(step, carry, jnp.arange(1, 6))

    ours, theirs = (jax.value_and_grad(total, 1)(scan, jnp.asarray(TABLE)) for scan in (hoisted, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, theirs)
    programs = (jax.make_jaxpr(total, static_argnums=0)(scan, TABLE) for scan in (hoisted, plain))
    loops = [str(next(e for e in program.eqns if e.primitive.name == "scan").params["jaxpr"]) for program in programs]
    assert [[name in loop for name in (" exp ", " sin ", "dynamic_slice")] for loop in loops] == [
        [False] * 3,
        [True] * 3,
    ]


def program_length(priors, years):
    model = pj.Model(
        priors={f"p{i}": f"Beta({2 + i}, 3)" for i in range(priors)} | {"e": pj.Prior("Normal(0, p1)", by="year")},
        initial="poisson(50)",
        processes=[pj.Survival("p0"), pj.Birth("0.3 * exp(e)")],
        observations={"y": pj.observe.Poisson()},
    )
    system = pj.bind(model, {"y": {"year": range(years), "y": [50] * years}})
    gradient = jax.grad(CheapPosterior(system.space, Kalman()), 1)
    return jax.jit(gradient).lower(system, np.zeros(system.space.size)).as_text().count("\n")


@pytest.mark.parametrize("larger", [(60, 10), (2, 1000)])
def test_the_program_hardly_grows_with_priors_or_years(larger):
    assert program_length(*larger) < 1.3 * program_length(2, 10)
