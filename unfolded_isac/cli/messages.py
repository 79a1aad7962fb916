"""Hydra's errors, in a line that names the setting and the cause."""

import re

from hydra.errors import MissingConfigException, OverrideParseException

from unfolded_isac.common.building import flatten
from unfolded_isac.common.errors import InputError, last_line, unknown_setting
from unfolded_isac.config import packaged


def explained(command: str, error: Exception) -> str:
    text = str(error) or str(error.__cause__)
    if isinstance(error, OverrideParseException):
        return _quoting_hint(error.override)
    if found := re.search(r"Ambiguous value for argument '(.*)'", text):
        return (
            f"{_quoting_hint(found[1])} A list goes in square brackets; a sweep needs --multirun."
        )
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        known = error.options or []
        extra = (
            ' Launchers come with the extras "multirun" and "slurm".' if "launcher" in group else ""
        )
        return f"{group} has no option {option}; it has {', '.join(known)}.{extra}"
    if found := re.search(r"Could not override '([^']*)'", text):
        return str(not_a_setting(command, found[1].partition("@")[0]))
    key = getattr(error, "full_key", None)
    return (f"{key}: " if key else "") + " ".join(text.splitlines()[: 1 if key else 2])


def _quoting_hint(argument: str) -> str:
    name, equals, value = argument.partition("=")
    if not equals:
        return f"{argument} is not name=value. Quote a value with spaces twice: \"name='a b'\"."
    return f"cannot read the value of {name}. If it is text, quote it twice: \"{name}='{value}'\"."


def not_a_setting(command: str, name: str) -> InputError:
    """Says where the setting does exist, or what the nearest one is."""
    owners = _owners(command)
    if name in owners:
        return InputError(f"{name} is a setting only with {owners[name]}.")
    for other in packaged.COMMANDS:
        if any(known == name or known.startswith(f"{name}.") for known in _owners(other)):
            return InputError(f"{name} is a setting of {other}, not of {command}.")
    return unknown_setting(name, [*owners, *packaged.default_options(command)])


def _owners(command: str) -> dict[str, str]:
    """Every setting that the command can have, and the choices that bring it."""
    owners = dict.fromkeys(flatten(packaged.top_level(command)), "its defaults")
    for group in packaged.default_options(command).keys() - packaged.BUNDLES:
        for option in packaged.options(group):
            is_solver = group == "solvers"
            prefix = f"solvers.{option}." if is_solver else f"{group}."
            choice = f"{option} in solvers=[...]" if is_solver else f"{group}={option}"
            for name in flatten(packaged.option_values(group, option), prefix):
                owners[name] = f"{owners[name]} or {choice}" if name in owners else choice
    return owners


def lack_of_resources(error: Exception) -> str | None:
    """The cause, if it is the memory or the cluster and not a fault of ours."""
    if isinstance(error, MemoryError) or re.search(
        "allocate memory|out of memory|bad_alloc", str(error)
    ):
        return (
            "out of memory. Lower training.batch_size, model.num_layers or the system's sizes. "
            "What was finished is kept."
        )
    if (
        type(error).__module__.startswith("submitit")
        or "sbatch" in str(error)
        or "srun" in str(error)
    ):
        return f"the cluster did not run the job: {last_line(error)}"
    return None
