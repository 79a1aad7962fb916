"""tests/release/histories.json has what the paper's solvers gave in version 0.3.0."""

import json

import pytest
import torch

import unfolded_isac as isac
from tests.cases import ROOT, assert_close

THEN = json.loads((ROOT / "tests/release/histories.json").read_text("utf-8"))


@pytest.mark.parametrize("case", THEN)
def test_the_papers_solvers_give_the_histories_of_the_release(case):
    name, utility, hardware, backend = case.split()
    objective, parts = isac.Objective(utility=utility), {"hardware": getattr(isac, hardware)()}
    problem = isac.make_problem(isac.make_channels(count=2), objective, precision="double", **parts)
    solver = isac.LineSearch() if name == "line_search" else isac.load_model(name, problem)
    solver.iterations = 8
    history = isac.solve(problem, solver, backend).history
    assert_close(history, torch.tensor(THEN[case], dtype=torch.double), 1e-8)
