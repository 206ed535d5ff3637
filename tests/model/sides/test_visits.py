"""N-mixture and occupancy models, against sums over the hidden count."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import popjax as pj
from popjax.model.observe import Visits

QUICK_TO_COMPILE = True
RNG, N = np.random.default_rng(0), np.arange(80)
TABLE = pd.DataFrame(
    {"plot": np.repeat(range(30), 3), "year": np.repeat([2001, 2002], 45), "wind": RNG.integers(3, size=90)}
)
TABLE = TABLE.assign(wood=TABLE["plot"] % 4 / 2, seen=RNG.binomial(np.repeat(RNG.poisson(2, 30), 3), 0.5)).drop(
    [4, 50, 51]
)
MIXTURE = Visits("Binomial(hidden, logistic(a - wind))", hidden="Poisson(b * exp(wood))", unit=["plot", "year"])
OCCUPANCY = Visits("Bernoulli(hidden * logistic(a - wind))", hidden="Bernoulli(b / (2 + wood))", unit=["plot"])


def model_of(visits):
    return pj.Model(priors={"a": "Normal(0, 1)", "b": "Uniform(0, 2)"}, observations={"seen": visits})


@pytest.mark.parametrize("visits", [MIXTURE, OCCUPANCY])
def test_the_likelihood(visits):
    table, exact = TABLE if visits is MIXTURE else TABLE.assign(seen=TABLE["seen"].clip(0, 1)), 0.0
    for _, rows in table.groupby("plot"):
        wood, seen, p = rows["wood"].iloc[0], rows[["seen"]].to_numpy(), special.expit(0.5 - rows[["wind"]].to_numpy())
        prior = (
            stats.poisson.pmf(N, 1.2 * np.exp(wood)) if visits is MIXTURE else stats.bernoulli.pmf(N, 1.2 / (2 + wood))
        )
        exact += np.log(prior @ stats.binom.pmf(seen, N, p).prod(0))
    result = pj.loglik(model_of(visits), {"a": 0.5, "b": 1.2}, {"seen": table}, particles=1)
    assert result.log_likelihood[0] == pytest.approx(exact, rel=1e-5)
    assert not result.notes


def test_a_short_sum_is_noted_and_a_unit_must_agree_with_itself():
    short = model_of(dataclasses.replace(MIXTURE, most=6))
    assert "Give a higher `most`" in pj.loglik(short, {"a": -2, "b": 1.9}, {"seen": TABLE}, particles=1).notes[0]
    with pytest.raises(pj.InputError, match="differs between the visits to one unit"):
        pj.bind(model_of(MIXTURE), {"seen": TABLE.assign(wood=TABLE["wind"])})


def test_simulated_visits_share_their_hidden_count():
    table = pd.DataFrame({"plot": np.repeat(range(4000), 2), "year": 1, "wind": 0, "wood": 0, "seen": 1})
    seen = pj.simulate(model_of(MIXTURE), {"a": 0, "b": 2}, {"seen": table}).data.series["seen"].values
    np.testing.assert_allclose(np.cov(seen.reshape(-1, 2).T), [[1, 0.5], [0.5, 1]], atol=0.1)
