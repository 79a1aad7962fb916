"""Networks as machine code, ours and users': designs and gradients against PyTorch's."""

import warnings
from dataclasses import replace

import pytest
import torch
from torch import nn

import unfolded_isac as isac
from benchmarks.own_parts import Attentive, EvenEcho, Recurrent
from examples import my_models
from examples.my_antenna import QuietSpot
from examples.my_networks import Gated, Momentum, PowerSplit
from tests.cases import SMALL, assert_close, problem_of
from unfolded_isac.backend import Runner
from unfolded_isac.networks.variants import ZeroForcing

LOADED = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed(), "budget": "per_feed"}
COUPLED = {"hardware": isac.Varactor(), "feed": isac.CoupledFeed()}
NOTEBOOK = {"scale": 1.0}


class Plain(isac.Unrolled):
    """It leaves the budget to the package."""

    def __init__(self, num_layers=4):
        super().__init__(num_layers)
        self.steps_by_layer = nn.Parameter(torch.linspace(0.1, 0.3, num_layers).double())

    def direction(self, index, slope):
        return NOTEBOOK["scale"] * self.steps_by_layer[index] * slope / isac.rms(slope)

    def layer(self, index, point, memory):
        change = self.direction(index, point.precoder_gradient())
        return point.with_precoder(point.precoder + change), memory


class Detaching(Plain):
    """Its layers give the same values, and differ only in their gradients."""

    def direction(self, index, slope):
        return super().direction(index, slope.detach() if index == 2 else slope)


class Students(isac.Unrolled):
    """Small networks, a dictionary as memory, complex weights, and arithmetic on the index."""

    def __init__(self, num_layers=9):
        super().__init__(num_layers)
        self.gates = nn.ModuleList(
            nn.Sequential(nn.Linear(2, 4), nn.ReLU(inplace=True), nn.Linear(4, 1))
            for _ in range(num_layers)
        )
        self.log_steps = nn.Parameter(torch.linspace(-6, -5, 2 * num_layers).view(-1, 2))
        self.turn = nn.Parameter(torch.tensor([0.9 + 0.1j], dtype=torch.cdouble))
        self.first = nn.Parameter(torch.tensor(0.1))

    def start(self, problem):
        point = isac.Point.start(problem)
        return point.moved(1, self.first * point.design.parameters[1])

    def layer(self, index, point, memory):
        slope = point.element_gradient(0)
        slope /= isac.rms(slope).detach()
        mean = slope if memory is None else 0.83**index * memory["mean"] + slope / (index + 7)
        gate = self.gates[index](torch.stack([slope, mean], -1)).sigmoid()[..., 0]
        point = point.moved(0, self.log_steps.exp()[index, 0] * self.damped(gate * mean))
        channel = point.channel
        gram = channel.mH @ channel + torch.eye(channel.shape[-1]) * point.problem.system.power
        with torch.no_grad():
            size = isac.rms(point.beams)
        change = torch.linalg.solve(gram, channel.mH @ point.received_gradient) * self.turn
        step = self.log_steps[index, 1].exp() * 30 * size / isac.rms(change)
        return point.with_beams(point.beams + step * change), {"mean": mean, "nothing": None}


class InPlace(Plain):
    """It keeps its momentum by writing to its memory."""

    def layer(self, index, point, memory):
        change = self.direction(index, point.precoder_gradient())
        memory = torch.zeros_like(change) if memory is None else memory
        memory.mul_(0.5).add_(change)
        memory[..., 0] *= 0.1
        return point.with_precoder(point.precoder + memory), memory


def differentiable(network, problem):
    return Runner(network, problem, "compiled", differentiates=True)


def gradient(network, run, problem):
    network.zero_grad()
    solution = run(problem)
    weights = torch.linspace(-1, 2, solution.history.numel()).view_as(solution.history)
    rates = isac.Point.at(problem, solution.design).sinr.log1p()
    (rates.sum() + (weights * solution.history).sum()).backward()
    return solution, [x.grad.clone() for x in network.parameters() if x.requires_grad]


