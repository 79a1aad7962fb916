"""The bridge between PyTorch's tensors and a compiled program."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch

from unfolded_isac.compiler.graph import CannotCompile
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solution
from unfolded_isac.solvers.compiled.driver import BEGIN, DRIVERS, LAYER, SEARCH, workspace_size
from unfolded_isac.solvers.compiled.program import Program, channel_of, compile_program
from unfolded_isac.solvers.layered import LayeredSolver

T = TypeVar("T")
MAX_REMEMBERED = 128
MAX_KEPT_BYTES = 2**28
_thread = threading.local()
_programs: dict[Any, Program | str] = {}


def _array(values: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True))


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
        hash(key := (settings, problem.start is None, *(_array(x).tobytes() for x in shared)))
    except TypeError:
        return "the hardware's settings can change"
    return _remembered(_programs, key, make)


def _schedule(problem: Problem, solver: LayeredSolver, real: np.dtype) -> tuple[np.ndarray, ...]:
    """For each round, its numbers, and what the driver reads of it.

    That is its stage, its candidates, its first seed, its column of the history, and the column
    that it looks back to. -1 stands for no column.
    """
    learned, rounds = np.exp(_array(solver.log_steps).astype(real)), []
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


def prepared(problem: Problem, solver: LayeredSolver) -> tuple[Program, int, tuple[Any, ...]] | str:
    """The program, its workspace's size and the driver's first arguments; or why there are none."""
    steps = solver.log_steps.numpy(force=True).tobytes()
    key = (type(solver), solver.options, solver.iterations, solver.tolerance, steps)

    def make() -> tuple[Program, int, tuple[Any, ...]] | str:
        assumed = solver.assumed(problem)
        if assumed.hardware is not problem.hardware:
            return "designs for the hardware that they are scored on"
        solver.check(assumed)
        if isinstance(program := _program(assumed, solver), str):
            return f"formulas that it can follow, and {program}"
        schedule = _schedule(assumed, solver, program.constants.dtype)
        stopping = (solver.keeps_best, float(solver.tolerance))
        size = workspace_size(program.layout, schedule[0])
        return program, size, (program.layout, program.constants, *schedule, *stopping)

    return _remembered(problem.memo.setdefault("compiled", {}), key, make)


def solve_compiled(
    problem: Problem, solver: LayeredSolver, program: Program, size: int, arguments: tuple[Any, ...]
) -> Solution:
    """Solve on as many threads as PyTorch uses, each with a slice of the realisations."""
    gains, reflection, further = channel_of(problem)
    count, subcarriers, receivers, elements = gains.shape
    real, blocks = program.constants.dtype, len(problem.hardware.names)
    rest = np.empty((count, 1), real) if further is None else _array(further)
    channel = (_array(gains), _array(reflection), rest)
    parameters = np.empty((count, blocks, elements), real)
    precoder = np.empty((count, subcarriers, problem.num_chains, receivers), channel[0].dtype)
    history, iterations = np.empty((count, solver.iterations + 1), real), np.empty(count, np.int64)
    arguments = (*arguments, *channel, parameters, precoder, history, iterations)

    def drive(first: int, stop: int) -> None:
        DRIVERS[real](*arguments, _workspace(size, real), first, stop)

    if count == 1 or (threads := min(torch.get_num_threads(), count)) <= 1:
        drive(0, count)
    else:
        edges = [count * part // threads for part in range(threads + 1)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(drive, edges, edges[1:]))
    if solver.tolerance:
        history = history[:, : iterations.max() + 1]
    tensor = torch.from_numpy
    settings = tuple([tensor(np.ascontiguousarray(parameters[:, x])) for x in range(blocks)])
    design = Design(settings, tensor(precoder))
    return Solution(problem, design, tensor(history), tensor(iterations), "numba")
