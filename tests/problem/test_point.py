import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.cases import assert_close, problem_of, problems, random_point
from unfolded_isac.common.errors import InputError
from unfolded_isac.hardware.elements.digital import Digital
from unfolded_isac.hardware.elements.flat import Flat
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.problem.dense import dense_figures
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.objective import Objective
from unfolded_isac.problem.precoders import regularised_inverse
from unfolded_isac.problem.utility import Rate, Utility


@pytest.mark.parametrize("hardware", [Lorentzian(), Flat(), Digital()], ids=repr)
@given(data=st.data(), radar_columns=st.integers(1, 4))
def test_gradients_equal_autograd_of_the_dense_formulas(hardware, data, radar_columns):
    problem = data.draw(problems(hardware=[hardware]))
    point = random_point(problem, radar_columns)
    leaves = [x.clone().requires_grad_() for x in (*point.aperture.parameters, point.precoder)]
    objective, power = dense_figures(problem, Design(tuple(leaves[:-1]), leaves[-1]))
    *elements, precoder = torch.autograd.grad(objective.sum(), leaves)

    assert_close(point.objective, objective, 1e-10)
    assert_close(power, torch.full_like(power, problem.power), 1e-10)
    assert_close(point.precoder_gradient(), precoder, 1e-8)
    for block, expected in enumerate(elements):
        assert_close(point.element_gradient(block), expected, 1e-8)


def test_single_precision_follows_double():
    double = random_point(problem_of())
    design = Design(tuple(x.float() for x in double.design.parameters), double.precoder.cfloat())
    single = type(double).at(problem_of(precision="single"), design)
    assert single.objective.dtype == torch.float32
    assert_close(single.element_gradient(0), double.element_gradient(0), 1e-4)


def test_a_problem_keeps_its_realisation_axis():
    problem = problem_of()
    assert torch.equal(problem[1].gains, problem.gains[1:2])


def test_barrier_is_the_logarithm_above_its_floor_and_the_tangent_below():
    objective = Objective(barrier_weight=2)
    margin = torch.tensor([3.0, 0.02, -0.98], dtype=torch.float64)
    floor = margin[1].log()
    expected = 2 * torch.stack([margin[0].log(), floor, floor - 50])
    torch.testing.assert_close(objective.barrier(margin), expected)


def test_default_utility_slope_is_the_derivative():
    ratio = torch.tensor([0.0, 0.5, 40.0])
    torch.testing.assert_close(Utility.slope(Rate(), ratio), Rate().slope(ratio))


@pytest.mark.parametrize(
    "settings", [{"weight": 1.2}, {"weight": float("nan")}, {"utility": "speed"}]
)
def test_impossible_objectives_are_refused(settings):
    with pytest.raises(InputError, match=f"objective.{next(iter(settings))}"):
        Objective(**settings)


def test_the_regularised_inverse_for_many_users_is_that_of_the_definition():
    channel = torch.randn(9, 2, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    expected = channel.mH @ torch.linalg.inv(channel @ channel.mH + 0.5 * torch.eye(9))
    assert_close(regularised_inverse(channel, 0.5), expected, 1e-4)
