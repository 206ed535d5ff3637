"""Maximum likelihood: random effects, fixed values, iterated filtering and adjusted intervals."""

import numpy as np
import pytest
from scipy import optimize, stats

import popjax as pj
from popjax.inference import sample
from popjax.inference.maximum_likelihood.profiles import adjusted_interval
from tests import enumerated

QUICK_TO_COMPILE = True


def test_random_effects_are_integrated_out():
    y = np.random.default_rng(0).normal(20, 5**0.5, 25)
    model = pj.Model(
        priors={"mu": "Normal(15, 9)", "sd": "HalfNormal(5)", "effect": pj.Prior("Normal(0, sd)", by="year")},
        initial="mu + effect",
        processes=[pj.Set("mu + effect")],
        observations={"y": pj.observe.Normal(1)},
    )
    fit = pj.fit(model, {"y": {"year": range(25), "y": y}}, method="mle", progress=False)
    table = fit.summary().loc[["mu", "sd"]]
    assert fit.converged
    np.testing.assert_allclose(table["estimate"], [y.mean(), (y.var() - 1) ** 0.5], rtol=5e-3)
    assert table.loc["mu", "sd"] == pytest.approx(y.std() / 5, rel=4 / 1000**0.5)
    assert fit.posterior.diagnostics["aic"] == pytest.approx(
        4 - 2 * stats.norm.logpdf(y, y.mean(), y.std()).sum(), abs=0.05
    )


def test_iterated_filtering_finds_the_exact_maximum_with_a_value_held():
    system = pj.bind(enumerated.MODEL, enumerated.DATA)
    exact = optimize.minimize_scalar(lambda x: -np.log(enumerated.forward_backward(0.6, x)[0]), bounds=(0.05, 3))
    found = sample(system, system.space, "if2", fixed={"phi": 0.6}, start={"births": 2.0}, starts=2)
    phi, births = found.diagnostics["estimate"]
    assert found.converged
    assert phi == pytest.approx(0.6)
    assert np.log(enumerated.forward_backward(phi, births)[0]) > -exact.fun - 0.05
    assert abs(found.diagnostics["log_likelihood"] + exact.fun) < 0.05 + 4 * found.diagnostics["log_likelihood_error"]


@pytest.mark.parametrize(("options", "cure"), [({"fixed": {"fi": 0.6}}, "fixed"), ({"start": {"phi": 1.5}}, "start")])
def test_a_bad_value_is_refused_with_its_place(options, cure):
    with pytest.raises(pj.InputError, match=cure):
        pj.fit(enumerated.MODEL, enumerated.DATA, method="mle", progress=False, **options)


def test_an_interval_is_wilks_without_noise_and_wider_with_it():
    grid, rng = np.linspace(-4, 4, 21), np.random.default_rng(0)
    np.testing.assert_allclose(adjusted_interval(grid, -(grid**2) / 2, 0.95), [-1.96, 0, 1.96], atol=0.03)
    noisy = np.array([adjusted_interval(grid, rng.normal(-(grid**2) / 2, 1), 0.95) for _ in range(30)])
    assert np.nanmean(noisy[:, 2] - noisy[:, 0]) > 3.92
