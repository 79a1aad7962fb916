"""What a command line sweeps. It is checked before the first job."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, Quote, QuotedString
from omegaconf import OmegaConf

from unfolded_isac.common.building import build
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.resources import CONFIGS
from unfolded_isac.config import packaged

_READ_EARLY = ("experiment", "plot", "table", "metrics")


@dataclass(frozen=True)
class Study:
    """The checkpoints of a training sweep, each with the values of the settings that it swept."""

    runs: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def swept(self) -> list[str]:
        return list(next(iter(self.runs.values()), ()))


def with_study(arguments: list[str]) -> tuple[list[str], Study]:
    """`checkpoint=FOLDER` sweeps over its runs. They run alone, unless solvers are named."""
    given = {x.lstrip("+").partition("=")[0]: x for x in arguments}
    text = given.get("checkpoint", "").partition("=")[2].strip("'\"")
    if (
        not text
        or not (folder := Path(text).expanduser()).is_dir()
        or (folder / "best.pt").exists()
    ):
        return arguments, Study()
    from unfolded_isac.evaluation.sweeps.runs import runs_in  # It loads PyTorch.

    runs = runs_in(folder, given)
    paths = ",".join(QuotedString(path, Quote.single).with_quotes() for path in runs)
    others = [x for x in arguments if x not in (given["checkpoint"], "-m", "--multirun")]
    alone = ["solvers=[]"] if given.keys().isdisjoint({"solvers", "experiment"}) else []
    return ["--multirun", *others, *alone, f"checkpoint={paths}"], Study(runs)


def check_sweep(command: str, arguments: list[str], study: Study) -> str | None:
    """Refuse a sweep that has no jobs, or a plot that it cannot draw.

    It returns the folder that the experiment's file names, if there is one.
    """
    parse = OverridesParser.create().parse_overrides
    given = parse([x for x in arguments if "=" in x and not x.startswith("-")])
    fixed = [
        str(x.input_line)
        for x in given
        if x.key_or_group.partition(".")[0] in _READ_EARLY and not x.is_sweep_override()
    ]
    config: Any = OmegaConf.create({"plot": None, "hydra": {"sweeper": {}}})
    if fixed:
        with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
            config = hydra.compose(command, fixed, return_hydra_config=True)
    of_file = parse([f"{x}={y}" for x, y in (config.hydra.sweeper.get("params") or {}).items()])
    overrides = {x.key_or_group: x for x in (*of_file, *given)}
    swept = [name for name, override in overrides.items() if _is_swept(override)]
    if config.get("plot") is not None:
        _check_figures(
            config, [*study.swept, *(x for x in swept if x != "checkpoint" or not study.runs)]
        )
    if not fixed:
        return None
    folder = OmegaConf.to_container(config.hydra.sweep)["dir"]  # type: ignore[call-overload,index]
    is_usual = folder == packaged.read("common")["hydra"]["sweep"]["dir"]
    return config.output_dir if is_usual else config.hydra.sweep.dir


def _check_figures(config: Any, swept: list[str]) -> None:
    from unfolded_isac.evaluation.columns import Table  # These load PyTorch.
    from unfolded_isac.evaluation.own_figures import OwnFigures
    from unfolded_isac.evaluation.sweeps import report
    from unfolded_isac.problem.objective import Objective

    given: Any = OmegaConf.to_container(
        OmegaConf.masked_copy(config, list(_READ_EARLY)), resolve=True
    )
    plot, table = build(report.Plot, given["plot"], "plot"), build(Table, given["table"], "table")
    others = report.expected_figures(plot, table, OwnFigures(given["metrics"], Objective()).names)
    table.check(others)
    report.check_plot(plot, swept, report.plot_figures(others))


def _is_swept(override: Override) -> bool:
    if not override.is_sweep_override() or override.is_interval_sweep():
        return override.is_sweep_override()
    name, value = override.key_or_group, override.value()
    is_glob = isinstance(value, Glob)
    values = value.filter(packaged.options(name)) if isinstance(value, Glob) else None
    if not (values := list(override.sweep_iterator()) if values is None else values):
        hint = " glob(...) lists the options of a group, and not files." if is_glob else ""
        raise InputError(f"the sweep has no jobs: {override.input_line} has no values.{hint}")
    return len(values) > 1
