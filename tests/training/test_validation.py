import pytest
import torch

from tests.cases import SMALL, problem_of
from unfolded_isac.training.validation import unit_of


def test_a_higher_objective_has_a_higher_figure_on_both_sides_of_the_ceiling():
    problem = problem_of(count=1, **SMALL)
    objectives = problem.ceiling * torch.tensor([-9, -3, -0.5, 0.5, 1, 1.2, 5])[:, None]
    figures = torch.cat([x / unit_of(problem, x) for x in objectives])
    assert (figures.diff() > 1).all()
    assert figures[3].item() == pytest.approx(50)
