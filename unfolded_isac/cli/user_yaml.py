"""Users' own YAML files, which are applied whole or refused.

We decode them ourselves and hand Hydra the result. Left to itself, it drops the package line of
a file with a byte-order mark, and prefers a packaged file to a user's of the same name.
"""

import argparse
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_isac.cli.composition import literal
from unfolded_isac.common.errors import InputError, nearest_hint
from unfolded_isac.config import packaged
from unfolded_isac.config.names import checkpoint_names
from unfolded_isac.io.text import decoded

_SUFFIXES = (".yaml", ".yml")
_NAME_IN_LIST = re.compile(r"'[^']*'|\"[^\"]*\"|[^\[\],\s][^\[\],]*")


def with_user_files(command: str, arguments: list[str]) -> list[str]:
    """The command line, with each user's file stored in Hydra and replaced by its name there."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", type=Path)
    parser.add_argument("--config-name", "-cn", default=command)
    chosen, rest = parser.parse_known_args(arguments)
    if chosen.config_dir:
        _check_folder(chosen.config_dir)
    if chosen.config_name != command:
        rest.append(f"experiment={chosen.config_name}")
    library = _Library(command)
    overrides = [x for x in rest if "=" in x and not x.startswith("-")]
    if sum(x.lstrip("+").startswith("experiment=") for x in overrides) > 1:
        raise InputError("experiment is given twice: put one file's settings in the other.")
    flags = [x for x in rest if x not in overrides]
    folder = chosen.config_dir or Path()
    overrides = [new for old in overrides for new in library.rewritten(old, folder)]
    return [*flags, *map(library.opened, overrides)]


def _check_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder} is not a folder.")
    names = [f"{group}/{option}" for group in packaged.GROUPS for option in packaged.options(group)]
    for name in (*packaged.COMMANDS, *names):
        for path in (folder / f"{name}{suffix}" for suffix in _SUFFIXES):
            if path.exists():
                raise InputError(f"{path} has the name of a packaged config: rename it.")


def read_yaml(path: Path) -> tuple[dict[str, Any], str | None]:
    """A file's settings, and the package that its first lines name."""
    text = decoded(path.read_bytes())
    _refuse_odd_spaces(text, path)
    try:
        is_mapping = isinstance(yaml.safe_load(text), dict)
        config = OmegaConf.create(text) if is_mapping else None
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{path}{f', line {mark.line + 1}' if mark else ''}: {cause}.") from None
    if not isinstance(config, DictConfig) or not config:
        raise InputError(f"{path} holds no settings: write them as name: value.")
    nested = OmegaConf.create()
    for name, value in config.items_ex(resolve=False):
        OmegaConf.update(nested, str(name), value)  # Also unfolds system.num_users: 4.
    header = re.search(r"^#\s*@package\s+(\S+)", text, re.MULTILINE)
    values: Any = OmegaConf.to_container(nested)
    return values, header[1] if header else None


def _refuse_odd_spaces(text: str, path: Path) -> None:
    """Text copied from a web page has spaces that YAML takes for letters."""
    for number, line in enumerate(text.splitlines(), 1):
        unquoted = re.sub(r"'[^']*'|\"[^\"]*\"|#.*", "", line)
        if found := re.search(r"[^\S \t]|\u200b", unquoted):
            raise InputError(
                f"{path}, line {number}: it has a {unicodedata.name(found[0], 'control').lower()} "
                f"(U+{ord(found[0]):04X}). Type an ordinary space in its place."
            )


def _choice(group: str, name: Any) -> Any:
    """A packaged option's name in any letter case, as the package writes it."""
    return lower if (lower := str(name).lower()) in packaged.options(group) else name


