"""The built-in solvers by name, and the choice of back end."""

import warnings
from ctypes import c_char
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.compiler import CannotCompile
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.settings.building import kind_of
from unfolded_isac.settings.errors import InputError, check_choice, last_line
from unfolded_isac.solvers.base import Solution, Solver
from unfolded_isac.solvers.layered import LayeredSolver
from unfolded_isac.solvers.paper.line_search import LineSearch
from unfolded_isac.solvers.paper.pga import Classical, MaximumRatio, Unfolded, ZeroForcing
from unfolded_isac.solvers.paper.sca import Sca
from unfolded_isac.solvers.reference import Reference
from unfolded_isac.solvers.structured.solver import Structured

SOLVERS: dict[str, type[Solver]] = {
    "unfolded": Unfolded,
    "classical": Classical,
    "line_search": LineSearch,
    "mrt": MaximumRatio,
    "zf": ZeroForcing,
    "structured": Structured,
    "sca": Sca,
    "reference": Reference,
}
BACKENDS = ("auto", "torch", "numba")
_COMPILED = (Structured, Unfolded, Classical, MaximumRatio, ZeroForcing)
_MAX_PLANS = 64
LARGE_BATCH = 256
"""From so many realisations, a program that has one in each lane is worth compiling."""


def choose_backend(problem: Problem, solver: Solver, backend: str) -> str:
    """`torch`, or `numba` for the compiled back end."""
    return "torch" if _compiled_plan(problem, solver, backend) is None else "numba"


def _compiled_plan(
    problem: Problem, solver: Solver, backend: str, start: Design | None = None
) -> Any:
    """None for PyTorch. Subclasses stay there, since they may override anything."""
    if backend == "torch":
        return None
    if backend not in BACKENDS:
        check_choice("backend", backend, BACKENDS)
    if type(solver) not in _COMPILED:
        return _refused(backend, "the solvers unfolded, classical, mrt, zf and structured")
    assert isinstance(solver, LayeredSolver)
    held = solver._parameters.get("log_steps")  # A module is slow to find it as an attribute.
    steps = _contents(solver.log_steps if held is None else held)
    settings = (solver.options, solver.plan_options, solver.iterations, solver.tolerance)
    is_batch = problem.gains.shape[0] >= LARGE_BATCH
    key = (type(solver), settings, start is None, is_batch, steps)
    if (plan := problem.shared.get(key)) is None:
        plan = _new_plan(problem, solver, backend, start, is_batch)
        if len(problem.shared) > _MAX_PLANS:
            problem.shared.clear()
        if plan is not None and plan.checked is None:
            problem.shared[key] = plan
    return plan


def _contents(values: Tensor) -> bytes:
    """Read from memory where possible: the way through NumPy takes as long as a layer."""
    if values.is_cpu and values.is_contiguous():
        return (c_char * values.nbytes).from_address(values.data_ptr()).raw
    return values.numpy(force=True).tobytes()


def _new_plan(
    problem: Problem, solver: LayeredSolver, backend: str, start: Design | None, is_batch: bool
) -> Any:
    assumed = solver.assumed(problem.starting_at(start))
    if not problem.gains.is_cpu:
        return _refused(backend, "device=cpu")
    if assumed.hardware is not problem.hardware or assumed.feed is not problem.feed:
        return _refused(backend, "solvers that design for the hardware that they are scored on")
    solver.check(assumed)
    try:
        return _compiled().prepared(problem, assumed, solver, is_batch)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Whatever stops the compiler, PyTorch can still solve.
        return _failed(backend, error)


def _refused(backend: str, covered: str) -> Any:
    if backend == "numba":
        raise InputError(f"backend=numba covers only {covered}: use backend=auto.")


def _failed(backend: str, error: Exception) -> Any:
    is_known = isinstance(error, CannotCompile)
    cause = (
        str(error) if is_known else f"it fails here ({type(error).__name__}: {last_line(error)})"
    )
    _refused(backend, f"formulas that the compiler can follow, and {cause}")
    warnings.warn(
        f"Solving in PyTorch, since the compiler cannot follow a formula: {cause}.", stacklevel=1
    )


@cache
def _compiled() -> Any:
    """It needs llvmlite and private hooks of PyTorch, and nothing else may depend on those."""
    return import_module("unfolded_isac.solvers.compiled.solve")


def solve(
    problem: Problem, solver: Solver, backend: str = "auto", *, start: Design | None = None
) -> Solution:
    """A design for each realisation, without gradients. For those, call `solver(problem)`.

    `auto` takes the compiled back end where it applies, and PyTorch elsewhere. With `start`, the
    solver continues from an earlier design, such as that for the channel a moment ago.
    """
    if problem.start is not None:
        problem, start = replace(problem, start=None), problem.start if start is None else start
    if start is not None:
        if problem.hardware.assumed.names != problem.hardware.names:
            raise InputError(
                f"start: a design for hardware={kind_of(problem.hardware)} cannot be continued, "
                "because it is made for other elements."
            )
        if not solver.takes_start:
            raise InputError(f"start: {type(solver).__name__} cannot continue from a design.")
        start = problem.checked_start(start)
    if type(solver) is Structured:
        return solver.solved_by(partial(_solve_once, backend), problem, start)
    return _solve_once(backend, solver, problem, start)


def _solve_once(backend: str, solver: Solver, problem: Problem, start: Design | None) -> Solution:
    if plan := _compiled_plan(problem, solver, backend, start):
        try:
            return _compiled().solve_compiled(problem, solver, start, plan)
        except CannotCompile as error:
            _failed(backend, error)
    with torch.no_grad():
        once = partial(Solver.forward, solver) if type(solver) is Structured else solver
        return replace(once(problem.starting_at(start)), problem=problem)
