"""Running a solver: as machine code where that is possible, and in PyTorch elsewhere.

This is the only module that imports `jit`, and it does so only when something is to be compiled.
"""

import copy
import warnings
import weakref
from dataclasses import fields, replace
from itertools import takewhile
from operator import attrgetter
from types import FunctionType
from typing import Any

import torch
from torch import nn

from unfolded_isac.common.classes import PACKAGE, declared, package_class
from unfolded_isac.common.errors import InputError, check_choice, last_line, users_frames, what
from unfolded_isac.networks.black_box import as_solver, copy_of, in_mode
from unfolded_isac.networks.multi_start import MultiStart
from unfolded_isac.networks.scoring import Scoring
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.deployment import is_exact
from unfolded_isac.problem.design import Design, checked_start
from unfolded_isac.problem.problem import (
    BY_REALISATION,
    Problem,
    checked_problem,
    is_alike,
    without_truth,
)
from unfolded_isac.problem.sampling import Samples, samples_for
from unfolded_isac.solvers.base import Solution, Solver, warn_if_diverged
from unfolded_isac.structured.solver import Structured

BACKENDS = ("auto", "torch", "compiled", "numba")
"""`numba` is an earlier name of `compiled`."""
MAX_KEPT = 16
"""So many runners are kept for the slices of one problem. They are forgotten together with it."""
_WARM_UP_ROWS = 32
_FIXED = attrgetter(*(x.name for x in fields(Problem) if x.name not in (*BY_REALISATION, "spread")))
_CHANGING = attrgetter(*BY_REALISATION)
_kept: dict[int, dict[Any, "_Kept"]] = {}


class Runner:
    """One solver, for problems that differ from `problem` only in their channels.

    It compiles at its first call. At the first obstacle it warns, and stays in PyTorch from then
    on; with `backend="compiled"` it refuses instead. With `differentiates`, a call is like calling
    the network: it reads the present weights, and autograd passes through it.
    """

    def __init__(
        self, solver: Solver, problem: Problem, backend: str, differentiates: bool = False
    ) -> None:
        check_choice("backend", backend, BACKENDS)
        self.solver, self.backend, self.differentiates = solver, backend, differentiates
        self.compiles = backend != "torch"
        self._takes_samples = declared(solver, "designs_on_samples")
        self._scoring: Runner | None = None
        self._compiled: dict[bool, Any] = {}
        """Without and with a design to start from."""
        if self.compiles and (cause := obstacle(problem, solver)):
            self.fall_back(cause)
        if self.compiles and differentiates and not isinstance(solver, Unrolled):
            self.fall_back(f"{type(solver).__name__} has no compiled gradient")

    def __call__(self, problem: Problem, start: Design | None = None) -> Solution:
        solution = self.solved(without_truth(problem), start)
        if self.solver._may_diverge and not self.differentiates:
            warn_if_diverged(solution, type(self.solver).__name__)
        return solution if solution.problem is problem else replace(solution, problem=problem)

    def solved(self, problem: Problem, start: Design | None) -> Solution:
        if not (samples := self._samples(problem)):
            return self._run(problem, start)
        found = self._run(samples.problem(problem), None if start is None else samples.start(start))
        scored = self._scored(problem, samples.design(found.design))
        # The history is that on the samples, and ends at the objective on all subcarriers.
        columns = torch.arange(found.history.shape[1], device=found.history.device)
        has_ended = columns >= found.iterations.clamp_max(columns[-1])[:, None]
        history = torch.where(has_ended, scored.history, found.history)
        return replace(found, problem=problem, design=scored.design, history=history)

    def _scored(self, problem: Problem, design: Design) -> Solution:
        assumed = self.solver.assumed(problem)
        problem = assumed if is_exact(assumed, problem) else problem
        if self._scoring is None:
            backend = self.backend if self.compiles and not self.differentiates else "torch"
            self._scoring = Runner(Scoring(), problem, backend, self.differentiates)
        return self._scoring.solved(problem, design)

    def _samples(self, problem: Problem) -> Samples | None:
        return samples_for(problem) if self._takes_samples else None

    def _run(self, problem: Problem, start: Design | None) -> Solution:
        if not self.compiles:
            return self._in_pytorch(problem, start)
        try:
            if (continues := start is not None) not in self._compiled:
                from unfolded_isac import jit  # It needs llvmlite, and private hooks of PyTorch.

                self._compiled[continues] = jit.compile_solver(
                    self.solver,
                    problem,
                    continues,
                    self.differentiates,
                    _has_user_code(self.solver),
                )
            return self._compiled[continues](problem, start)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Whatever stops the compiler, PyTorch can still run.
            cause = _cause_of(error)
        solution = self._in_pytorch(problem, start)  # A fault of the solver itself comes first.
        self.fall_back(f"{type(self.solver).__name__} cannot be compiled: {cause}")
        return solution

    def fall_back(self, cause: str) -> None:
        if self.backend != "auto":
            raise InputError(
                f"backend={self.backend} covers only structured and the Unrolled networks whose "
                f"formulas the compiler can follow, and {cause}: use backend=auto."
            )
        self.compiles = False
        work = "Training" if self.differentiates else "Solving"
        warnings.warn(f"{work} in PyTorch, since {cause}.", stacklevel=1)

    def has_changed(self, problem: Problem) -> bool:
        """Whether a network, if it is recorded again now, differs from its machine code."""
        compiled = self._compiled.get(False)
        if compiled is None or isinstance(self.solver, Structured):
            return False
        samples, problem = self._samples(problem), without_truth(problem)
        return compiled.has_changed(samples.problem(problem) if samples else problem)

    def _in_pytorch(self, problem: Problem, start: Design | None) -> Solution:
        solver = self.solver
        # Some solvers use autograd inside, which inference mode forbids.
        with torch.inference_mode(False), torch.set_grad_enabled(self.differentiates):
            found = solver(problem) if start is None else solver(problem, start)
        if not isinstance(found, Solution):
            raise InputError(f"{type(solver).__name__} returned {what(found)}, and not a Solution.")
        return found


