"""Running solvers side by side, on the same channels from the same start."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded_isac.atomic import write_json
from unfolded_isac.dispatch import solve
from unfolded_isac.evaluation.lineup import Entry
from unfolded_isac.evaluation.progress import progress
from unfolded_isac.evaluation.tally import Tally, distances_from_best
from unfolded_isac.evaluation.timing import timed_solve, warm_up
from unfolded_isac.files import results
from unfolded_isac.files.designs import design_arrays, shared_design_arrays
from unfolded_isac.files.npz import NpzWriter
from unfolded_isac.problem.bound import objective_bound
from unfolded_isac.problem.ceiling import ceiling_of
from unfolded_isac.problem.consumption import Consumption
from unfolded_isac.problem.deployment import has_truth, score_under_errors
from unfolded_isac.problem.scores import score
from unfolded_isac.scenarios.scenario import Scenario
from unfolded_isac.settings.errors import InputError

TIMING_SECONDS = 0.02
"""The first chunk is solved again until this much time is spent, for a steady median."""


def for_testing(scenario: Scenario, entries: list[Entry]) -> Scenario:
    """The scenario that tests on all of its file, unless a solver was trained on that file."""
    seen = {x.checkpoint.progress.get("fingerprint") for x in entries if x.checkpoint} - {None}
    return replace(scenario, tests_all=not (seen and scenario.fingerprint() in seen))


def summarise(scenario: Scenario, entry: Entry, rows: range, backend: str) -> dict[str, Any]:
    """A solver's figures alone: no file is written, and no time is measured."""
    tally = Tally(entry.solver.iterations)
    for chunk in scenario.chunks(rows):
        problem = scenario.problem(scenario.channels("test", chunk))
        solution = solve(problem, entry.solver, backend)
        tally.add(solution, score(problem, solution.design), solution.ceiling)
    return tally.summary()


def evaluate(
    scenario: Scenario,
    entries: list[Entry],
    backends: Mapping[str, str],
    rows: range,
    config: dict[str, Any],
    folder: Path,
    with_bound: bool = False,
    consumption: Consumption | None = None,
) -> dict[str, Any]:
    """Write problem.npz, the designs and results.json, one chunk of channels at a time."""
    problem_file = NpzWriter(folder / "problem.npz")
    designs = {x.name: NpzWriter(folder / "designs" / f"{x.name}.npz") for x in entries}
    tallies = {entry.name: Tally(entry.solver.iterations, consumption) for entry in entries}
    bounds: list[float] = []
    with progress(len(rows) * len(entries)) as begin:
        for index, chunk in enumerate(scenario.chunks(rows)):
            channels = scenario.channels("test", chunk)
            problem = scenario.problem(channels)
            ceiling = ceiling_of(problem)
            problem_file.append(results.channel_arrays(channels, problem))
            if with_bound:
                begin("the bound", 0)
                bounds += objective_bound(problem).tolist()
            for entry in entries:
                begin(entry.name, len(chunk))
                solver, backend = entry.from_row(chunk[0] - rows[0]), backends[entry.name]
                if not index:
                    warm_up(problem, solver, backend)
                solution, seconds = timed_solve(
                    problem, solver, backend, 0 if index else TIMING_SECONDS
                )
                scores, drawn = score(problem, solution.design), None
                if not scores.objective.isfinite().all():
                    raise InputError(
                        f"{entry.name} overflows on these channels: try precision=double."
                    )
                if has_truth(problem):  # Every solver meets the same draws.
                    drawn = score_under_errors(problem, solution.design, (scenario.seed, chunk[0]))
                tallies[entry.name].add(solution, scores, ceiling, seconds, drawn)
                designs[entry.name].append(design_arrays(scores))
    problem_file.finish(results.shared_arrays(channels, problem, config))
    for writer in designs.values():
        writer.finish(shared_design_arrays(scores))
    behind = distances_from_best(tallies)
    outcome = {
        "format": results.FORMAT,
        "config": config,
        "realisations": {"first": rows[0], "count": len(rows)},
        "ceiling": [
            x if x < math.inf else None for x in tallies[entries[0].name].values["ceiling"]
        ],
        **({"bound": bounds} if with_bound else {}),
        "solvers": {
            x.name: {**tallies[x.name].summary(), **behind[x.name], "steps": x.origin}
            for x in entries
        },
    }
    write_json(folder / "results.json", outcome)
    return outcome
