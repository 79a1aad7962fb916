"""The built-in solvers by name, and the choice of back end."""

import copy
import warnings
import weakref
from dataclasses import fields, replace
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import nn

from unfolded_isac.compiler import CannotCompile
from unfolded_isac.networks.black_box import as_solver, in_mode
from unfolded_isac.networks.gnn import Gnn
from unfolded_isac.networks.mlp import Mlp
from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.networks.unfolded_wmmse import UnfoldedWmmse
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.networks.variants import Classical, MaximumRatio, ZeroForcing
from unfolded_isac.problem.deployment import is_exact
from unfolded_isac.problem.design import Design, checked_start
from unfolded_isac.problem.problem import BY_REALISATION, Problem, checked_problem, without_truth
from unfolded_isac.settings.building import is_built_in
from unfolded_isac.settings.errors import InputError, check_choice, last_line, what
from unfolded_isac.solvers.base import Run, Solution, Solver, warn_if_diverged
from unfolded_isac.solvers.line_search import LineSearch
from unfolded_isac.solvers.sca import Sca
from unfolded_isac.solvers.wmmse import Wmmse
from unfolded_isac.structured.reference import Reference
from unfolded_isac.structured.search import Search, as_known
from unfolded_isac.structured.solver import Structured

SOLVERS: dict[str, type[nn.Module]] = {
    "unfolded": Unfolded,
    "classical": Classical,
    "line_search": LineSearch,
    "mrt": MaximumRatio,
    "zf": ZeroForcing,
    "structured": Structured,
    "wmmse": Wmmse,
    "unfolded_wmmse": UnfoldedWmmse,
    "gnn": Gnn,
    "mlp": Mlp,
    "sca": Sca,
    "reference": Reference,
}
BACKENDS = ("auto", "torch", "compiled", "numba")
"""`numba` is an earlier name of `compiled`."""
LARGE_BATCH = 256
"""From so many realisations, a program that has one in each lane is worth compiling."""
MAX_PLANS = 16
"""For the problems that share their `spread`. Their plans are forgotten together with that."""
_FIXED = attrgetter(*(x.name for x in fields(Problem) if x.name not in (*BY_REALISATION, "spread")))
_CHANGING = attrgetter(*BY_REALISATION)
_plans: dict[int, dict[Any, "_Plan"]] = {}


def solve(
    problem: Problem, solver: nn.Module, backend: str = "auto", *, start: Design | None = None
) -> Solution:
    """A design for each realisation, without gradients. For those, call `solver(problem)`.

    `auto` takes the compiled back end where it applies, and PyTorch elsewhere. With `start`, the
    solver continues from an earlier design, such as that for the channel a moment ago. Batch norm
    and dropout are in their mode for evaluation.

    A user's network would have to be recorded again at each call, to follow any edit. That takes
    longer than PyTorch does, so `auto` leaves it there: see `prepare`.
    """
    solver = solver if isinstance(solver, Solver) else as_solver(solver)
    solution = _solved(checked_problem(problem), solver, backend, start)
    if solver._may_diverge:
        warn_if_diverged(solution, type(solver).__name__)
    return solution


def _solved(problem: Problem, solver: Solver, backend: str, start: Design | None) -> Solution:
    if start is not None:
        start = checked_start(start, problem)
    key = (identity_of(problem), id(solver), solver.iterations, backend, start is None)
    plan = _plans.get(id(problem.spread), {}).get(key)
    if plan is not None and plan.is_current():
        return plan.run(problem, start)
    chosen = "torch" if backend == "auto" and not is_built_in(solver) else backend
    run = planned(problem, solver, chosen, start is not None)
    if run is None or not is_built_in(solver):
        with in_mode(solver, is_training=False):
            return (run or partial(in_pytorch, solver))(problem, start)
    parts = (problem.hardware, problem.feed, problem.objective.function, *problem.objective.terms)
    if all(map(is_built_in, parts)):  # A user's class may be edited at any time.
        _remember(problem, key, _Plan(run, solver, _FIXED(problem)))
    return run(problem, start)


def identity_of(problem: Problem) -> tuple[Any, ...]:
    """The slices of a problem share it. It is quick to find, and holds while the problem lives."""
    kinds = [x is None or x.dtype for x in _CHANGING(problem)]
    return (*map(id, _FIXED(problem)), problem.gains.is_cpu, *kinds)


def choose_backend(problem: Problem, solver: Solver, backend: str) -> str:
    """`torch` or `compiled`. It compiles what the solver needs for one realisation."""
    if backend == "auto" and not is_built_in(solver):
        return "torch"
    if planned(problem, solver, backend, continues=False) is None:
        return "torch"
    return str(solve(problem[:1], shortened(solver), backend).backend)


def shortened(solver: Solver) -> Solver:
    """The same solver with one iteration, which needs the same code."""
    short = copy.copy(solver)
    short.iterations = min(solver.iterations, 1)
    return short


