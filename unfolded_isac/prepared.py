"""A network that is compiled once, and then called many times."""

import warnings
from functools import partial

import torch
from torch import nn

from unfolded_isac.dispatch import (
    BACKENDS,
    identity_of,
    in_pytorch,
    obstacle,
    planned,
    refuse,
    solve,
)
from unfolded_isac.networks.black_box import as_solver, copy_of
from unfolded_isac.problem.design import Design, checked_start
from unfolded_isac.problem.problem import Problem, checked_problem, is_alike
from unfolded_isac.settings.building import is_built_in
from unfolded_isac.settings.errors import InputError, check_choice, last_line
from unfolded_isac.solvers.base import Run, Solution, Solver, warn_if_diverged


def prepare(network: nn.Module, problem: Problem, backend: str = "auto") -> "Prepared":
    """A compiled function from a problem of these sizes to a `Solution`, for any batch.

    It keeps the network's code and weights as they are now. What cannot be compiled runs in
    PyTorch, with a warning that names the obstacle, or is refused with `backend="compiled"`.
    """
    check_choice("backend", backend, BACKENDS)
    cause = obstacle(checked_problem(problem), solver := as_solver(network))
    try:
        solver = copy_of(solver).eval()
    except (TypeError, RuntimeError) as error:
        cause = f"{type(network).__name__} cannot be copied ({last_line(error)})"
    if backend != "torch" and cause:
        refuse(backend, cause)
        warnings.warn(f"Solving in PyTorch, since {cause}.", stacklevel=2)
        backend = "torch"
    return Prepared(solver, problem, backend)


class Prepared:
    """Call it as `solve`, but without the solver. `backend` is the one that it runs on."""

    def __init__(self, solver: Solver, problem: Problem, backend: str) -> None:
        self._solver, self._first, self._asked = solver, problem[:1], backend
        self._runs: dict[bool, tuple[Problem, tuple[object, ...], Run]] = {}
        """Without and with a start: the last problem, its identity, and the run for it."""
        self._answer: Solution | None = None
        self._answer = self(self._first)
        self.backend = str(self._answer.backend)
        self._asked = "torch" if self.backend == "torch" else backend

    def __call__(self, problem: Problem, *, start: Design | None = None) -> Solution:
        identity, known = (identity_of(problem), id(problem.spread)), self._runs.get(start is None)
        if known is None or known[1] != identity:
            is_served = known is not None and is_alike(known[0], problem)
            run = known[2] if known and is_served else self._run_for(problem, start is not None)
            known = self._runs[start is None] = problem, identity, run
        solution = known[2](problem, start if start is None else checked_start(start, problem))
        if self._solver._may_diverge:
            warn_if_diverged(solution, type(self._solver).__name__)
        return solution

    def _run_for(self, problem: Problem, continues: bool) -> Run:
        """A user's code may have read the problem's numbers, so other ones need a new recording."""
        solver, backend = self._solver, self._asked
        if (found := problem.gains.shape[1:]) != (needed := self._first.gains.shape[1:]):
            raise InputError(
                f"this network is prepared for {list(needed)} subcarriers, receivers and elements, "
                f"and not for {list(found)}: call prepare again."
            )
        if is_built_in(solver) or backend == "torch":
            return lambda problem, start: solve(problem, solver, backend, start=start)
        if self._answer is not None:
            now = self._planned(self._first, False)(self._first, None)
            if not torch.equal(now.history, self._answer.history):
                raise InputError(
                    f"{type(solver).__name__} has been edited, so it cannot be compiled as it was "
                    "for this other problem: call prepare again."
                )
        return self._planned(problem, continues)

    def _planned(self, problem: Problem, continues: bool) -> Run:
        run = planned(problem, self._solver, self._asked, continues)
        return run or partial(in_pytorch, self._solver)
