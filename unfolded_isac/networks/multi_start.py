"""Any unfolded network from several starts, of which the worse ones drop out."""

import copy
import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from unfolded_isac.common.classes import Remembering, declared
from unfolded_isac.common.errors import InputError, check_range, what
from unfolded_isac.networks.checks import FiniteChecks
from unfolded_isac.networks.unrolled import Unrolled, own_loop
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Formulation, Problem
from unfolded_isac.problem.starts import MAX_STARTS, for_start
from unfolded_isac.solvers.base import Solution, Solver
from unfolded_isac.solvers.search import BEGIN, LAYER, Candidate, Round, Search, completed, stacked

HALVED_AT, DECIDED_AT = 0.5, 0.8
"""After these shares of the layers, half of the starts are left, and then one."""


class MultiStart(Remembering, Solver):
    """A network from several starts, with successive halving.

    All starts take the first half of the layers. The better half of them goes on, and the best one
    takes the last fifth alone. The history shows the start that leads after each layer.

    The network needs no change. For the n-th start, its `start` gets a problem with other random
    numbers in `spread`, on which `Point.start` counts from n. With `start=`, it runs only once.

    Args:
        network: Any `Unrolled`. The first axis of each tensor in its memory is the realisation.
        num_starts: From 1 to 64. With 1, the design is the network's own.

    Example:
        >>> problem, network = isac.make_problem(isac.make_channels(count=8)), isac.GaussNewton()
        >>> one, four = (isac.solve(problem, isac.MultiStart(network, n), "torch") for n in (1, 4))
        >>> bool(four.history[:, -1].mean() > one.history[:, -1].mean())
        True
    """

    def __init__(self, network: Unrolled, num_starts: int = 4) -> None:
        if not isinstance(network, Unrolled):
            raise InputError(f"num_starts needs an Unrolled network, and not {what(network)}.")
        if not isinstance(num_starts, int):
            raise InputError(f"num_starts must be a whole number, not {num_starts!r}.")
        check_range("num_starts", num_starts, 1, MAX_STARTS)
        super().__init__(network.iterations)
        self.network, self.num_starts = network, num_starts
        self._check_loop()

    @property
    def _may_diverge(self) -> bool:
        return self.iterations > self.network.num_layers

    @property
    def designs_on_samples(self) -> bool:  # type: ignore[override]
        return bool(declared(self.network, "designs_on_samples"))

    def _check_loop(self) -> None:
        name = type(self.network).__name__
        if method := own_loop(self.network, ("forward", "__call__", "iterate")):
            raise InputError(
                f"num_starts needs only start and layer, but {name} has its own {method}."
            )
        if self.tolerance or self.network.tolerance:
            raise InputError(f"num_starts cannot stop {name} at a tolerance: set that to 0.")

    def assumed(self, problem: Problem) -> Problem:
        return self.network.assumed(problem)

    def check(self, problem: Problem) -> None:
        self._check_loop()
        self.network.check(problem)
        if self.num_starts > 1 and self._has_equal_starts(problem[:1]):
            name = type(self.network).__name__
            warnings.warn(
                f"num_starts has no effect: the starts of {name} are equal.", stacklevel=1
            )

    @torch.no_grad()
    def _has_equal_starts(self, problem: Problem) -> bool:
        seeds = NetworkSearch(self.network, 2).seeds(Formulation(problem), None)
        return all(torch.equal(x[:, 0], x[:, 1]) for x in seeds)

    def forward(self, problem: Problem, start: Design | None = None) -> Solution:
        search = self._search()
        if start is not None:
            return search.network(problem, start)
        self.check(self.assumed(problem))
        return search(problem)

    def _search(self) -> "NetworkSearch":
        network = copy.copy(self.network)  # It shares the weights.
        network.iterations = self.iterations
        return NetworkSearch(network, self.num_starts)


@dataclass(frozen=True)
class NetworkSearch(Search):
    """A candidate's point is the one that is scored. Its memory has the network's own point."""

    network: Unrolled
    num_starts: int
    checks: FiniteChecks = field(default_factory=FiniteChecks)

    def __call__(self, problem: Problem, start: Design | None = None) -> Solution:
        with self.checks:
            return super().__call__(problem, start)

    @property
    def iterations(self) -> int:
        return self.network.iterations

    @cached_property
    def rounds(self) -> tuple[Round, ...]:
        depth = max(self.network.num_layers, self.iterations)
        halved, decided = (math.ceil(x * depth) for x in (HALVED_AT, DECIDED_AT))
        rounds = [Round(BEGIN, self.num_starts, 0)]
        for done in range(self.iterations):
            half = math.ceil(self.num_starts / 2)
            count = self.num_starts if done < halved else half if done < decided else 1
            rounds.append(Round(LAYER, count, done + 1, forgets=True))
        return completed(rounds)

    def assumed(self, problem: Problem) -> Problem:
        return self.network.assumed(problem)

    def seeds(self, formulation: Formulation, start: Design | None) -> tuple[Tensor, ...]:
        problem, count, designs = formulation.problem, self.num_starts, []
        for number in range(count):
            point = self.network.start(for_start(problem, number, count))
            self.network._scored(point, problem, None, self.checks)
            designs.append(point.design)
        return stacked(designs)

    def begin(self, formulation: Formulation, *seed: Tensor) -> Candidate:
        point = Point.on(formulation, Design(seed[:-1], seed[-1]))
        return self.network._scored(point, point.problem, None, self.checks), (point, None)

    def advance(self, number: int, point: Point, memory: Any) -> Candidate:
        index = next(islice(self.network.indices(continues=False), number - 1, None))
        own, memory = self.network._layer(index, *memory)
        scored = self.network._scored(own, point.problem, index, self.checks)
        for values in tree_leaves(memory):
            if isinstance(values, Tensor) and values.ndim and len(values) != len(point.problem):
                raise InputError(
                    f"num_starts needs the realisation as the first axis of the memory, but "
                    f"{type(self.network).__name__} keeps {what(values)}."
                )
        return scored, (own, memory)
