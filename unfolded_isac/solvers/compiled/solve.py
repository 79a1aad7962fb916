"""The bridge between PyTorch's tensors and a compiled program."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from unfolded_isac.compiler.graph import CannotCompile
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solution
from unfolded_isac.solvers.compiled.driver import BEGIN, DRIVERS, LAYER, SEARCH, workspace_size
from unfolded_isac.solvers.compiled.program import Program, as_array, channel_of, compile_program
from unfolded_isac.solvers.layered import LayeredSolver

T = TypeVar("T")
MAX_REMEMBERED = 128
MAX_KEPT_BYTES = 2**28
_thread = threading.local()
_programs: dict[Any, Program | str] = {}


class Prepared(NamedTuple):
    """`arguments` are the driver's first. The sizes are those of the workspace and of a design."""

    program: Program
    arguments: tuple[Any, ...]
    workspace: int
    parameters: tuple[int, int]
    precoder: tuple[int, int, int]


def _workspace(size: int, real: np.dtype) -> np.ndarray:
    """A thread keeps its memory, since the system is slow to hand out new pages."""
    memory = getattr(_thread, "memory", None)
    if memory is None or len(memory) < size or memory.dtype != real:
        memory = np.empty(size, real)
        _thread.memory = memory if memory.nbytes <= MAX_KEPT_BYTES else None
    return memory


def _remembered(memory: dict[Any, T], key: Any, make: Callable[[], T]) -> T:
    if (found := memory.get(key)) is None:
        if len(memory) >= MAX_REMEMBERED:
            memory.clear()
        found = memory[key] = make()
    return found


def _program(problem: Problem, solver: LayeredSolver) -> Program | str:
    """The program, or why there is none. All but the channels is built into it, and its key."""

    def make() -> Program | str:
        try:
            return compile_program(problem, solver)
        except CannotCompile as error:
            return str(error)

    shared = (problem.waveguide, problem.frequencies, problem.min_sinr, problem.spread)
    parts = (problem.hardware, problem.feed, problem.conventions, problem.heeded)
    settings = (type(solver), solver.options, problem.system, problem.objective, *parts)
    try:
        hash(key := (settings, problem.start is None, *(as_array(x).tobytes() for x in shared)))
    except TypeError:
        return "the hardware's settings can change"
    return _remembered(_programs, key, make)


def _schedule(problem: Problem, solver: LayeredSolver, real: np.dtype) -> tuple[np.ndarray, ...]:
    """For each round, its numbers, and what the driver reads of it.

    That is its stage, its candidates, its first seed, its column of the history, and the column
    that it looks back to. -1 stands for no column.
    """
    learned, rounds = np.exp(as_array(solver.log_steps).astype(real)), []
    numbers: list[list[float]] = []
    for layer in range(max(solver.iterations, 1)):
        plan, since = solver.planned(problem, layer), solver.looks_back(problem, layer + 1)
        if plan.seeds:
            rounds.append((BEGIN, len(plan.seeds), plan.seeds.start, -1 if layer else 0, -1))
        if solver.iterations:
            stage = SEARCH if plan.searches else LAYER
            rounds.append((stage, plan.survivors, 0, layer + 1, -1 if since is None else since))
        steps = learned[min(solver.first_layer(problem) + layer, len(learned) - 1)]
        numbers += [[*steps, *plan.extras]] * (len(rounds) - len(numbers))
    return np.array(rounds, np.intp), np.array(numbers, real)


def prepared(problem: Problem, solver: LayeredSolver, start: Design | None) -> Prepared | str:
    """All that does not depend on the channels, or why the problem cannot be compiled."""
    steps = as_array(solver.log_steps.data.cpu()).tobytes()
    key = (type(solver), solver.options, solver.iterations, solver.tolerance, start is None, steps)
    return _remembered(problem.memo, key, partial(_prepare, problem, solver, start))


def _prepare(problem: Problem, solver: LayeredSolver, start: Design | None) -> Prepared | str:
    assumed, system = solver.assumed(problem.starting_at(start)), problem.system
    if assumed.hardware is not problem.hardware:
        return "designs for the hardware that they are scored on"
    solver.check(assumed)
    if isinstance(program := _program(assumed, solver), str):
        return f"formulas that it can follow, and {program}"
    schedule = _schedule(assumed, solver, program.constants.dtype)
    return Prepared(
        program,
        (program.layout, program.constants, *schedule, solver.keeps_best, float(solver.tolerance)),
        workspace_size(program.layout, schedule[0]),
        (len(problem.hardware.names), system.num_elements),
        (system.num_subcarriers, problem.num_chains, system.num_receivers),
    )


def solve_compiled(
    problem: Problem, solver: LayeredSolver, start: Design | None, plan: Prepared
) -> Solution:
    """Solve on as many threads as PyTorch uses, each with a slice of the realisations."""
    channel, real = channel_of(problem, start), plan.program.constants.dtype
    count = len(channel[0])
    parameters = np.empty((count, *plan.parameters), real)
    precoder = np.empty((count, *plan.precoder), channel[0].dtype)
    history, iterations = np.empty((count, solver.iterations + 1), real), np.empty(count, np.int64)
    arguments = (*plan.arguments, *channel, parameters, precoder, history, iterations)

    def drive(first: int, stop: int) -> None:
        DRIVERS[real](*arguments, _workspace(plan.workspace, real), first, stop)

    if count == 1 or (threads := min(torch.get_num_threads(), count)) <= 1:
        drive(0, count)
    else:
        edges = [count * part // threads for part in range(threads + 1)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(drive, edges, edges[1:]))
    if solver.tolerance:
        history = history[:, : iterations.max() + 1]
    tensor = torch.from_numpy
    design = Design(
        tuple(map(tensor, np.ascontiguousarray(parameters.swapaxes(0, 1)))), tensor(precoder)
    )
    return Solution(problem, design, tensor(history), tensor(iterations), "numba")
