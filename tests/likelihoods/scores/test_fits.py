"""Fits that move the scores with the parameters, against posteriors that are known without popjax."""

import numpy as np
import pytest
from scipy import special, stats

import popjax as pj
from benchmarks import zoo
from benchmarks.truths import hidden_markov, on_grid


@pytest.fixture
def scores_first(monkeypatch):
    monkeypatch.setattr("popjax.inference.settings.SMALL_COVARIANCE", 0)
    monkeypatch.setattr("popjax.inference.settings.LARGE_COUNT", 0)
    monkeypatch.setattr("popjax.inference.settings.KALMAN_GRADIENTS", np.inf)
    monkeypatch.setattr("popjax.inference.default.facts.sums_to_try", lambda *arguments: ())


def fitted(case):
    fit = pj.fit(case.model, case.data, progress=False)
    assert fit.converged
    assert fit.posterior.diagnostics["filter"] == "scores"
    errors = zoo.errors(case, fit.posterior)
    assert "evidence" in errors
    assert max(errors.values()) < zoo.LIMIT, errors
    return fit


def declining(y):
    """So few animals that the smooth reading is a poor one, and the weights must do the work."""
    y, sizes = np.array(y), np.arange(60)

    def solve(phi):
        step, seen = stats.binom.pmf(sizes, sizes[:, None], phi), stats.norm.pdf(y[:, None], sizes, 2.5)
        return hidden_markov(sizes, stats.poisson.pmf(sizes, 20), step, seen)

    model = zoo.model({"phi": "Beta(4, 2)"}, "poisson(20)", [pj.Survival("phi")], pj.observe.Normal(2.5))
    return zoo.Case(model, {"y": y}, lambda: on_grid({"phi": [0, 1]}, lambda phi: stats.beta.logpdf(phi, 4, 2), solve))


@pytest.mark.slow
@pytest.mark.usefixtures("scores_first")
def test_weights_make_whole_animals_exact_and_the_fit_takes_a_new_year():
    y = [22.1, 15.3, np.nan, 11.8, 6.2, 7.5, 3.1]
    fit = fitted(declining(y[:-1]))
    paths = fit.posterior.paths["n"]
    assert (paths == paths.round()).all()
    assert (np.diff(paths, axis=2) <= 0).all()
    later = declining(y)
    assert max(zoo.errors(later, pj.update(fit, later.data, progress=False).posterior).values()) < zoo.LIMIT


@pytest.mark.slow
@pytest.mark.usefixtures("scores_first")
def test_movement_between_two_sites():
    """The total is fixed, so the count at one site is the whole state."""
    total, y = 120, np.array([99.0, 88, 71, 73, 62, 66])
    sizes = np.arange(total + 1)

    def solve(rate):
        stay, come = (
            stats.binom.pmf(sizes, sizes[:, None], 1 - rate),
            stats.binom.pmf(sizes, total - sizes[:, None], rate),
        )
        step = np.array([np.convolve(a, b)[: total + 1] for a, b in zip(stay, come, strict=True)])
        return hidden_markov(sizes, sizes == 100, step, stats.norm.pdf(y[:, None], sizes, 5))

    model = pj.Model(
        classes={"site": ["a", "b"]},
        priors={"rate": "Beta(2, 6)"},
        initial={"site=a": 100, "site=b": 20},
        processes=[pj.Movement("rate")],
        observations={"y": pj.observe.Normal(5, of="site=a")},
    )
    fitted(
        zoo.Case(
            model, {"y": y}, lambda: on_grid({"rate": [0, 0.4, 1]}, lambda rate: stats.beta.logpdf(rate, 2, 6), solve)
        )
    )


def test_a_deterministic_year_from_a_random_start_needs_one_score():
    y, starts = np.array([310, 342, 351, 420, 433.0]), np.arange(200.05, 400, 0.1)

    def solve(growth):
        paths = starts[:, None] * growth ** np.arange(5)
        joint = stats.norm.logpdf(y, paths, 15).sum(1) - np.log(len(starts))
        return special.logsumexp(joint), special.softmax(joint) @ paths

    model = zoo.model({"growth": "Normal(1, 0.2)"}, "uniform(200, 400)", [pj.Set("n * growth")], pj.observe.Normal(15))
    case = zoo.Case(
        model,
        {"y": y},
        lambda: on_grid({"growth": [0.95, 1.25]}, lambda growth: stats.norm.logpdf(growth, 1, 0.2), solve),
    )
    assert fitted(case).posterior.diagnostics["scores"] == 1
