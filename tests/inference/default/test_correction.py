"""The cures for poor weights."""

import numpy as np
from scipy import stats

import popjax as pj
from popjax.inference import settings
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.default.correction import Correction
from popjax.inference.default.plan import Route
from popjax.inference.problem import Problem
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.likelihoods.counts.structure import structure_of
from popjax.model.observe import Binomial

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
