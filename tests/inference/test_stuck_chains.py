"""One chain in the neck of a funnel is too few for R-hat to see, but enough to spoil an SD."""

import numpy as np

import popjax as pj
from popjax.inference.adaptation.tuning import frozen
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.diagnostics.verdict import _from_figures
from popjax.likelihoods import choices


def test_a_stuck_chain_is_named_and_is_replaced_before_draws_are_kept():
    priors = {"sd": "Uniform(0, 50)", "e": pj.Prior("Normal(0, sd)", by="year")}
    model = pj.Model(priors=priors, initial=0, observations={"y": pj.observe.Normal(0.4, of="e + n")})
    y = np.random.default_rng(0).normal(0, 0.64, 40)
    system = pj.bind(model, {"y": {"year": range(40), "y": y}})
    problem = pj.inference.Problem(system, system.space)
    chains = warmed_up(problem, choices.differentiable(system, problem.example))
    frozen(chains)
    positions = chains.state.position.copy()
    positions[3] = system.space.unconstrain({"sd": 1e-6, "e": y})  # in the neck, where no step is small enough
    chains.state = chains.evaluate(positions)
    chains.forget()
    window = chains.run(16)
    assert np.flatnonzero(chains.stuck).tolist() == [3]
    assert "1 of the chains hardly moved" in " ".join(_from_figures(chains.figures()))
    kept = problem.params(frozen(chains, window).position)["sd"]
    assert kept.max() < 2
    assert kept.min() > 1e-5  # the posterior reaches down to zero, so this is just clear of the planted value
