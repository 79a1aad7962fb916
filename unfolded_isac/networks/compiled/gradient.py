"""A network's layers as one step of autograd, whose two directions are machine code."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.compiled.call import Call, plain
from unfolded_isac.compiler import CannotCompile
from unfolded_isac.compiler.loops import WIDTH
from unfolded_isac.networks.black_box import copy_of
from unfolded_isac.networks.compiled.calls import COMPARED_LAYERS, checked_call, stages_of
from unfolded_isac.networks.compiled.changes import attributes_of, first_change
from unfolded_isac.networks.compiled.weights import size_of, tensors_of
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem, is_alike
from unfolded_isac.settings.building import is_built_in
from unfolded_isac.solvers.base import COMPILED, Solution


class Differentiated:
    """Calling it is like calling the network, for a problem of the same scenario.

    It reads the network's weights at each call. It raises `CannotCompile` once anything else has
    changed.
    """

    def __init__(self, network: Unrolled, problem: Problem) -> None:
        if network.tolerance:
            raise CannotCompile("this one has a tolerance")
        self.network, self.stages = network, stages_of(network, False, differentiates=True)
        self.problem, self.more = problem, 4 + len(problem.hardware.names)
        self.call = checked_call(
            network, problem, None, self.stages, len(problem) >= WIDTH, self.more
        )
        self.places = self.stages.places(self.call.program.sizes, self.call.program.recorded)[0]
        self.attributes = attributes_of(network)
        if self.call.is_foreign or not is_built_in(network):
            self._compare(problem[:1])

    def _compare(self, problem: Problem) -> None:
        column = min(COMPARED_LAYERS, self.network.iterations)
        twin, results = copy_of(self.network), []
        for network, run in ((twin, twin), (self.network, self)):
            history = run(problem[[0] * self.call.program.sizes.lanes]).history
            weights = [x for x in network.parameters() if x.requires_grad]
            found = torch.autograd.grad(history[0, column], weights, materialize_grads=True)
            results.append(torch.cat([x.flatten() for x in found]))
        tolerance = 100 * torch.finfo(history.dtype).eps ** 0.5 * results[0].abs().max()
        if (results[1] - results[0]).abs().max() > tolerance:
            raise CannotCompile("this one gives another gradient than in PyTorch")

    def __call__(self, problem: Problem) -> Solution:
        if changed := first_change(self.attributes, attributes_of(self.network)):
            raise CannotCompile(f"{changed} changes during the training")
        if not is_alike(problem, self.problem, ["spread"]):
            raise CannotCompile("the problems differ in more than their channels")
        if len(problem) < self.call.program.sizes.lanes:
            return self.network(problem)
        call = self.call.renewed(problem)
        found = call(problem, None, *[0] * self.more)
        if not found.history.isfinite().all():
            return self.network(problem)  # It names the layer, or passes over it.
        history, *parameters, precoder = _Layers.apply(self, call, found, *tensors_of(self.network))
        design = Design(tuple(parameters), precoder)
        return replace(found, design=design, history=history, backend=COMPILED)

    def gradients(self, call: Call, problem: Problem, slopes: list[Tensor]) -> list[Tensor | None]:
        """In each of the network's tensors, from those in the history and in the design."""
        tensors, (columns, size) = tensors_of(self.network), self.places.shape
        rows = np.zeros((columns, len(problem), size), call.program.literals.dtype)
        call(problem, None, len(problem), rows.ctypes.data, *map(Tensor.data_ptr, slopes))
        sizes = list(map(size_of, tensors))
        by_place = rows.sum(1, dtype=np.float64).ravel()
        whole = np.bincount(self.places.ravel() + 1, by_place, 1 + sum(sizes))[1:]
        if not np.isfinite(whole).all():  # Autograd skips what no loss reads, and 0 · ∞ is NaN.
            return self._by_autograd(problem, slopes)
        pieces = zip(torch.from_numpy(whole).split(sizes), tensors, strict=True)
        return [x.to(y.dtype.to_real()).clone().view(y.dtype).view(y.shape) for x, y in pieces]

    @torch.enable_grad()
    def _by_autograd(self, problem: Problem, slopes: list[Tensor]) -> list[Tensor | None]:
        tensors, results = tensors_of(self.network), _results(self.network(problem))
        pairs = zip(results, slopes, strict=True)
        total = sum((x.conj() * y).real.sum() for x, y in pairs if y.any())
        wanted = [x for x in tensors if x.requires_grad]
        found = iter(torch.autograd.grad(total, wanted, allow_unused=True))  # type: ignore[arg-type]
        return [next(found) if x.requires_grad else None for x in tensors]


def _results(solution: Solution) -> tuple[Tensor, ...]:
    return solution.history, *solution.design.parameters, solution.design.precoder


class _Layers(torch.autograd.Function):
    @staticmethod
    def forward(kept: Any, owner: Differentiated, call: Call, found: Solution, *_: Tensor) -> Any:
        kept.given = owner, call, found.problem
        return _results(found)

    @staticmethod
    def backward(kept: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        owner, call, problem = kept.given
        return None, None, None, *owner.gradients(call, problem, list(map(plain, slopes)))