@pytest.mark.parametrize(
    ("make", "count", "parts"),
    [
        (lambda _: isac.Unfolded(3), 19, {}),
        (lambda _: isac.Unfolded(2, normalise=False, iterations=3), 1, {"num_subcarriers": 1}),
        (lambda x: isac.Unfolded(2, hardware=x), 3, LOADED),
        (lambda x: isac.Unfolded(2, hardware=x), 3, COUPLED),
        (lambda _: isac.Unfolded(2), 3, {"radar": isac.Radar("feeds", num_clutter=1)}),
        (lambda _: ZeroForcing(2), 3, {}),
        (lambda _: isac.UnfoldedWmmse(2, 2), 3, {"objective": isac.Objective(utility="rate")}),
        (lambda _: isac.GaussNewton(3), 3, {}),
        (lambda _: Gated(4), 3, {"objective": isac.Objective(utility="rate")}),
        (lambda _: Momentum(3), 19, {}),
        (lambda _: Detaching(), 2, {}),
        (lambda _: Plain(), 2, {}),
        (lambda _: Students(), 2, {}),
        (lambda _: InPlace(), 2, {}),
        (lambda _: Recurrent(3, 2), 2, {}),
        (lambda _: Recurrent(3, 2, "LSTMCell"), 2, {}),
        (lambda _: Attentive(2, 4), 2, {}),
        (lambda _: Momentum(2), 2, {"objective": isac.Objective(terms=[QuietSpot(), EvenEcho()])}),
    ],
)
def test_the_compiled_gradient_is_that_of_autograd(make, count, parts):
    problem = problem_of(count=count, **{**SMALL, **parts})
    torch.manual_seed(0)
    network = make(problem.hardware).double()
    network.feedback = 0.5
    (compiled := differentiable(network, problem))(problem)
    with torch.no_grad():  # It reads the weights and the start anew.
        next(network.parameters()).mul_(1.01)
    problem = replace(problem, spread=problem.spread.flip(0))
    (found, own), (expected, exact) = (gradient(network, x, problem) for x in (compiled, network))
    assert found.backend == "compiled"
    assert_close(found.history, expected.history, 1e-9)
    for pair in zip(own, exact, strict=True):
        assert_close(*pair, 1e-8)


def test_the_share_that_is_fed_back_changes_the_compiled_gradient():
    problem, network, found = problem_of(count=19, **SMALL), isac.Unfolded(3).double(), []
    for network.feedback in (0.5, 1.0):
        found += gradient(network, differentiable(network, problem), problem)[1]
    assert_close(found[1], gradient(network, network, problem)[1][0], 1e-8)
    assert (found[0] - found[1]).abs().max() > 1e-3 * found[1].abs().max()


def test_a_prepared_network_designs_as_in_pytorch_on_any_problem_of_its_sizes():
    network, problem = Momentum(4).double(), problem_of(**SMALL)
    prepared = isac.prepare(network, problem[0])
    restarted = replace(problem, spread=problem.spread.flip(0))
    for other in (
        problem,
        restarted,
        problem_of(count=5, **SMALL),
        problem_of(power_db=0, **SMALL),
    ):
        found, expected = prepared(other), isac.solve(other, network)
        assert (found.backend, expected.backend) == ("compiled", "torch")
        assert_close(found.history, expected.history, 1e-9)
        assert_close(found.design.precoder, expected.design.precoder, 1e-9)
    again = (x(other, start=found.design) for x in (prepared, network))
    assert_close(*(x.history.detach() for x in again), 1e-9)
    with pytest.raises(isac.InputError, match="prepare again"):
        prepared(problem_of())


def test_only_a_prepared_network_keeps_its_code_and_weights(monkeypatch):
    network, problem = Plain(), problem_of(**SMALL)
    prepared = isac.prepare(network, problem)
    before = isac.solve(problem, network, "compiled").history
    monkeypatch.setitem(NOTEBOOK, "scale", -2.0)
    after = isac.solve(problem, network, "compiled").history
    assert_close(after, network(problem).history.detach(), 1e-9)
    network.steps_by_layer.data *= 2
    assert torch.equal(prepared(problem).history, before) and not torch.equal(before, after)
    with pytest.raises(isac.InputError, match="Plain has been edited"):
        prepared(problem_of(power_db=3, **SMALL))


def trained(network, backend, **settings):
    problem = problem_of(count=4, **SMALL)
    isac.train(network, problem, updates=3, backend=backend, validate_every=1, **settings)
    return network.steps_by_layer.detach()


