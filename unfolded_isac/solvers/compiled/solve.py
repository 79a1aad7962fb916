"""The bridge between PyTorch's tensors and a compiled program."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numpy as np
import torch

from unfolded_isac.compiler.graph import CannotCompile
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solution
from unfolded_isac.solvers.compiled.driver import DRIVERS
from unfolded_isac.solvers.compiled.program import Program, channel_of, compile_program
from unfolded_isac.solvers.layered import LayeredSolver

MAX_REMEMBERED = 128
_programs: dict[Any, Program | str] = {}
_schedules: dict[Any, tuple[Any, ...]] = {}


def _array(values: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True))


def _remembered(memory: dict[Any, Any], key: Any, make: Any) -> Any:
    if (found := memory.get(key)) is None:
        if len(memory) >= MAX_REMEMBERED:
            memory.clear()
        found = memory[key] = make()
    return found


def _program(problem: Problem, solver: LayeredSolver) -> Program | str:
    """The program, or why there is none. All but the channels is built into it, and its key."""

    def make() -> Program | str:
        solver.check(problem)
        try:
            return compile_program(problem, solver)
        except CannotCompile as error:
            return str(error)

    if (found := problem.memo.get(kind := (type(solver), solver.options))) is None:
        shared = (problem.waveguide, problem.frequencies, problem.min_sinr, problem.spread)
        parts = (problem.hardware, problem.feed, problem.conventions, problem.heeded)
        settings = (kind, problem.system, problem.objective, *parts, problem.start is None)
        try:
            hash(key := (settings, *(values.numpy(force=True).tobytes() for values in shared)))
        except TypeError:
            return "the hardware's settings can change"
        found = problem.memo[kind] = _remembered(_programs, key, make)
    return cast(Program | str, found)


def obstacle(problem: Problem, solver: LayeredSolver) -> str | None:
    """Why the problem cannot be compiled, if it cannot."""
    found = _program(solver.assumed(problem), solver)
    return found if isinstance(found, str) else None


def _schedule(problem: Problem, solver: LayeredSolver, real: np.dtype) -> tuple[Any, ...]:
    learned = solver.log_steps.numpy(force=True)

    def make() -> tuple[Any, ...]:
        plans = [solver.planned(problem, layer) for layer in range(max(solver.iterations, 1))]
        layers = (solver.first_layer(problem) + np.arange(len(plans))).clip(max=len(learned) - 1)
        steps = np.hstack(
            [np.exp(learned.astype(real))[layers], np.array([x.extras for x in plans], real)]
        )
        survivors, searches = np.array([(x.survivors, x.searches) for x in plans]).T.copy()
        return steps, survivors, searches, solver.candidates(problem), solver.keeps_best

    course = (solver.options, solver.iterations, problem.start is None)
    key = (type(solver), *course, real, learned.tobytes())
    return (*_remembered(_schedules, key, make), float(solver.tolerance))


def solve_compiled(problem: Problem, solver: LayeredSolver) -> Solution:
    """Solve on as many threads as PyTorch uses, each with a slice of the realisations."""
    solver.check(problem)
    program = cast(Program, _program(solver.assumed(problem), solver))
    gains, reflection, further = map(_array, channel_of(problem))
    count, subcarriers, receivers, elements = gains.shape
    real, blocks = program.constants.dtype, len(problem.hardware.names)
    parameters = np.empty((count, blocks, elements), real)
    precoder = np.empty((count, subcarriers, problem.num_chains, receivers), gains.dtype)
    history, iterations = np.empty((count, solver.iterations + 1), real), np.empty(count, np.int64)
    arguments = (
        (program.addresses, program.constants, program.sizes),
        _schedule(problem, solver, real),
        (gains, reflection, further, parameters, precoder, history, iterations),
    )
    drive, threads = DRIVERS[real], min(torch.get_num_threads(), count)
    if threads <= 1:
        drive(*arguments, 0, count)
    else:
        edges = [count * part // threads for part in range(threads + 1)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda *rows: drive(*arguments, *rows), edges, edges[1:]))
    if solver.tolerance:
        history = history[:, : iterations.max() + 1]
    tensor = torch.from_numpy
    settings = tuple(tensor(np.ascontiguousarray(parameters[:, x])) for x in range(blocks))
    design = Design(settings, tensor(precoder))
    return Solution(problem, design, tensor(history), tensor(iterations), "numba")
