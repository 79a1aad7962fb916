"""The bridge between PyTorch's tensors and a compiled program."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import starmap
from struct import Struct
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.compiler.machine import aligned
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solution
from unfolded_isac.solvers.compiled.driver import STAGES, Header, Round
from unfolded_isac.solvers.compiled.foreign import check_solution
from unfolded_isac.solvers.compiled.library import program_for
from unfolded_isac.solvers.compiled.program import Program
from unfolded_isac.solvers.compiled.trace import channel_of
from unfolded_isac.solvers.layered import LayeredSolver

MAX_KEPT_BYTES = 2**28
_BYTE = np.dtype(np.uint8)
_thread = threading.local()


class Prepared(NamedTuple):
    """All that does not depend on the channels. `addresses` are those of `arrays`."""

    program: Program
    arrays: tuple[np.ndarray, ...]
    addresses: tuple[int, ...]
    workspace_bytes: int
    results: tuple[tuple[tuple[int, ...], np.dtype], ...]
    """The shape for one realisation, and the type, of the history, iterations and design."""
    packed: Callable[..., bytes]
    """The driver's arguments, as one."""
    checked: Problem | None
    """The problem on which PyTorch checks the designs, if the program holds a user's code."""


def prepared(problem: Problem, assumed: Problem, solver: LayeredSolver, is_batch: bool) -> Prepared:
    """`assumed` is the problem as the solver takes it, with any start."""
    program, leaves, is_foreign = program_for(assumed, solver, is_batch)
    key, real = ("constants", id(program), assumed.is_robust), program.literals.dtype
    if is_foreign or key not in problem.shared:
        problem.shared[key] = program, program.constants(leaves)
    schedule, numbers, candidates = _schedule(assumed, solver, real)
    arrays, system = (problem.shared[key][1], schedule, numbers), problem.system
    precoder = (1, system.num_subcarriers, problem.num_chains, system.num_receivers)
    results = (
        ((1, solver.iterations + 1), real),
        ((1,), np.dtype(np.int64)),
        *[((1, len(problem.spread)), real)] * len(problem.hardware.names),
        (precoder, np.result_type(real, np.complex64)),
    )
    return Prepared(
        program,
        arrays,
        tuple(x.ctypes.data for x in arrays),
        program.sizes.workspace(candidates) * real.itemsize,
        results,
        Struct(f"{6 + len(results) + len(program.sizes.channel)}Q").pack,
        assumed if is_foreign else None,
    )


def _schedule(
    problem: Problem, solver: LayeredSolver, real: np.dtype
) -> tuple[np.ndarray, np.ndarray, int]:
    """The driver's schedule and numbers, and the most candidates that run at once."""
    learned, rounds = np.exp(solver.log_steps.numpy(force=True).astype(real)).tolist(), []
    numbers: list[list[float]] = []
    first = solver.first_layer(problem)
    for layer in range(max(solver.iterations, 1)):
        plan, compared = solver.planned(problem, layer), solver.compared_with(problem, layer + 1)
        if plan.seeds:
            rounds.append(Round(0, len(plan.seeds), plan.seeds.start, 0, -1 if layer else 0, -1))
        if solver.iterations:
            stage = STAGES.index("search" if plan.searches else "layer")
            ends = (layer + 1, -1 if compared is None else compared)
            rounds.append(Round(stage, plan.survivors, 0, plan.rejoins, *ends))
        steps = learned[min(first + layer, len(learned) - 1)]
        numbers += [[*steps, *plan.extras]] * (len(rounds) - len(numbers))
    for place, following in enumerate(rounds[1:]):
        survivors = following.candidates if following.stage else 1
        rounds[place] = rounds[place]._replace(survivors=survivors)
    header = Header(len(rounds), solver.iterations + 1, solver.keeps_best)
    return (
        np.append(header, rounds).astype(np.int64),
        np.append(solver.tolerance, numbers).astype(real),
        max(x.candidates for x in rounds),
    )


def _workspace(size: int) -> tuple[int, np.ndarray]:
    """Its address, and the memory. A thread keeps it, since new pages are slow to get."""
    kept = getattr(_thread, "workspace", None)
    if kept is None or kept[0] < size:
        memory = aligned(size, _BYTE)
        kept = (size, memory.ctypes.data, memory)
        _thread.workspace = kept if size <= MAX_KEPT_BYTES else None
    return kept[1:]


def _plain(values: Tensor) -> Tensor:
    if values.is_contiguous() and not (values.is_conj() or values.is_neg()):
        return values
    return values.resolve_conj().resolve_neg().contiguous()


def _drive(plan: Prepared, addresses: list[int], first: int, stop: int) -> None:
    address, _memory = _workspace(plan.workspace_bytes)
    plan.program.drive(plan.packed(first, stop, address, *plan.addresses, *addresses))


def solve_compiled(
    problem: Problem, solver: LayeredSolver, start: Design | None, plan: Prepared
) -> Solution:
    """Solve on as many threads as PyTorch uses, each with a slice of the realisations."""
    channel = list(map(_plain, channel_of(problem, start)))
    count = channel[0].shape[0]
    shapes = plan.results if count == 1 else [((count, *x[1:]), y) for x, y in plan.results]
    results = list(map(torch.from_numpy, starmap(np.empty, shapes)))
    history, iterations, *parameters, precoder = results
    addresses = list(map(Tensor.data_ptr, results + channel))
    if (
        count == 1
        or (threads := min(torch.get_num_threads(), count // plan.program.sizes.lanes)) <= 1
    ):
        _drive(plan, addresses, 0, count)
    else:
        edges = [count * part // threads for part in range(threads + 1)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(partial(_drive, plan, addresses), edges, edges[1:]))
    if solver.tolerance:
        history = history[:, : int(iterations.max()) + 1]
    solution = Solution(problem, Design(tuple(parameters), precoder), history, iterations, "numba")
    if plan.checked is not None:
        check_solution(plan.checked, solution)
    return solution
