"""Fits whose draws are simulations, for testing what is worked out from draws."""

import jax
import numpy as np

import popjax as pj
from popjax.inference import Posterior
from popjax.io.survey import read_survey
from popjax.system.simulation import histories


def fit_of(model, data, params):
    """A `Fit` with a draw for each of these sets of parameters, and a path simulated from each."""
    system = pj.bind(model, data)
    params = [system.space.read(each) for each in params]
    paths = [histories(system, each, np.array([7, i], np.uint32), 1)[0] for i, each in enumerate(params)]
    paths = jax.tree.map(lambda x: x[..., 0], paths)
    points = np.stack([system.space.unconstrain(each) for each in params])[None]
    params, paths = (jax.tree.map(lambda *draws: np.stack(draws)[None], *part) for part in (params, paths))
    ess = {name: np.ones(x.shape[2:]) for name, x in (params | paths).items()}
    return pj.Fit(
        system, read_survey(model, data), Posterior("simulated", params, paths, ess, sample_stats={"point": points})
    )
