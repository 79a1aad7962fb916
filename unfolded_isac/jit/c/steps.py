"""What `solve` does for one channel, as a list of steps."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from unfolded_isac.common.classes import declared, with_attributes
from unfolded_isac.jit.check import check_network, check_search
from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.compiled import unnoticed
from unfolded_isac.jit.library import Recorded, leaves_of
from unfolded_isac.jit.multi_start import MultiStartStages, UserMultiStartStages
from unfolded_isac.jit.network import NetworkStages, UserStages
from unfolded_isac.jit.program import as_numbers
from unfolded_isac.jit.search import StructuredStages
from unfolded_isac.networks.multi_start import MultiStart
from unfolded_isac.networks.scoring import Scoring
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.sampling import Samples, samples_for
from unfolded_isac.solvers.base import Solver
from unfolded_isac.structured.retries import Drafted, Retried
from unfolded_isac.structured.search import StructuredSearch
from unfolded_isac.structured.solver import Structured

_NO_RETRIES = (
    "it has no retries. Where missing QoS costs a design twice its utility, solve tries other "
    "starts, and the library keeps its first design."
)
_ONE_POWER = (
    "its code reads the power as a Python number, so it serves only this problem's power. For any "
    "power, compute with problem.power as with a tensor."
)


@dataclass
class Plan:
    """Each of `programs` continues from the design of the one before.

    With `samples`, all but the last see only those, and the last scores on all subcarriers. `notes`
    say where the library differs from `solve`.
    """

    problem: Problem
    samples: Samples | None
    programs: list[Recorded] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def serves_any_power(self) -> bool:
        return _ONE_POWER not in self.notes


def plan_of(solver: Solver, problem: Problem, has_user_code: bool) -> Plan:
    known = solver.assumed(problem)
    plan = Plan(known, samples_for(known) if declared(solver, "designs_on_samples") else None)
    seen = plan.samples.problem(known) if plan.samples else known
    with unnoticed():
        if isinstance(solver, Structured):
            with torch.no_grad():
                searches = solver.plan(seen, False, lambda search: search)
            _add_searches(plan, searches, seen, None)
        else:
            _add_network(plan, solver, seen, has_user_code)
        if plan.samples:
            stages = NetworkStages(Scoring(), continues=True)
            plan.programs.append(Recorded(stages, known, _any_design(known), False))
    return plan


def _any_design(problem: Problem) -> Design:
    """A recording needs only its shapes."""
    return Point.start(problem[:1]).design


def _add_searches(plan: Plan, run: Any, problem: Problem, start: Design | None) -> None:
    if isinstance(run, Retried):
        plan.notes.append(_NO_RETRIES)
        _add_searches(plan, run.first, problem, start)
    elif isinstance(run, Drafted):
        _add_searches(plan, run.draft, replace(problem, feed=run.sketch), start)
        _add_searches(plan, run.finish, problem, _any_design(problem))
    elif isinstance(run, StructuredSearch):
        plan.programs.append(Recorded(StructuredStages(run), problem, start, False))
        check_search(run, plan.programs[-1])
    else:
        raise CannotCompile(f"its search ({type(run).__name__}) takes steps in Python")


def _add_network(plan: Plan, solver: Any, problem: Problem, has_user_code: bool) -> None:
    def recorded(takes_power: bool) -> Recorded:
        if isinstance(solver, MultiStart):
            search = solver._search()
            kind = UserMultiStartStages if has_user_code else MultiStartStages
            stages: NetworkStages = kind(search.network, search.num_starts)
        else:
            stages = (UserStages if has_user_code else NetworkStages)(solver, continues=False)
        stages.takes_power = takes_power
        check_network(stages.network, found := Recorded(stages, problem, None, False))
        return found

    try:
        plan.programs.append(recorded(takes_power=True))
    except Exception:  # A user's code may fail in any way on a tensor in place of a number.
        plan.programs.append(recorded(takes_power=False))
        plan.notes.append(_ONE_POWER)


def numbers_of(program: Recorded) -> tuple[np.ndarray, np.ndarray]:
    """What a program reads of its problem is the first, plus the second times the power."""
    problem, system = program.problem, program.problem.system
    other = replace(problem, system=with_attributes(system, power_db=system.power_db + 10))
    own, more = (
        as_numbers(leaves_of(program.stages, x), np.dtype(float)) for x in (problem, other)
    )
    follows = own != more
    if not np.allclose(more[follows], 10 * own[follows]):
        raise CannotCompile("its formulas depend on the power in an unknown way")
    return np.where(follows, 0, own), np.where(follows, own / system.power, 0)
