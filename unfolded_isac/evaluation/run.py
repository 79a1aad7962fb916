"""An evaluation of a scenario, chunk by chunk, and its files."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from unfolded_isac.backend import solve
from unfolded_isac.config.estimation import checkpoint_in
from unfolded_isac.config.saved_models import read_checkpoint
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.evaluation.comparison import Comparison
from unfolded_isac.evaluation.designs import design_arrays, shared_design_arrays
from unfolded_isac.evaluation.entries import NamedSolver, labels_in
from unfolded_isac.evaluation.problem_file import channel_arrays, shared_arrays
from unfolded_isac.evaluation.tally import Tally
from unfolded_isac.io import results
from unfolded_isac.io.atomic import write_json
from unfolded_isac.io.npz import NpzWriter
from unfolded_isac.problem.bound import objective_bound
from unfolded_isac.problem.scores import score

LOG_SECONDS = 10.0


@contextmanager
def progress(total: int) -> Iterator[Callable[[str, int], None]]:
    """Gives a function to call before each piece of work, with its name and its designs."""
    shown: set[str] = set()
    last, done = time.monotonic(), 0
    with tqdm(total=total, unit="design", leave=False, disable=None) as bar:

        def begin(name: str, designs: int) -> None:
            nonlocal last, done
            bar.update(done - bar.n)
            bar.set_description(name)
            if bar.disable and (name not in shown or time.monotonic() - last > LOG_SECONDS):
                print(f"Running {name} ({done / total:.0%} done)", file=sys.stderr, flush=True)
                shown.add(name)
                last = time.monotonic()
            done += designs

        yield begin


def for_testing(scenario: Scenario, entries: list[NamedSolver]) -> Scenario:
    """The scenario that tests on all of its file, unless a model was trained on that file."""
    checkpoints = [x.checkpoint for x in entries if x.checkpoint]
    if scenario.pilots.slots and (path := checkpoint_in(scenario.pilots)):
        checkpoints.append(read_checkpoint(path))
    seen = {x.progress.get("fingerprint") for x in checkpoints} - {None}
    if scenario.estimation and scenario.estimation.estimator.needs_training:
        return scenario
    return replace(scenario, tests_all=not (seen and scenario.fingerprint() in seen))


def summarise(scenario: Scenario, entry: NamedSolver, rows: range, backend: str) -> dict[str, Any]:
    """A solver's figures alone: no file is written, and no time is measured."""
    tally = Tally()
    for chunk in scenario.chunks(rows):
        problem = scenario.known("test", chunk)
        solution = solve(problem, entry.solver, backend)
        tally.add(solution, score(problem, solution.design), solution.ceiling)
    return tally.summary()


def write_evaluation(
    scenario: Scenario,
    entries: list[NamedSolver],
    comparison: Comparison,
    rows: range,
    config: dict[str, Any],
    folder: Path,
    with_bound: bool = False,
    best: float | None = None,
    left_out: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Write problem.npz, the designs and results.json, one chunk of channels at a time.

    `best` is a task's best known objective. `left_out` says why some solvers could not run.
    """
    problem_file = NpzWriter(folder / "problem.npz")
    designs = {x.name: NpzWriter(folder / "designs" / f"{x.name}.npz") for x in entries}
    bounds: list[float] = []
    with progress(len(rows) * len(entries)) as begin:
        for chunk in scenario.chunks(rows):
            channels = scenario.channels("test", chunk)
            problem = scenario.as_known(scenario.problem(channels), "test", chunk)
            comparison.begin(problem, (scenario.seed, chunk[0]))
            problem_file.append(channel_arrays(channels, problem))
            if with_bound:
                begin("the bound", 0)
                bounds += objective_bound(comparison.scored).tolist()
            for entry in entries:
                begin(entry.name, len(chunk))
                scores = comparison.run(entry.name, entry.from_row(chunk[0] - rows[0]))
                designs[entry.name].append(design_arrays(scores))
    problem_file.finish(shared_arrays(channels, problem, config))
    for writer in designs.values():
        writer.finish(shared_design_arrays(scores))
    figures, ceilings = comparison.summary(), comparison.tallies[entries[0].name].values["ceiling"]
    labels = labels_in(config["solvers"])
    for own in figures.values() if best else ():
        own["share_of_best"] = own["objective"] / best
    outcome = {
        "format": results.FORMAT,
        "config": config,
        "realisations": {"first": rows[0], "count": len(rows)},
        "ceiling": [x if x < math.inf else None for x in ceilings],
        **({"bound": bounds} if with_bound else {}),
        "solvers": {
            x.name: {**figures[x.name], "steps": x.origin, "label": labels[x.name]} for x in entries
        },
        "own_figures": comparison.own.names,
        "left_out": dict(left_out or {}),
    }
    write_json(folder / "results.json", outcome)
    return outcome
