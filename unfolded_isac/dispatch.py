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
from unfolded_isac.problem.problem import BY_REALISATION, Problem
from unfolded_isac.settings.building import is_built_in
from unfolded_isac.settings.errors import InputError, check_choice, last_line, what
from unfolded_isac.solvers.base import Run, Solution, Solver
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
    """
    solver = solver if isinstance(solver, Solver) else as_solver(solver)
    if start is not None:
        start = checked_start(start, problem)
    kinds = (problem.gains.is_cpu, *[x is None or x.dtype for x in _CHANGING(problem)])
    key = (*map(id, _FIXED(problem)), kinds, id(solver), solver.iterations, backend, start is None)
    plan = _plans.get(id(problem.spread), {}).get(key)
    if plan is not None and plan.is_current():
        return plan.run(problem, start)
    run = _planned(problem, solver, backend, start is not None)
    if run is None:
        with in_mode(solver, is_training=False):
            return _in_pytorch(solver, problem, start)
    parts = (problem.hardware, problem.feed, problem.objective.function, *problem.objective.terms)
    if all(map(is_built_in, parts)):  # A user's class may be edited at any time.
        _remember(problem, key, _Plan(run, solver, _FIXED(problem)))
    return run(problem, start)


def choose_backend(problem: Problem, solver: Solver, backend: str) -> str:
    """`torch` or `compiled`. It compiles what the solver needs for one realisation."""
    if _planned(problem, solver, backend, continues=False) is None:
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


def _planned(problem: Problem, solver: Solver, backend: str, continues: bool) -> Run | None:
    """None for PyTorch. Users' subclasses stay there, since they may override anything."""
    check_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return None
    if not (is_built_in(solver) and isinstance(solver, Unrolled | Structured)):
        return _refused(
            backend, "the solvers unfolded, classical, mrt, zf, unfolded_wmmse and structured"
        )
    if not problem.gains.is_cpu:
        return _refused(backend, "device=cpu")
    if not is_exact(assumed := solver.assumed(problem), problem):
        return _refused(backend, "solvers that design for the hardware that they are scored on")
    solver.check(assumed)
    if isinstance(solver, Unrolled):
        return _Compiled(backend, solver)
    with torch.no_grad():
        return solver.plan(problem, continues, partial(_Compiled, backend))


@torch.inference_mode(False)  # Some solvers use autograd inside.
@torch.no_grad()
def _in_pytorch(solver: Run, problem: Problem, start: Design | None) -> Solution:
    found = solver(problem) if start is None else solver(problem, start)  # type: ignore[call-arg]
    if not isinstance(found, Solution):
        raise InputError(f"{type(solver).__name__} returned {what(found)}, and not a Solution.")
    return replace(found, problem=problem)


class _Compiled:
    """Compiles at its first call. Later problems may differ from that only in their channels."""

    def __init__(self, backend: str, method: Unrolled | Search) -> None:
        self.backend, self.method = backend, method
        self.calls: dict[bool, Run] = {}

    def __call__(self, problem: Problem, start: Design | None) -> Solution:
        is_batch = problem.gains.shape[0] >= LARGE_BATCH
        try:
            if is_batch not in self.calls:
                self.calls[is_batch] = self._prepared(problem, start, is_batch)
            return self.calls[is_batch](problem, start)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Whatever stops the compiler, PyTorch can still solve.
            _failed(self.backend, error)
        return _in_pytorch(self.method, problem, start)

    @torch.inference_mode(False)  # It would hide the operations from the recorder.
    def _prepared(self, problem: Problem, start: Design | None, is_batch: bool) -> Run:
        # These need llvmlite and private hooks of PyTorch, and nothing else may depend on those.
        from unfolded_isac.compiled.call import Call
        from unfolded_isac.networks.compiled import NetworkStages
        from unfolded_isac.structured.compiled import SearchStages

        method = self.method
        if isinstance(method, Search):
            return Call(SearchStages(method), as_known(problem), start, is_batch)
        return Call(NetworkStages(method, start is not None), problem, start, is_batch)


def _refused(backend: str, covered: str) -> Any:
    if backend != "auto":
        raise InputError(f"backend={backend} covers only {covered}: use backend=auto.")


def _failed(backend: str, error: Exception) -> None:
    is_known = isinstance(error, CannotCompile)
    cause = (
        str(error) if is_known else f"it fails here ({type(error).__name__}: {last_line(error)})"
    )
    _refused(backend, f"formulas that the compiler can follow, and {cause}")
    warnings.warn(f"Solving in PyTorch, since a formula cannot be compiled: {cause}.", stacklevel=1)
