import contextlib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import popjax as pj
from popjax.model.expressions import Scope, parse
from popjax.model.parameters.space import ParameterSpace

QUICK_TO_COMPILE = True
P0, P1, B, PI, MU = 0.4, 0.8, 0.6, 0.3, 0.1
BAS = np.array([[B * P0, B * P1], [P0, P1]])


@pytest.mark.parametrize(
    ("name", "extra", "expected"),
    [
        ("model-1", {}, BAS),
        ("model-2", {"pi": PI}, [[(1 - PI + B * PI) * P0, B * P1], [PI * P0, P1]]),
        ("model-3", {"mu": MU}, np.kron([[1 - MU, MU], [MU, 1 - MU]], BAS)),
    ],
)
def test_the_expected_reading_gives_the_papers_matrices(name, extra, expected):
    matrix = pj.check(name, params={"phi_0": P0, "phi_1": P1, "births": B} | extra).matrix
    np.testing.assert_allclose(matrix, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("0.8 + 0.17 * Beta(1.6, 1.2)", stats.beta(1.6, 1.2, 0.8, 0.17)),
        (
            dist.TransformedDistribution(dist.Gamma(3.0, 2.0), dist.transforms.AffineTransform(1.0, 4.0)),
            stats.gamma(3, 1, 2),
        ),
        (pj.Prior(dist.HalfNormal(2.0), shift=1), stats.halfnorm(1, 2)),
        ("InverseGamma(3, 2)", stats.invgamma(3, scale=2)),
        ("Uniform(-1, 3)", stats.uniform(-1, 4)),
    ],
)
def test_priors_have_the_right_draws_and_density(prior, law):
    space = ParameterSpace({"x": prior})
    constrain = jax.jit(jax.vmap(space.constrain))
    assert stats.kstest(constrain(space.sample(np.random.default_rng(0), 5000))[0]["x"], law.cdf).pvalue > 1e-4
    grid = np.linspace(-8, 8, 4001)
    params, log_prior = constrain(grid[:, None])
    np.testing.assert_allclose(
        integrate.cumulative_trapezoid(np.exp(log_prior), grid, initial=0), law.cdf(params["x"]), atol=2e-4
    )
    assert space.unconstrain({"x": params["x"][2200]})[0] == pytest.approx(grid[2200], abs=1e-4)


def test_hierarchical_vector_and_constrained_priors():
    priors = {
        "mu": "Normal(0, 2)",
        "x": pj.Prior("Normal(mu, [1, 3])", by="site"),
        "shares": dist.Dirichlet(np.ones(3)),
    }
    space = ParameterSpace(priors, {"site": ["a", "b"]}, allowed=lambda params: params["mu"] > 0)
    params, log_prior = jax.jit(jax.vmap(space.constrain))(space.sample(np.random.default_rng(0), 20_000))
    assert space.names == ["mu", "x[a]", "x[b]", "shares[0]", "shares[1]", "shares[2]"]
    np.testing.assert_allclose(np.cov(params["x"].T), [[5, 4], [4, 13]], atol=4 * 13 * (2 / 20_000) ** 0.5)
    np.testing.assert_array_equal(np.isfinite(log_prior), params["mu"] > 0)


def model_with(**changes):
    fields = {
        "classes": {"age": ["young", "adult"]},
        "priors": {"survival": "Beta(2, 2)"},
        "initial": 10,
        "processes": [pj.Survival("survival")],
        "observations": {"y": pj.observe.Poisson()},
    }
    return pj.Model(**fields | changes)


TABLE = {"y": {"year": [2001, 2002, 2003], "y": [20, 12, 6]}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"processes": [pj.Survival("survivl")]},
            "process 'survival': unknown name 'survivl'. Did you mean 'survival'",
        ),
        ({"processes": [pj.Survival({"adlt": 0.5})]}, "unknown class 'adlt'. Did you mean 'adult'"),
        ({"processes": [pj.Harvest(1.5, name="cull")]}, "process 'cull': a probability must be from 0 to 1"),
        ({"processes": [pj.Survival("a")], "define": {"a": "b", "b": "a"}}, "in terms of itself"),
        ({"processes": [pj.Survival("lag(n)")]}, "use a Lag process"),
        ({"processes": [lambda draw, counts, context: counts[0]]}, "must return counts of shape"),
        ({"priors": {"survival": "Beta(-1, 2)"}}, "the prior of 'survival'"),
        ({"priors": {"survival": pj.Prior("Beta([1, 2, 3], 2)", by="age")}}, "one value for each label"),
        (
            {
                "priors": {"survival": pj.Prior("Beta(1, 2)", by="interval")},
                "processes": [pj.Survival("lag(survival)")],
            },
            "for 2001",
        ),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(pj.InputError, match=message):
        pj.bind(model_with(**changes), TABLE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"processes": [pj.Survival("survival * (year - 2000)")]}, "in 2003: process 'survival': a probability"),
        ({"processes": [pj.Birth("2000 * survival")]}, "in 2003: process 'birth': counts reach .*float64"),
    ],
)
def test_an_invalid_rate_or_overflow_is_not_taken_for_extinction(changes, message):
    with pytest.raises(pj.InputError, match=message):
        pj.loglik(model_with(**changes | {"initial": 100}), {"survival": 0.45}, TABLE, particles=8)


def test_an_impossible_observation_is_named_and_not_floored():
    model = model_with(observations={"y": pj.observe.Binomial(0.5, by="age")})
    result = pj.loglik(model, {"survival": 0.9}, {"y": {"year": [2001, 2002], "young": [5, 4], "adult": [5, 11]}})
    assert result.log_likelihood[0] == -np.inf
    assert "'y' [adult] in 2002 (table 'y', row 3, column 'adult')" in result.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('x')",
        "a.b",
        "(lambda: 1)()",
        "[x for x in y]",
        "f'{x}'",
        "f(*a)",
        "x := 1",
        "1+" * 300 + "1",
        "1" * 20_000,
    ],
)
def test_expressions_hold_nothing_but_arithmetic(text):
    with pytest.raises(pj.InputError):
        parse(text)


class Numbers(Scope):
    def lookup(self, name):
        return np.float64(3)


def combine(parts):
    operations = st.sampled_from(
        [("+", np.add), ("-", np.subtract), ("*", np.multiply), ("<", lambda a, b: float(a < b))]
    )
    return st.builds(lambda a, op, b: (f"({a[0]} {op[0]} {b[0]})", op[1](a[1], b[1])), parts, operations, parts)


@settings(derandomize=True, deadline=None)
@given(st.recursive(st.integers(-9, 9).map(lambda n: (str(n), float(n))) | st.just(("x^2", 9.0)), combine))
def test_expressions_agree_with_arithmetic(case):
    assert Numbers().evaluate(case[0]) == case[1]


@settings(derandomize=True, deadline=None, max_examples=1000)
@given(
    st.lists(st.sampled_from([*"x19+-*/^%()[],.'<=: ", "**", "max", " if ", "not ", "\0"]), max_size=10).map("".join)
)
def test_any_text_gives_a_number_or_a_clear_error(text):
    with contextlib.suppress(pj.InputError):
        assert np.ndim(Numbers().evaluate(text)) == 0
