"""What the manual promises of an update, each against a formula or a run of our own."""

import math
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import unfolded_isac as isac
from tests.cases import SMALL, SMALL_SYSTEM, assert_close, problem_of
from tests.own_networks import Ascent
from unfolded_isac.common.operations import seeded
from unfolded_isac.io.atomic import locked

SHORT = (*SMALL_SYSTEM, "training.updates=2", "model.num_layers=1", "backend=torch")


@pytest.fixture
def problem():
    return problem_of(count=5, **SMALL)


@pytest.fixture
def steps(monkeypatch):
    """The learning rate and the gradient that Adam is given in each update."""
    seen, step = [], torch.optim.Adam.step

    def watched(adam):
        (group,) = adam.param_groups
        gradient = torch.cat([x.grad.flatten() for x in group["params"]])
        seen.append(SimpleNamespace(rate=group["lr"], gradient=gradient))
        step(adam)

    monkeypatch.setattr(torch.optim.Adam, "step", watched)
    return seen


def scaled_loss(factor, solutions=None):
    def loss(solution):
        if solutions is not None and solution.history.requires_grad:
            solutions.append(solution)
        return -factor * isac.score(solution.problem, solution.design).objective

    return loss


def train(problem, network=None, **settings):
    usual = {"updates": 1, "backend": "torch", "loss": scaled_loss(1e-3)}
    return isac.train(network or Ascent(), problem, **(usual | settings))


def test_the_rate_decays_along_a_cosine(problem, steps):
    train(problem, updates=4, learning_rate=0.02)
    expected = [0.02, 0.01 + 0.01 * math.sqrt(0.5), 0.01, 0.01 - 0.01 * math.sqrt(0.5)]
    assert [x.rate for x in steps] == pytest.approx(expected)


def test_only_a_gradient_longer_than_one_is_clipped(problem, steps):
    for factor in (1e-4, 2e-4, 1e4):
        train(problem, loss=scaled_loss(factor))
    small, double, large = (x.gradient for x in steps)
    assert_close(double, 2 * small, 1e-9)
    assert_close(large, small / small.norm(), 1e-5)


def test_each_update_has_a_new_batch_and_a_new_start(problem):
    solutions = []
    train(problem, updates=3, batch_size=3, loss=scaled_loss(1, solutions))
    for name in ("spread", "gains"):
        seen = [getattr(x, name) for x in (problem, *(y.problem for y in solutions))]
        assert len({x.numpy().tobytes() for x in seen}) == 4


def test_each_update_of_the_command_has_a_new_start(command, monkeypatch):
    starts, forward = set(), isac.Unfolded.forward

    def watched(self, problem):
        if torch.is_grad_enabled():
            starts.add(problem.spread.numpy().tobytes())
        return forward(self, problem)

    monkeypatch.setattr(isac.Unfolded, "forward", watched)
    command("train", *SHORT)
    assert len(starts) == 2


