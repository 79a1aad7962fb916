"""The paper's formulas as printed, with N × N matrices: the ideal feed and one target.

No solver uses this. It is what tests check the fast path against, and what benchmarks time.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem


def dense_figures(problem: Problem, design: Design) -> tuple[Float[Tensor, "realisation"], Tensor]:
    """The objective, eq. (14a), and the radiated power, eq. (13b)."""
    elements, chains, users = problem.system.num_elements, problem.num_chains, problem.num_users
    parameters = tuple(values[:, None] for values in design.parameters)
    weights = problem.parts.element.response(parameters, problem.frequencies[:, None])
    feeds = torch.eye(chains).repeat_interleave(elements // chains, 0).to(problem.gains)
    radiated = torch.diag_embed(problem.waveguide) @ (weights[..., None] * feeds) @ design.precoder
    covariance = radiated @ radiated.mH  # (8)

    target = problem.gains[:, :, -1, :, None]
    echo = problem.reflection[..., None, None] * (target @ target.mH)
    radar_snr = (echo @ covariance @ echo.mH).diagonal(0, -2, -1).sum(-1).real / elements  # (10)

    heard = problem.gains[:, :, :-1].conj() @ radiated
    received = (heard * heard.conj()).real
    wanted = received[..., -users:].diagonal(0, -2, -1)
    sinr = wanted / (received.sum(-1) - wanted + 1)  # (12)

    objective, value = problem.objective, problem.objective.function.value
    utility = objective.weight * value(sinr).sum((1, 2))
    utility = utility + (1 - objective.weight) * value(radar_snr).sum(1)
    barrier = objective.barrier(sinr.sum(1) - problem.min_sinr).sum(1)
    return utility + barrier, covariance.diagonal(0, -2, -1).sum((1, 2)).real
