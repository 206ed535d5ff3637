"""The default route, on models with many unknowns and on those that need its other branches."""

import warnings

import arviz
import numpy as np
import pytest
from scipy import special, stats

import popjax as pj
from popjax.inference import sample
from tests import enumerated

YEARS, SEEN = 110, 0.5
COUNTS = np.random.default_rng(0).poisson(SEEN * np.exp(np.random.default_rng(1).normal(2.6, 0.4, YEARS)))
HIERARCHICAL = pj.Model(
    priors={
        "mu": "Normal(0, 31.6)",
        "variance": "InverseGamma(0.001, 0.001)",
        "e": pj.Prior("Normal(0, sqrt(variance))", by="year"),
    },
    initial="poisson(exp(mu + e))",
    processes=[pj.Set("poisson(exp(mu + e))")],
    observations={"y": pj.observe.Binomial(SEEN)},
)


def hierarchical_truth():
    """Each count is Poisson given its effect, so the effects are summed out on a grid of the other two."""
    mu, log_variance = np.meshgrid(np.linspace(2.2, 3.0, 81), np.linspace(-6, 0, 121))
    nodes, widths = special.roots_hermitenorm(60)
    effects = np.exp(log_variance / 2)[..., None] * nodes
    values, which = np.unique(COUNTS, return_inverse=True)
    joint = (
        stats.poisson.pmf(values[:, None, None, None], SEEN * np.exp(mu[..., None] + effects)) * widths / widths.sum()
    )
    prior = (
        stats.norm.logpdf(mu, 0, 31.6) + stats.invgamma.logpdf(np.exp(log_variance), 0.001, scale=0.001) + log_variance
    )
    log_mass = np.log(joint.sum(-1))[which].sum(0) + prior + np.log(0.01 * 0.05)
    weights = special.softmax(log_mass)

    def by_year(values):
        return ((joint * values).sum(-1) / joint.sum(-1) * weights).sum((1, 2))[which]

    means = {"mu": (weights * mu).sum(), "variance": (weights * np.exp(log_variance)).sum(), "e": by_year(effects)}
    return special.logsumexp(log_mass), means | {"n": COUNTS + by_year((1 - SEEN) * np.exp(mu[..., None] + effects))}


@pytest.mark.slow
def test_over_a_hundred_unknowns_with_flat_priors_against_quadrature():
    with warnings.catch_warnings(action="error"):
        fit = pj.fit(HIERARCHICAL, {"y": {"year": range(YEARS), "y": COUNTS}}, progress=False)
    posterior, (log_evidence, means) = fit.posterior, hierarchical_truth()
    assert fit.converged
    assert posterior.diagnostics["filter"] == "guided"  # over so many years, a wide enough sum takes ten times as long
    assert "pareto_k" in posterior.diagnostics
    for name, mean in means.items():
        draws = (posterior.params | posterior.paths)[name]
        errors = (draws.mean((0, 1)).ravel() - mean) / (draws.std((0, 1)) / np.sqrt(posterior.ess[name])).ravel()
        assert np.abs(errors).max() < 4.5
    assert abs(posterior.log_evidence - log_evidence) < 4 * posterior.log_evidence_error < 1
    theirs = [float(arviz.ess(posterior.params[name])) for name in ("mu", "variance")]
    capped = np.minimum(theirs, posterior.diagnostics["weights_ess"])  # we never claim more than the weights allow
    np.testing.assert_allclose(capped, [posterior.ess["mu"], posterior.ess["variance"]], rtol=0.02)


def test_a_deterministic_state_needs_no_filter():
    """Poisson counts of a constant population: the gamma prior is conjugate, where the Gaussian form is not exact."""
    counts = np.array([0, 2, 1, 0, 0, 3])
    model = pj.Model(
        priors={"size": "Gamma(0.5, 0.1)"}, initial="size", processes=[], observations={"y": pj.observe.Poisson()}
    )
    posterior = pj.fit(model, {"y": {"year": range(6), "y": counts}}, progress=False).posterior
    truth = stats.gamma(0.5 + counts.sum(), scale=1 / 6.1)
    log_evidence = stats.poisson.logpmf(counts, 1).sum() + stats.gamma.logpdf(1, 0.5, scale=10) - truth.logpdf(1)
    assert posterior.diagnostics["filter"] == "exact"
    assert abs(posterior.params["size"].mean() - truth.mean()) < 4 * truth.std() / posterior.worst_ess**0.5
    np.testing.assert_allclose(posterior.paths["n"][..., -1, 0], posterior.params["size"], rtol=1e-5)
    assert abs(posterior.log_evidence - log_evidence) < 4 * posterior.log_evidence_error < 0.1