@pytest.mark.parametrize("feedback", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_feedback_is_the_share_that_flows_through_a_direction(problem, steps, feedback, backend):
    class ByHand(Ascent):
        def damped(self, direction):
            return feedback * direction + (1 - feedback) * direction.detach()

    solutions, network = [], ByHand().double()
    train(problem, feedback=feedback, backend=backend, loss=scaled_loss(1e-3, solutions))
    scaled_loss(1e-3)(network(solutions[0].problem)).mean().backward()
    assert_close(steps[0].gradient, network.log_steps.grad, 1e-6)


def test_a_batch_in_unequal_parts_has_the_gradient_of_the_whole(problem, steps, monkeypatch):
    train(problem)
    entries = 2 * 3 * problem.system.channel_entries  # Two realisations through three layers.
    monkeypatch.setattr("unfolded_isac.training.backward._GRAPH_ENTRIES", entries)
    train(problem, loss=scaled_loss(1e-3, parts := []))
    assert [len(x.problem) for x in parts] == [2, 2, 1] and steps[0].gradient.norm() < 1
    assert_close(steps[1].gradient, steps[0].gradient, 1e-9)


def test_all_layers_is_the_mean_over_the_layers(problem, steps, monkeypatch):
    monkeypatch.setattr("unfolded_isac.training.updates._MAX_GRADIENT_NORM", math.inf)
    solutions, network = [], Ascent().double()
    train(problem, loss=scaled_loss(1, solutions))
    train(problem, loss="all_layers", feedback=1.0)
    (-network(solutions[0].problem).history[:, 1:].mean()).backward()
    assert_close(steps[1].gradient, network.log_steps.grad, 1e-9)


def test_the_best_weights_are_those_that_validate_best(problem):
    held, seen = problem_of(count=2, seed=1, **SMALL), {}

    def loss(solution):
        if not solution.history.requires_grad:
            assert torch.equal(solution.problem.gains, held.gains)
            seen[len(seen)] = network.log_steps.detach().clone()
            return torch.tensor([3.0, 2.0, 1.0, 4.0][len(seen) - 1])
        return scaled_loss(1)(solution)

    network = Ascent()
    train(problem, network, validation=held, updates=3, validate_every=1, loss=loss)
    assert torch.equal(network.log_steps, seen[2]) and not torch.equal(seen[2], seen[3])


def test_a_list_of_problems_is_one_problem(problem):
    whole, listed = (train(x, updates=2) for x in (problem, [problem[:2], problem[2:]]))
    assert torch.equal(whole.log_steps, listed.log_steps)
    with pytest.raises(isac.InputError, match=r"one scenario.*system"):
        train([problem, problem_of(power_db=0, **SMALL)])
    with pytest.raises(isac.InputError, match="must be a Problem, not a list"):
        isac.solve([problem], Ascent())


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_a_gradient_of_nan_names_its_layer_its_line_and_the_usual_causes(problem, backend):
    class Root(Ascent):
        def layer(self, index, point, memory):
            size = (self.log_steps[index] * 0 + abs(index - 1)).sqrt()
            return super().layer(index, point.with_precoder(point.precoder * (1 + size)), memory)

    with pytest.warns(UserWarning) as caught:
        train(problem, Root(), backend=backend)
    (message,) = [str(x.message) for x in caught if "not finite" in str(x.message)]
    assert "in layer 1, at sqrt" in message and "size = (self.log_steps" in message
    assert "sqrt, abs" in message


def test_seeding_touches_no_other_device_and_restores_its_own(monkeypatch):
    states, generator = {0: "first", 1: "second"}, torch.Generator
    module = SimpleNamespace(
        get_rng_state=lambda device: states[device.index],
        set_rng_state=lambda state, device: states.update({device.index: state}),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda _: module)
    monkeypatch.setattr(torch, "Generator", lambda _: generator())
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda _: pytest.fail("every GPU is seeded"))
    before, drawn = torch.get_rng_state(), []
    for _ in range(2):
        with seeded("cuda:1", 5):
            assert states[0] == "first" and isinstance(states[1], torch.Tensor)
            drawn.append(torch.rand(1))
    assert states == {0: "first", 1: "second"} and torch.equal(torch.get_rng_state(), before)
    assert drawn[0] == drawn[1]


@pytest.mark.parametrize("name", ["train", "evaluate", "reproduce"])
def test_a_folder_takes_one_run_at_a_time(command, name):
    settings = {"train": SHORT, "evaluate": ("solvers=[zf]", "backend=torch"), "reproduce": ()}
    with locked(Path("out")), pytest.raises(SystemExit, match="another run is writing in out"):
        command(name, *settings[name], "output_dir=out", "overwrite=true")
    assert not list(Path("out").iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="It limits the size of a file.")
def test_a_full_disk_names_the_log_without_a_traceback():
    code = """import resource, signal, unfolded_isac.cli.train as train
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
train.main()"""
    line = [sys.executable, "-B", "-c", code, *SHORT, "output_dir=out"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("Error: out/events.out.tfevents")


def test_weights_from_numpy_run_in_the_problems_precision():
    problem, network = problem_of(precision="single", **SMALL), Ascent()
    expected = isac.solve(problem, network).history
    network.log_steps = nn.Parameter(torch.from_numpy(np.full((3, 1), math.log(0.05))))
    assert_close(isac.solve(problem, network).history, expected, 1e-5)

    class Dense(Ascent):
        def layer(self, index, point, memory):
            return point.moved(0, self.dense(point.element_gradient(0))), None

    network = Dense()
    network.dense = nn.Linear(12, 12).double()
    with pytest.raises(isac.InputError, match=r"dense\.weight, are in another precision"):
        isac.solve(problem, network)
