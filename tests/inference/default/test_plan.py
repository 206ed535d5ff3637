"""The rules of the plan. Names stand in for the likelihoods, so nothing is compiled or sampled."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from popjax.inference import settings
from popjax.inference.default.facts import swings_wildly
from popjax.inference.default.plan import Cause, Facts, Fault, Sum, plan


class Named(NamedTuple):
    name: str
    latent_size: int = 0


KALMAN, SCORES, EXACT = Named("kalman"), Named("scores", 500), Named("exact")
GUIDED, BOOTSTRAP = Named("guided"), Named("bootstrap")
ORDINARY = Facts(
    parameters=5,
    sums=(),
    filters=(GUIDED, BOOTSTRAP),
    unguided=(BOOTSTRAP,),
    kalman=KALMAN,
    scores=SCORES,
    kalman_work=9,
    scores_work=10,
    typical_count=1000,
)
MANY = settings.FEW_PARAMETERS + 1


def routes(cause, **changes):
    """Every route that is tried, if each is left for this cause."""
    planned = plan(ORDINARY._replace(**changes))
    found = [next(planned)]
    while True:
        try:
            found.append(planned.send(Fault(cause, "")))
        except StopIteration:
            return found


def names(cause, **changes):
    """With "prior" for the routes at the end, which follow no cheap density."""
    found = [route.cheap.name if route.cheap else "prior" for route in routes(cause, **changes)]
    return found[:-1] if found[-2:] == ["prior", "prior"] else found


def sums(*bounds):
    return [Sum(Named(f"to {bound}"), (Named("wider"),), bound) for bound in bounds]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, ["kalman", "scores", "prior"]),
        ({"kalman_work": 784}, ["scores", "kalman", "prior"]),
        ({"random_years": False}, ["scores", "kalman", "prior"]),
        ({"kalman": None}, ["scores", "prior"]),
        ({"typical_count": 30}, ["kalman", "prior"]),
        ({"typical_count": 30, "kalman_work": 784}, ["kalman", "prior"]),
        ({"typical_count": 30, "kalman": None}, ["prior"]),
        ({"typical_count": 30, "rounds": False}, ["kalman", "scores", "prior"]),
        ({"scores": None}, ["kalman", "prior"]),
        ({"scores": EXACT, "kalman": None}, ["exact", "prior"]),
    ],
)
def test_the_order_of_routes(changes, expected):
    assert names(Cause.FAR, **changes) == expected


@pytest.mark.parametrize("typical_count", [30, 1000])
def test_a_huge_covariance_is_left_to_the_scores_unless_they_cannot_start(typical_count):
    huge = {"kalman_work": 392**2, "typical_count": typical_count}
    (only,) = routes(Cause.STUCK, **huge)
    assert (only.cheap, only.exact, only.may_leave) == (SCORES, (SCORES,), False)
    assert names(Cause.NO_START, **huge) == ["scores", "kalman", "prior"]


def test_scores_give_way_where_a_kalman_draw_would_cost_less():
    limits = [routes(Cause.SLOW, kalman_work=work)[0].most_steps for work in (400, 800)]
    assert limits[1] == 2 * limits[0] < math.inf
    assert routes(Cause.SLOW, kalman=None)[0].most_steps == math.inf


def test_a_sum_is_widened_only_for_a_fault_of_its_bound():
    assert names(Cause.BOUNDED, sums=sums(10, 20), typical_count=5) == ["to 10", "to 20", "kalman", "prior"]
    assert names(Cause.STUCK, sums=sums(10, 20), typical_count=5) == ["to 10", "kalman", "prior"]


def test_a_sum_that_explains_nothing_is_widened_a_little_unless_the_user_insists():
    assert names(Cause.NO_START, sums=sums(20, 50, 100))[:3] == ["to 20", "to 50", "kalman"]
    assert names(Cause.NO_START, sums=sums(20, 50, 100), insists=True)[:3] == ["to 20", "to 50", "to 100"]


def test_a_wider_sum_is_not_made_until_it_is_needed():
    offered = iter(sums(10, 20))
    next(plan(ORDINARY._replace(sums=offered)))
    assert next(offered).bound == 20


@pytest.mark.parametrize("parameters", [5, MANY])
def test_a_refuted_answer_ends_with_no_guide_whatever_the_year_effects(parameters):
    last = routes(Cause.REFUTED, parameters=parameters)[-1]
    assert (last.cheap, last.exact, last.may_leave) == (None, (BOOTSTRAP,), False)


def test_many_parameters_whose_chains_stick_are_not_handed_to_a_walk():
    assert names(Cause.STUCK, parameters=MANY) == ["kalman", "scores"]
    assert names(Cause.STUCK) == ["kalman", "scores", "prior"]


def test_every_route_is_explained():
    found = routes(Cause.BOUNDED, sums=sums(10), kalman_work=784)
    assert all(route.reason[0].isupper() and route.reason.endswith(".") for route in found)
    assert "many classes" in found[1].reason
    assert "500 normal scores" in found[1].reason


def test_weights_come_before_a_walk_unless_there_are_too_many_parameters():
    assert [route.by_weights for route in routes(Cause.FAR)[-2:]] == [True, False]
    assert not any(route.by_weights for route in routes(Cause.FAR, parameters=MANY, not_gaussian="it is wild"))


@pytest.mark.parametrize(("cause", "tries"), [(Cause.FAR, 1), (Cause.SLOW, 2)])
def test_particles_come_first_where_a_gaussian_is_in_doubt_and_again_if_only_their_cost_was_at_fault(cause, tries):
    found = routes(cause, not_gaussian="it is wild", gradient_work=100)
    assert (found[0].by_weights, found[0].exact, found[1].cheap) == (True, (BOOTSTRAP,), KALMAN)
    assert "it is wild" in found[0].reason
    assert sum(route.by_weights for route in found) == tries


YEARS = np.arange(30)
SERIES = {
    "steady growth": (100 * 1.2**YEARS, False),
    "steady decline": (np.round(300 * 0.8**YEARS), False),
    "mild cycles": (100 * 2 ** np.sin(YEARS), False),
    "one count": (np.array([7.0]), False),
    "an outbreak": (np.round(80 * np.exp(-((YEARS - 15) ** 2) / 20)), True),
    "growth with wide cycles": (100 * 1.1**YEARS * 5 ** np.sin(YEARS), True),
    "a leap": (np.where(YEARS < 15, 10.0, 500.0), True),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_steady_trend_is_no_reason_to_give_up_gradients(name):
    values, wild = SERIES[name]
    assert swings_wildly(values) is wild
