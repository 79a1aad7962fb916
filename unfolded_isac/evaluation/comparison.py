"""Solvers side by side, on the same channels from the same start."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from unfolded_isac.backend import BACKENDS, obstacle, prepare, shortened, solve
from unfolded_isac.channels import sionna_extra
from unfolded_isac.common.errors import InputError, check_choice
from unfolded_isac.config.scenario import in_chunks
from unfolded_isac.evaluation.own_figures import OwnFigures
from unfolded_isac.evaluation.tally import Tally, distances
from unfolded_isac.evaluation.timing import Counted, timed_solve
from unfolded_isac.networks.black_box import as_solver
from unfolded_isac.problem.deployment import means_under_errors
from unfolded_isac.problem.metrics import reported
from unfolded_isac.problem.problem import Problem, as_scored, checked_problem, has_truth
from unfolded_isac.problem.scores import Consumption, Scores, score
from unfolded_isac.solvers.base import Solution, Solver

TIMING_SECONDS = 0.02
"""The first chunk is solved again until this much time is spent, for a steady median."""


class Comparison:
    """With `backend=compiled`, solvers that cannot be compiled stay in PyTorch, unless none can."""

    def __init__(
        self,
        solvers: Mapping[str, Solver],
        sample: Problem,
        backend: str,
        consumption: Consumption | None = None,
        throughput: bool = False,
        own: OwnFigures | None = None,
    ) -> None:
        self.own = own or OwnFigures((), sample.objective)
        if throughput:
            sionna_extra.check_installed("throughput=true")
        self.metrics = reported(["throughput_bps"] if throughput else [])
        check_choice("backend", backend, BACKENDS)
        if not solvers:
            raise InputError("solvers is empty.")
        self.solvers, self.prepared = solvers, {}
        for name, solver in solvers.items():
            if backend == "torch" or obstacle(sample, solver):
                solve(sample[:1], shortened(solver), "torch")  # Its imports are not to be timed.
            else:
                self.prepared[name] = prepare(solver, sample)
        if self.own.functions:  # A fault in one should show before any work is done.
            tried = solve(sample[:1], shortened(next(iter(solvers.values()))), "torch")
            self.own(tried, score(sample[:1], tried.design))
        is_compiled = any(x.backend == "compiled" for x in self.prepared.values())
        if backend not in ("auto", "torch") and not is_compiled:
            prepare(next(iter(solvers.values())), sample, backend)  # It says why not.
        self.tallies = {name: Tally(consumption, self.metrics) for name in solvers}

    def begin(self, problem: Problem, seed: tuple[int, int]) -> None:
        """The next chunk. Under errors, every solver meets the draws of this seed."""
        self.problem, self.scored, self.seed = problem, as_scored(problem), seed
        self.ceiling = self.scored.ceiling

    def run(self, name: str, solver: Solver) -> Scores:
        problem, tally = self.scored, self.tallies[name]
        budget = 0 if tally.seconds else TIMING_SECONDS
        run = Counted(self.prepared.get(name) or partial(solve, solver=solver, backend="torch"))
        solution, seconds = timed_solve(self.problem, run, budget)
        scores = score(problem, solution.design)
        if not scores.objective.isfinite().all():
            raise InputError(f"{name} overflows on these channels: try precision=double.")
        drawn = None
        if has_truth(problem):
            drawn = means_under_errors(problem, solution.design, self.seed, None, self.metrics)
        flops = torch.full((len(problem),), run.operations / len(problem), dtype=torch.float64)
        others = {**self.own(solution, scores), "flops": flops}
        tally.add(solution, scores, self.ceiling, seconds, drawn, others)
        return scores

    def summary(self) -> dict[str, dict[str, Any]]:
        """For each name, the figures of results.json."""
        tallies = self.tallies
        figures = {name: tally.summary() for name, tally in tallies.items()}
        behind = distances({name: x.values for name, x in tallies.items()})
        for name, solver in self.solvers.items():
            figures[name] |= behind[name]
            figures[name]["parameters"] = sum(x.numel() for x in solver.parameters())
        if all(x.under_errors for x in tallies.values()):
            drawn = {name: x.under_errors for name, x in tallies.items()}
            for name, distance in distances(drawn).items():
                figures[name]["under_errors"] |= distance
        return figures


def evaluate(
    solvers: Mapping[str, nn.Module],
    problem: Problem,
    backend: str = "auto",
    *,
    seed: int = 0,
    throughput: bool = False,
    metrics: Sequence[Callable[[Solution], Any]] = (),
) -> dict[str, dict[str, Any]]:
    """Run several solvers on the same channels, and compare them.

    Args:
        solvers: The solvers or networks, by name.
        problem: The channels and the scenario.
        backend: `auto`, `torch` or `compiled`. Here `auto` compiles your own `Unrolled` too.
        seed: It fixes the draws of any `Errors`.
        throughput: Whether to report `throughput_bps`. That needs the extra `sionna`.
        metrics: Functions of a `Solution` that return a tensor [realisation]. Each is reported
            under its name.

    Returns:
        For each name, the figures of results.json, which docs/formats.md lists.

    Example:
        >>> problem = isac.make_problem(isac.make_channels(count=4))
        >>> solvers = {x: isac.load_model(x, problem) for x in ("gauss_newton", "unfolded")}
        >>> results = isac.evaluate(solvers, problem, "torch")
        >>> results["gauss_newton"]["objective"] > results["unfolded"]["objective"]
        True
    """
    if not isinstance(solvers, Mapping):
        raise InputError('solvers must have names, as in {"mine": network}.')
    ready = {name: as_solver(solver) for name, solver in solvers.items()}
    own = OwnFigures(metrics, checked_problem(problem).objective)
    comparison = Comparison(ready, problem, backend, throughput=throughput, own=own)
    for rows in in_chunks(range(len(problem)), problem.system.channel_entries):
        comparison.begin(problem[rows.start : rows.stop], (seed, rows.start))
        for name, solver in ready.items():
            comparison.run(name, solver)
    return comparison.summary()
