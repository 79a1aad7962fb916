"""The public parts of a strong network: the starts, the gradients at the budget, and the layer."""

from dataclasses import replace

import pytest
import torch
from torch import nn

import unfolded_isac as isac
from examples import my_antenna, my_models
from tests.cases import SMALL, assert_close, problem_of, random_point

RATE = isac.Objective(utility="rate")
LOADED = {"hardware": isac.Varactor(), "feed": isac.LoadedFeed()}
SCENARIOS = {
    "default": {},
    "rate": {"objective": RATE},
    "low power": {"power_db": -15},
    "high power": {"objective": RATE, "power_db": 50},
    "one subcarrier, one user": {"num_subcarriers": 1, "num_users": 1},
    "many users": {"objective": RATE, "num_users": 8},
    "two targets": {"num_targets": 2},
    "fed": {"budget": "fed"},
    "each feed": {**LOADED, "budget": "per_feed", "objective": RATE},
    "loaded": LOADED,
    "coupled": {"hardware": isac.Varactor(), "feed": isac.CoupledFeed()},
    "digital": {"hardware": isac.Digital(), "objective": RATE},
    "two bits": {"hardware": isac.Varactor(bits=2)},
    "groups": {"hardware": isac.Varactor(groups=((1, 2), (5, 9)))},
    "feeds listen": {"radar": isac.Radar("feeds", num_clutter=2), "objective": RATE},
    "sidelobes": {"objective": isac.Objective(max_sidelobe_db=-15), "num_subcarriers": 5},
    "position": {"objective": isac.Objective(position_weight=1.0)},
    "own element": {"hardware": my_models.Varactor()},
    "own antenna": {"feed": my_antenna.Crosstalk()},
    "own term": {"objective": isac.Objective(terms=(my_antenna.QuietSpot(),))},
    "own utility": {"objective": isac.Objective(utility="examples.my_models.GapRate")},
}
everywhere = pytest.mark.parametrize("scenario", SCENARIOS)


def problem_for(scenario):
    return problem_of(**{**SMALL, **SCENARIOS[scenario]})


class Scaled(isac.Unrolled):
    def __init__(self, num_layers=10):
        super().__init__(num_layers)
        self.log_gains = nn.Parameter(torch.zeros(num_layers))

    def start(self, problem):
        return isac.Point.start(problem, "auto")

    def layer(self, index, point, memory):
        model = isac.Surrogate(point, memory)
        changes = [self.log_gains[index].exp() * x for x in model.element_steps()]
        return model.refit(changes)


def assert_legal(point):
    problem = point.problem
    assert_close(point.spent, torch.full_like(point.spent, problem.power), 1e-9)
    for values, (low, high) in zip(point.design.parameters, problem.hardware.ranges, strict=True):
        assert low <= values.min() and values.max() <= high


@everywhere
def test_the_gradients_at_the_budget_are_those_of_the_scored_objective(scenario):
    problem = problem_for(scenario)
    start = random_point(problem, problem.system.num_targets)
    off_budget = start.precoder * torch.linspace(0.5, 3, problem.num_chains)[:, None]
    design = isac.Design(start.design.parameters, off_budget)
    point, free = (
        isac.Point.at(problem, x)
        for x in (design, design.mapped(lambda x: x.clone().requires_grad_()))
    )
    *by_elements, by_precoder = torch.autograd.grad(
        free.projected().objective.sum(), [*free.design.parameters, free.precoder]
    )
    assert_close(point.precoder_gradient(at_budget=True), by_precoder, 1e-8)
    for block, expected in enumerate(by_elements):
        expected = point.formulation.ties.pooled(expected)
        assert_close(point.element_gradient(block, at_budget=True), expected, 1e-8)


@everywhere
@pytest.mark.parametrize("kind", ["paper", "aimed", "mixed", "auto"])
def test_every_start_is_legal_and_has_others_of_its_kind(scenario, kind):
    problem = problem_for(scenario)
    points = [isac.Point.start(problem, kind, number) for number in (0, 1, 63)]
    for point in points:
        assert_legal(point)
        assert point.objective.isfinite().all()
    has_no_band = kind == "paper" and len(problem.frequencies) == 1  # The elements spread over it.
    if problem.hardware.names and not has_no_band:
        assert len({x.objective.sum().item() for x in points}) == 3
    assert_close(isac.Point.start(problem[1], kind, 1).objective, points[1].objective[1], 1e-9)


