"""The cures for poor weights."""

import numpy as np
from scipy import stats

import popjax as pj
from popjax.filters import Filter
from popjax.inference import settings
from popjax.inference.adaptation.pilot import noisiest
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.default.correction import Correction
from popjax.inference.default.plan import Route
from popjax.inference.default.weighting import Steadier, weigh
from popjax.inference.diagnostics.weights import effective_size
from popjax.inference.problem import Problem
from popjax.inference.targets import end_to_end
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.likelihoods.counts.structure import structure_of
from popjax.likelihoods.gaussian.likelihood import Kalman
from popjax.model.observe import Binomial, Normal

QUICK_TO_COMPILE = True


def test_chains_go_on_with_the_wider_sum_where_the_narrow_one_cuts_off_a_tail(monkeypatch):
    model = pj.Model(
        classes={"site": ["a"]},
        priors={"mean": "Gamma(2, 0.5)"},
        initial="poisson(mean)",
        processes=[pj.Survival(1.0)],
        observations={"y": Binomial(0.1)},
    )
    system = pj.bind(model, {"y": {"year": [0, 1], "y": [np.nan, 1]}})
    narrow, wide = (Enumerated.of(system, structure_of(system, 3), bound) for bound in (6, 60))
    monkeypatch.setattr(settings, "LEAST_EFFICIENCY", 0.99)  # so that the fault does not wait for a rare draw
    route, decisions = Route(narrow, (wide,), "", may_leave=False, most_lost=settings.MOST_LOST), []
    chains = warmed_up(Problem(system, system.space), narrow)
    posterior = Correction(chains, route, 400, False, decisions).posterior()
    assert f"the chains went on with {wide}" in " ".join(decisions)
    assert posterior.converged
    # The count seen is Poisson, so the prior is conjugate.
    truth, error = stats.gamma(3, scale=1 / 0.6), 1 / np.sqrt(posterior.worst_ess)
    assert abs(posterior.params["mean"].mean() - truth.mean()) < 4.5 * error * truth.std()
    assert abs(posterior.log_evidence - stats.nbinom.logpmf(1, 2, 0.5 / 0.6)) < 4.5 * posterior.log_evidence_error


def test_a_long_run_gives_more_particles_where_a_survey_is_precise_and_stays_right():
    seen, sizes = np.array([10.0, 13.0, 11.0, 15.0]), np.arange(60)
    model = pj.Model(
        classes={"site": ["a"]},
        priors={"sd": "LogUniform(0.25, 20)"},
        initial="poisson(12)",
        processes=[pj.Survival(0.0), pj.Release(12, law="poisson")],
        observations={"y": Normal(sd="sd")},
    )
    system = pj.bind(model, {"y": {"year": range(4), "y": seen}})
    problem, coarse, fine = Problem(system, system.space), Filter(particles=16), Filter(particles=64)
    chains = warmed_up(problem, Kalman())
    draws = weigh(chains, coarse, chains.run(160, 2))
    region = noisiest(problem, coarse, end_to_end(draws.cheap).position)
    steadied, inside = Steadier(fine, region).reweighed(problem, draws), region.holds(draws.cheap.position).ravel()
    sds = problem.flat_params(end_to_end(draws.cheap).position).ravel()
    assert sds[inside].max() < np.median(sds)
    np.testing.assert_array_equal(steadied.log_weights[~inside], draws.log_weights[~inside])
    assert effective_size(steadied.log_weights[inside]) > 1.5 * effective_size(draws.log_weights[inside])
    # The years are independent, so each likelihood is a plain sum, and the estimates' ratios to it have a mean of 1.
    truth = np.log(stats.norm.pdf(seen[:, None], sizes, sds[inside, None, None]) @ stats.poisson.pmf(sizes, 12)).sum(1)
    ratios = np.exp(steadied.exact.log_likelihood.ravel()[inside] - truth)
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios) < 0.2
