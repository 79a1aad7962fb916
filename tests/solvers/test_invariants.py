"""What holds for every solver."""

from contextlib import nullcontext
from itertools import product

import cvxpy
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cases import CELL, SMALL, assert_close, problem_of, problems
from unfolded_isac import (
    Digital,
    Flat,
    FlatDeployed,
    IdealFeed,
    InputError,
    LoadedFeed,
    Lorentzian,
    Objective,
    Table,
    Varactor,
    score,
    solve,
)
from unfolded_isac.common.operations import seeded
from unfolded_isac.config.models import SOLVERS, build_model
from unfolded_isac.hardware.feeds.budget import BUDGETS
from unfolded_isac.problem.dense import dense_figures
from unfolded_isac.structured.reference import Reference

QUICK = [name for name in SOLVERS if name not in ("sca", "reference")]


@pytest.fixture(autouse=True)
def short_reference(monkeypatch):
    monkeypatch.setattr("unfolded_isac.structured.reference.DEPTHS", (2, 3, 5))


def short(name, problem):
    if name == "reference":
        return Reference(iterations=3, num_starts=1)
    if name in ("line_search", "sca", "wmmse", "gauss_newton"):
        return SOLVERS[name](iterations=2)
    if name in ("gnn", "mlp"):
        with seeded("cpu", 0):
            return build_model({"kind": name, "width": 8}, problem.hardware, problem)
    return SOLVERS[name](iterations=2, hardware=problem.hardware)


def utilities_of(name):
    return ("rate",) if "wmmse" in name else ("sinr", "rate")


def assert_valid(problem, solution):
    objective, power = dense_figures(problem, solution.design)
    assert_close(power, torch.full_like(power, problem.power), 1e-4)
    assert_close(solution.history[:, -1], objective, 2e-3)
    for values, (low, high) in zip(
        solution.design.parameters, problem.hardware.ranges, strict=True
    ):
        assert low <= values.min() * (1 + 1e-6) and values.max() <= high * (1 + 1e-6)
    assert (score(problem, solution.design).utility <= solution.ceiling * (1 + 1e-4)).all()


@pytest.mark.parametrize("name", QUICK)
@given(data=st.data(), precision=st.sampled_from(["single", "double"]))
def test_designs_keep_the_budget_the_ranges_and_the_ceiling(name, data, precision):
    hardware = [Lorentzian(), Flat(), FlatDeployed(), Digital()]
    drawn = problems(hardware, utilities_of(name), precision=precision)
    problem = data.draw(drawn.filter(lambda x: name != "zf" or x.num_users <= x.num_chains))
    assert_valid(problem, solve(problem, short(name, problem), "torch"))


@pytest.mark.parametrize("name", ["sca", "reference"])
@settings(max_examples=6)
@given(problem=problems([Lorentzian(), Flat(), Digital()]))
def test_slow_solvers_keep_them_too(name, problem):
    assert_valid(problem, solve(problem, short(name, problem)))


@pytest.mark.parametrize(("name", "utility"), [(x, y) for x in SOLVERS for y in utilities_of(x)])
def test_a_result_does_not_depend_on_its_batch(name, utility):
    problem = problem_of(Objective(utility=utility), **SMALL)
    together, alone = (solve(x, short(name, problem), "torch") for x in (problem, problem[1:2]))
    assert_close(alone.history, together.history[1:2], 1e-7)
    assert_close(alone.design.precoder, together.design.precoder[1:2], 1e-5)


@pytest.mark.parametrize("name", SOLVERS)
def test_an_unreachable_qos_gives_a_finite_design_that_reports_it(name):
    problem = problem_of(
        Objective(min_sinr_db=(0, 70), utility=utilities_of(name)[0]), precision="single", **SMALL
    )
    scores = score(problem, solve(problem, short(name, problem), "torch").design)
    assert scores.objective.isfinite().all()
    assert not scores.qos_met[:, 1].any()


def test_the_papers_solvers_share_their_start():
    problem = problem_of(**SMALL)
    names = ("unfolded", "classical", "line_search", "mrt", "zf", "sca")
    starts = torch.stack(
        [solve(problem, short(name, problem), "torch").history[:, 0] for name in names]
    )
    assert (starts == starts[0]).all()


@pytest.mark.parametrize("name", ["line_search", "sca"])
@pytest.mark.parametrize("utility", ["sinr", "rate"])
def test_searching_solvers_ascend_at_every_iteration(name, utility):
    problem = problem_of(Objective(utility=utility), count=2, **SMALL)
    assert (solve(problem, SOLVERS[name](iterations=4)).history.diff() > 0).all()


@pytest.mark.parametrize("name", SOLVERS)
def test_every_combination_works_or_is_refused_by_name(name):
    elements = [Lorentzian(damping_range=(0.02, 0.2)), Flat(), FlatDeployed(), Digital()]
    elements += [Varactor(), Varactor(bits=2), Table(CELL)]
    choices = list(product(elements, [IdealFeed(), LoadedFeed()], BUDGETS, utilities_of(name)))
    # The others share these two's code, and take every fifth, which still meets each option.
    stride = 1 if name in ("structured", "unfolded") else 5
    for hardware, feed, budget, utility in choices[::stride]:
        parts = {"hardware": hardware, "feed": feed, "budget": budget}
        is_refused = isinstance(feed, LoadedFeed) and (name == "sca" or hardware in elements[1:4])
        is_refused |= name == "wmmse" and budget == "per_feed"
        with (
            pytest.raises(InputError, match=r"feed=loaded|per_feed")
            if is_refused
            else nullcontext()
        ):
            problem = problem_of(Objective(utility=utility), count=1, **parts, **SMALL)
            design = solve(problem, short(name, problem), "torch").design
        if is_refused:
            continue
        scores, fed = score(problem, design), design.precoder.abs().square().sum((1, 3))
        spent = {
            "radiated": scores.power.sum(),
            "fed": fed.sum(),
            "per_feed": fed.max() * fed.numel(),
        }
        assert spent[budget].item() == pytest.approx(problem.power), parts
        assert scores.objective.isfinite() and scores.utility <= scores.ceiling * (1 + 1e-6), parts
        if quantiser := problem.hardware.quantiser:
            assert_close(design.parameters[0], quantiser.nearest(design.parameters[0]), 1e-9)


def test_sca_says_when_its_convex_solver_fails(monkeypatch):
    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    with pytest.warns(UserWarning, match="sca: the convex solver failed"):
        history = solve(problem_of(count=1, **SMALL), short("sca", None)).history
    assert_close(history[:, -1], history[:, 0], 1e-9)
