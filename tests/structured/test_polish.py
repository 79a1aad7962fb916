import torch

from tests.cases import SMALL, assert_close, problem_of, random_point
from unfolded_isac import Objective, Point
from unfolded_isac.structured.polish import Adam, AdamSearch

STEPS = 12


def test_the_polish_takes_the_steps_of_pytorchs_adam():
    problem = problem_of(Objective(utility="rate"), **SMALL)
    start, adam = random_point(problem), Adam.of(problem, 0.02, 0.99)
    formulation = start.formulation
    *parameters, beams = leaves = [
        x.clone().requires_grad_() for x in (*start.aperture.parameters, start.beams)
    ]
    groups = [{"params": [x], "lr": y} for x, y in zip(leaves, adam.rates, strict=True)]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), maximize=True)
    schedule, expected = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS), []
    for _ in range(STEPS):
        point = Point.sending(formulation, formulation.tuned(tuple(parameters)), beams).projected()
        expected.append(point.objective.detach())
        optimiser.zero_grad()
        point.objective.sum().backward()
        optimiser.step()
        schedule.step()
        for block, values in enumerate(parameters):
            values.data = formulation.element.clamp(block, values.data)

    search = AdamSearch(adam, STEPS)
    point, memory = search.begin(formulation, *start.design.parameters, start.precoder)
    for number, objective in enumerate(expected, 1):
        point, memory = search.advance(number, point, memory)
        assert_close(point.objective, objective, 1e-8)
    assert (expected[-1] > expected[0]).all()
