"""The bridge between PyTorch's tensors and a compiled program."""

import copy
import os
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise, starmap
from struct import Struct

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.common.operations import machine_code_threads
from unfolded_isac.jit.codegen.inputs import Leaf
from unfolded_isac.jit.codegen.machine import aligned
from unfolded_isac.jit.library import leaves_of
from unfolded_isac.jit.program import Program, Stages
from unfolded_isac.jit.trace import channel_of
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import COMPILED, WORK, Solution

MAX_KEPT_BYTES = 2**28
_BYTE = np.dtype(np.uint8)
_thread = threading.local()


class Call:
    """A program, with all that does not depend on the channels.

    It solves problems that differ from `problem`, as its solver assumes it, only in those.
    """

    def __init__(
        self, stages: Stages, program: Program, problem: Problem, leaves: list[Leaf]
    ) -> None:
        """`leaves` are the problem's numbers that the program reads."""
        sizes, real, system = program.sizes, program.literals.dtype, problem.system
        self.stages, self.program, self.ends_early = stages, program, stages.ends_early
        self._load(leaves)
        self.columns = stages.iterations + 1
        by_stage = np.array(sizes.operations)
        self.operations = by_stage[-1] + stages.driver.operations(self.arrays[1], by_stage)
        precoder = (1, system.num_subcarriers, problem.num_chains, system.num_columns)
        self.results = (
            ((1, self.columns), real),
            ((1,), np.dtype(np.int64)),
            *[((1, len(problem.spread)), real)] * len(problem.hardware.names),
            (precoder, np.result_type(real, np.complex64)),
        )
        """The shape for one realisation, and the type, of the history, iterations and design."""
        count = 7 + len(self.results) + len(sizes.channel)
        more = 3 + len(sizes.design) if stages.differentiates else 0  # See `BothWays`.
        self.packed, self.forwards = Struct(f"{count + more}Q").pack, (0,) * more

    def _load(self, leaves: list[Leaf]) -> None:
        program, sizes, real = self.program, self.program.sizes, self.program.literals.dtype
        schedule, numbers, room = self.stages.arguments(sizes, program.recorded)
        self.arrays = (
            program.constants(leaves),
            np.ascontiguousarray(schedule, np.int64),
            np.ascontiguousarray(numbers, real),
        )
        self.addresses = tuple(x.ctypes.data for x in self.arrays)
        self.workspace_bytes = (sizes.scratch + sizes.scene + sizes.head + room) * real.itemsize

    def renewed(self, problem: Problem) -> "Call":
        """With the solver's present weights, and the numbers of a problem of the same structure."""
        call = copy.copy(self)
        call._load(leaves_of(self.stages, problem))
        return call

    def __call__(self, problem: Problem, start: Design | None, *more: int) -> Solution:
        """Solve on as many threads as PyTorch uses, each with a slice of the realisations."""
        channel = list(map(plain, channel_of(problem, start)))
        count = channel[0].shape[0]
        shapes = self.results if count == 1 else [((count, *x[1:]), y) for x, y in self.results]
        results = list(map(torch.from_numpy, starmap(np.empty, shapes)))
        history, iterations, *parameters, precoder = results
        addresses = [*map(Tensor.data_ptr, results + channel), *(more or self.forwards)]
        threads = (
            1 if count == 1 else min(machine_code_threads(), count // self.program.sizes.lanes)
        )
        if threads <= 1:
            self._drive(addresses, 0, count)
        else:
            edges = [count * part // threads for part in range(threads + 1)]
            slices = list(pairwise(edges))
            others = [_helpers(os.getpid()).submit(self._drive, addresses, *x) for x in slices[1:]]
            try:
                self._drive(addresses, *slices[0])
            finally:
                wait(others)  # They write to the results, which must outlive them.
            for other in others:
                other.result()
        if (work := WORK.get()) is not None:
            work.append((self.operations, iterations))
        if self.ends_early:
            history = history[:, : int(iterations.max()) + 1]
        design = Design(tuple(parameters), precoder)
        return Solution(problem, design, history, iterations, COMPILED)

    def _drive(self, addresses: list[int], first: int, stop: int) -> None:
        memory, _held = _workspace(self.workspace_bytes)
        given = self.packed(first, stop, self.columns, memory, *self.addresses, *addresses)
        self.program.drive(given)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Threads that stay, and so keep their workspaces. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count())


def _workspace(size: int) -> tuple[int, np.ndarray]:
    """Its address, and the memory. A thread keeps it, since new pages are slow to get."""
    kept = getattr(_thread, "workspace", None)
    if kept is None or kept[0] < size:
        memory = aligned(size, _BYTE)
        kept = (size, memory.ctypes.data, memory)
        _thread.workspace = kept if size <= MAX_KEPT_BYTES else None
    return kept[1:]


def plain(values: Tensor) -> Tensor:
    if values.is_contiguous() and not (values.is_conj() or values.is_neg()):
        return values
    return values.resolve_conj().resolve_neg().contiguous()
