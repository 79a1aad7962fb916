"""The files of a C library."""

import warnings

from unfolded_isac.jit.c.interface import Interface
from unfolded_isac.jit.c.steps import plan_of
from unfolded_isac.jit.c.texts import texts
from unfolded_isac.jit.codegen.machine import portable, relocatable
from unfolded_isac.problem.problem import Problem
from unfolded_isac.solvers.base import Solver


def c_library(
    solver: Solver, problem: Problem, target: str | None, has_user_code: bool
) -> dict[str, bytes]:
    """By their names. It warns of all in which the library differs from `solve`."""
    processor, name = portable(target), type(solver).__name__
    plan = plan_of(solver, problem, has_user_code)
    interface = Interface(plan, processor)
    code = relocatable(interface.modules, interface.text(), processor)
    for note in plan.notes:
        warnings.warn(f"The C library of {name}: {note}", stacklevel=5)
    written = texts(name, plan, processor, interface.workspace_bytes)
    return {"designer.o": code, **{name: text.encode() for name, text in written.items()}}
