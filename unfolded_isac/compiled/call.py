"""The bridge between PyTorch's tensors and a compiled program."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import starmap
from struct import Struct

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.compiled.foreign import check_solution
from unfolded_isac.compiled.library import leaves_of, program_for
from unfolded_isac.compiled.stages import Stages
from unfolded_isac.compiled.trace import channel_of
from unfolded_isac.compiler import CannotCompile
from unfolded_isac.compiler.inputs import Leaf
from unfolded_isac.compiler.machine import aligned
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import COMPILED, Solution

MAX_KEPT_BYTES = 2**28
_BYTE = np.dtype(np.uint8)
_thread = threading.local()


class Call:
    """A program, with all that does not depend on the channels.

    It solves problems that differ from `problem`, as its solver assumes it, only in those.
    """

    def __init__(
        self, stages: Stages, problem: Problem, start: Design | None, is_batch: bool, more: int = 0
    ) -> None:
        """`more` counts the further integers that its driver reads."""
        if any(x.dtype.to_real() != problem.frequencies.dtype for x in channel_of(problem, start)):
            raise CannotCompile("this problem mixes single and double precision")
        program, leaves, is_foreign = program_for(stages, problem, start, is_batch)
        sizes, real, system = program.sizes, program.literals.dtype, problem.system
        self.stages, self.program, self.ends_early = stages, program, stages.ends_early
        self._load(leaves)
        self.columns = stages.iterations + 1
        precoder = (1, system.num_subcarriers, problem.num_chains, system.num_receivers)
        self.results = (
            ((1, self.columns), real),
            ((1,), np.dtype(np.int64)),
            *[((1, len(problem.spread)), real)] * len(problem.hardware.names),
            (precoder, np.result_type(real, np.complex64)),
        )
        """The shape for one realisation, and the type, of the history, iterations and design."""
        count = 7 + len(self.results) + len(sizes.channel) + more
        self.packed = Struct(f"{count}Q").pack
        self.is_foreign, self.is_robust = is_foreign, problem.is_robust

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
        addresses = [*map(Tensor.data_ptr, results + channel), *more]
        threads = count == 1 or min(torch.get_num_threads(), count // self.program.sizes.lanes)
        if threads <= 1:
            self._drive(addresses, 0, count)
        else:
            edges = [count * part // threads for part in range(threads + 1)]
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(partial(self._drive, addresses), edges, edges[1:]))
        if self.ends_early:
            history = history[:, : int(iterations.max()) + 1]
        design = Design(tuple(parameters), precoder)
        solution = Solution(problem, design, history, iterations, COMPILED)
        if self.is_foreign:
            check_solution(replace(problem, is_robust=self.is_robust), solution)
        return solution

    def _drive(self, addresses: list[int], first: int, stop: int) -> None:
        memory, _held = _workspace(self.workspace_bytes)
        given = self.packed(first, stop, self.columns, memory, *self.addresses, *addresses)
        self.program.drive(given)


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
