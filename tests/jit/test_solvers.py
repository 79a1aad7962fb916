from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from examples import my_models
from tests.cases import CELL, SHAPES, SMALL, assert_close, problem_of, problems
from unfolded_isac import (
    Digital,
    Errors,
    Flat,
    FlatDeployed,
    InputError,
    LineSearch,
    LoadedFeed,
    Lorentzian,
    Objective,
    Structured,
    Table,
    Unfolded,
    Varactor,
    load_model,
    score,
    solve,
)
from unfolded_isac.channels.base import Conventions
from unfolded_isac.common.operations import threads
from unfolded_isac.networks.variants import Classical

RESONATORS = [Lorentzian(), Lorentzian((0.9, 1.3), (0.02, 0.3), oscillator_strength=2.5)]
KINDS = {
    "resonators": problems(RESONATORS, ["sinr"], shapes=SHAPES[:1], barriers=[1.0, 3.0]),
    "one of each": problems(RESONATORS, ["rate"], shapes=SHAPES[1:2], barriers=[0.0]),
    "flat": problems([Flat()], ["rate"], shapes=SHAPES[2:3], barriers=[1.0, 3.0]),
    "digital": problems([Digital()], ["sinr"], shapes=SHAPES[3:4], barriers=[1.0, 3.0]),
}


class Branching(Lorentzian):
    def response(self, parameters, frequency):
        weights = super().response(parameters, frequency)
        return weights if parameters[0].min() > 0 else -weights


def varied(solver):
    """The solver with different steps in every layer."""
    with torch.no_grad():
        solver.log_steps += torch.linspace(-0.5, 0.2, solver.log_steps.numel()).view_as(
            solver.log_steps
        )
    return solver


def assert_agree(problem, solver):
    compiled, eager = solve(problem, solver, "compiled"), solve(problem, solver, "torch")
    assert (compiled.backend, eager.backend) == ("compiled", "torch")
    assert torch.equal(compiled.iterations, eager.iterations)
    assert_close(compiled.history, eager.history, 1e-6)
    assert_close(
        score(solver.assumed(problem), compiled.design).objective, eager.history[:, -1], 1e-6
    )


@pytest.mark.parametrize(("kind", "normalise"), [*zip(KINDS, [True, False] * 2, strict=True)])
@settings(max_examples=12)
@given(data=st.data())
def test_the_network_agrees_layer_by_layer(kind, normalise, data):
    problem = data.draw(KINDS[kind])
    assert_agree(problem, varied(Unfolded(3, normalise, 4, problem.hardware)))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(data=st.data())
def test_the_structured_solver_agrees_layer_by_layer(kind, data):
    assert_agree(data.draw(KINDS[kind]), varied(Structured(6, 2)))


@pytest.mark.parametrize(("utility", "users", "subcarriers"), [("sinr", 18, 35), ("rate", 8, 1)])
def test_sizes_past_one_group_of_lanes_agree(utility, users, subcarriers):
    problem = problem_of(
        Objective(utility=utility), count=2, num_users=users, num_subcarriers=subcarriers
    )
    assert_agree(problem, Structured(3, 2))
    assert_agree(problem, Unfolded(num_layers=3))


@pytest.mark.parametrize(
    ("objective", "settings"),
    [
        ({}, {"hardware": Varactor(bits=3), "budget": "fed"}),
        ({}, {"hardware": Table(CELL), "feed": LoadedFeed(), "budget": "per_feed"}),
        ({}, {"hardware": Varactor(), "feed": LoadedFeed(), "errors": Errors(-15.0, 0.004)}),
        ({"min_radar_snr_db": 0.0, "position_weight": 5.0}, {"num_targets": 2}),
    ],
    ids=["bits", "table", "errors", "targets"],
)
def test_every_feature_agrees_in_a_simulators_phasors(objective, settings):
    """test_side_by_side.py has them in ours."""
    problem = problem_of(Objective(utility="rate", **objective), **settings, **SMALL)
    assert_agree(replace(problem, conventions=Conventions(False, -1, 1)), Structured(5, 2))


def test_the_second_race_agrees_and_so_does_who_skips_it():
    problem = problem_of(count=12, power_db=5)
    assert_agree(problem, load_model("structured"))
    assert set(solve(problem, load_model("structured")).iterations.tolist()) == {12, 40}


def test_a_users_own_element_and_utility_compile():
    objective = Objective(utility="examples.my_models.GapRate")
    assert_agree(problem_of(objective, hardware=my_models.Varactor()), Structured(4, 2))


def test_a_changed_setting_is_never_served_the_old_program():
    for objective, system in (
        (Objective(), {}),
        (Objective(0.7, 3.0), {"power_db": 13, "seed": 1}),
    ):
        assert_agree(problem_of(objective, **system), Unfolded(2))


def test_early_stopping_agrees():
    assert_agree(problem_of(), Classical(iterations=200, tolerance=0.5))


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "utility"),
    [("unfolded", "sinr"), ("classical", "rate"), ("structured", "sinr")],
)
def test_shipped_models_agree_in_the_mean_in_single_precision(name, utility):
    problem = problem_of(Objective(utility=utility), count=200, precision="single")
    model = load_model(name, problem)
    compiled, eager = (
        solve(problem, model, x).history[:, -1].mean() for x in ("compiled", "torch")
    )
    assert compiled.item() == pytest.approx(eager.item(), rel=0.02)


def test_a_result_depends_on_neither_threads_nor_batch():
    problem = problem_of(count=7, precision="single")
    model = load_model("structured")
    with threads(3):
        together = solve(problem, model).design.precoder
    assert torch.equal(solve(problem[4:5], model).design.precoder, together[4:5])


def test_auto_falls_back_where_compiling_is_refused():
    for problem, solver in (
        (problem_of(hardware=FlatDeployed()), Unfolded(2, hardware=Flat())),
        (problem_of(hardware=Branching()), Unfolded(2)),
        (problem_of(), LineSearch(1)),
    ):
        assert solve(problem, solver).backend == "torch"
        with pytest.raises(InputError, match="backend=compiled covers only"):
            solve(problem, solver, "compiled")
