from dataclasses import replace
from itertools import permutations

import pytest
import torch

from tests.cases import assert_close, problem_of, random_point
from unfolded_isac import (
    Design,
    Digital,
    Objective,
    Point,
    Reference,
    Structured,
    load_model,
    score,
    solve,
)
from unfolded_isac.problem.dense import dense_figures
from unfolded_isac.solvers import closed_form
from unfolded_isac.solvers.closed_form import closed_form_precoder
from unfolded_isac.solvers.wmmse import priced, wmmse_step


def numerical_optimum(problem, parameters, allowed, starts=4):
    """The best that L-BFGS finds over the precoder's allowed entries, on the dense formulas."""
    generator, best = torch.Generator().manual_seed(0), -torch.inf
    shape = (1, problem.system.num_subcarriers, problem.num_chains, problem.num_users + 1, 2)
    for _ in range(starts):
        free = torch.randn(shape, generator=generator, dtype=torch.float64, requires_grad=True)
        optimiser = torch.optim.LBFGS([free], max_iter=300, line_search_fn="strong_wolfe")

        def loss(free=free, optimiser=optimiser):
            optimiser.zero_grad()
            precoder = torch.view_as_complex(free) * allowed
            _, power = dense_figures(problem, Design(parameters, precoder))
            scaled = Design(parameters, precoder * (problem.power / power).sqrt())
            value = -dense_figures(problem, scaled)[0].sum()
            value.backward()
            return value

        optimiser.step(loss)
        best = max(best, -loss().item())
    return best


@pytest.mark.parametrize(
    ("users", "subcarriers", "weight"),
    [(1, 1, 0.4), (1, 2, 0.0), (1, 2, 1.0), (2, 2, 0.4), (2, 3, 0.8)],
)
def test_the_closed_form_precoder_matches_a_numerical_optimum(users, subcarriers, weight):
    sizes = {"num_microstrips": 3, "elements_per_microstrip": 3, "power_db": 15}
    problem = problem_of(
        Objective(weight), count=1, num_users=users, num_subcarriers=subcarriers, **sizes
    )
    aperture = random_point(problem).aperture
    found = closed_form_precoder(aperture).point
    # Each user on its own subcarrier, where a separate radar beam is allowed too.
    allowed = found.precoder.abs().sum(2, keepdim=True) > 0
    allowed[..., 0] = allowed.any(-1)
    expected = numerical_optimum(problem, aperture.parameters, allowed)
    assert found.objective.item() == pytest.approx(expected, rel=1e-3)


def test_the_assignment_is_near_the_best_of_all(monkeypatch):
    aperture = random_point(problem_of(count=100, num_subcarriers=4)).aperture
    found, tried = closed_form_precoder(aperture).point.objective, []
    for choice in permutations(range(4), 3):
        fixed = torch.tensor([choice] * 100)
        monkeypatch.setattr(closed_form, "assign_subcarriers", lambda *_, fixed=fixed: fixed)
        tried.append(closed_form_precoder(aperture).point.objective)
    assert found.mean() > 0.97 * torch.stack(tried).amax(0).mean()


def test_the_element_step_follows_the_gradient_of_the_refitted_objective():
    problem = problem_of(count=2, power_db=20)
    aperture = random_point(problem).aperture
    direction = Structured().directions(closed_form_precoder(aperture), torch.tensor(1.0))[0]
    for element in (0, 17, 42):
        change = torch.zeros_like(direction)
        change[:, element] = 1e-5
        up, down = (closed_form_precoder(aperture.moved(0, x)).point for x in (change, -change))
        assert ((up.objective - down.objective).sign() == direction[:, element].sign()).all()


def test_users_who_share_a_subcarrier_do_not_interfere():
    problem = problem_of(num_users=4, num_subcarriers=2, power_db=30)
    point = closed_form_precoder(random_point(problem).aperture).point
    assert (point.disturbance[point.sinr > 0] < 1.01).all()
    assert (point.margin >= 0).all()


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_users_too_alike_to_separate_do_not_waste_the_power(backend):
    problem = problem_of(num_subcarriers=1)
    gains = problem.gains.clone()
    gains[:, :, 1:3] = gains[:, :, :1] + 1e-3 * gains[:, :, 1:3]
    problem = replace(problem, gains=gains)
    scores = score(problem, solve(problem, Structured(), backend).design)
    assert (scores.qos_met.sum(1) == 1).all()
    assert (scores.utility > 0.6 * scores.ceiling).all()


def test_the_users_who_can_be_served_are():
    problem = problem_of(Objective(min_sinr_db=(0, 70, 0)))
    scores = score(problem, solve(problem, Structured(), "torch").design)
    assert (scores.qos_met == torch.tensor([True, False, True])).all()


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_target_orthogonal_to_the_users_gets_its_power(backend):
    problem = problem_of(Objective(weight=0.1), count=1, num_users=2, precision="single")
    gains = problem.gains.clone()
    gains[:, :, :-1, 25:], gains[:, :, -1, :30] = 0, 0
    gains[:, :, -1] *= 10
    problem = replace(problem, gains=gains)
    scores = score(problem, solve(problem, Structured(), backend).design)
    assert scores.feasible.all()
    assert scores.utility > 0.6 * scores.ceiling


def test_wmmse_reaches_water_filling_and_the_rate_ceiling_is_tight_there():
    objective = Objective(weight=1, utility="rate", barrier_weight=0)
    problem = problem_of(objective, hardware=Digital(), num_users=1, num_subcarriers=4)
    point = random_point(problem)
    for _ in range(2000):
        point = wmmse_step(priced(point))
    gain = (problem.gains[:, :, 0].abs() ** 2).sum(-1)
    level = (problem.power + (1 / gain).sum(1, keepdim=True)) / 4
    capacity = (level * gain).log2().sum(1)
    assert_close(point.utility, capacity, 1e-5)
    assert_close(score(problem, point.design).ceiling, capacity, 1e-3)


@pytest.mark.parametrize(
    ("objective", "system"),
    [
        ({"weight": 0}, {}),
        ({"weight": 1}, {}),
        ({"utility": "rate"}, {}),
        ({}, {"num_users": 1}),
        ({}, {"num_users": 7}),
        ({}, {"num_subcarriers": 2}),
        ({}, {"num_microstrips": 1}),
        ({}, {"power_db": 30}),
        (
            {},
            {
                "carrier_hz": 28e9,
                "bandwidth_hz": 4e8,
                "num_microstrips": 8,
                "elements_per_microstrip": 16,
            },
        ),
    ],
    ids=str,
)
def test_the_shipped_model_stays_ahead_of_the_papers_network(objective, system):
    problem = problem_of(Objective(**objective), count=16, precision="single", **system)
    ours, theirs = (
        Point.at(problem, solve(problem, load_model(name, problem)).design)
        for name in ("structured", "unfolded")
    )
    assert ours.objective.mean() > theirs.objective.mean()
    assert_close(ours.subcarrier_power.sum(1), torch.full((16,), problem.power), 1e-4)


def test_the_reference_improves_on_the_structured_solver():
    problem = problem_of(num_microstrips=3, elements_per_microstrip=5, num_subcarriers=4)
    reference = solve(problem, Reference(iterations=500, num_starts=4)).history
    assert reference[:, -1].mean() > reference[:, 0].mean()
    assert (reference[:, -1] > solve(problem, Structured(), "torch").history[:, -1]).all()
