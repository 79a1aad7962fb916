"""A gradient by back-propagation through the layers."""

import warnings
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_isac.backend import Runner
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import one_pytorch_thread
from unfolded_isac.networks.black_box import in_mode
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import has_truth, without_truth
from unfolded_isac.solvers.base import COMPILED, Solution, Solver
from unfolded_isac.training.anomalies import origin_of_nan
from unfolded_isac.training.data import Data
from unfolded_isac.training.updates import Training, Updates
from unfolded_isac.training.validation import (
    Figures,
    Measured,
    figures_of,
    mean_objective,
    measured,
    scale_of,
    scored,
)

MAX_GRAPH_ENTRIES = 2**28
"""Of layers × channel entries, for one realisation. Each costs about 40 bytes of stored graph."""
_GRAPH_ENTRIES = 2**24
"""A batch with more than this is back-propagated in parts."""
_PARALLEL_ENTRIES = 2**17
"""With fewer channel entries and weights, PyTorch's threads lose more time than they save."""


def _final(solution: Solution, stream: np.random.Generator) -> tuple[Tensor, list[Point]]:
    """The objective on the truth, and its points. Machine code has the faster gradient of it."""
    if solution.backend != COMPILED or has_truth(solution.problem):
        return mean_objective(points := scored(solution, stream)), points
    point = Point.at(solution.problem, solution.design.mapped(torch.detach))
    return solution.history[:, -1], [point]


class BackPropagation(Updates):
    is_back_propagated = True

    def __init__(self, network: nn.Module, data: Data, training: Training, backend: str) -> None:
        stacks = [x for x in network.modules() if isinstance(x, Unrolled)]
        self.graph = max(sum(x.iterations for x in stacks), 1) * data.channel_entries
        if self.graph > MAX_GRAPH_ENTRIES:
            raise InputError(
                f"model.num_layers × channel entries is {self.graph:,}, past the limit of "
                f"{MAX_GRAPH_ENTRIES:,}: lower model.num_layers."
            )
        super().__init__(network, data, training, backend)
        if backend == "auto" and not isinstance(self.model, Unrolled):  # That needs no warning.
            print(f"Training in PyTorch, since {self.name} is not an Unrolled.")
            backend = "torch"
        self.runner = Runner(self.model, data.validation[0], backend, differentiates=True)
        if self.runner.compiles and data.is_varied:
            self.runner.fall_back("training.scenarios=varied changes the sizes")
        self.is_provisional = self.runner.compiles
        for stack in stacks:
            stack.feedback = training.feedback
        if not stacks and training.feedback != Training.feedback:
            cause = f"{self.name} is not an Unrolled."
            warnings.warn(f"training.feedback has no effect: {cause}", stacklevel=1)

    def gradient(self, stream: np.random.Generator) -> Figures:
        entries = self.training.batch_size * self.data.channel_entries
        is_small = entries + sum(map(Tensor.numel, self.network.parameters())) < _PARALLEL_ENTRIES
        with (
            one_pytorch_thread() if is_small else nullcontext(),
            in_mode(self.network, is_training=True),
            torch.enable_grad(),
        ):
            return self._in_parts(stream)

    def _in_parts(self, stream: np.random.Generator) -> Figures:
        batch = self.data.problem(stream, self.batch(stream, self.data.rows))
        self._batch, ceiling = batch, batch.ceiling if self.data.is_relative else None
        parts = -(-len(batch) // max(1, _GRAPH_ENTRIES // self.graph))
        designs: list[Measured] = []
        total = 0.0
        for rows in np.array_split(np.arange(len(batch)), parts):
            solution = self.runner(batch[rows[0] : rows[-1] + 1])
            objective, points = _final(solution, stream)
            unit = 1.0 if ceiling is None else scale_of(ceiling, objective)
            loss = self.loss(solution, objective, unit) * (len(rows) / len(batch))
            self._check_learns(objective, loss)
            loss.backward()
            total += loss.item()
            designs += [measured(x, ceiling) for x in points]
        return {**figures_of(designs), "loss": total}

    def confirm(self) -> bool:
        if not self.is_provisional:
            return True
        with in_mode(self.network, is_training=True):
            if self.runner.compiles and self.runner.has_changed(self._batch):
                self.runner.fall_back(f"{self.name} changes during the training")
        self.is_provisional = self.runner.compiles
        return self.is_provisional

    def origin_of_nan(self, stream: np.random.Generator) -> str:
        batch = self.data.problem(stream, self.batch(stream, self.data.rows))
        part = batch[: max(1, _GRAPH_ENTRIES // self.graph)]

        def loss_of(model: Solver) -> Tensor:
            solution = replace(model.train()(without_truth(part)), problem=part)
            return self.loss(solution, mean_objective(scored(solution, stream)), 1.0)

        return origin_of_nan(self.model, loss_of)

    def _check_learns(self, objective: Tensor, loss: Tensor) -> None:
        if not objective.requires_grad:
            raise InputError(
                f"{self.name} has no parameter to learn: its design depends on none of them."
            )
        if not loss.requires_grad:
            raise InputError(f"training.loss: {self.loss.name} does not depend on the design.")
