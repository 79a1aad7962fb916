"""Networks as users write them."""

import ast
import inspect

import pytest
import torch
from torch import nn

import unfolded_isac as isac
from examples.my_networks import Momentum
from tests.cases import SMALL, assert_close, problem_of
from unfolded_isac.jit.call import Call
from unfolded_isac.jit.library import Recorded
from unfolded_isac.jit.network import NetworkStages
from unfolded_isac.networks import unfolded


class Alternating(isac.Unrolled):
    """Its layers are of two kinds, and read their weights in three ways."""

    def __init__(self):
        super().__init__(num_layers=5)
        self.steps_by_layer = nn.Parameter(torch.linspace(0.01, 0.05, 10).view(5, 2))
        self.gains = nn.ParameterList([torch.tensor(0.5 + n) for n in range(5)])

    def layer(self, index, point, memory):
        if index % 2:
            slope = point.element_gradient(0)
            change = self.steps_by_layer[-index][1] * self.gains[index] * slope / isac.rms(slope)
            return point.moved(0, change).projected(), memory
        slope = point.precoder_gradient()
        change = self.steps_by_layer.sum() * isac.rms(point.precoder) / isac.rms(slope) * slope
        return point.with_precoder(point.precoder + change).projected(), memory


def test_the_papers_network_is_a_loop_of_three_lines():
    problem, network = problem_of(), isac.load_model("unfolded")
    point, memory = isac.Point.start(problem), None
    for index in range(network.num_layers):
        point, memory = network.layer(index, point, memory)
    assert torch.equal(network(problem).design.precoder, point.precoder)


def test_the_papers_network_imports_only_public_names():
    imports = ast.walk(ast.parse(inspect.getsource(unfolded)))
    ours = (x for x in imports if isinstance(x, ast.ImportFrom) and "unfolded_isac" in x.module)
    assert {name.name for x in ours for name in x.names} <= set(isac.__all__)


def test_printing_shows_each_layers_steps():
    network = isac.load_model("unfolded")
    lines = [line.split() for line in str(network).splitlines()]
    assert ["layer", "resonance", "damping", "precoder"] in lines
    shown = [[float(x) for x in line[1:]] for line in lines if line[0].isdigit()]
    torch.testing.assert_close(torch.tensor(shown), network.log_steps.exp(), rtol=5e-3, atol=0)


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"hardware": isac.Digital()},
        {"hardware": isac.FlatDeployed()},
        {"hardware": isac.Varactor(bits=2), "feed": isac.LoadedFeed(), "budget": "per_feed"},
    ],
)
def test_a_network_with_memory_climbs_and_learns_on_any_hardware(parts):
    problem, network = problem_of(count=8, **parts, **SMALL), Momentum(10, parts.get("hardware"))
    solution = network(problem)
    scores = isac.score(problem, solution.design)
    assert_close(solution.history[:, -1], scores.objective, 1e-9)
    assert_close(scores.power_share, torch.ones(8), 1e-9)
    assert solution.history[:, -1].mean() > solution.history[:, 0].mean()
    scores.objective.sum().backward()
    assert all(x.grad.abs().sum() > 0 for x in network.parameters())


def test_a_network_may_choose_its_start():
    class Rolled(Momentum):
        def start(self, problem):
            point = isac.Point.start(problem)
            return point.with_precoder(point.precoder.roll(1, -1))

    problem = problem_of(**SMALL)
    expected = Rolled().start(problem).objective
    assert torch.equal(isac.solve(problem, Rolled()).history[:, 0], expected)


def test_damping_keeps_the_values_and_scales_the_gradient():
    network, direction = Momentum(), torch.tensor([2.0, -3.0], requires_grad=True)
    network.feedback = 0.25
    assert torch.equal(damped := network.damped(direction), direction)
    assert torch.autograd.grad(damped.sum(), direction)[0].tolist() == [0.25, 0.25]


def test_equal_layers_share_their_code_and_each_gets_its_own_weights():
    problem, network = problem_of(**SMALL), Alternating().double()
    network.iterations = 7
    recorded = Recorded(NetworkStages(network, continues=False), problem, None, is_batch=False)
    call = Call(recorded.stages, recorded.program, problem, recorded.leaves)
    assert call.program.sizes.stages == 3
    assert_close(call(problem, None).history, network(problem).history.detach(), 1e-9)


def test_a_solver_without_resume_refuses_a_start():
    problem = problem_of(**SMALL)
    with pytest.raises(isac.InputError, match="start: Reference cannot continue"):
        isac.solve(problem, isac.Reference(), start=isac.Point.start(problem).design)
