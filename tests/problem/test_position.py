import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.locating import located_error_m
from tests.cases import SMALL, assert_close, problem_of, random_point
from unfolded_isac import Design, Objective, Point, System, load_model, make_channels, score, solve


def dense_bound(point, row, target):
    """From the Jacobian of every echo, in the position and in a complex factor on ζ."""
    problem, system = point.problem, point.problem.system
    elements, hertz = torch.tensor(system.element_positions_m()), problem.frequencies * 10e9
    fed = point.precoder[row].repeat_interleave(system.elements_per_microstrip, 1)
    sent = (problem.waveguide * point.aperture.weights[row])[..., None] * fed
    reflection = problem.reflection[row].view(len(hertz), -1)[:, target, None, None]

    def echo(unknowns):
        distance = (unknowns[:3] - elements).norm(dim=1)
        phase = 2 * math.pi * hertz[:, None] * distance / 299_792_458
        a = torch.polar(unknowns[2] / distance**2 * 10e9 / hertz[:, None], phase)
        heard = torch.complex(*unknowns[3:]) * reflection * a[..., None] * (a[:, None] @ sent)
        return torch.view_as_real(heard).flatten()

    truth = torch.cat([problem.target_positions_m[row, target], torch.tensor([1.0, 0.0])])
    jacobian = torch.func.jacfwd(echo)(truth)
    fisher = 2 * system.num_symbols / system.num_elements * jacobian.T @ jacobian
    return fisher.inverse()[:3, :3].trace().sqrt()


@pytest.mark.parametrize("sizes", [{}, SMALL | {"num_targets": 2}, {"num_subcarriers": 1}])
def test_the_bound_equals_that_of_the_dense_fisher_matrix(sizes):
    point = random_point(problem_of(count=2, **sizes))
    bounds = score(point.problem, point.design).position_bound_m
    for place in np.ndindex(bounds.shape):
        assert bounds[place].item() == pytest.approx(dense_bound(point, *place).item(), rel=1e-3)


def test_maximum_likelihood_meets_the_bound_at_high_snr():
    problem = problem_of(count=1, power_db=30, **SMALL)
    design = random_point(problem).design
    error = located_error_m(problem, design, 200, np.random.default_rng(0))
    assert error == pytest.approx(score(problem, design).position_bound_m.item(), rel=0.15)


def test_one_row_of_elements_cannot_locate_in_space():
    point = random_point(problem_of(num_microstrips=1))
    assert score(point.problem, point.design).position_bound_m.isinf().all()


@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_gradients_with_floors_and_the_position_term_equal_autograd(utility):
    objective = Objective(utility=utility, min_radar_snr_db=(0.0, 3.0), position_weight=7.0)
    point = random_point(problem_of(objective, num_targets=2, **SMALL), radar_columns=2)
    leaves = [x.clone().requires_grad_() for x in (*point.aperture.parameters, point.precoder)]
    Point.at(point.problem, Design(tuple(leaves[:2]), leaves[2])).objective.sum().backward()
    assert_close(point.element_gradient(0), leaves[0].grad, 1e-6)
    assert_close(point.precoder_gradient(), leaves[2].grad, 1e-6)


def test_each_target_has_the_snr_that_it_would_have_alone():
    point = random_point(problem_of(num_targets=3, **SMALL))
    problem = point.problem
    for target in range(3):
        own = {"gains": problem.gains[:, :, [0, 1, 2 + target]], "system": System(**SMALL)}
        alone = replace(problem, reflection=problem.reflection[..., target], **own)
        assert_close(point.target_snr[..., target], Point.at(alone, point.design).radar_snr, 1e-12)


def test_more_targets_move_no_other_receiver():
    one, three = (make_channels(System(num_targets=n), count=2) for n in (1, 3))
    np.testing.assert_array_equal(three.gains[:, :, :4], one.gains)
    np.testing.assert_array_equal(three.reflection[..., 0], one.reflection)


def scores_for(objective, **system):
    problem = problem_of(objective, count=16, **system)
    return score(problem, solve(problem, load_model("structured", problem), "torch").design)


def test_a_floor_brings_every_target_its_snr():
    free, held = (scores_for(Objective(min_radar_snr_db=x), num_targets=3) for x in (None, 0.0))
    shares = [(x.target_snr.sum(1) >= 1).all(1).double().mean() for x in (free, held)]
    assert shares[0] < 0.7 and shares[1] > 0.85


def test_a_position_weight_trades_utility_for_a_smaller_bound():
    free, held = (scores_for(Objective(utility="rate", position_weight=x)) for x in (0.0, 20.0))
    assert (held.position_bound_m < free.position_bound_m).all()
    assert 0.85 < held.utility.mean() / free.utility.mean() < 1
