"""A solver as a function that runs machine code. It raises `CannotCompile` at any obstacle."""

import math
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from unfolded_isac.common.classes import with_attributes
from unfolded_isac.jit.call import Call
from unfolded_isac.jit.check import check_network, check_search
from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.codegen.loops import WIDTH
from unfolded_isac.jit.gradient import differentiated
from unfolded_isac.jit.library import Recorded
from unfolded_isac.jit.multi_start import MultiStartStages, UserMultiStartStages
from unfolded_isac.jit.network import NetworkStages, UserStages
from unfolded_isac.jit.search import search_stages
from unfolded_isac.networks.multi_start import MultiStart, NetworkSearch
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem, is_alike
from unfolded_isac.solvers.base import Run, Solution, Solver
from unfolded_isac.structured.polish import AdamSearch
from unfolded_isac.structured.search import StructuredSearch, as_known
from unfolded_isac.structured.solver import Structured

LARGE_BATCH = 256
"""From so many realisations, a program that has one in each lane is worth compiling."""


def compile_solver(
    solver: Solver, problem: Problem, continues: bool, differentiates: bool, has_user_code: bool
) -> Run:
    """For problems that differ from this one only in their channels. It compiles at its first call.

    `continues` says whether it will be given a design to start from.
    """
    solver.check(solver.assumed(problem))
    if isinstance(solver, Structured):
        with torch.no_grad():
            return solver.plan(problem, continues, CompiledSearch)
    if isinstance(solver, MultiStart):
        search = solver._search()
        if not continues:
            return CompiledMultiStart(search, has_user_code)
        solver = search.network
    assert isinstance(solver, Unrolled)
    return (TrainedNetwork if differentiates else CompiledNetwork)(solver, has_user_code)


@contextmanager
def unnoticed() -> Iterator[None]:
    """Recording and checking run a user's code. That must not use up its random numbers."""
    states = random.getstate(), np.random.get_state()
    try:
        # Inference mode would hide the operations from the recorder.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


class CompiledSearch:
    def __init__(self, search: StructuredSearch | AdamSearch) -> None:
        self.search = search
        self.calls: dict[bool, Call] = {}

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        if (is_batch := problem.gains.shape[0] >= LARGE_BATCH) not in self.calls:
            with torch.inference_mode(False):
                known = as_known(problem)
                recorded = Recorded(search_stages(self.search), known, start, is_batch)
                check_search(self.search, recorded)
                self.calls[is_batch] = Call(
                    recorded.stages, recorded.program, known, recorded.leaves
                )
        return self.calls[is_batch](problem, start)


class CompiledNetwork:
    """It keeps the weights that the network has at the first call."""

    differentiates = False

    def __init__(self, network: Unrolled, has_user_code: bool) -> None:
        self.network, self.has_user_code = network, has_user_code
        self.calls: dict[bool, Call] = {}
        self.digests: dict[bool, object] = {}
        self.takes_power = False

    def _stages(self, continues: bool) -> NetworkStages:
        kind = UserStages if self.has_user_code else NetworkStages
        return kind(self.network, continues, self.differentiates)

    def _recorded(self, problem: Problem, start: Design | None, is_batch: bool) -> Recorded:
        stages = self._stages(start is not None)
        stages.takes_power = self.takes_power
        return Recorded(stages, problem, start, is_batch)

    def _call(self, problem: Problem, start: Design | None, is_batch: bool) -> Call:
        if is_batch not in self.calls:
            with unnoticed() if self.has_user_code else torch.inference_mode(False):
                recorded = self._recorded(problem, start, is_batch)
                check_network(self.network, recorded)
                self.calls[is_batch] = Call(
                    recorded.stages, recorded.program, problem, recorded.leaves
                )
                self.digests[is_batch] = recorded.digest
        return self.calls[is_batch]

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        # A user's network is recorded only once, so it gets no second program for large batches.
        is_batch = problem.gains.shape[0] >= LARGE_BATCH and not self.has_user_code
        solution = self._call(problem, start, is_batch)(problem, start)
        if self.has_user_code and not math.isfinite(solution.history.numpy().sum()):
            with torch.no_grad():
                # It names the layer that is not finite.
                return self._stages(start is not None).in_pytorch()(problem, start)
        return solution

    def has_changed(self, problem: Problem) -> bool:
        """Whether a new recording, of anything but the weights' values, differs from the first."""
        with unnoticed():
            try:
                return any(
                    self._recorded(problem, None, is_batch).digest != digest
                    for is_batch, digest in self.digests.items()
                )
            except CannotCompile:
                return True


class CompiledMultiStart(CompiledNetwork):
    def __init__(self, search: NetworkSearch, has_user_code: bool) -> None:
        super().__init__(search.network, has_user_code)
        self.num_starts = search.num_starts

    def _stages(self, continues: bool) -> NetworkStages:
        kind = UserMultiStartStages if self.has_user_code else MultiStartStages
        return kind(self.network, self.num_starts)


class TrainedNetwork(CompiledNetwork):
    """It reads the network's weights at each call, and autograd passes through it."""

    differentiates = True
    first: Problem | None = None

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        if self.network.tolerance:
            raise CannotCompile("this one has a tolerance")
        if self.first is None:
            self.first = problem
        first = self.first.system
        system = with_attributes(problem.system, power_db=first.power_db, power_dbm=first.power_dbm)
        if system != first or not is_alike(problem, self.first, ["spread", "system"]):
            raise CannotCompile("the problems differ in more than their channels and their power")
        if problem.system != first and self.has_user_code and not self.takes_power:
            self.takes_power, self.calls, self.digests = True, {}, {}  # It is recorded again.
        call = self._call(problem, None, is_batch=len(self.first) >= WIDTH)
        return differentiated(call, self.network, problem)