def _cause_of(error: Exception) -> str:
    """One line, which ends with the place in the user's code."""
    frames = users_frames(error)
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    if isinstance(error, NotImplementedError):  # The compiler's own refusal.
        return f"{error}{place}"
    return f"it fails here with {type(error).__name__}: {last_line(error)}{place}"


def obstacle(problem: Problem, solver: Solver) -> str | None:
    """Why the compiler need not be asked."""
    name = type(getattr(solver, "network", solver)).__name__
    if isinstance(solver, MultiStart):
        if _overrides(solver):
            return f"{type(solver).__name__} changes the methods of MultiStart"
    elif isinstance(solver, Structured):
        if _has_user_code(solver):
            return f"{name} changes the formulas of structured"
    elif not isinstance(solver, Unrolled):
        return f"{name} is not an Unrolled"
    if not problem.gains.is_cpu:
        return "it needs device=cpu"
    if not is_exact(solver.assumed(problem), problem):
        return "this one designs for other hardware than it is scored on"
    return None


def _has_user_code(solver: Solver) -> bool:
    if isinstance(solver, MultiStart):
        return _overrides(solver) or _has_user_code(solver.network)
    return bool(solver._modules) or _overrides(solver)


def _overrides(solver: Solver) -> bool:
    """A method of a subclass, a hook, or a method that was put into one of our classes."""
    kind = package_class(solver)
    if kind is None or solver._forward_hooks or solver._forward_pre_hooks:
        return True
    ours = [vars(x).values() for x in kind.__mro__ if x.__module__.startswith(PACKAGE)]
    modules = {x.__module__ for values in ours for x in values if type(x) is FunctionType}
    return not all(str(x).startswith(PACKAGE) for x in modules)