class _Library:
    def __init__(self, command: str) -> None:
        self.command, self.groups = command, packaged.default_options(command)
        self.count = 0
        self.own_groups: set[str] = set()
        """Those whose class is the user's."""

    def opened(self, override: str) -> str:
        """Any argument of a user's class may be set, with or without a plus."""
        group, dot, _ = override.lstrip("+").partition("=")[0].partition(".")
        return f"++{override.lstrip('+')}" if dot and group in self.own_groups else override

    def blank(self, group: str) -> str:
        """An empty option, for a section whose class is the user's own."""
        ConfigStore.instance().store("_blank", {}, group)
        self.own_groups.add(group)
        return "_blank"

    def rewritten(self, override: str, folder: Path) -> list[str]:
        name, _, value = override.partition("=")
        group = name.lstrip("+")
        if group in ("hardware.kind", "channels.kind", "model.kind", "feed.kind"):
            # Another class has other settings, so those of the default option must go.
            group = group.removesuffix(".kind")
            if all(kind in packaged.options(group) for kind in value.lower().split(",")):
                return [f"{group}={value.lower()}"]
            return [f"{group}={self.blank(group)}", f"++{group}.kind={value}"]
        if group not in self.groups or value == "null":
            return [override]
        if group == "solvers" and name != group:
            raise InputError("list all the solvers you want, as in solvers=[unfolded,sca].")

        if value.startswith("glob("):
            return [override]
        if Path(value).is_file():
            return [f"{group}={self.options(group, [value], folder)[0]}"]
        names = [x.strip().strip("'\"") for x in _NAME_IN_LIST.findall(value)]
        found = iter(self.options(group, names, folder))
        return [f"{group}={_NAME_IN_LIST.sub(lambda _: next(found), value)}"]

    def options(self, group: str, names: list[str], folder: Path) -> list[str]:
        listed = checkpoint_names(names) if group == "solvers" else {}
        return [
            self.listed(x, listed[x]) if x in listed else self.option(group, x, folder)
            for x in names
        ]

    def listed(self, path: str, name: str) -> str:
        self.count += 1
        option = f"_file{self.count}_" + re.sub(r"\W", "_", name, flags=re.ASCII)
        values = literal({name: {"checkpoint": path}})
        ConfigStore.instance().store(option, values, "solvers", "solvers")
        self.own_groups.add("solvers")
        return option

    def option(self, group: str, name: str, folder: Path) -> str:
        """The name under which Hydra finds a packaged option, or a user's file."""
        known = packaged.options(group)
        if name in known:
            return self.for_training(name) if group == "experiment" else name
        suffixes = ("",) if name.lower().endswith(_SUFFIXES) else _SUFFIXES
        for base in (folder / group, folder, Path()):
            for path in (base / Path(name + suffix).expanduser() for suffix in suffixes):
                if path.is_file():
                    return self.stored(group, path)
        if _choice(group, name) in known:
            return name.lower()
        if name.lower().endswith(_SUFFIXES):
            raise InputError(f"{group}: {name} does not exist.")
        raise InputError(
            f"{group} must be one of {', '.join(known)} or a YAML file, not {name!r}."
            + nearest_hint(name, known)
        )

    def for_training(self, name: str) -> str:
        """A packaged experiment that sets a scenario also serves a command that has no solvers."""
        values = packaged.read(f"experiment/{name}")
        entries = values.get("defaults", [])
        kept = [x for x in entries if "override /solvers" not in x]
        if "solvers" in self.groups or kept == entries or list(values) == ["defaults"]:
            return name
        option = f"_file0_{name}"
        ConfigStore.instance().store(option, {**values, "defaults": kept}, "experiment", "_global_")
        return option

    def stored(self, group: str, path: Path) -> str:
        self.count += 1
        if self.count > 100:
            raise InputError(f"{path} includes itself.")
        name, (values, package) = (
            f"_file{self.count}_" + re.sub(r"\W", "_", path.stem, flags=re.ASCII),
            read_yaml(path),
        )
        folder = path.parent.parent if path.parent.name == group else path.parent
        if group == "experiment":
            values, package = self._experiment(values, folder), "_global_"
        elif package in (None, "_group_", group) or package.startswith(f"{group}."):
            values = self._completed(group, values, path, package)
            package = group
        ConfigStore.instance().store(name, values, group, package)
        return name

    def _completed(
        self, group: str, values: dict[str, Any], path: Path, package: str | None
    ) -> dict[str, Any]:
        """The file's values over those of the option it builds on, so that each can be set."""
        values = values[group] if list(values) == [group] else values

        def over_packaged(section: Any, fallback: Any) -> Any:
            if not isinstance(section, dict):
                raise InputError(f"{path}: {group} must be a group of settings, not {section!r}.")
            if "kind" in section:
                section["kind"] = _choice(group, section["kind"])
            bases = [_choice(group, x) for x in section.pop("defaults", []) if x != "_self_"]
            if bases and (len(bases) > 1 or bases[0] not in packaged.options(group)):
                raise InputError(f"{path}: defaults may name one packaged option of {group}.")
            base = bases[0] if bases else section.get("kind", fallback)
            if not (is_known := base in packaged.options(group)):
                self.own_groups.add(group)
            return {**(packaged.option_values(group, base) if is_known else {}), **section}

        if group != "solvers":
            with_path = "table" if group == "hardware" else "file"
            return over_packaged(values, with_path if "path" in values else self.groups[group])
        if not all(isinstance(value, dict) for value in values.values()):
            own_name = (package or "").partition(".")[2] or re.sub(r"[^\w-]", "_", path.stem)
            values = {own_name: values}
        return {name: over_packaged(section, name) for name, section in values.items()}

    def _experiment(self, values: dict[str, Any], folder: Path) -> dict[str, Any]:
        """Besides Hydra's `override /hardware: flat`, a plain `hardware: flat` picks an option."""
        choices = {}
        others: list[Any] = []
        entries = values.pop("defaults", [])
        for entry in entries if isinstance(entries, list) else [entries]:
            key = str(next(iter(entry), "")) if isinstance(entry, dict) else ""
            if (group := key.removeprefix("override ").lstrip("/")) in self.groups:
                choices[group] = entry[key]
            elif entry not in ("_self_", self.command, f"/{self.command}"):
                others.append(self.option("experiment", str(entry), folder) if not key else entry)
        for group in self.groups.keys() & values.keys():
            section = values[group]
            if isinstance(section, str | list):
                choices[group] = values.pop(group)
            elif isinstance(section, dict) and group != "solvers" and "kind" in section:
                is_known = _choice(group, section["kind"]) in packaged.options(group)
                choices[group] = section.pop("kind") if is_known else self.blank(group)
        for group, choice in choices.items():
            names = [str(x) for x in choice] if isinstance(choice, list) else [str(choice)]
            names = names if names == ["_blank"] else self.options(group, names, folder)
            others.append({f"override /{group}": names if group == "solvers" else names[0]})
        return {"defaults": others, **values}
