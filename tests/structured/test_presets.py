"""The table from a problem's features to the settings of the search."""

import copy

import pytest
import torch

import unfolded_isac as isac
from benchmarks.presets import CASES, worth
from tests.cases import problem_of
from tests.hardware.test_multiport import problem_of as multiport_problem
from unfolded_isac.jit import library
from unfolded_isac.solvers.search import merit
from unfolded_isac.structured.presets import TABLE, Preset, preset_for

LOADED = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}
CLUTTER = isac.Radar("feeds", num_clutter=4)
SHORT = {"num_microstrips": 3, "elements_per_microstrip": 4, "num_users": 2, "num_subcarriers": 4}
CHANNELS = {"errors": 64, "multiport": 8, "clutter, loaded line": 100, "sidelobes, feeds listen": 8}


def without_courses(model):
    plain = copy.copy(model)
    plain.courses = False
    return plain


@pytest.mark.parametrize("name", TABLE)
def test_each_row_gains_objective_or_qos_or_time(name):
    """Without the row, all three gains are nothing."""
    found = worth(name, CHANNELS.get(name, 32), lambda search: search)
    is_faster = found.speed > 1.25 and found.objective > -0.015
    assert found.objective > 0.015 or found.qos_met > 2 or is_faster, found


def test_the_default_problem_needs_no_row():
    assert preset_for(problem_of()) == Preset() and CASES.keys() == TABLE.keys()


def test_a_design_on_a_multiport_continues_without_a_new_start():
    def candidates(problem):
        return isac.Structured().plan(problem, True, lambda search: search).rounds[0].candidates

    assert (candidates(problem_of()), candidates(multiport_problem())) == (2, 1)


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


@pytest.mark.parametrize(("radar", "is_one_race"), [(CLUTTER, False), (isac.Radar(), True)])
def test_more_iterations_stay_on_the_course_and_never_hurt(radar, is_one_race):
    problem = problem_of(isac.Objective(max_sidelobe_db=-20), count=8, radar=radar)
    model = isac.load_model("structured", problem)
    model.retries = 0
    usual = isac.solve(problem, model)
    model.iterations = 60
    longer = isac.solve(problem, model)
    assert longer.history[:, :41].equal(usual.history)
    before, after = (merit(isac.Point.at(problem, x.design)) for x in (usual, longer))
    assert (after >= before).all() and (after.mean() > before.mean() or not is_one_race)


def test_a_large_batch_takes_the_second_race_of_a_course_only_where_qos_is_costly():
    problem = problem_of(count=259, power_db=12, **LOADED, **SHORT)
    model = isac.load_model("structured", problem)
    model.retries = 0
    whole, part = isac.solve(problem, model), isac.solve(problem[200:], model)
    assert whole.iterations.unique().tolist() == [19, 40]
    assert (whole.iterations[200:] == part.iterations).double().mean() > 0.9


def test_a_retry_needs_no_second_program(monkeypatch):
    monkeypatch.setattr(library, "_programs", {})
    problem = problem_of(power_db=-15, **LOADED, **SHORT)
    solution = isac.solve(problem, isac.load_model("structured", problem))
    assert solution.iterations.min() > 40 and len(library._programs) == 1
