"""The built-in solvers by name, and the choice of back end."""

from functools import cache
from importlib import import_module
from typing import Any, cast

import torch

from unfolded_isac.errors import InputError, check_choice
from unfolded_isac.problem.problem import Problem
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
    """`torch` or `numba`. Subclasses stay in PyTorch, since they may override anything."""
    check_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return backend
    if type(solver) not in (Unfolded, Classical, Structured):
        limit = "the solvers unfolded, classical and structured"
    elif problem.hardware.assumed is not problem.hardware:
        limit = "designs for the hardware that they are scored on"
    elif not problem.gains.is_cpu:
        limit = "device=cpu"
    elif cause := _compiled().obstacle(problem, solver):
        limit = f"formulas that it can follow, and {cause}"
    else:
        return "numba"
    if backend == "numba":
        raise InputError(f"backend=numba covers only {limit}: use backend=auto.")
    return "torch"


@cache
def _compiled() -> Any:
    return import_module("unfolded_isac.solvers.compiled.solve")  # Numba imports slowly.


def solve(problem: Problem, solver: Solver, backend: str = "auto") -> Solution:
    """A design for each realisation, without gradients. For those, call `solver(problem)`.

    `auto` takes the compiled back end where it applies, and PyTorch elsewhere.
    """
    if choose_backend(problem, solver, backend) == "numba":
        return cast(Solution, _compiled().solve_compiled(problem, solver))
    with torch.no_grad():
        return solver(problem)
