"""Large batches, whose compiled program has a realisation in each lane."""

import pytest
import torch

from examples import my_models
from tests.cases import CELL, SMALL, assert_close, problem_of
from unfolded_isac import (
    CoupledFeed,
    Errors,
    LoadedFeed,
    Objective,
    Structured,
    Table,
    Unfolded,
    Varactor,
    load_model,
    score,
    solve,
)
from unfolded_isac.common.operations import threads
from unfolded_isac.jit import linking
from unfolded_isac.jit.call import Call
from unfolded_isac.networks.variants import Classical

COUNT = 37


@pytest.fixture(autouse=True)
def lanes(monkeypatch):
    """The lanes of each program that ran."""
    monkeypatch.setattr("unfolded_isac.jit.compiled.LARGE_BATCH", 16)
    found, drive = [], Call._drive

    def noted(call, *arguments):
        found.append(call.program.sizes.lanes)
        drive(call, *arguments)

    monkeypatch.setattr(Call, "_drive", noted)
    return found


def assert_agree(problem, solver, start=None):
    compiled, eager = (solve(problem, solver, x, start=start) for x in ("compiled", "torch"))
    assert torch.equal(compiled.iterations, eager.iterations)
    assert_close(compiled.history, eager.history, 1e-6)
    assumed = solver.assumed(problem)
    assert_close(score(assumed, compiled.design).objective, eager.history[:, -1], 1e-6)
    return compiled


@pytest.mark.parametrize("count", [16, 23, COUNT])
def test_unsettled_realisations_meet_in_the_second_race(count, lanes):
    solution = assert_agree(problem_of(count=count, power_db=8), load_model("structured"))
    assert set(solution.iterations.tolist()) == {12, 40}
    assert min(lanes) > 1


def test_each_lane_stops_at_its_own_iteration(lanes):
    solution = assert_agree(problem_of(count=COUNT), Classical(iterations=10, tolerance=0.5))
    assert len(set(solution.iterations.tolist())) > 2
    assert min(lanes) > 1


@pytest.mark.parametrize(
    ("objective", "settings"),
    [
        ({}, {"hardware": Varactor(bits=3), "budget": "fed"}),
        ({}, {"hardware": Table(CELL), "feed": LoadedFeed(), "budget": "per_feed"}),
        ({"min_radar_snr_db": 0.0, "position_weight": 5.0}, {"errors": Errors(-15.0, 0.004)}),
        ({"utility": "examples.my_models.GapRate"}, {"hardware": my_models.Varactor()}),
    ],
    ids=["bits", "table", "sensing", "own code"],
)
def test_every_feature_agrees(objective, settings, lanes):
    objective = Objective(**{"utility": "rate", **objective})
    assert_agree(problem_of(objective, count=17, **settings, **SMALL), Structured(5, 2))
    assert min(lanes) > 1


def test_a_design_is_continued(lanes):
    problem = problem_of(count=COUNT, **SMALL)
    assert_agree(problem, Structured(5, 2), solve(problem, Unfolded(2), "torch").design)
    assert min(lanes) > 1


@pytest.mark.optimised
def test_a_result_depends_on_neither_threads_nor_neighbours():
    problem, model = problem_of(count=61, precision="single"), load_model("structured")
    whole, order = solve(problem, model), torch.arange(60, 10, -1)
    with threads(3):
        part = solve(problem[order], model)
    assert torch.equal(part.design.precoder, whole.design.precoder[order])
    assert torch.equal(part.history, whole.history[order])


def test_coupled_and_large_problems_take_one_realisation_at_a_time(lanes, monkeypatch):
    coupled = problem_of(count=16, hardware=Varactor(), feed=CoupledFeed(), **SMALL)
    assert_agree(coupled, Structured(2, 2))
    monkeypatch.setattr(linking, "MOST_SIDE_BY_SIDE", 1000)
    assert_agree(problem_of(count=16, num_subcarriers=13), Unfolded(2))
    assert set(lanes) == {1}
