"""The races that were fitted to one kind of problem."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_isac as isac
from benchmarks.courses import CASES, Case, improved
from tests.cases import problem_of
from unfolded_isac.jit import library
from unfolded_isac.solvers.search import BEGIN, merit
from unfolded_isac.structured.courses import course_for, shipped, with_starts_of
from unfolded_isac.structured.tuning import Tuning

LOADED = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}
CLUTTER = isac.Radar("feeds", num_clutter=4)
SHORT = {"num_microstrips": 3, "elements_per_microstrip": 4, "num_users": 2, "num_subcarriers": 4}


def without_courses(model):
    plain = copy.copy(model)
    plain.courses = False
    return plain


@pytest.mark.parametrize("name", CASES)
def test_each_course_serves_the_problems_on_which_it_is_fitted(name):
    utility, antennas, radars = CASES[name]
    for antenna in antennas:
        for radar, limit in radars:
            objective = isac.Objective(utility=utility, max_sidelobe_db=limit)
            assert course_for(problem_of(objective, radar=radar, **antenna)) is shipped()[name]
    assert CASES.keys() == shipped().keys()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {**LOADED, "hardware": isac.Varactor(bits=2)},
        {**LOADED, "budget": "per_feed"},
        {**LOADED, "num_subcarriers": 1},
        {**LOADED, "bandwidth_hz": 2e7},
        {"radar": CLUTTER, "num_targets": 2},
        {"radar": CLUTTER, "hardware": isac.Digital()},
    ],
)
def test_other_problems_keep_the_two_races(settings):
    assert course_for(problem_of(**settings)) is None


@given(
    name=st.sampled_from(list(CASES)),
    depth=st.integers(40, 90),
    starts=st.integers(1, 64),
    iterations=st.integers(0, 120),
)
def test_a_course_is_one_that_the_driver_can_follow(name, depth, starts, iterations):
    problem, course = problem_of(count=1, **SHORT), shipped()[name]
    search = course.search(problem, Tuning(), torch.ones(depth, 9), starts, iterations)
    columns = [x.column for x in search.schedule.rounds if x.column >= 0]
    assert columns == list(range(len(columns))) and columns[-1] <= iterations
    assert search.schedule.rounds[-1].column == columns[-1]
    layers = sum(x.stage != BEGIN for x in search.schedule.rounds)
    assert layers == course.pace * columns[-1]
    usual = isac.Structured(80, starts).plan(problem, False, lambda x: x)
    for each in (search, with_starts_of(search, usual)):
        rounds = each.schedule.rounds
        assert all(0 <= x.first_seed <= len(each.starts.kinds) - x.candidates for x in rounds)
        assert all(x.survivors <= x.candidates for x in rounds[:-1])


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_one_race_on_the_loaded_line_is_as_good_as_two_and_keeps_the_historys_length(utility):
    problem = problem_of(isac.Objective(utility=utility), count=48, **LOADED)
    model = isac.load_model("structured", problem)
    found, both = (isac.solve(problem, x) for x in (model, without_courses(model)))
    assert found.iterations.median() < found.history.shape[1] * 2 // 3 < both.iterations.min()
    assert found.history.shape == both.history.shape
    assert found.history[:, -1].mean() > 0.99 * both.history[:, -1].mean()
    eager = isac.solve(problem[:2], model, "torch")
    torch.testing.assert_close(found.history[:2], eager.history, rtol=1e-5, atol=0)


def test_a_real_radar_gains_much_from_its_course():
    problem = problem_of(isac.Objective(max_sidelobe_db=-20), count=8, radar=CLUTTER)
    model = isac.load_model("structured", problem)
    found, both = (isac.solve(problem, x) for x in (model, without_courses(model)))
    scores = isac.score(problem, found.design)
    assert scores.objective.mean() > 1.25 * both.history[:, -1].mean()
    assert (scores.range_sidelobe_db <= -20).all()
    model.iterations = 2
    short, eager = (isac.solve(problem[:2], model, x).history for x in ("compiled", "torch"))
    torch.testing.assert_close(short, found.history[:2, :3])
    torch.testing.assert_close(short, eager, rtol=1e-5, atol=0)


def test_more_iterations_stay_on_the_course_and_never_hurt():
    problem = problem_of(isac.Objective(max_sidelobe_db=-20), count=8, radar=CLUTTER)
    model = isac.load_model("structured", problem)
    model.retries = 0
    usual = isac.solve(problem, model)
    model.iterations = 60
    longer = isac.solve(problem, model)
    assert longer.history[:, :41].equal(usual.history)
    before, after = (merit(isac.Point.at(problem, x.design)) for x in (usual, longer))
    assert (after >= before).all() and after.mean() > before.mean()


def test_a_large_batch_ends_where_a_course_ends_before_its_iterations():
    problem = problem_of(count=259, power_db=12, **LOADED, **SHORT)
    model = isac.load_model("structured", problem)
    model.retries = 0
    whole, part = isac.solve(problem, model), isac.solve(problem[200:], model)
    first, second = (leg.iterations for leg in course_for(problem).legs)
    assert whole.iterations.unique().tolist() == [first, first + second] and first + second < 40
    assert (whole.iterations[200:] == part.iterations).double().mean() > 0.9


def test_a_retry_needs_no_second_program(monkeypatch):
    monkeypatch.setattr(library, "_programs", {})
    problem = problem_of(power_db=-15, **LOADED, **SHORT)
    solution = isac.solve(problem, isac.load_model("structured", problem))
    assert solution.iterations.min() > 40 and len(library._programs) == 1


def test_fitting_mends_a_course_whose_steps_are_too_short(monkeypatch):
    monkeypatch.setattr("benchmarks.courses.POOL", 24)
    monkeypatch.setattr("benchmarks.courses.LAYERS_A_TRIAL", 1)
    case = Case("", problem_of(isac.Objective(utility="rate"), count=24, **LOADED, **SHORT))
    course = shipped()["loaded line, concave"]
    leg = course.legs[0]._replace(factors={"step": [0.03, 0.03], "jump_curvature": [30, 30]})
    poor = type(course)((leg,), course.cheap, course.pace)
    assert case.gain(improved(poor, [case], 6), slice(None)) > case.gain(poor, slice(None)) + 0.01
