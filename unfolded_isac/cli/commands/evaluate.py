"""Run solvers side by side, and write the results."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_isac.backend import shortened, solve
from unfolded_isac.channels.base import SPLITS
from unfolded_isac.channels.files.file import description
from unfolded_isac.common.building import build, convert
from unfolded_isac.common.errors import InputError, check_choice, check_range, described
from unfolded_isac.config import packaged
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.config.tasks import best_known, changed_settings
from unfolded_isac.evaluation import columns
from unfolded_isac.evaluation.c_export import c_files, check_problem, write_files
from unfolded_isac.evaluation.channel_sets import write_channel_sets
from unfolded_isac.evaluation.comparison import Comparison
from unfolded_isac.evaluation.controller import export_tables
from unfolded_isac.evaluation.entries import (
    NamedSolver,
    NoSolver,
    check_stored,
    labels_in,
    make_entry,
    warn_of_other_scenarios,
    with_checkpoint,
    with_estimator,
)
from unfolded_isac.evaluation.own_figures import OwnFigures
from unfolded_isac.evaluation.run import for_testing, write_evaluation
from unfolded_isac.evaluation.summary import latex_table, results_table
from unfolded_isac.hardware.elements.table import Table
from unfolded_isac.hardware.feeds.multiport import MultiportFeed
from unfolded_isac.io import results
from unfolded_isac.io.arrays.lazy import MAX_ENTRIES
from unfolded_isac.io.atomic import write_text
from unfolded_isac.problem.bound import check_bound
from unfolded_isac.problem.problem import Problem
from unfolded_isac.problem.scores import Consumption
from unfolded_isac.solvers.base import Solver


@dataclass(frozen=True)
class Pictures:
    enabled: bool = True
    realisation: int = 0
    solver: str | None = None


def run(settings: dict[str, Any], folder: Path) -> None:
    if convert(settings["describe"], bool, "describe"):
        return _describe(settings)
    if settings["plot"] != packaged.top_level("evaluate")["plot"]:
        raise InputError("plot chooses the plot of a sweep, and needs --multirun.")
    settings = with_estimator(settings)
    checkpoint = convert(settings["checkpoint"], str | None, "checkpoint")
    scenario = Scenario.from_config(settings)
    pictures = build(Pictures, settings["pictures"], "pictures")
    consumption = build(Consumption, settings["consumption"], "consumption")
    consumption.check(scenario.system)
    flags = ("overwrite", "export_mat", "export_csv", "bound", "throughput")
    overwrite, export, as_csv, bound, throughput = (convert(settings[x], bool, x) for x in flags)
    if convert(settings["export_channels"], bool, "export_channels"):
        _check_size(scenario, max(len(scenario.counted(scenario.rows(x))) for x in SPLITS), export)
        names = write_channel_sets(scenario, folder, export, overwrite)
        return print(f"{', '.join(names)} are in {folder}")
    solvers = with_checkpoint(settings["solvers"], checkpoint)
    labels, own = labels_in(solvers), OwnFigures(settings["metrics"], scenario.objective)
    build(columns.Table, settings["table"], "table").check(
        [*own.names, *columns.differences(labels)]
    )
    if pictures.solver is not None:
        check_choice("pictures.solver", pictures.solver, list(labels))
    best = _best_known(task := settings["task"], scenario)
    left_out = _unfit(solvers, scenario) if task else {}
    entries = [make_entry(str(x), y, scenario) for x, y in solvers.items() if x not in left_out]
    scenario = for_testing(scenario, entries)
    rows = scenario.counted(scenario.rows("test"))
    check_range("pictures.realisation", pictures.realisation, 0, len(rows) - 1)
    _check_size(scenario, len(rows), export)
    for entry in entries:
        check_stored(entry, len(rows))
    channels = scenario.channels("test", rows[:1])
    sample = scenario.as_known(scenario.problem(channels), "test", rows[:1])
    if as_csv and not sample.hardware.names:
        raise InputError("export_csv writes the elements' settings, and this hardware has none.")
    if bound:
        check_bound(sample)
    is_default = list(solvers) == packaged.default_options("evaluate")["solvers"]
    runnable = _able(entries, "run", lambda x: x.check(x.assumed(sample)), is_default)
    entries, libraries = [x for x in entries if x.name in runnable], {}
    if as_c := convert(settings["export_c"], bool | str, "export_c"):
        check_problem(sample, target := None if as_c is True else as_c)
        libraries = _able(entries, "be exported", lambda x: c_files(x, sample, target), is_default)
    ready = {entry.name: entry.solver for entry in entries}
    comparison = Comparison(ready, sample, settings["backend"], consumption, throughput, own)

    with results.staged(folder, [entry.name for entry in entries], overwrite) as stage:
        print(scenario.account, end="")
        if scenario.supply.file and not scenario.tests_all:
            part = f"rows {rows[0]} to {rows[-1]}" if scenario.supply.size else "receivers"
            print(f"A model was trained on this file: using held-out {part}.")
        warn_of_other_scenarios(entries, scenario)
        config = {**settings, **scenario.config(), "solvers": solvers}
        outcome = write_evaluation(
            scenario, entries, comparison, rows, config, stage, bound, best, left_out
        )
        print(results_table(outcome), flush=True)
        write_text(stage / "table.tex", latex_table(outcome))
        if pictures.enabled:
            chosen = pictures.solver if pictures.solver in ready else None
            _draw(stage, pictures.realisation, chosen, sample, channels.frequencies_hz)
        for entry in entries if as_csv else ():
            export_tables(
                stage / "designs" / f"{entry.name}.npz", sample, channels.frequencies_hz, rows
            )
        for name, library in libraries.items():
            write_files(library, stage / "designs" / name)
        if export:
            results.export_mat(stage)
    print(f"Written to {folder}")


def _best_known(task: str | None, scenario: Scenario) -> float | None:
    if task is None:
        return None
    if changed := changed_settings(task, scenario):
        cause = f"{', '.join(changed[:5])} changed its problem"
        warnings.warn(f"task={task} reports no share_of_best, since {cause}.", stacklevel=1)
    return None if changed else best_known()[task]


def _unfit(solvers: dict[str, Any], scenario: Scenario) -> dict[str, str]:
    """Why each solver that cannot take this task fails on it. A user's may fail in any way."""
    causes, sample = {}, scenario.known("test", [0])
    for name, values in solvers.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                solve(sample, shortened(make_entry(str(name), values, scenario).solver), "torch")
        except Exception as error:
            causes[name] = described(error)
            warnings.warn(f"{name} cannot take this task: {causes[name]}", stacklevel=1)
    if solvers and len(causes) == len(solvers):
        raise NoSolver(causes)
    return causes


