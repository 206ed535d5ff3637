"""One chain in a funnel's neck or a stiff tail is too few for R-hat to see, but enough to spoil an SD."""

import numpy as np
from scipy import special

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


def test_the_step_suits_the_stiff_tail_of_correlated_effects_though_no_trajectory_diverges():
    """A step that suits just the bulk has 2 to 4% of its trajectories unstable."""
    priors = {
        "sd": pj.Prior("Uniform(0, 10)", by="kind"),
        "R": pj.Prior("LKJ(1)", by="kind"),
        "e": pj.Prior("MultivariateNormal(0, sd, R)", by=["year", "kind"]),
    }
    observed = {"y": pj.observe.Normal(0.2, of="4 * logistic(e) + n", by="kind")}
    model = pj.Model(classes={"kind": list("abc")}, priors=priors, initial=0, observations=observed)
    rng = np.random.default_rng(0)
    y = 4 * special.expit(rng.normal(0, 3, (12, 3))) + rng.normal(0, 0.2, (12, 3))
    system = pj.bind(model, {"y": {"year": range(12), **dict(zip("abc", y.T, strict=True))}})
    problem = pj.inference.Problem(system, system.space)
    chains = warmed_up(problem, choices.differentiable(system, problem.example))
    frozen(chains)
    chains.forget()
    chains.run(128)
    assert chains.info.unstable.mean() < 0.01
    assert chains.info.accepted.min() > 0.75
