"""Make the paper's figures and judge its claims."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from unfolded_isac.common.building import convert
from unfolded_isac.common.classes import behaves_as
from unfolded_isac.common.errors import InputError, check_choice
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.config.sections import completed
from unfolded_isac.evaluation.sweeps.points import FORMAT, refuse_failures
from unfolded_isac.hardware.elements.lorentzian import Lorentzian
from unfolded_isac.hardware.feeds.ideal import IdealFeed
from unfolded_isac.io.atomic import locked, refuse_to_overwrite, write_json
from unfolded_isac.paper.figures import FULL, QUICK, chosen_figures
from unfolded_isac.paper.points import Launcher, Points
from unfolded_isac.paper.reproduce import output_files, reproduce


def run(settings: dict[str, Any], folder: Path) -> None:
    wanted = settings["figures"]
    wanted = [wanted] if isinstance(wanted, int | str) else wanted
    names = chosen_figures(convert(wanted, tuple[str, ...] | None, "figures"))
    quick, overwrite = (convert(settings[name], bool, name) for name in ("quick", "overwrite"))
    check_choice("backend", settings["backend"], ("auto", "torch"))
    launcher = Launcher(
        settings["launcher"],
        convert(settings["jobs"], int | None, "jobs"),
        convert(settings["slurm"], dict[str, Any], "slurm"),
    )
    base = Scenario.from_config(settings)
    if (
        base.supply.file
        or not behaves_as(base.hardware, Lorentzian)
        or base.objective.utility != "sinr"
    ):
        raise InputError(
            "the figures choose their own hardware and utility, and need generated channels: "
            "leave hardware, objective.utility and channels at their defaults."
        )
    if base.errors.are_set or not behaves_as(base.feed, IdealFeed):
        raise InputError(
            "the paper's figures have no errors and an ideal feed: use evaluate.py --multirun."
        )
    if base.objective.goal != "utility" or base.objective.needs_search:
        raise InputError("the paper's figures need objective.goal=utility and objective.qos=soft.")
    record = {"format": FORMAT, "config": {**base.config(), "quick": quick}}
    with locked(folder):
        _claim_folder(folder, record, overwrite)
        print(f"Run folder: {folder}", flush=True)
        points = Points(folder, settings["backend"])
        failures = reproduce(base, names, QUICK if quick else FULL, launcher, points)
    print(f"Figures and claims.md are in {folder}")
    refuse_failures(failures)


def _claim_folder(folder: Path, record: dict[str, Any], overwrite: bool) -> None:
    """Figures made with other settings are a user's results, and stay unless `overwrite`."""
    path = folder / "reproduce.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text(encoding="utf-8"))
        if {**stored, "config": completed(stored["config"])} == record:
            return
    if not overwrite:
        refuse_to_overwrite(output_files(folder))
    for stale in output_files(folder):
        stale.unlink(missing_ok=True)
    write_json(path, record)
