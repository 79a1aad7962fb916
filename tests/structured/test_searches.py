"""The ways in which `structured` spends its time: races, retries, a draft and a rival start."""

import copy

import pytest
import torch

from benchmarks.tracking import moving_scene
from tests.cases import SMALL, assert_close, problem_of
from unfolded_isac import (
    CoupledFeed,
    Flat,
    FlatDeployed,
    InputError,
    Objective,
    Point,
    Structured,
    Varactor,
    load_model,
    make_channels,
    make_problem,
    score,
    solve,
)
from unfolded_isac.solvers.search import merit


def changed(model, **settings):
    other = copy.copy(model)
    vars(other).update(settings)
    return other


def test_only_settled_channels_skip_the_second_race():
    problem, model = problem_of(count=16), load_model("structured")
    usual, always = (solve(problem, changed(model, stops_early=x), "torch") for x in (True, False))
    assert usual.iterations.median() == 12 and usual.history.shape[1] == 41
    assert (always.iterations == 40).all()
    starved = solve(problem_of(count=16, power_db=-10), changed(model, retries=0), "torch")
    assert (starved.iterations == 40).all()
    assert torch.equal(always.history[:, :13], usual.history[:, :13])


def test_the_first_winner_goes_on_where_the_second_is_worse():
    """Otherwise the second race would add nothing to those channels."""
    problem = problem_of(count=32, power_db=0, precision="single")
    history = solve(problem, Structured(40, 1, stops_early=False), "torch").history
    assert (history[:, -1] > history[:, 12]).double().mean() > 0.9


def test_retries_lift_the_starved_channels_and_leave_the_others():
    problem = problem_of(count=16, power_db=-10, precision="single")
    problem.gains[:4] *= 10
    model = load_model("structured")
    once, retried = solve(problem, changed(model, retries=0)), solve(problem, model)
    assert torch.equal(once.design.precoder[:4], retried.design.precoder[:4])
    assert retried.iterations[:4].max() <= 40 < retried.iterations[4:].median()
    before, after = (Point.at(problem, x.design) for x in (once, retried))
    assert (merit(after) >= merit(before)).all()
    assert after.objective[4:].mean() > before.objective[4:].mean() + 1
    assert_close(retried.history[:, -1], after.objective, 1e-4)
    for settings in ({"stops_early": False}, {"iterations": 39}):
        assert solve(problem, changed(model, **settings)).iterations.max() <= 40


def test_retries_do_not_depend_on_the_batch_or_the_back_end(short_retries):
    problem, model = problem_of(count=3, power_db=-20, **SMALL), Structured(4, 2, retries=1)
    whole = solve(problem, model, "compiled")
    assert (whole.iterations == 6).all()
    assert torch.equal(solve(problem[2:], model, "compiled").history, whole.history[2:])
    assert_close(model(problem).history.detach(), whole.history, 1e-3)


def test_retries_know_only_the_hardware_that_the_solver_assumes(short_retries):
    flat, deployed = (
        problem_of(count=4, power_db=-20, hardware=x, **SMALL) for x in (Flat(), FlatDeployed())
    )
    model = Structured(4, 2, retries=1)
    ideal, real = (solve(x, model, "torch") for x in (flat, deployed))
    assert (real.iterations == 6).all()
    expected = deployed.hardware.deploy(ideal.design.parameters)
    torch.testing.assert_close(real.design.parameters, expected)
    assert_close(real.history[:, -1], score(deployed, real.design).objective, 1e-9)


def test_strict_qos_begins_with_the_retried_design(short_retries):
    soft, strict = (
        solve(
            problem_of(Objective(qos=x), power_db=-20, **SMALL),
            Structured(4, 2, retries=1),
            "torch",
        )
        for x in ("soft", "strict")
    )
    assert (soft.iterations == 6).all() and (strict.iterations > 6).all()


@pytest.mark.parametrize(
    ("system", "starts"),
    [
        ({"num_microstrips": 2, "num_users": 5}, 4),
        ({"budget": "per_feed"}, 4),
        ({"budget": "fed"}, 6),
    ],
)
def test_a_hard_problem_gets_more_starts(short_retries, system, starts):
    problem = problem_of(count=4, power_db=30, **system)
    found, wider, plain = (
        solve(problem, x, "torch").history
        for x in (Structured(4, 2, retries=1), Structured(4, starts), Structured(4, 2))
    )
    served = (wider[:, -1] > 0).nonzero()[:, 0]
    assert torch.equal(found[served], wider[served])
    assert not torch.equal(found[served], plain[served])


def test_a_draft_on_the_loaded_line_ends_as_well_as_layers_that_all_couple():
    parts = {"hardware": Varactor(), "feed": CoupledFeed()}
    problem, model = problem_of(count=24, precision="single", **parts), load_model("structured")
    drafted, direct = (
        solve(problem, changed(model, finishing_layers=x, retries=0), "torch") for x in (16, 0)
    )
    objective = score(problem, drafted.design).objective
    assert_close(drafted.history[:, -1], objective, 1e-4)
    assert drafted.history.shape == direct.history.shape
    assert objective.mean() > 0.98 * direct.history[:, -1].mean()


def test_gradients_reach_the_steps_through_a_draft():
    problem = problem_of(count=2, hardware=Varactor(), feed=CoupledFeed(), **SMALL)
    model = Structured(3, 1, finishing_layers=1)
    score(problem, model(problem).design).objective.sum().backward()
    assert model.log_steps.grad.abs().sum() > 0


@pytest.mark.parametrize(("utility", "backend"), [("sinr", "compiled"), ("rate", "torch")])
def test_a_few_layers_keep_up_with_receivers_that_move_far(utility, backend):
    channels = make_channels(count=32, split="validation")
    first = make_problem(channels, Objective(utility=utility))
    model = load_model("structured", first)
    design, follower = solve(first, model).design, changed(model, iterations=3)
    for scene in moving_scene(first, channels, 40):
        design = solve(scene, follower, backend, start=design).design
    afresh = solve(scene, model).history[:, -1].mean()
    assert score(scene, design).objective.mean() > 0.97 * afresh


@pytest.mark.parametrize("layers", [2, 6])
def test_both_back_ends_follow_alike(layers):
    before, after = (problem_of(count=4, seed=x, **SMALL) for x in (0, 1))
    start = solve(before, Structured(4), "torch").design
    model = Structured(4, 2, iterations=layers)
    compiled, eager = (solve(after, model, x, start=start) for x in ("compiled", "torch"))
    assert_close(compiled.history, eager.history, 1e-6)


def test_steps_for_two_races_stretch_to_another_depth():
    shipped, deeper = load_model("structured"), Structured()
    deeper.load_state_dict(shipped.state_dict())
    assert torch.equal(deeper.log_steps[[0, 15, 16, 51]], shipped.log_steps[[0, 11, 12, 39]])
    with pytest.raises(RuntimeError, match="size mismatch"):
        Structured(20).load_state_dict(shipped.state_dict())


@pytest.mark.parametrize("setting", ["retries", "finishing_layers"])
def test_a_negative_count_is_refused(setting):
    with pytest.raises(InputError, match=setting):
        Structured(**{setting: -1})