def _draw(
    folder: Path, row: int, solver: str | None, problem: Problem, frequencies_hz: Any
) -> None:
    from unfolded_isac.evaluation.plots.elements import draw_table
    from unfolded_isac.evaluation.plots.overview import draw_evaluation

    ports = problem.feed.element_ports if isinstance(problem.feed, MultiportFeed) else []
    draw_evaluation(folder, row, solver, ports, problem.feed.embedded)
    if isinstance(problem.hardware, Table):
        draw_table(problem.hardware, frequencies_hz, folder / "table.png")


def _describe(settings: dict[str, Any]) -> None:
    """The contents come first, since they help most when the reading fails."""
    path = convert(settings["channels"].get("path"), str | None, "channels.path")
    if path is not None:
        print(description(Path(path).expanduser()), flush=True)
    if not (account := Scenario.from_config(settings).account):
        raise InputError("describe needs a file: set channels=file and channels.path.")
    print(account, end="")


def _check_size(scenario: Scenario, count: int, export: bool) -> None:
    if scenario.precoder_entries > MAX_ENTRIES:
        raise InputError(
            f"one precoder of this system and hardware has {scenario.precoder_entries:,} entries, "
            f"past the limit of {MAX_ENTRIES:,}."
        )
    largest = count * scenario.largest_array
    if export and largest > MAX_ENTRIES:
        raise InputError(
            f"export_mat: an array would have {largest:,} entries, past the limit of "
            f"{MAX_ENTRIES:,}. Lower channels.count."
        )


def _able(
    entries: list[NamedSolver], task: str, attempt: Callable[[Solver], Any], may_skip: bool
) -> dict[str, Any]:
    """A solver that fails is an error if the user chose it, and is left out otherwise."""
    found = {}
    for entry in entries:
        try:
            found[entry.name] = attempt(entry.solver)
        except InputError as error:
            if not may_skip or not (entry.origin or "").startswith(("shipped", "untrained")):
                raise InputError(f"{entry.name} cannot {task}: {error}") from None
            warnings.warn(f"{entry.name} cannot {task}, and is left out: {error}", stacklevel=1)
    return found