def solve(
    problem: Problem, solver: nn.Module, backend: str = "auto", *, start: Design | None = None
) -> Solution:
    """Design the elements and the precoder for each realisation of a problem.

    It tracks no gradients: call `solver(problem)` for those. Batch norm and dropout are in their
    mode for evaluation.

    Args:
        problem: The channels and the scenario.
        solver: A `Solver`, or any module that returns a `Design`.
        backend: `torch`, `compiled` or `auto`. `auto` compiles `Structured` and our unfolded
            networks. It leaves a network with layers of your own in PyTorch, because recording
            it again at each call would take longer. Use `prepare` to compile that once.
        start: An earlier design to continue from, such as that for the channel a moment ago.

    Returns:
        The `Solution`.

    Example:
        >>> problem = isac.make_problem(isac.make_channels(count=4))
        >>> solution = isac.solve(problem, isac.load_model("gauss_newton", problem), "torch")
        >>> solution.history.shape  # The start and ten layers.
        torch.Size([4, 11])
    """
    solver = solver if isinstance(solver, Solver) else as_solver(solver)
    key = (_identity_of(checked_problem(problem)), id(solver), solver.iterations, backend)
    if start is not None:
        start = checked_start(start, problem)
    kept = _kept.get(id(problem.spread), {}).get(key)
    if kept is not None and kept.is_current():
        return kept.runner(problem, start)
    has_user_code = _has_user_code(solver)
    if backend == "auto" and (has_user_code or obstacle(problem, solver)):
        backend = "torch"
    runner = Runner(solver, problem, backend)
    if runner.compiles and not has_user_code:
        _keep(problem, key, runner)
    with in_mode(solver, is_training=False):
        return runner(problem, start)


def _identity_of(problem: Problem) -> tuple[Any, ...]:
    """The slices of a problem share it. It is quick to find, and holds while the problem lives."""
    kinds = [x is None or x.dtype for x in _CHANGING(problem)]
    return (*map(id, _FIXED(problem)), problem.gains.is_cpu, *kinds)


class _Kept:
    """A runner for later calls of `solve`, with the weights and settings that it has read."""

    def __init__(self, runner: Runner, problem: Problem, parts: list[Any]) -> None:
        modules = list(runner.solver.modules())
        self.runner, self.fixed = runner, _FIXED(problem)  # Their ids must stay theirs.
        subclasses = [
            kind
            for part in (*modules, *parts)
            for kind in takewhile(
                lambda x: not x.__module__.startswith(PACKAGE), type(part).__mro__
            )
        ]
        namespaces = [vars(x) for x in (*modules, *subclasses)] + [x._modules for x in modules]
        self.namespaces = [(x, dict(x)) for x in namespaces]
        self.hooks = [y for x in modules for y in (x._forward_hooks, x._forward_pre_hooks)]
        self.weights = [
            (module._parameters, name, x.data_ptr(), x.shape, view, view.tobytes())
            for module in modules
            for name, x in module.named_parameters(recurse=False)
            for view in [x.numpy(force=True)]  # It shares the weights' memory, and is fast to read.
        ]

    def is_current(self) -> bool:
        for owner, name, address, shape, view, values in self.weights:
            now: Any = owner.get(name)
            if now is None or now.data_ptr() != address or now.shape != shape:
                return False
            if view.tobytes() != values:
                return False
        for present, before in self.namespaces:
            if present != before:
                return False
        return not any(self.hooks)


def _keep(problem: Problem, key: Any, runner: Runner) -> None:
    """Unless a part has formulas of its own, which may read anything and change at any time."""
    parts = [problem.hardware, problem.feed, problem.objective.function, *problem.objective.terms]
    if not all(map(package_class, parts)) or not all(x.is_cpu for x in runner.solver.parameters()):
        return
    if (owner := id(problem.spread)) not in _kept:
        weakref.finalize(problem.spread, _kept.pop, owner, None)
    runners = _kept.setdefault(owner, {})
    if len(runners) >= MAX_KEPT:
        runners.clear()
    runners[key] = _Kept(runner, problem, parts)


