"""The built-in solvers by name, and the choice of back end."""

from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any, cast

import torch

from unfolded_isac.errors import InputError, check_choice
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solution, Solver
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


def choose_backend(problem: Problem, solver: Solver, backend: str) -> str:
    """`torch` or `numba`."""
    return "torch" if _compiled_plan(problem, solver, backend) is None else "numba"


def _compiled_plan(
    problem: Problem, solver: Solver, backend: str, start: Design | None = None
) -> Any:
    """None for PyTorch. Subclasses stay there, since they may override anything."""
    check_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return None
    if type(solver) not in (Unfolded, Classical, Structured):
        found = "the solvers unfolded, classical and structured"
    elif not problem.gains.is_cpu:
        found = "device=cpu"
    else:
        found = _compiled().prepared(problem, solver, start)
    if not isinstance(found, str):
        return found
    if backend == "numba":
        raise InputError(f"backend=numba covers only {found}: use backend=auto.")
    return None


@cache
def _compiled() -> Any:
    return import_module("unfolded_isac.solvers.compiled.solve")  # Numba imports slowly.


def solve(
    problem: Problem, solver: Solver, backend: str = "auto", *, start: Design | None = None
) -> Solution:
    """A design for each realisation, without gradients. For those, call `solver(problem)`.

    `auto` takes the compiled back end where it applies, and PyTorch elsewhere. With `start`, the
    solver continues from an earlier design, such as that for the channel a moment ago.
    """
    if start is not None:
        if not solver.takes_start:
            raise InputError(f"start: {type(solver).__name__} cannot continue from a design.")
        start = problem.checked_start(start)
    if plan := _compiled_plan(problem, solver, backend, start):
        return cast(Solution, _compiled().solve_compiled(problem, solver, start, plan))
    with torch.no_grad():
        return replace(solver(problem.starting_at(start)), problem=problem)
