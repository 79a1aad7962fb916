"""The quadratic model has a faster form for many users, which must be the same model."""

import pytest

import unfolded_isac as isac
from tests.cases import SMALL, assert_close, problem_of, random_point
from unfolded_isac.solvers.quadratic import ManyUsers, Quadratic, model_at

RATE = isac.Objective(utility="rate")
SCENARIOS = {
    "default": {},
    "low power": {"power_db": -15},
    "high power": {"objective": RATE, "power_db": 50},
    "one subcarrier": {"num_subcarriers": 1},
    "subbands": {"objective": RATE, "num_subcarriers": 6, "subband_size": 3},
    "two antennas": {"objective": RATE, "user_antennas": 2},
    "two targets": {"num_targets": 2},
    "errors": {"errors": isac.Errors(-20.0, 0.003)},
    "clutter": {"radar": isac.Radar("feeds", num_clutter=2)},
    "each feed": {"hardware": isac.Varactor(), "feed": isac.LoadedFeed(), "budget": "per_feed"},
}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_form_for_many_users_is_the_same_model(scenario):
    problem = problem_of(**{**SMALL, "num_users": 7, **SCENARIOS[scenario]})
    point = random_point(problem, problem.system.num_targets)
    constraints = point.formulation.terms.constraints
    multipliers = tuple(x.first_multipliers(point.signal) for x in constraints)
    fast, plain = (kind(point, multipliers, None) for kind in (model_at, Quadratic))
    assert type(fast) is ManyUsers
    assert_close(fast.fitted(point.channel), plain.fitted(point.channel), 1e-10)
    for pair in zip(fast.element_model, plain.element_model, strict=True):
        assert_close(*pair, 1e-10)
