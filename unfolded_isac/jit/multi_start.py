"""A network from several starts, as the network's own stages under the driver of a search."""

from typing import Any

import numpy as np
import torch

from unfolded_isac.jit.driver import Sizes
from unfolded_isac.jit.network import NetworkStages, UserStages
from unfolded_isac.jit.program import Arguments
from unfolded_isac.jit.search import SearchDriver, judged, search_arguments
from unfolded_isac.jit.trace import State, Trace
from unfolded_isac.jit.weights import Part, Weights
from unfolded_isac.networks.multi_start import NetworkSearch
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation
from unfolded_isac.problem.starts import for_start


class MultiStartStages(NetworkStages):
    """The first entry of a start's row is the number of that start."""

    def __init__(self, network: Unrolled, num_starts: int) -> None:
        super().__init__(network, continues=False)
        self.driver, self.num_starts = SearchDriver, num_starts
        if self.formulas is not None:
            self.formulas += f" from {num_starts} starts"

    def in_pytorch(self) -> NetworkSearch:
        return NetworkSearch(self.network, self.num_starts)

    def first(self, trace: Trace, weights: Weights) -> tuple[Point, list[Part]]:
        def start() -> Point:
            number = weights.numbers(torch.zeros(1, dtype=torch.long))
            design = self.network.start(for_start(trace.problem, number, self.num_starts)).design
            return Point.on(Formulation(trace.problem), design)

        return weights.noted(start)

    def state(self, point: Point, memory: Any) -> State:
        return judged(point, memory)

    def arguments(self, sizes: Sizes, recorded: Any) -> Arguments:
        rows, stages = self.rows(sizes, recorded), [recorded[x][0] for x in self.order()]
        first_rows = rows[:1].repeat(self.num_starts, 0)
        first_rows[:, 0] = np.arange(self.num_starts)
        return search_arguments(sizes, self.in_pytorch().rounds, stages, rows, first_rows)


class UserMultiStartStages(MultiStartStages, UserStages):
    """The same, for a network with code of its own."""
