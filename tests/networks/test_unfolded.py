import pytest
import torch

from tests.cases import assert_close, problem_of, random_point
from unfolded_isac import (
    Design,
    Digital,
    Flat,
    InputError,
    LineSearch,
    Objective,
    Point,
    Structured,
    Unfolded,
    score,
    solve,
)
from unfolded_isac.networks.variants import Classical, ZeroForcing
from unfolded_isac.problem import precoders
from unfolded_isac.problem.dense import dense_figures


def test_a_raw_layer_is_algorithm_1():
    problem, network = problem_of(), Unfolded(num_layers=1, normalise=False)
    start = Point.start(problem).design
    blocks = [*start.parameters, start.precoder]
    for block, step in enumerate(network.log_steps[0].detach().double().exp()):
        blocks[block] = leaf = blocks[block].clone().requires_grad_()
        objective, _ = dense_figures(problem, Design(tuple(blocks[:2]), blocks[2]))
        moved = leaf.detach() + step * torch.autograd.grad(objective.sum(), leaf)[0]
        blocks[block] = moved.clamp(*problem.hardware.ranges[block]) if block < 2 else moved
    _, power = dense_figures(problem, Design(tuple(blocks[:2]), blocks[2]))

    design = solve(problem, network, "torch").design
    assert_close(design.parameters[0], blocks[0], 1e-9)
    assert_close(design.parameters[1], blocks[1], 1e-9)
    assert_close(design.precoder, blocks[2] * (10 / power).sqrt()[:, None, None, None], 1e-9)


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_the_gradient_in_the_steps_equals_finite_differences(utility):
    problem = problem_of(Objective(utility=utility), count=2, num_subcarriers=2)
    network = Unfolded(num_layers=2)

    def objective(log_steps):
        return torch.func.functional_call(network, {"log_steps": log_steps}, problem[:]).history

    assert torch.autograd.gradcheck(objective, network.log_steps.detach().double().requires_grad_())


def test_a_realisation_stops_at_the_tolerance():
    solution = solve(problem_of(), Classical(iterations=300, tolerance=0.5), "torch")
    for history, count in zip(solution.history, solution.iterations, strict=True):
        changes = history.diff().abs()
        assert count < 300
        assert (changes[: count - 1] >= 0.5).all() and changes[count - 1] < 0.5
        assert (changes[count:] == 0).all()


def test_zero_forcing_cancels_interference():
    point = random_point(problem := problem_of())
    beams = precoders.zero_forcing(problem, point.aperture, torch.tensor(0.3))
    point = Point.sending(point.formulation, point.aperture, beams)
    assert_close(point.signal.disturbance, torch.ones_like(point.sinr), 1e-6)
    assert point.sinr.min() > 1e-4


def test_zero_forcing_says_why_it_cannot_serve_more_users_than_chains():
    with pytest.raises(InputError, match="RF chain for each user"):
        solve(problem_of(num_users=6), ZeroForcing())


def test_steps_for_other_hardware_are_refused():
    with pytest.raises(InputError, match="the hardware has phase"):
        solve(problem_of(hardware=Flat()), Unfolded())


@pytest.mark.parametrize(
    ("solver", "subcarriers"), [(Structured(200, stops_early=False), 3), (LineSearch(400, 0), 1)]
)
def test_a_digital_array_with_one_user_reaches_the_matched_filter(solver, subcarriers):
    sizes = {"num_users": 1, "num_subcarriers": subcarriers, "power_db": -10}
    problem = problem_of(Objective(weight=1), hardware=Digital(), **sizes)
    matched = problem.power * (problem.gains[:, :, 0].abs() ** 2).sum(-1).amax(1)
    assert_close(score(problem, solve(problem, solver).design).utility, matched, 1e-4)
