"""Networks that a recording gets wrong. Each must still train and run as it does in PyTorch."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import unfolded_isac as isac
from tests.cases import SMALL, assert_close, problem_of
from unfolded_isac.jit.codegen import rules

HEAT, ACTIVATIONS = 1.0, []


@dataclass
class Settings:
    heat: float = 1.0


class Gated(isac.Unrolled):
    def __init__(self, num_layers=3):
        super().__init__(num_layers)
        self.log_steps = nn.Parameter(torch.full((num_layers,), -2.0))
        self.mix, self.settings, self.detaches = nn.Parameter(torch.zeros(2)), Settings(), False

    def gate(self, index, features):
        found = (features * self.mix).sum(-1) / (HEAT * self.settings.heat)
        return found.detach() if self.detaches else found

    def layer(self, index, point, memory):
        gradient = point.precoder_gradient()
        gradient = gradient / isac.rms(gradient)
        gate = self.gate(index, torch.stack([gradient.real, gradient.imag], -1))
        change = self.log_steps[index].exp() * isac.rms(point.precoder) * gradient * (1 + gate)
        return point.with_precoder(point.precoder + change).projected(), None


def with_gate(gate, num_layers=3):
    return type("Odd", (Gated,), {"gate": gate})(num_layers)


def trained(make, backend, schedule=lambda network, is_later: None, **settings):
    """The last weights and the warnings. The loss tells `schedule` whether training has begun."""
    network, last = make().double(), []
    schedule(network, False)

    def loss(solution):
        schedule(network, bool((network.log_steps != -2).any()))
        last[:] = [x.detach().clone() for x in network.parameters()]
        return -solution.history[:, -1]

    settings = {"updates": 7, "validate_every": 3, "loss": loss, **settings}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        isac.train(network, problem_of(count=4, **SMALL), backend=backend, **settings)
    return torch.cat(last), [str(x.message) for x in caught if "in PyTorch" in str(x.message)]


SCHEDULES = {
    "a global": lambda _, is_later: globals().update(HEAT=0.1 if is_later else 1.0),
    "a dataclass": lambda x, is_later: setattr(x.settings, "heat", 0.1 if is_later else 1.0),
    "a frozen weight": lambda x, is_later: x.mix.requires_grad_(is_later),
    "the backward pass alone": lambda x, is_later: setattr(x, "detaches", is_later),
    "the depth": lambda x, is_later: setattr(x, "iterations", 2 if is_later else 3),
}


@pytest.fixture(autouse=True)
def own_globals(monkeypatch):
    monkeypatch.setitem(globals(), "HEAT", 1.0)
    monkeypatch.setitem(globals(), "ACTIVATIONS", [])


def test_a_network_that_stays_the_same_trains_compiled():
    found, said = trained(Gated, "compiled")
    assert_close(found, trained(Gated, "torch")[0], 1e-8)
    assert not said


@pytest.mark.parametrize("changed", SCHEDULES)
def test_a_network_that_changes_ends_with_pytorchs_weights(changed):
    found, said = trained(Gated, "auto", SCHEDULES[changed])
    assert_close(found, trained(Gated, "torch", SCHEDULES[changed])[0], 1e-8)
    assert said == ["Training in PyTorch, since Gated changes during the training."]


def test_a_late_change_goes_back_only_to_the_last_validation(capsys):
    def schedule(network, _):
        network.settings.heat = 0.1 if (network.log_steps + 2).abs().max() > 0.22 else 1.0

    longer = {"updates": 12, "validate_every": 4}
    found, said = trained(Gated, "auto", schedule, **longer, output_dir="run")
    assert said and "Repeating the updates after update 4." in capsys.readouterr().out
    assert_close(found, trained(Gated, "torch", schedule, **longer)[0], 1e-8)
    logged = EventAccumulator("run").Reload().Scalars("loss/train")
    assert [x.step for x in logged] == list(range(1, 13))


def test_a_schedule_that_counts_its_calls_is_followed_from_the_first_update():
    def schedule(network, _):
        network.settings.heat *= 0.8

    assert_close(trained(Gated, "auto", schedule)[0], trained(Gated, "torch", schedule)[0], 1e-8)


def test_a_change_to_one_of_our_networks_is_seen_too():
    def trained_with(backend):
        network = isac.Unfolded(2).double()
        first = network.log_steps.detach().clone()

        def loss(solution):
            network.normalise = torch.equal(network.log_steps, first)
            last[:] = [network.log_steps.detach().clone()]
            return -solution.history[:, -1]

        last = []
        isac.train(network, problem_of(**SMALL), updates=4, loss=loss, backend=backend)
        return last[0]

    with pytest.warns(UserWarning, match="Unfolded changes during"):
        assert_close(trained_with("auto"), trained_with("torch"), 1e-8)


class Clipped(torch.autograd.Function):
    forward = staticmethod(lambda _, x: x.clone())
    backward = staticmethod(lambda _, x: x * (0.1 / (x.norm() + 1e-9)).clamp(max=1))


def hooked(self, index, features):
    if (found := Gated.gate(self, index, features)).requires_grad:
        found.register_hook(lambda x: x.clamp(-0.1, 0.1))
    return found


def kept_in_a_global(self, index, features):
    ACTIVATIONS.append(found := Gated.gate(self, index, features))
    return found


GATES = {
    "depends on the others": lambda self, i, x: Gated.gate(self, i, x / x.max()),
    "another gradient": lambda self, i, x: Clipped.apply(Gated.gate(self, i, x)),
    "register_hook": hooked,
    "outside memory": kept_in_a_global,
    "from call to call": lambda self, i, x: Gated.gate(self, i, x) + np.random.rand(),
}


@pytest.mark.parametrize("cause", GATES)
def test_what_a_recording_misses_is_named_once_and_trains_in_pytorch(cause):
    def run(backend):
        np.random.seed(0)
        return trained(lambda: with_gate(GATES[cause]), backend, updates=2)

    (found, said), (expected, _) = run("auto"), run("torch")
    assert [cause in x for x in said] == [True] and torch.equal(found, expected)


def test_an_empty_slice_in_the_last_layer_is_compiled_right():
    def gate(self, index, features):
        later = self.log_steps[index + 1 :]
        return Gated.gate(self, index, features) - later.sum() + torch.cat([later, self.mix]).mean()

    found, expected = (trained(lambda: with_gate(gate), x)[0] for x in ("compiled", "torch"))
    assert_close(found, expected, 1e-8)


def test_a_wrong_rule_in_the_last_of_many_layers_is_caught(monkeypatch):
    """In single precision, rounding alone moves that layer by more than this fault."""

    def gate(self, index, features):
        return Gated.gate(self, index, features) + (
            features[..., 0].tan() / 1e3 if index == 59 else 0
        )

    monkeypatch.setitem(rules.ENTRYWISE, "tan", lambda x: x * 0 + 300)
    network = with_gate(gate, num_layers=60)
    network.log_steps.data += 1.5
    with pytest.warns(UserWarning, match="other values than in PyTorch"):
        assert isac.prepare(network, problem_of(precision="single", **SMALL)).backend == "torch"


@pytest.mark.parametrize("power_db", [-10, 40])
def test_rounding_in_a_deep_network_is_not_taken_for_a_fault(power_db):
    problem = problem_of(count=20, precision="single", power_db=power_db, **SMALL)
    isac.train(Gated(60), problem, updates=1, backend="compiled")
    assert isac.prepare(Gated(60), problem, "compiled").backend == "compiled"


def test_a_parameter_that_is_named_like_a_method_is_refused_by_name():
    with pytest.raises(isac.InputError, match=r"Gated\.steps has the name of a member"):
        Gated().steps = nn.Parameter(torch.ones(3))
