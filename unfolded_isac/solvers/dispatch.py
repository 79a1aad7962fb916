"""The built-in solvers by name, and the choice of back end."""

from typing import cast

import torch

from unfolded_isac.errors import InputError, check_choice
from unfolded_isac.physics.lorentzian import Lorentzian
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.utility import Rate, Sinr
from unfolded_isac.solvers.base import Solution, Solver, SteppedSolver
from unfolded_isac.solvers.line_search import LineSearch
from unfolded_isac.solvers.pga import Classical, MaximumRatio, Unfolded, ZeroForcing
from unfolded_isac.solvers.reference import Reference
from unfolded_isac.solvers.sca import Sca
from unfolded_isac.solvers.structured import Structured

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
    if type(solver) not in (Unfolded, Classical, Structured):
        limit = "the solvers unfolded, classical and structured"
    elif type(problem.hardware) is not Lorentzian:
        limit = "hardware=lorentzian"
    elif type(problem.objective.function) not in (Sinr, Rate):
        limit = "the utilities sinr and rate"
    elif not problem.gains.is_cpu:
        limit = "device=cpu"
    else:
        return "torch" if backend == "torch" else "numba"
    if backend == "numba":
        raise InputError(f"backend=numba covers only {limit}: use backend=auto.")
    return "torch"


def solve(problem: Problem, solver: Solver, backend: str = "auto") -> Solution:
    """A design for each realisation, without gradients. For those, call `solver(problem)`.

    `auto` takes the compiled back end where it applies, and PyTorch elsewhere.
    """
    if choose_backend(problem, solver, backend) == "numba":
        from unfolded_isac.solvers.compiled.loop import solve_compiled  # Numba imports slowly.

        return solve_compiled(problem, cast(SteppedSolver, solver))
    with torch.no_grad():
        return solver(problem)
