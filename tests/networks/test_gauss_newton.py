import ast
import warnings

import pytest
import torch

import unfolded_isac as isac
from tests.cases import ROOT, SMALL, SMALL_SYSTEM, assert_close, problem_of

RATE = isac.Objective(utility="rate")
LOADED = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}


@pytest.mark.parametrize(
    ("parts", "alone", "from_four"),
    [
        ({"objective": RATE}, 0.98, 0.995),
        ({}, 0.98, 0.99),
        ({"objective": RATE, **LOADED}, 0.9, 0.96),
    ],
)
def test_the_shipped_network_comes_near_structured(parts, alone, from_four):
    problem = problem_of(count=64, precision="single", **parts)
    network = isac.load_model("gauss_newton", problem)
    with warnings.catch_warnings(action="error"):  # Its steps serve any scenario.
        best, one, four = (
            isac.solve(problem, x, "torch").history[:, -1].mean()
            for x in (isac.load_model("structured", problem), network, isac.MultiStart(network, 4))
        )
    assert one > alone * best and four > from_four * best


def test_it_uses_only_public_names():
    tree = ast.parse((ROOT / "unfolded_isac/networks/gauss_newton.py").read_text("utf-8"))
    imports = (x for x in ast.walk(tree) if isinstance(x, ast.ImportFrom))
    ours = {y.name for x in imports if x.module.startswith("unfolded_isac") for y in x.names}
    members = {x.attr for x in ast.walk(tree) if isinstance(x, ast.Attribute)} - {"__init__"}
    assert ours <= set(isac.__all__) and not any(x.startswith("_") for x in members)


def test_back_propagation_mends_steps_that_are_too_short():
    problem, network = (
        problem_of(RATE, count=16, **SMALL),
        isac.GaussNewton(3, jumps=False).double(),
    )
    network.log_steps.data[:, 0] -= 4
    before = network(problem).history[:, -1].mean()
    isac.train(network, problem, updates=15, learning_rate=0.3, backend="torch")
    assert network(problem).history[:, -1].mean() > 1.02 * before


def test_the_command_trains_it_with_or_without_jumps(command):
    quick = ("training.updates=1", "training.batch_size=4", "model.num_layers=2", "backend=torch")
    command(
        "train", "model=gauss_newton", "model.jumps=false", *quick, *SMALL_SYSTEM, "output_dir=a"
    )
    network = isac.load_model("a/last.pt")
    assert isinstance(network, isac.GaussNewton) and not network.jumps
    assert not network.log_steps.equal(isac.GaussNewton(2).log_steps)


def test_an_exported_network_keeps_the_nulls_under_a_budget_for_each_feed():
    problem = problem_of(RATE, budget="per_feed", **LOADED, **SMALL)
    isac.export(network := isac.GaussNewton(1).double(), problem, "net.pt2")
    found = torch.export.load("net.pt2").module()(problem.gains[:2], problem.reflection[:2])
    assert_close(found["precoder"], network(problem[:2]).design.precoder, 1e-9)
