"""A network's layers as one step of autograd, whose two directions are machine code."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.jit.call import Call, plain
from unfolded_isac.jit.weights import size_of, tensors_of
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import Solution


def differentiated(call: Call, network: Unrolled, problem: Problem) -> Solution:
    """What calling the network gives, with its present weights."""
    if len(problem) < call.program.sizes.lanes:
        return network(problem)
    call = call.renewed(problem)
    found = call(problem, None)
    if not found.history.isfinite().all():
        return network(problem)  # It names the layer, or passes over it.
    history, *parameters, precoder = _Layers.apply(network, call, found, *tensors_of(network))
    return replace(found, design=Design(tuple(parameters), precoder), history=history)


def _backward(
    network: Unrolled, call: Call, problem: Problem, seeds: list[Tensor]
) -> list[Tensor | None]:
    """The gradient in each of the network's tensors, from those in the history and the design."""
    stages: Any = call.stages
    tensors, places = (
        tensors_of(network),
        stages.places(call.program.sizes, call.program.recorded)[0],
    )
    rows = np.zeros((len(places), len(problem), places.shape[1]), call.program.literals.dtype)
    call(problem, None, len(problem), rows.ctypes.data, *map(Tensor.data_ptr, seeds))
    sizes = list(map(size_of, tensors))
    by_place = rows.sum(1, dtype=np.float64).ravel()
    whole = np.bincount(places.ravel() + 1, by_place, 1 + sum(sizes))[1:]
    if not np.isfinite(whole).all():  # Autograd skips what no loss reads, and 0 · ∞ is NaN.
        return _by_autograd(network, problem, seeds)
    pieces = zip(torch.from_numpy(whole).split(sizes), tensors, strict=True)
    return [x.to(y.dtype.to_real()).clone().view(y.dtype).view(y.shape) for x, y in pieces]


@torch.enable_grad()
def _by_autograd(network: Unrolled, problem: Problem, seeds: list[Tensor]) -> list[Tensor | None]:
    tensors, results = tensors_of(network), _results(network(problem))
    total = sum((x.conj() * y).real.sum() for x, y in zip(results, seeds, strict=True) if y.any())
    wanted = [x for x in tensors if x.requires_grad]
    found = iter(torch.autograd.grad(total, wanted, allow_unused=True))  # type: ignore[arg-type]
    return [next(found) if x.requires_grad else None for x in tensors]


def _results(solution: Solution) -> tuple[Tensor, ...]:
    return solution.history, *solution.design.parameters, solution.design.precoder


class _Layers(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, network: Unrolled, call: Call, found: Solution, *_: Tensor) -> Any:
        context.given = network, call, found.problem
        return _results(found)

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        network, call, problem = context.given
        return None, None, None, *_backward(network, call, problem, list(map(plain, seeds)))
