"""An evaluation of a scenario, chunk by chunk, and its files."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded_isac.atomic import write_json
from unfolded_isac.dispatch import solve
from unfolded_isac.evaluation.comparison import Comparison
from unfolded_isac.evaluation.lineup import Entry
from unfolded_isac.evaluation.progress import progress
from unfolded_isac.evaluation.tally import Tally
from unfolded_isac.files import results
from unfolded_isac.files.checkpoints import read_checkpoint
from unfolded_isac.files.designs import design_arrays, shared_design_arrays
from unfolded_isac.files.npz import NpzWriter
from unfolded_isac.problem.bound import objective_bound
from unfolded_isac.problem.scores import score
from unfolded_isac.scenarios.estimating import checkpoint_in
from unfolded_isac.scenarios.scenario import Scenario


def for_testing(scenario: Scenario, entries: list[Entry]) -> Scenario:
    """The scenario that tests on all of its file, unless a model was trained on that file."""
    checkpoints = [x.checkpoint for x in entries if x.checkpoint]
    if scenario.pilots.slots and (path := checkpoint_in(scenario.pilots)):
        checkpoints.append(read_checkpoint(path))
    seen = {x.progress.get("fingerprint") for x in checkpoints} - {None}
    if scenario.estimation and scenario.estimation.estimator.needs_training:
        return scenario
    return replace(scenario, tests_all=not (seen and scenario.fingerprint() in seen))


def summarise(scenario: Scenario, entry: Entry, rows: range, backend: str) -> dict[str, Any]:
    """A solver's figures alone: no file is written, and no time is measured."""
    tally = Tally()
    for chunk in scenario.chunks(rows):
        problem = scenario.known("test", chunk)
        solution = solve(problem, entry.solver, backend)
        tally.add(solution, score(problem, solution.design), solution.ceiling)
    return tally.summary()


def write_evaluation(
    scenario: Scenario,
    entries: list[Entry],
    comparison: Comparison,
    rows: range,
    config: dict[str, Any],
    folder: Path,
    with_bound: bool = False,
) -> dict[str, Any]:
    """Write problem.npz, the designs and results.json, one chunk of channels at a time."""
    problem_file = NpzWriter(folder / "problem.npz")
    designs = {x.name: NpzWriter(folder / "designs" / f"{x.name}.npz") for x in entries}
    bounds: list[float] = []
    with progress(len(rows) * len(entries)) as begin:
        for chunk in scenario.chunks(rows):
            channels = scenario.channels("test", chunk)
            problem = scenario.as_known(scenario.problem(channels), "test", chunk)
            comparison.begin(problem, (scenario.seed, chunk[0]))
            problem_file.append(results.channel_arrays(channels, problem))
            if with_bound:
                begin("the bound", 0)
                bounds += objective_bound(comparison.scored).tolist()
            for entry in entries:
                begin(entry.name, len(chunk))
                scores = comparison.run(entry.name, entry.from_row(chunk[0] - rows[0]))
                designs[entry.name].append(design_arrays(scores))
    problem_file.finish(results.shared_arrays(channels, problem, config))
    for writer in designs.values():
        writer.finish(shared_design_arrays(scores))
    figures, ceilings = comparison.summary(), comparison.tallies[entries[0].name].values["ceiling"]
    outcome = {
        "format": results.FORMAT,
        "config": config,
        "realisations": {"first": rows[0], "count": len(rows)},
        "ceiling": [x if x < math.inf else None for x in ceilings],
        **({"bound": bounds} if with_bound else {}),
        "solvers": {x.name: {**figures[x.name], "steps": x.origin} for x in entries},
    }
    write_json(folder / "results.json", outcome)
    return outcome
