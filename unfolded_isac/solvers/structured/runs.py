"""When one run of the layers is not the best use of the time: a draft first, or more tries."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from unfolded_isac.problem.deployment import deployed
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Design, Problem
from unfolded_isac.solvers.base import Solution, padded_history
from unfolded_isac.solvers.structured.steps import is_crowded

if TYPE_CHECKING:
    from unfolded_isac.solvers.structured.solver import Structured

Run = Callable[["Structured", Problem, Design | None], Solution]
"""A solver's layers, once: from its seeds, or from a design."""
STARVED = 2.0
"""A design is starved if missing QoS costs it this many times its utility."""
RETRY_LAYERS = 80
DRAFT = (2, 3)
"""Times the layers and the starts. The wider search makes up for what a sketch leaves out."""


def designed(solver: "Structured", run: Run, problem: Problem, start: Design | None) -> Solution:
    if start is not None:
        return run(solver, problem, start)
    if solver.finishing_layers and (sketch := problem.feed.sketch()):
        draft = run(solver.enlarged(*DRAFT), problem.variant("sketch", feed=sketch), None)
        return _finished(solver, run, problem, draft)
    if not (solver.retries and solver.stops_early):
        return run(solver, problem, None)
    factor = _start_factor(problem)
    solution = run(solver.enlarged(1, factor) if factor > 1 else solver, problem, None)
    return solution if problem.objective.needs_search else _retried(solver, run, solution)


def _start_factor(problem: Problem) -> int:
    """Times the starts, for a problem whose local optima differ widely."""
    budget, hardware = problem.budget_name, problem.hardware
    is_resonant = hardware.names and not hardware.usual_budget
    if budget == "fed" and is_resonant and not problem.feed.is_physical:
        return 3  # A sharp resonance radiates far more than it is fed, on one subcarrier.
    is_hard = budget == "per_feed" or is_crowded(problem) or problem.objective.goal != "utility"
    return 2 if is_hard else 1


def _finished(solver: "Structured", run: Run, problem: Problem, draft: Solution) -> Solution:
    """The history begins at the draft, since its own is that of another antenna."""
    finisher = copy.copy(solver)
    finisher.iterations, finisher.has_rival = min(solver.finishing_layers, solver.iterations), False
    found = run(finisher, problem, draft.design)
    history = padded_history(found.history, solver.iterations)
    return replace(found, history=history, iterations=draft.iterations + found.iterations)


def _retried(solver: "Structured", run: Run, solution: Solution) -> Solution:
    """Starved users each need a subcarrier of their own, and only many starts find the best ones.

    The tries have untrained steps, which explore more. A solver that is cut short has none.
    """
    problem, history = solution.problem, solution.history
    ends = history if history.shape[0] == 1 else history[:, -1:]  # A slice is slow in real time.
    if all(row[-1] >= 0 for row in ends.tolist()):
        return solution
    if solver.iterations < len(solver.log_steps):
        return solution
    with torch.no_grad():
        assumed, design = solver.assumed(problem), solution.design
        if assumed.hardware is not problem.hardware or assumed.feed is not problem.feed:
            design = run(solver, assumed, None).design  # As it was before it was deployed.
        point = Point.at(assumed, design)
        is_starved = (point.objective < (1 - STARVED) * point.utility.abs()) & ~point.feasible
        if not len(rows := is_starved.nonzero()[:, 0]):
            return solution
        explorer = type(solver)(RETRY_LAYERS, solver.num_starts, stops_early=False)
        best = Point.at(part := assumed[rows], design[rows])
        for number in range(solver.retries):
            stream = np.random.default_rng([number, *problem.spread.argsort().tolist()])
            other = part.variant(("retry", number), spread=part.restarted(stream).spread)
            found = Point.at(part, run(explorer, other, None).design)
            is_better = found.preference > best.preference
            best = Point.at(part, found.design.where(is_better, best.design))
        best = deployed(best, problem[rows])
        last = history[:, -1].index_copy(0, rows, best.objective)
    return replace(
        solution,
        design=solution.design.with_rows(rows, best.design),
        history=torch.cat([history[:, :-1], last[:, None]], 1),
        iterations=solution.iterations + is_starved * solver.retries * RETRY_LAYERS,
    )
