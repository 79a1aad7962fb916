"""What the commands share: Hydra's composition, and short errors in place of tracebacks."""

import codecs
import gc
import io
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from unfolded_isac.cli.composition import composing_once, primary_to_show, resolved
from unfolded_isac.cli.folders import resumable_folder
from unfolded_isac.cli.limits import check_limits
from unfolded_isac.cli.messages import explained, lack_of_resources
from unfolded_isac.cli.multirun import Multirun, multirun
from unfolded_isac.cli.sweeping import Study, check_sweep, with_study
from unfolded_isac.cli.user_yaml import with_user_files
from unfolded_isac.common.building import convert
from unfolded_isac.common.errors import InputError, described, users_lines
from unfolded_isac.common.resources import CONFIGS
from unfolded_isac.config import packaged
from unfolded_isac.io.atomic import output_folder

_RUNNING_FLAGS = (
    "-m",
    "--multirun",
    "--config-dir",
    "-cd",
    "--config-path",
    "-cp",
    "--config-name",
    "-cn",
)
_PLAIN_SIGNS = str.maketrans({"±": "+-", "×": "x", "ᴴ": "^H", "ξ": "xi"})


def launch(command: str) -> None:
    """Run a command on `sys.argv`. Bad input ends it with status 1 and a short message."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, for us to word.
    _tolerate_any_encoding()
    _find_users_modules()
    gc.set_threshold(50_000)  # Hydra and Matplotlib make many small objects, and little garbage.
    with _reported(command), _warning_once():
        given, study = (
            with_study(sys.argv[1:]) if command == "evaluate" else (sys.argv[1:], Study())
        )
    values = dict(x.lstrip("+").partition("=")[::2] for x in given)
    is_sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(given))
    if (experiment := values.get("experiment")) in packaged.options("experiment"):
        is_sweep |= "sweeper" in packaged.read(f"experiment/{experiment}").get("hydra", {})
    only_prints = any(x.startswith("-") and x not in _RUNNING_FLAGS for x in values)
    chosen = values.get("hydra.sweep.dir") if is_sweep else None
    chosen = chosen or values.get("output_dir", "null")
    with _reported(command), ExitStack() as stack:
        sys.argv[1:], default, sweep = with_user_files(command, given), None, None
        _check_hydras_folder(values, is_sweep)
        if study.runs and only_prints:
            raise InputError("each run of a study has its own settings: name one as checkpoint.")
        if is_sweep and not only_prints:
            of_file = check_sweep(command, sys.argv[1:], study)
            chosen = of_file if chosen == "null" and of_file else chosen
        if chosen == "null" and not only_prints and (is_sweep or command != "evaluate"):
            name = "multirun" if is_sweep else command
            default = stack.enter_context(resumable_folder(name, [command, *given]))
        if is_sweep and not only_prints:
            stack.enter_context(composing_once())
            root = default or output_folder(chosen.strip("'\""), command)
            if "hydra.sweep.dir" not in values:
                sys.argv.append(f"hydra.sweep.dir='{root}'")
            sweep = stack.enter_context(multirun(root, study)) if command == "evaluate" else None

        def job(config: DictConfig) -> float | None:
            # In a sweep, Hydra adds which job failed. For one run that line is noise.
            with (
                nullcontext() if HydraConfig.get().mode == RunMode.MULTIRUN else _reported(command)
            ):
                return _job(command, config, default, sweep)

        primary = primary_to_show(command, sys.argv[1:]) if only_prints else command
        hydra.main(str(CONFIGS), primary, version_base="1.3")(job)()
        if is_sweep and not only_prints and command == "train":
            print(f"To compare the runs, evaluate with checkpoint={root}")


def _find_users_modules() -> None:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def _check_hydras_folder(values: dict[str, str], is_sweep: bool) -> None:
    if is_sweep and "hydra.run.dir" in values:
        raise InputError("hydra.run.dir does not apply to a sweep: set output_dir.")
    for name in ("hydra.sweep.dir", "hydra.sweep.subdir"):
        if name in values and not is_sweep:
            raise InputError(f"{name} needs --multirun. For one run, set output_dir.")


def _folder_setting(output_dir: str | None, run: Any) -> str | None:
    """`output_dir`, or Hydra's own setting for the same. `run` is the job's `HydraConfig`."""
    if run.mode == RunMode.MULTIRUN:
        root = Path(output_dir or run.sweep.dir).expanduser()
        return str(run.runtime.cwd / root if run.job.chdir else root)
    is_set = run.run.dir != "." or any(x.startswith("hydra.run.dir=") for x in run.overrides.hydra)
    if not is_set:
        return output_dir
    if output_dir and Path(output_dir).resolve() != Path(run.runtime.output_dir).resolve():
        raise InputError("hydra.run.dir and output_dir name different folders: set only one.")
    return str(run.runtime.output_dir if run.job.chdir else run.run.dir)


def _tolerate_any_encoding() -> None:
    """A sign that the terminal lacks is spelt out, and never ends a run."""

    def spelt(error: Any) -> tuple[str, int]:
        text = error.object[error.start : error.end].translate(_PLAIN_SIGNS)
        return text.encode("ascii", "backslashreplace").decode(), error.end

    codecs.register_error("spelt", spelt)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spelt")


@contextmanager
def _reported(command: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        sys.exit(f"Error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {explained(command, error)}")
    except OSError as error:
        sys.exit(f"Error: {error.filename or 'a file'}: {error.strerror or error}.")
    except (MemoryError, RuntimeError, subprocess.CalledProcessError) as error:
        if (cause := lack_of_resources(error)) is None:
            raise
        sys.exit(f"Error: {cause}")
    except KeyboardInterrupt:
        print("\nInterrupted. What was finished is kept.", file=sys.stderr)
        sys.exit(130)


def _job(
    command: str, config: DictConfig, default: Path | None, sweep: Multirun | None
) -> float | None:
    """One run, which a sweep may start in another process. A sweeper maximises what it returns."""
    _tolerate_any_encoding()
    _find_users_modules()
    with _warning_once(), _users_faults():
        settings, run = resolved(command, config), HydraConfig.get()
        output_dir = _folder_setting(convert(settings["output_dir"], str | None, "output_dir"), run)
        root = default if default and output_dir is None else output_folder(output_dir, command)
        folder = root / str(run.sweep.subdir) if run.mode == RunMode.MULTIRUN else root

        def task(settings: dict[str, Any]) -> float | None:
            check_limits(settings)
            return _imported(command).run(settings, folder)

        if sweep is None:
            return task(settings)
        _imported(command)
        plain = {**settings, "plot": packaged.top_level(command)["plot"]}
        return sweep.job(partial(task, plain), settings, root, folder, run)


@cache
def _imported(command: str) -> Any:
    """Imports make millions of objects that stay. Collecting garbage among them only takes time."""
    gc.disable()
    try:
        return import_module(f"unfolded_isac.cli.commands.{command}")
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _users_faults() -> Iterator[None]:
    """An error on a way through the user's own code shows their lines, and none of ours."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or lack_of_resources(error) or not users_lines(error):
            raise
        raise InputError(described(error)) from None


@contextmanager
def _warning_once() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_once, set())
        yield


def _show_once(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"Warning: {message}", file=sys.stderr)