@pytest.mark.parametrize(("utility", "kind"), [("sinr", "aimed"), ("rate", "mixed")])
def test_auto_is_the_start_that_suits_the_utility(utility, kind):
    problem = problem_of(isac.Objective(utility=utility), count=16)
    means = {x: isac.Point.start(problem, x).utility.mean() for x in ("paper", "aimed", "mixed")}
    assert max(means, key=means.get) == kind
    assert isac.Point.start(problem, "auto").utility.mean() == means[kind]


@everywhere
@pytest.mark.filterwarnings("ignore:Crosstalk is not passive")
def test_the_layers_improve_the_start_and_keep_to_the_limits(scenario):
    problem = problem_for(scenario)
    point, memory = (first := isac.Point.start(problem, "auto")), None
    for index in range(6):
        model = isac.Surrogate(point, memory)
        point, memory = model.refit(model.element_steps(), jumps=index % 2 == 0)
        assert_legal(point)
    assert point.objective.mean() > first.objective.mean()
    assert_close(point.objective, isac.score(problem, point.design).objective, 1e-9)


def test_a_jump_goes_further_than_a_step_and_gains_by_it():
    model = isac.Surrogate(isac.Point.start(problem_of(RATE, count=16)))
    steps = model.element_steps()
    stepped, jumped = (model.refit(steps, jumps=x)[0] for x in (False, True))
    moves = [
        (x.design.parameters[0] - model.point.design.parameters[0]).abs() for x in (stepped, jumped)
    ]
    assert moves[1].max() > 2 * moves[0].max()
    assert jumped.objective.mean() > stepped.objective.mean()


@pytest.mark.parametrize("scenario", ["default", "each feed", "feeds listen"])
def test_autograd_passes_through_every_setting(scenario):
    problem = problem_for(scenario)[:1]

    def objective(settings):
        point, memory = isac.Point.start(problem, "auto"), None
        names = ("over_relaxation", "damping", "softness", "soft_weight")
        for _ in range(2):
            model = isac.Surrogate(point, memory)
            changes = model.element_steps(*settings[:4])
            point, memory = model.refit(changes, **dict(zip(names, settings[4:], strict=True)))
        return point.objective

    settings = torch.tensor([0.5, 0.7, 0.4, 0.2, 0.3, 0.1, 0.5, 5.0]).double().requires_grad_()
    assert torch.autograd.gradcheck(objective, settings, rtol=1e-3, atol=1e-4)
    assert torch.autograd.grad(objective(settings), settings)[0].all()


@pytest.mark.parametrize(
    ("parts", "share"),
    [({"objective": RATE}, 0.95), ({}, 0.97), ({"objective": RATE, **LOADED}, 0.87)],
)
def test_an_untrained_network_of_the_parts_comes_near_structured(parts, share):
    problem = problem_of(count=48, precision="single", **parts)
    own, best = (
        isac.solve(problem, x, "torch").history[:, -1].mean()
        for x in (Scaled(), isac.load_model("structured", problem))
    )
    assert own > share * best


@pytest.mark.parametrize("scenario", ["rate", "each feed"])
def test_a_network_of_the_parts_compiles(scenario):
    problem, network = problem_for(scenario), Scaled(3).double()
    design = isac.prepare(network, problem, "compiled")
    other = replace(problem, gains=problem.gains.flip(0))
    assert_close(design(other).history, network(other).history, 1e-8)


def test_bad_arguments_are_named():
    problem = problem_for("default")
    model = isac.Surrogate(point := isac.Point.start(problem))
    steps = model.element_steps()
    for message, call in {
        "kind of a start": lambda: isac.Point.start(problem, "aim"),
        "number of a start.*63": lambda: isac.Point.start(problem, "aimed", -1),
        "whole number": lambda: isac.Point.start(problem, "aimed", 0.5),
        "needs a Point": lambda: isac.Surrogate(point.design),
        "memory that refit returned": lambda: isac.Surrogate(point, steps),
        "a change for each parameter": lambda: model.refit(steps[:1]),
        "refits": lambda: model.refit(steps, refits=0),
        "softness": lambda: model.refit(steps, softness=2.0),
        "trust": lambda: model.element_steps(trust=0.0),
    }.items():
        with pytest.raises(isac.InputError, match=message):
            call()