def test_a_fit_that_cannot_converge_ends_keeps_its_draws_and_names_the_parameters():
    """Only the product of the two is seen, and so precisely that the posterior is a curved thread."""
    system = pj.FromFunctions(
        lambda draw, params: params["a"] * params["b"] * params["c"][0],
        lambda draw, params, x: x,
        lambda params, x, y: -(((y - x) / 1e-4) ** 2) / 2,
        [1.0, 1.0],
    )
    priors = {"a": "Normal(0, 3)", "b": "Normal(0, 3)", "c": "Normal([" + "1, " * 40 + "], 0.01)"}
    posterior = sample(system, priors)
    assert not posterior.converged
    assert "a (" in posterior.problems[0]
    assert "redundancy" in posterior.problems[-1]
    assert np.isfinite(posterior.params["a"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("few", [0, 30], ids=["delayed acceptance", "mixture"])
def test_the_steps_up_from_poor_weights_give_the_true_posterior(monkeypatch, few):
    monkeypatch.setattr("popjax.inference.default.weighting.Weighted.fault", "of this test")
    monkeypatch.setattr("popjax.inference.settings.FEW_PARAMETERS", few)
    posterior, exact = pj.fit(enumerated.MODEL, enumerated.DATA, progress=False).posterior, enumerated.truth()
    assert ("delayed acceptance" in " ".join(posterior.decisions)) == (not few)
    assert "iterations" in posterior.diagnostics
    assert enumerated.errors(posterior, exact).max() < 4.5
    assert abs(posterior.log_evidence - exact.log_evidence) < 4 * posterior.log_evidence_error


@pytest.mark.slow
def test_heavy_weights_from_a_noisy_filter_get_more_particles(monkeypatch):
    monkeypatch.setattr("popjax.inference.default.correction.noise", lambda *arguments: 1.0)
    faults = iter(["of this test"] * 2)  # one reading decides, and one gives the reason
    monkeypatch.setattr("popjax.inference.default.weighting.Weighted.fault", property(lambda self: next(faults, "")))
    posterior = pj.fit(enumerated.MODEL, enumerated.DATA, filter="guided", progress=False).posterior
    assert f"afresh by the guided filter with {posterior.diagnostics['particles']} " in " ".join(posterior.decisions)
    assert "pareto_k" in posterior.diagnostics
    assert enumerated.errors(posterior, exact := enumerated.truth()).max() < 4.5
    assert abs(posterior.log_evidence - exact.log_evidence) < 4 * posterior.log_evidence_error


@pytest.mark.parametrize(("risk", "converged"), [(0.002, False), (0.0002, True)])
def test_dropped_particles_fail_a_fit_by_their_share_and_are_always_named(risk, converged):
    """Each of two steps drops `risk` of the particles. At either risk, over 1% of the filters lose one."""
    model = pj.Model(
        priors={"phi": "Beta(4, 3)"},
        covariates={"risk": "y"},
        initial="poisson(50)",
        processes=[pj.Let("u", "uniform(0, 1)"), pj.Survival("where(u < risk, 1.5, phi)")],
        observations={"y": pj.observe.Normal(sd=8)},
    )
    data = {"y": {"year": range(3), "y": [50, 30, 20], "risk": [risk] * 3}}
    with warnings.catch_warnings(action="ignore", category=pj.ConvergenceWarning):
        posterior = pj.fit(model, data, filter="bootstrap", particles=256, progress=False).posterior
    assert posterior.diagnostics["invalid"] == pytest.approx(1 - (1 - risk) ** 512, abs=0.08)
    assert posterior.diagnostics["invalid"] > 0.01
    assert posterior.converged == converged
    assert "met an invalid rate" in " ".join(posterior.decisions if converged else posterior.problems)