def test_training_follows_an_edit_between_runs_and_within_one(monkeypatch):
    before = trained(Plain(), "compiled")
    monkeypatch.setitem(NOTEBOOK, "scale", 2.0)
    assert_close(after := trained(Plain(), "compiled"), trained(Plain(), "torch"), 1e-8)
    assert not torch.equal(before, after)

    def annealing(solution):
        NOTEBOOK["scale"] *= 0.9
        return -solution.history[:, -1]

    expected = trained(Plain(), "torch", loss=annealing)
    NOTEBOOK["scale"] = 2.0
    with pytest.warns(UserWarning, match="Plain changes during the training"):
        assert_close(trained(Plain(), "auto", loss=annealing), expected, 1e-8)


def _with(direction):
    return type("Odd", (Plain,), {"direction": direction})()


def _stateful(self, index, slope):
    self.last = slope + self.last if index else slope
    return Plain.direction(self, index, self.last)


class _Doubled(torch.autograd.Function):
    forward = staticmethod(lambda _, x: 2 * x)
    backward = staticmethod(lambda _, x: 2 * x)


OBSTACLES = {
    "depends on the others": lambda self, i, x: self.steps_by_layer[i] * x / x.abs().max(),
    "if on a tensor": lambda self, i, x: Plain.direction(self, i, x if x.abs().sum() > 0 else -x),
    "lgamma": lambda self, i, x: Plain.direction(self, i, x * (1 + x.abs()).lgamma()),
    "change self.last": _stateful,
    "others in the batch": lambda self, i, x: Plain.direction(self, i, x) * len(x),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_an_obstacle_is_named_once_and_pytorch_takes_over(cause):
    network, problem = _with(OBSTACLES[cause]), problem_of(**SMALL)
    network(problem)  # It may leave tensors with a graph behind, which PyTorch cannot copy.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = isac.prepare(network, problem)(problem)
    assert [cause in str(x.message) for x in caught] == [True]
    assert torch.equal(found.history, isac.solve(problem, network).history)
    with pytest.raises(isac.InputError, match=cause):
        isac.prepare(network, problem, "compiled")


def test_an_obstacle_is_named_with_its_line_and_not_hidden_by_the_number_of_layers():
    def direction(self, index, slope):
        scaled = slope * (1 + slope.abs()).lgamma()
        return Plain.direction(self, index, sum([scaled] * (index + 1)))

    network = type("Deep", (Plain,), {"direction": direction})(9)
    line = direction.__code__.co_firstlineno + 1
    with pytest.raises(isac.InputError, match=rf"lgamma.*test_networks\.py, line {line}\)"):
        isac.prepare(network, problem_of(**SMALL), "compiled")


def test_a_gradient_that_the_recording_would_miss_stays_in_pytorch():
    def direction(self, index, slope):
        return _Doubled.apply(self.steps_by_layer)[index] * slope / isac.rms(slope)

    with pytest.warns(UserWarning, match=r"Training in PyTorch.*autograd\.Function"):
        assert torch.equal(trained(_with(direction), "auto"), trained(_with(direction), "torch"))


def test_a_compiled_layer_that_fails_is_named():
    network = _with(lambda self, i, x: Plain.direction(self, i, x) * (1e6 - isac.rms(x)).log())
    prepared = isac.prepare(network, problem := problem_of(**SMALL), "compiled")
    with pytest.raises(isac.InputError, match=r"Odd\.layer 0 returned NaN"):
        prepared(replace(problem, gains=1e6 * problem.gains))


def test_other_modules_are_prepared_too():
    problem = problem_of(**SMALL)
    assert isac.prepare(isac.Unfolded(2), problem)(problem).backend == "compiled"
    with pytest.warns(UserWarning, match="PowerSplit is not an Unrolled"):
        assert isac.prepare(PowerSplit().double(), problem).backend == "torch"


def test_memory_grows_no_faster_than_the_layers_and_not_with_the_batch():
    def room(layers, count):
        problem = problem_of(count=count, **SMALL)
        (runner := differentiable(isac.Unfolded(layers).double(), problem))(problem)
        return runner._compiled[False].calls[True].workspace_bytes

    assert room(3, 19) == room(3, 100) < room(30, 19) < 10 * room(3, 19)


def test_a_users_element_and_utility_train_compiled():
    parts = {
        "hardware": my_models.Varactor(),
        "objective": isac.Objective(utility="examples.my_models.GapRate"),
    }
    problem = problem_of(**parts, **SMALL)
    network = isac.Unfolded(2, hardware=problem.hardware).double()
    own, exact = (
        gradient(network, x, problem)[1] for x in (differentiable(network, problem), network)
    )
    assert_close(own[0], exact[0], 1e-8)
