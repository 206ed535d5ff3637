from pathlib import Path

import numpy as np
import pytest

import popjax as pj
from popjax.analysis.demography import demography_at

QUICK_TO_COMPILE = True


def test_published_matrices(real_data):
    turtle, whale = (pj.demography(real_data / "matrices" / f"{name}.csv") for name in ("loggerhead", "killer_whale"))
    assert [turtle.growth_rate, whale.growth_rate] == pytest.approx([0.945031, 1.025441], abs=1e-6)
    np.testing.assert_allclose(turtle.stable_distribution, [0.207, 0.670, 0.115, 0.007, 0, 0, 0.002], atol=6e-4)
    np.testing.assert_allclose(
        turtle.reproductive_value, [1, 1.4007, 5.9955, 115.84, 568.78, 507.37, 587.67], rtol=1e-4
    )
    np.testing.assert_allclose(whale.stable_distribution[:3], [0.036972, 0.316071, 0.322910], atol=1e-6)
    assert "reducible" in whale.notes[0]


def test_matrices_that_would_exhaust_memory_are_refused_with_the_draws_that_fit(monkeypatch):
    fit = pj.load(Path(__file__).parents[1] / "released" / "0.2.0" / "fit")
    monkeypatch.setattr("popjax.analysis.demography.host_memory", lambda: 1000)
    with pytest.raises(pj.InputError, match="at most 10 `draws`"):
        fit.demography()
    assert fit.demography(draws=10).sizes["draw"] == 10


def test_sensitivities_and_transients_against_brute_force():
    matrix = np.array([[0, 1.2, 3], [0.4, 0, 0], [0, 0.7, 0.5]])
    result = pj.demography(matrix)
    growth = float(result.growth_rate)
    for cell in np.ndindex(3, 3):
        nudged = matrix.copy()
        nudged[cell] += 1e-7
        assert result.sensitivity[cell] == pytest.approx(
            (np.abs(np.linalg.eigvals(nudged)).max() - growth) / 1e-7, abs=1e-5
        )
    assert result.elasticity.sum() == pytest.approx(1)
    assert result.net_reproductive_rate == pytest.approx(0.4 * 1.2 + 0.4 * 0.7 * 3 / 0.5)
    assert growth ** float(result.generation_time) == pytest.approx(float(result.net_reproductive_rate))
    assert result.inertia_upper == pytest.approx(np.linalg.matrix_power(matrix / growth, 500).sum(0).max())
    assert result.reactivity == pytest.approx(3.5 / growth)


def test_a_periodic_matrix():
    result = pj.demography([[0, 8], [0.5, 0]])
    assert [result.growth_rate, result.damping_ratio, *result.stable_distribution] == pytest.approx([2, 1, 0.8, 0.2])
    assert "periodic" in result.notes[0]


def at(system, params, counts, copies=1):
    params = {
        name: np.repeat(np.asarray(value)[..., None], copies, -1) for name, value in system.space.read(params).items()
    }
    return demography_at(system, params, {"n": np.full((system.steps, *system.classes.shape, copies), counts)}, 1)


def test_the_seal_equilibrium_has_chi_pups():
    chi = [15_500, 3110, 11_700, 17_800]
    params = {"phi_pmax": 0.48, "phi_a": 0.95, "alpha": 0.9, "rho": 6, "psi": 112, "omega": 1.7, "chi": chi}
    result = at(pj.bind("grey-seal"), params, 2000.0)
    np.testing.assert_allclose(result.equilibrium[0, :4], chi, rtol=1e-5)
    assert result.equilibrium_return_rate[0] < 1


def one_class(processes):
    model = pj.Model(
        priors={"r": "Gamma(1, 1)"}, initial=1, processes=processes, observations={"y": pj.observe.Poisson()}
    )
    return pj.bind(model, {"y": {"year": [1, 2], "y": [1, 1]}})


def test_an_unstable_ricker_equilibrium():
    result = at(one_class([pj.Set("n * exp(r * (1 - n / 100))")]), {"r": 2.5}, 30.0)
    assert [result.equilibrium.item(), result.equilibrium_return_rate.item()] == pytest.approx([100, 1.5])


def test_parameter_elasticity_and_stochastic_growth():
    processes = [pj.Environment("e", 0.5), pj.Survival(0.5), pj.Birth("r * exp(e)")]
    result = at(one_class(processes), {"r": 1.0}, 50.0, copies=50)
    assert [result.growth_rate[0], result.parameter_elasticity[0, 0], result.net_reproductive_rate[0]] == pytest.approx(
        [1, 0.5, 1]
    )
    assert "equilibrium" not in result
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    logs = np.log(result.stochastic_growth_rate.values)
    assert logs.mean() == pytest.approx(
        np.average(np.log((1 + np.exp(nodes / 2)) / 2), weights=weights), abs=4 * logs.std() / 50**0.5
    )


def growth_of(processes, initial=100, **more):
    model = pj.Model(initial=initial, processes=processes, observations={"y": pj.observe.Normal(1)}, **more)
    return pj.check(model, {"y": {"year": [1, 2], "y": [1, 1]}}).matrix.to_numpy()


@pytest.mark.parametrize(
    ("processes", "growth"),
    [
        ([pj.Survival(0.8), pj.Release("0.3 * start", law="poisson")], 1.1),
        ([pj.Let("born", "poisson(0.3 * n)"), pj.Survival(0.8), pj.Set("n + born")], 1.1),
        ([pj.Set("n + 0.35 * n * (1 - n / 100)")], 1.0),
        ([pj.Set("n * exp(2.5 * (1 - n / 125))"), pj.Harvest(number=7)], np.exp(0.5)),
        ([pj.Set("min(2 * n, 150)")], 1.5),
        ([pj.Set("exp(1 + 0.8 * log(n))")], np.e * 100**-0.2),
        ([pj.Release(20), pj.Survival("0.9 / (1 + n / 120)")], 0.45),
    ],
)
def test_growth_is_for_each_animal_however_the_year_is_written(processes, growth):
    assert growth_of(processes)[0, 0] == pytest.approx(growth, rel=1e-4)


def test_a_curved_expression_credits_the_classes_that_breed():
    year = [pj.Set({"young": "3 * start['adult'] * exp(-sum(start) / 200)", "adult": "0.5 * sum(start)"})]
    matrix = growth_of(year, classes={"age": ["young", "adult"]})
    np.testing.assert_allclose(matrix, [[0, 3 / np.e], [0.5, 0.5]], atol=1e-4)


def test_the_user_says_which_entries_are_births():
    matrix = np.array([[0.1, 0, 2, 3], [0, 0.2, 1, 1.5], [0.2, 0.4, 0.3, 0], [0, 0, 0.4, 0.6]])
    births = np.where(np.outer([1, 1, 0, 0], [0, 0, 1, 1]), matrix, 0)
    net = np.abs(np.linalg.eigvals(births @ np.linalg.inv(np.eye(4) - matrix + births))).max()
    assert float(pj.demography(matrix, "1,2:3,4")["net_reproductive_rate"]) == pytest.approx(net)
    assert any("survival above 1" in note for note in pj.demography(matrix).attrs["notes"])
    with pytest.raises(pj.InputError, match="unknown class '5'"):
        pj.demography(matrix, "5")
