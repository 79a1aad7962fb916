import numpy as np
import pytest
import torch
from hypothesis import given, settings

from examples.my_models import Varactor
from tests.cases import NO_PICTURES, assert_close, problem_of, problems, results_in
from unfolded_isac import (
    Digital,
    Flat,
    InputError,
    LineSearch,
    Lorentzian,
    Objective,
    Reference,
    Structured,
    Unfolded,
    objective_bound,
    solve,
)
from unfolded_isac.problem.bound import _projection


@settings(max_examples=12)
@given(problem=problems([Lorentzian(), Flat(), Digital()], utilities=["sinr"]))
def test_no_solver_exceeds_it(problem):
    bound = objective_bound(problem)
    for solver in (Structured(20), Unfolded(hardware=problem.hardware), LineSearch(3)):
        assert (solve(problem, solver, "torch").history[:, -1] <= bound).all()


def test_the_reference_comes_close_and_stays_below(monkeypatch):
    monkeypatch.setattr("unfolded_isac.structured.reference.DEPTHS", (10, 20, 30))
    problem = problem_of(num_users=1, num_subcarriers=2, num_microstrips=2)
    share = solve(problem, Reference(200, 2)).history[:, -1] / objective_bound(problem)
    assert (share > 0.95).all() and (share <= 1).all()


def test_it_is_tight_where_the_optimum_is_known():
    """With one element on each microstrip, the precoder alone makes the matched beam."""
    sizes = {"num_users": 1, "num_subcarriers": 1, "elements_per_microstrip": 1, "power_db": 20}
    problem = problem_of(Objective(weight=1), **sizes)
    sinr = problem.power * (problem.gains[:, 0, 0].abs() ** 2).sum(-1)
    optimum, bound = sinr + (sinr - 1).log(), objective_bound(problem)
    assert (bound >= optimum).all()
    assert_close(bound, optimum, 1e-3)


def test_the_projection_finds_the_best_of_all_rotations():
    wanted = np.random.default_rng(0).normal(size=(200, 7, 2)) @ [1, 1j]
    turned = wanted[:, None] * np.exp(2j * np.pi * np.linspace(0, 1, 2000))[:, None]
    tried = (turned.real**2 + turned.imag.clip(0) ** 2).sum(-1).max(1)
    found = (abs(_projection(wanted)) ** 2).sum(-1)
    assert (found >= tried - 1e-12).all()
    assert_close(torch.tensor(found), torch.tensor(tried), 1e-5)


def test_it_is_refused_where_it_does_not_apply():
    with pytest.raises(InputError, match=r"only to objective\.utility=sinr"):
        objective_bound(problem_of(Objective(utility="rate")))
    with pytest.raises(InputError, match="hardware Varactor"):
        objective_bound(problem_of(hardware=Varactor()))


def test_an_evaluation_reports_it(command):
    settings = ("solvers=[structured]", "channels.count=8", "backend=torch", NO_PICTURES)
    assert "No design for this" in command("evaluate", *settings, "bound=true", "output_dir=out")
    results = results_in("out")
    assert 0.9 < results["solvers"]["structured"]["objective"] / np.mean(results["bound"]) < 1
