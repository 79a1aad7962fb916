import pytest
import torch

from unfolded_isac.training.validation import unit_of


def test_a_higher_objective_has_a_higher_figure_on_both_sides_of_the_ceiling():
    ceiling = torch.tensor([40.0])
    objectives = ceiling * torch.tensor([-9, -3, -0.5, 0.5, 1, 1.2, 5])[:, None]
    figures = torch.cat([x / unit_of(ceiling, x) for x in objectives])
    assert (figures.diff() > 1).all()
    assert figures[3].item() == pytest.approx(50)