class _Plan:
    """A run, and the solver as it was then. It holds `parts`, so that their ids stay theirs."""

    def __init__(self, run: Run, solver: Solver, parts: tuple[Any, ...]) -> None:
        self.run, self.parts, self.solver, self.settings = run, parts, solver, dict(vars(solver))
        self.weights = [
            (module._parameters, name, x.data_ptr(), x.shape, view, view.tobytes())
            for module in solver.modules()
            for name, x in module.named_parameters(recurse=False)
            for view in [x.numpy(force=True)]  # It shares the weights' memory, and is fast to read.
        ]

    def is_current(self) -> bool:
        for owner, name, address, shape, view, values in self.weights:
            now: Any = owner[name]
            if now.data_ptr() != address or now.shape != shape or view.tobytes() != values:
                return False
        return vars(self.solver) == self.settings


def _remember(problem: Problem, key: Any, plan: _Plan) -> None:
    if not all(x.is_cpu for x in plan.solver.parameters()):
        return
    if (owner := id(problem.spread)) not in _plans:
        weakref.finalize(problem.spread, _plans.pop, owner, None)
    plans = _plans.setdefault(owner, {})
    if len(plans) >= MAX_PLANS:
        plans.clear()
    plans[key] = plan


def obstacle(problem: Problem, solver: Solver) -> str | None:
    """Why no compiler need be asked."""
    if not (
        isinstance(solver, Unrolled) or (isinstance(solver, Structured) and is_built_in(solver))
    ):
        return f"{type(getattr(solver, 'network', solver)).__name__} is not an Unrolled"
    if not problem.gains.is_cpu:
        return "it needs device=cpu"
    if not is_exact(solver.assumed(problem), problem):
        return "this one designs for other hardware than it is scored on"
    return None


def planned(problem: Problem, solver: Solver, backend: str, continues: bool) -> Run | None:
    """None for PyTorch."""
    check_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return None
    if cause := obstacle(problem, solver):
        return refuse(backend, cause)
    assumed = solver.assumed(problem)
    solver.check(assumed)
    if isinstance(solver, Unrolled):
        return Compiled(backend, solver)
    with torch.no_grad():
        assert isinstance(solver, Structured)
        return solver.plan(problem, continues, partial(Compiled, backend))


@torch.inference_mode(False)  # Some solvers use autograd inside.
@torch.no_grad()
def in_pytorch(solver: Run, problem: Problem, start: Design | None) -> Solution:
    known = without_truth(problem)  # A solver may have a `forward` of its own.
    found = solver(known) if start is None else solver(known, start)  # type: ignore[call-arg]
    if not isinstance(found, Solution):
        raise InputError(f"{type(solver).__name__} returned {what(found)}, and not a Solution.")
    return replace(found, problem=problem)


class Compiled:
    """Compiles at its first call. Later problems may differ from that only in their channels."""

    def __init__(self, backend: str, method: Unrolled | Search) -> None:
        self.backend, self.method = backend, method
        self.calls: dict[bool, Run] = {}
        self.widens = is_built_in(method)
        """A user's network is recorded only once, so it gets no program for large batches."""

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        is_batch = problem.gains.shape[0] >= LARGE_BATCH and self.widens
        try:
            if is_batch not in self.calls:
                self.calls[is_batch] = self._prepared(problem, start, is_batch)
            return self.calls[is_batch](problem, start)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Whatever stops the compiler, PyTorch can still solve.
            refuse(self.backend, cause := cause_of(error))
        solution = in_pytorch(self.method, problem, start)  # A fault of its own comes first.
        warnings.warn(
            f"Solving in PyTorch, since a formula cannot be compiled: {cause}.", stacklevel=1
        )
        if not self.widens:
            self.calls[is_batch] = partial(in_pytorch, self.method)
        return solution

    @torch.inference_mode(False)  # It would hide the operations from the recorder.
    def _prepared(self, problem: Problem, start: Design | None, is_batch: bool) -> Run:
        # These need llvmlite and private hooks of PyTorch, and nothing else may depend on those.
        from unfolded_isac.compiled.call import Call
        from unfolded_isac.networks.compiled.calls import designer
        from unfolded_isac.structured.compiled import SearchStages

        method = self.method
        if isinstance(method, Search):
            return Call(SearchStages(method), as_known(problem), start, is_batch)
        return designer(method, without_truth(problem), start, is_batch)


def refuse(backend: str, cause: str) -> Any:
    """Unless the back end is `auto`."""
    if backend != "auto":
        raise InputError(
            f"backend={backend} covers only structured and the Unrolled networks whose formulas "
            f"the compiler can follow, and {cause}: use backend=auto."
        )


def cause_of(error: Exception) -> str:
    if isinstance(error, CannotCompile):
        return str(error)
    return f"it fails here ({type(error).__name__}: {last_line(error)})"