def machine_code(solver: Solver, problem: Problem, target: str | None) -> dict[str, bytes]:
    """The files of the solver's C library, by their names."""
    try:
        from unfolded_isac.jit.c import c_library

        with in_mode(solver, is_training=False):
            return c_library(solver, problem, target, _has_user_code(solver))
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = _cause_of(error)
    solve(problem[:1], solver, "torch")  # A fault of the solver itself comes first.
    raise InputError(f"export_c: {type(solver).__name__} cannot be compiled: {cause}.")


def shortened(solver: Solver) -> Solver:
    """The same solver with one iteration. It imports what the whole one needs."""
    short = copy.copy(solver)
    short.iterations = min(solver.iterations, 1)
    return short


def prepare(network: nn.Module, problem: Problem, backend: str = "auto") -> "Prepared":
    """Compile a network once, to design for one channel after another.

    The result keeps the code and the weights as they are now, also those of your own element,
    utility or term.

    Args:
        network: Any `Unrolled`, a `MultiStart` or `Structured`.
        problem: It fixes the sizes and the scenario. The batch may change later.
        backend: With `auto`, what cannot be compiled runs in PyTorch, and a warning names the
            obstacle. With `compiled`, it is refused. `torch` compiles nothing.

    Returns:
        A function from a `Problem` to a `Solution`. Like `solve`, it takes `start=`.

    Example:
        >>> problem = isac.make_problem(isac.make_channels(count=4))
        >>> design = isac.prepare(isac.load_model("unfolded"), problem)
        >>> design(problem[0]).backend
        'compiled'
    """
    return Prepared(as_solver(network), checked_problem(problem), backend)


class Prepared:
    """Call it as `solve`, but without the solver. `backend` is the one that it runs on."""

    def __init__(self, solver: Solver, problem: Problem, backend: str) -> None:
        self._first, self._sample = Runner(solver, problem, backend), problem[:1]
        try:
            self._first.solver = copy_of(solver).eval()
        except (TypeError, RuntimeError) as error:
            if self._first.compiles:
                cause = f"{type(solver).__name__} cannot be copied ({last_line(error)})"
                self._first.fall_back(cause)
        if self._first.compiles:
            self._warm_up(without_truth(problem[:_WARM_UP_ROWS]))
        self.backend = "compiled" if self._first.compiles else "torch"
        self._runner, self._last, self._identity = self._first, self._sample, None

    def _warm_up(self, problem: Problem) -> None:
        runner = self._first
        if isinstance(runner.solver, Structured):  # A whole search in PyTorch may take seconds.
            short, problem = Runner(shortened(runner.solver), problem, runner.backend), problem[:1]
            short.solved(problem, None)
            runner.compiles = short.compiles
        if runner.compiles:
            runner.solved(problem, None)

    def __call__(self, problem: Problem, *, start: Design | None = None) -> Solution:
        identity: Any = (_identity_of(problem), id(problem.spread))
        if identity != self._identity:
            if not is_alike(self._last, problem):
                self._runner = self._runner_for(problem)
            self._last, self._identity = problem, identity
        start = start if start is None else checked_start(start, problem)
        if self._runner.compiles:
            return self._runner(problem, start)
        with in_mode(self._runner.solver, is_training=False):
            return self._runner(problem, start)

    def _runner_for(self, problem: Problem) -> Runner:
        """A user's code may have read the problem's numbers, so other ones need a new recording."""
        first = self._first
        if (found := problem.gains.shape[1:]) != (needed := self._sample.gains.shape[1:]):
            raise InputError(
                f"this network is prepared for {list(needed)} subcarriers, receivers and elements, "
                f"and not for {list(found)}: call prepare again."
            )
        if first.compiles and first.has_changed(self._sample):
            raise InputError(
                f"{type(first.solver).__name__} has been edited, so it cannot be compiled as it "
                "was for this other problem: call prepare again."
            )
        return Runner(first.solver, problem, first.backend if first.compiles else "torch")
