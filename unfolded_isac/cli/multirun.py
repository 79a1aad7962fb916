"""`evaluate.py --multirun`: Hydra's launcher runs the points, and we gather them."""

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_isac.cli.sweeping import Study
from unfolded_isac.common.building import build, convert, flatten
from unfolded_isac.common.errors import InputError
from unfolded_isac.evaluation.sweeps.points import Settings, refuse_failures, run_point
from unfolded_isac.io.atomic import refuse_to_overwrite, scratch_folder, write_json
from unfolded_isac.version import __version__

_NOT_MEASURED = ("plot", "table", "output_dir", "overwrite")
_NO_QOS = dict.fromkeys(f"feasible_share{x}" for x in ("", "_ci95", "_ci95_low", "_ci95_high"))
"""For a task that asks for none."""
_LABEL = re.compile(r"solvers\.[^.]+\.label")


@dataclass(frozen=True)
class Multirun:
    """Jobs may run on other machines, so each leaves a report in the folder `reports`."""

    reports: Path
    study: Study

    def job(
        self, run: Callable[[], Any], settings: Settings, root: Path, folder: Path, hydra: Any
    ) -> float:
        """`run` writes one evaluation in `folder`. A finished one with these settings stands.

        `root` gets the sweep's own files, and `hydra` is the job's `HydraConfig`. It returns the
        objective of the first solver, on the truth, or NaN if the point failed.
        """
        from unfolded_isac.config.digests import input_digests
        from unfolded_isac.evaluation.entries import NoSolver, labels_in
        from unfolded_isac.evaluation.sweeps.report import scalars
        from unfolded_isac.io.results import read_results
        from unfolded_isac.problem.metrics import METRICS

        def measure(_: Settings) -> dict[str, Any]:
            """A solver that cannot take a task has no figures."""
            task = {"task": settings["task"]} if settings["task"] else {}
            try:
                run()
            except NoSolver as error:
                return dict.fromkeys(error.names, task)
            results = read_results(folder)
            found = {name: {**task, **scalars(x)} for name, x in results["solvers"].items()}
            if task and not METRICS["feasible_share"].is_shown(results):
                found = {x: {**y, **_NO_QOS} for x, y in found.items()}
            return found | dict.fromkeys(results["left_out"], task)

        path = folder.absolute() / "point.json"
        if any(_read(x)["point"] == str(path) for x in self.reports.glob("[0-9]*.json")):
            raise InputError(f"hydra.sweep.subdir gives several jobs the folder {folder}.")
        if settings["overwrite"] is True or not (folder / "results.json").exists():
            path.unlink(missing_ok=True)
        measured = {x: y for x, y in settings.items() if x not in _NOT_MEASURED}
        inputs = input_digests(measured)
        key = {x: repr(y) for x, y in flatten(measured).items() if not _LABEL.fullmatch(x)}
        failure = _stale(path, inputs) or run_point(
            measure, {**key, "inputs": inputs, "version": __version__}, path
        )
        pairs = (override.lstrip("+").partition("=") for override in hydra.overrides.task)
        labels = {name: re.sub(r"_file\d+_", "", value).strip("'\"") for name, _, value in pairs}
        if self.study.runs:
            del labels["checkpoint"]
            labels = {**self.study.runs[settings["checkpoint"]], **labels}
        results = read_results(folder) if not failure and (folder / "results.json").exists() else {}
        report = {
            "labels": labels,
            "solvers": {} if failure else labels_in(settings["solvers"]),
            "own": results.get("own_figures", []),
            "failure": failure,
            "point": str(path),
            "root": str(root.absolute()),
            "has_qos": bool(results) and METRICS["feasible_share"].is_shown(results),
            "settings": {x: settings[x] for x in _NOT_MEASURED},
        }
        print(f"Point {hydra.job.num}: {failure or 'done'}", flush=True)
        write_json(self.reports / f"{int(hydra.job.num):06}.json", report)
        if failure:
            return math.nan
        first = next(iter(_read(path)["measured"].values()))
        return first.get("under_errors.objective", first.get("objective", math.nan))

    def gather(self) -> None:
        from unfolded_isac.evaluation.columns import Table
        from unfolded_isac.evaluation.sweeps.report import FILES, Look, Plot, write_sweep

        reports = [_read(path) for path in sorted(self.reports.glob("[0-9]*.json"))]
        if not reports:
            return
        swept = [x for x in reports[0]["labels"] if len({y["labels"].get(x) for y in reports}) > 1]
        points, failures = [], {}
        for number, report in enumerate(reports):
            labels = {name: report["labels"].get(name) for name in swept} or {"job": str(number)}
            if report["failure"]:
                failures[" ".join(f"{x}={y}" for x, y in labels.items())] = report["failure"]
            else:
                points.append((labels, _read(Path(report["point"]))["measured"]))
        if points and not any("objective" in x for _, own in points for x in own.values()):
            raise InputError("no solver can take any of these tasks: see the warnings above.")
        if points:
            folder, settings = Path(reports[0]["root"]), reports[0]["settings"]
            # A table of other points is a user's result. One of these points is only redrawn.
            record, mine = folder / "sweep.json", [labels for labels, _ in points]
            with suppress(OSError, ValueError, KeyError):
                settings["overwrite"] |= all(x in mine for x in _read(record)["points"])
            if not convert(settings["overwrite"], bool, "overwrite"):
                refuse_to_overwrite(folder / name for name in FILES)
            write_json(record, {"format": 1, "points": mine})
            look = Look(
                build(Plot, settings["plot"], "plot"),
                build(Table, settings["table"], "table"),
                {name: x for report in reports for name, x in report["solvers"].items()},
                self.study.swept,
                [name for report in reports for name in report["own"]],
                any(report["has_qos"] for report in reports),
            )
            print(write_sweep(folder, points, look))
            print(f"\n{', '.join(FILES)} are in {folder}")
        refuse_failures(failures)


@contextmanager
def multirun(sweep_folder: Path, study: Study) -> Iterator[Multirun]:
    """Gathers what has finished when the block ends, even if the launcher lost a job."""
    is_new = not sweep_folder.exists()
    try:
        with scratch_folder(sweep_folder.absolute(), ".jobs-") as reports:
            sweep = Multirun(reports, study)
            try:
                yield sweep
            except (Exception, SystemExit):
                with suppress(InputError):
                    sweep.gather()
                raise
            sweep.gather()
    finally:
        if is_new and not any(sweep_folder.iterdir()):
            sweep_folder.rmdir()


def _read(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def _stale(point: Path, inputs: dict[str, str]) -> str | None:
    """Why a finished point cannot stand, if one of its files or classes has changed."""
    from unfolded_isac.config.digests import changed_input

    with suppress(OSError, ValueError, KeyError, TypeError):
        if name := changed_input(_read(point)["settings"]["inputs"], inputs):
            return (
                f"{name} has changed since {point.parent} was written. Choose another output_dir, "
                "or set overwrite=true."
            )
    return None
