import pytest
import torch
from torch import nn

import unfolded_isac as isac
from examples.my_networks import Momentum
from tests.cases import NO_PICTURES, SMALL, SMALL_SYSTEM, assert_close, problem_of, results_in
from unfolded_isac.networks.variants import Classical

RATE = isac.Objective(utility="rate")


class Resting(isac.Unrolled):
    """It stays at its start, and notes how many candidates each layer gets."""

    def __init__(self, kind="paper", num_layers=10):
        super().__init__(num_layers)
        self.kind, self.rows = kind, []

    def start(self, problem):
        return isac.Point.start(problem, self.kind)

    def layer(self, index, point, memory):
        self.rows.append(len(point.problem))
        return point, memory


class OwnStart(Momentum):
    """Its start reads the random numbers itself, and has a weight."""

    def __init__(self):
        super().__init__(4)
        self.width = nn.Parameter(torch.tensor(0.01))

    def start(self, problem):
        return isac.Point.start(problem, "aimed").moved(0, self.width * (problem.spread - 0.5))


def without_qos(**settings):
    return problem_of(isac.Objective(barrier_weight=0), **{**SMALL, **settings})


@pytest.mark.parametrize("kind", ["paper", "aimed", "mixed"])
def test_the_best_of_the_numbered_starts_wins(kind):
    problem = without_qos(count=12)
    starts = torch.stack([isac.Point.start(problem, kind, x).objective for x in range(8)])
    found = isac.solve(problem, isac.MultiStart(Resting(kind), 8))
    assert_close(isac.score(problem, found.design).objective, starts.amax(0), 1e-12)
    assert len(starts.argmax(0).unique()) > 1


def test_the_worse_starts_drop_out():
    isac.solve(without_qos(count=2), isac.MultiStart(network := Resting(), 5))
    assert network.rows == [10] * 5 + [6] * 3 + [2] * 2


@pytest.mark.parametrize("make", [lambda: isac.GaussNewton(5), lambda: Momentum(5)])
def test_a_winner_keeps_its_own_memory(make):
    """Whichever start wins, the result is that of the network from this start alone."""
    problem, network, alone = without_qos(count=8), make().double(), []
    found = isac.MultiStart(network, 4)(problem)
    kind = "auto" if isinstance(network, isac.GaussNewton) else "paper"
    assert_close(isac.MultiStart(network, 1)(problem).history, network(problem).history, 1e-12)
    for number in range(4):
        network.start = lambda x, number=number: isac.Point.start(x, kind, number)
        alone.append(network(problem).history[:, -1])
    assert (torch.stack(alone) / found.history[:, -1] - 1).abs().amin(0).max() < 1e-9
    assert found.history[:, -1].mean() > alone[0].mean()
    assert torch.autograd.grad(found.history.sum(), network.log_steps)[0].any()


@pytest.mark.parametrize(
    ("make", "count", "parts"),
    [
        (lambda: isac.GaussNewton(5), 3, {}),
        (lambda: isac.GaussNewton(3, iterations=5), 256, {"objective": RATE, "budget": "per_feed"}),
        (lambda: isac.Unfolded(5), 3, {}),
        (OwnStart, 3, {}),
    ],
)
def test_the_compiled_search_is_that_of_pytorch(make, count, parts):
    problem = problem_of(count=count, **SMALL, **parts)
    solver = isac.MultiStart(make().double(), 3)
    found, expected = (isac.solve(problem, solver, x) for x in ("compiled", "torch"))
    assert found.backend == "compiled" and found.iterations.equal(expected.iterations)
    assert_close(found.history, expected.history, 1e-7)
    assert_close(found.design.precoder, expected.design.precoder, 1e-6)


def test_solve_follows_a_change_of_the_network_inside():
    problem, solver = problem_of(**SMALL), isac.MultiStart(isac.GaussNewton(5).double(), 3)
    isac.solve(problem, solver)
    solver.network.log_steps.data -= 1
    assert_close(isac.solve(problem, solver).history, solver(problem).history, 1e-7)
    solver.network = isac.GaussNewton(5).double()
    assert_close(isac.solve(problem, solver).history, solver(problem).history, 1e-7)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_from_a_design_the_network_runs_once(backend):
    problem, network = problem_of(**SMALL), isac.GaussNewton(5).double()
    start = isac.Point.start(problem).design
    found = isac.solve(problem, isac.MultiStart(network, 3), backend, start=start)
    assert_close(found.history, network(problem, start).history, 1e-7)


def test_elements_with_states_are_scored_as_they_are_deployed():
    problem = problem_of(hardware=isac.Varactor(bits=2), **SMALL)
    found = isac.solve(problem, isac.MultiStart(isac.GaussNewton(3), 2))
    assert len(found.design.parameters[0].unique()) <= 4
    assert_close(isac.score(problem, found.design).objective, found.history[:, -1], 1e-9)


def test_equal_starts_are_reported():
    with pytest.warns(UserWarning, match="the starts of Resting are equal"):
        isac.solve(without_qos(hardware=isac.Digital()), isac.MultiStart(Resting(), 2))


def test_what_cannot_take_several_starts_is_refused_by_name():
    class ByLayer(Resting):
        def layer(self, index, point, memory):
            return point, torch.zeros(1, len(point.problem))

    class Looping(Resting):
        def iterate(self, problem):
            yield self.start(problem)

    for message, make in {
        "needs an Unrolled": lambda: isac.MultiStart(isac.LineSearch(), 2),
        "between 1 and 64": lambda: isac.MultiStart(Resting(), 0),
        "tolerance": lambda: isac.MultiStart(Classical(), 2),
        "its own iterate": lambda: isac.MultiStart(Looping(), 2),
        "first axis of the memory": lambda: isac.MultiStart(ByLayer(), 2)(without_qos()),
        "argument network": lambda: isac.save_model(isac.MultiStart(Resting(), 2), "all.pt"),
    }.items():
        with pytest.raises(isac.InputError, match=message):
            make()


def test_num_starts_is_a_setting_of_every_unrolled_solver(command):
    names, figures = ("gauss_newton", "unfolded", "zf"), []
    usual = (f"solvers=[{','.join(names)}]", "channels.count=8", NO_PICTURES, *SMALL_SYSTEM)
    for count in ("null", 6):
        starts = [f"solvers.{name}.num_starts={count}" for name in names]
        command("evaluate", *usual, *starts, "backend=torch", f"output_dir=with_{count}")
        figures.append(results_in(f"with_{count}")["solvers"])
    assert all(figures[1][x]["objective"] > figures[0][x]["objective"] for x in names)
    with pytest.raises(SystemExit, match="gnn: num_starts needs an Unrolled"):
        command("evaluate", "solvers=[gnn]", "+solvers.gnn.num_starts=2", NO_PICTURES)
