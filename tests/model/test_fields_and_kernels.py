"""Fields against their covariances, and dispersal against direct integration of its density."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import popjax as pj
from popjax.model.readings import Expected, Random

QUICK_TO_COMPILE = True
CELLS = pd.DataFrame(itertools.product(2.0 * np.arange(7), 1.5 * np.arange(5)), columns=["x", "y"])
CELLS = CELLS.assign(cell=CELLS.index + 1, wood=1 + np.sin(CELLS.index) / 2)


def system_of(cells=CELLS, coordinates=("x", "y"), **parts):
    sites = pj.Sites("cells", coordinates=coordinates, covariates=["wood"], knots=8)
    parts = {"classes": {"cell": sites}, "initial": 1, "observations": {"seen": pj.observe.Poisson()}} | parts
    return pj.bind(pj.Model(**parts), {"cells": cells, "seen": {"year": [1, 2, 3], "seen": [1, 1, 1]}})


def covariance(prior, by="cell"):
    space = system_of(priors={"f": pj.Prior(prior, by=by)}).space
    factor = np.asarray(jax.jit(jax.jacfwd(lambda point: space.constrain(point)[0]["f"].ravel()))(np.zeros(space.size)))
    return factor @ factor.T


def test_a_gaussian_process_has_its_matern_covariance_and_follows_an_ar1():
    distances = cdist(CELLS[["x", "y"]], CELLS[["x", "y"]]) / 1.8
    matern = 4 * (1 + 5**0.5 * distances + 5 * distances**2 / 3) * np.exp(-(5**0.5) * distances)
    np.testing.assert_allclose(covariance("GaussianProcess(2, 1.8, functions=32)"), matern, atol=0.08)
    in_time = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    smooth = covariance("GaussianProcess(2, 1.8, smoothness=100, rho=0.6)", ["year", "cell"])
    np.testing.assert_allclose(smooth, np.kron(in_time, 4 * np.exp(-(distances**2) / 2)), atol=0.03)


def test_a_spline_on_given_knots_has_the_textbook_basis_and_chosen_knots_give_its_rank():
    knots = CELLS[["x", "y"]][::6] + 0.3
    model = pj.Model(
        classes={"cell": pj.Sites("cells", coordinates=["x", "y"], knots="knots")},
        priors={"f": pj.Prior("Spline(2, unit=10)", by="cell")},
        initial=1,
        observations={"seen": pj.observe.Poisson()},
    )
    space = pj.bind(model, {"cells": CELLS, "knots": knots, "seen": {"year": [1, 2], "seen": [1, 1]}}).space
    left, sizes, right = np.linalg.svd((cdist(knots, knots) / 10) ** 3)
    basis = (cdist(CELLS[["x", "y"]], knots) / 10) ** 3 @ np.linalg.inv(left * np.sqrt(sizes) @ right)
    np.testing.assert_allclose(space.at(np.eye(len(knots))).params["f"].T, 2 * basis, atol=1e-4)
    assert np.linalg.matrix_rank(covariance("Spline(1)"), 1e-4) == 8


DENSITIES = {
    "normal": lambda r: np.exp(-(r**2) / 2) / (2 * np.pi),
    "exponential": lambda r: np.exp(-r) / (2 * np.pi),
    "student": lambda r: (1 + r**2 / 3) ** -2.5 / (2 * np.pi),
}


def chances(cells, kernel):
    """(to, from), by the midpoint rule within each cell."""
    inside = np.array(list(itertools.product(*[(np.arange(40) + 0.5) / 40 - 0.5] * 2))) * [2, 1.5]
    moves = cells[["x", "y"]].to_numpy()[:, None] - cells[["x", "y"]].to_numpy() - [0.7, -0.4]
    return DENSITIES[kernel](np.linalg.norm(moves[:, :, None] + inside, axis=-1) / 1.6).mean(-1) * 3 / 1.6**2


def moved(system, draw, counts):
    state = system.carried(system.initial(draw, {}))
    return system.step(draw, {}, state._replace(counts=counts), 1).counts


@pytest.mark.parametrize(
    ("kernel", "edge", "cells"),
    [
        ("normal", "lost", CELLS),
        ("exponential", "stay", CELLS.sort_values(["y", "x"])),
        ("student", "inside", CELLS.drop([3, 9])[::-1]),
    ],
)
def test_dispersal_on_a_grid_with_drift_habitat_and_an_edge(kernel, edge, cells):
    options = {"kernel": kernel, "freedom": 3 if kernel == "student" else None, "drift": [0.7, -0.4], "edge": edge}
    plain = chances(cells, kernel)
    weighted, outside = plain * cells["wood"].to_numpy()[:, None], (edge != "inside") * (1 - plain.sum(0))
    expected = 0.8 * (weighted + np.diag(outside * (edge == "stay"))) / (weighted.sum(0) + outside) + 0.2 * np.eye(
        len(cells)
    )
    for scale in (1.6, "1.6 + 0 * wood"):  # the second goes pair by pair
        system = system_of(
            cells, processes=[pj.Dispersal(scale, habitat="wood", rate=0.8, deterministic=True, **options)]
        )
        found = jax.jit(lambda counts, system=system: moved(system, Expected(len(cells)), counts))(np.eye(len(cells)))
        np.testing.assert_allclose(found, expected, rtol=0.01, atol=1e-9 if kernel == "normal" else 0)
    system, start = (
        system_of(cells, processes=[pj.Dispersal(1.6, habitat="wood", rate=0.8, **options)]),
        20.0 * (np.arange(len(cells)) == 7),
    )
    draw = Random(np.zeros(2, np.uint32), 0, np.arange(2000))
    whole = np.asarray(jax.jit(lambda counts: moved(system, draw, counts))(np.repeat(start[:, None], 2000, 1)))
    assert (np.abs(whole.mean(1) - expected @ start) < 4.5 * np.sqrt(expected @ start / 2000) + 1e-3).all()
    assert (whole.sum(0) == 20).all() == (edge != "lost")


def test_growth_along_uneven_sizes():
    sizes = np.array([0.5, 1.0, 2.0, 4.0, 5.0])
    cells = pd.DataFrame({"cell": range(5), "size": sizes * 1.37**sizes, "wood": 1})
    growth = pj.Dispersal(
        "0.5 + size / 5", drift="(9 - size) / 4", kernel="exponential", edge="inside", deterministic=True
    )
    system, x = system_of(cells, ["size"], processes=[growth]), cells["size"].to_numpy()
    edges = np.array([1.5 * x[0] - x[1] / 2, *(x[1:] + x[:-1]) / 2, 1.5 * x[-1] - x[-2] / 2])
    expected = np.diff(stats.laplace.cdf(edges[:, None], x + (9 - x) / 4, 0.5 + x / 5), axis=0)
    np.testing.assert_allclose(moved(system, Expected(5), np.eye(5)), expected / expected.sum(0), rtol=0.01, atol=1e-5)


def test_a_large_grid_makes_no_matrix_of_sites_by_sites():
    cells = pd.DataFrame(np.indices((120, 100)).reshape(2, -1).T, columns=["x", "y"]).assign(cell=range(12_000), wood=1)
    system = system_of(cells, processes=[pj.Dispersal(3, habitat="wood", deterministic=True)])
    start = 1.0 * ((cells["x"] == 60) & (cells["y"] == 50)).to_numpy()[:, None]
    program = jax.jit(lambda counts: moved(system, Expected(), counts)).lower(start).compile()
    assert program.memory_analysis().temp_size_in_bytes < 5e6
    far = np.asarray(program(start)).reshape(120, 100)[90, 50]
    assert far == pytest.approx(
        (special.ndtr(-29.5 / 3) - special.ndtr(-30.5 / 3)) * special.erf(0.5 / 3 / 2**0.5), rel=1e-3, abs=0
    )
    with pytest.raises(pj.InputError, match="up to 300 sites"):
        system_of(cells, processes=[pj.Dispersal(3)])
