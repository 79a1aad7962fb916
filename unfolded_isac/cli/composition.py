"""From Hydra's config to plain settings, with a stored scenario as the defaults if there is one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import InterpolationResolutionError

from unfolded_isac.cli.messages import not_a_setting
from unfolded_isac.common.building import class_names, convert, find_class, import_own_code
from unfolded_isac.common.errors import InputError
from unfolded_isac.common.resources import CONFIGS, located
from unfolded_isac.config import packaged

_CHOICES = {
    *("kind", "utility", "budget", "precision", "backend", "launcher", "scenarios"),
    *("axes", "element_order", "convention", "grid", "causal", "simulator"),
    *("target_frame", "phase_unit", "pattern", "goal", "qos", "receiver", "polarisation"),
}


@contextmanager
def composing_once() -> Iterator[None]:
    """Hydra composes each job of a sweep twice, to check it and to run it. That takes longer than
    most jobs, so the first result is kept for the second call."""
    compose = ConfigLoaderImpl.load_sweep_config
    kept: dict[tuple[str, ...], DictConfig] = {}

    def once(
        loader: ConfigLoaderImpl, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        if (key := tuple(sweep_overrides)) in kept:
            return kept.pop(key)
        kept[key] = compose(loader, master_config, sweep_overrides)
        return kept[key]

    ConfigLoaderImpl.load_sweep_config = once  # type: ignore[assignment]
    try:
        yield
    finally:
        ConfigLoaderImpl.load_sweep_config = compose  # type: ignore[method-assign]


def resolved(command: str, config: DictConfig) -> dict[str, Any]:
    """The settings, where what the user did not set comes from a checkpoint or a problem.npz."""
    settings = _plain(command, config)
    import_own_code(settings.get("own_code"))
    if not (stored := _stored_scenario(settings)):
        return settings
    overrides = list(HydraConfig.get().overrides.task)
    return _plain(command, hydra.compose(_primary_over(command, stored), overrides))


def primary_to_show(command: str, arguments: list[str]) -> str:
    """The config for `--cfg` and `--help`, so that they show the settings that a run would use."""
    overrides = [x for x in arguments if "=" in x and not x.startswith(("-", "hydra"))]
    if {"-m", "--multirun"} & set(arguments) or not overrides:
        return command
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = hydra.compose(command, overrides)
    try:
        settings = _plain(command, config)
    except InterpolationResolutionError:  # It needs a running job.
        settings = cast(dict[str, Any], OmegaConf.to_container(config))
    import_own_code(settings.get("own_code"))
    stored = _stored_scenario(settings)
    return _primary_over(command, stored) if stored else command


def _plain(command: str, config: DictConfig) -> dict[str, Any]:
    settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    if command == "evaluate":
        settings.setdefault("solvers", {})
    expected = {
        *packaged.top_level(command),
        *packaged.default_options(command).keys() - packaged.BUNDLES,
    }
    for name in settings.keys() - expected:
        raise not_a_setting(command, str(name))
    for name in expected - settings.keys():
        raise InputError(f"{name} needs a value.")
    return _normalised(settings)


def _normalised(values: dict[str, Any]) -> dict[str, Any]:
    """The settings, with each choice in our letter case, and each example's path made whole."""
    choices = () if "." in str(values.get("kind")) else _CHOICES  # A user's class has its own.

    def normal(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return _normalised(value)
        if isinstance(value, list):
            return [normal(name, entry) for entry in value]
        if name in ("path", "patterns", "curve") and isinstance(value, str):
            return located(value)
        if name not in choices or not isinstance(value, str) or "." in value:
            return value
        return {"hx": "Hx", "hhx": "hHx"}.get(value.lower(), value.lower())

    return {name: normal(name, value) for name, value in values.items()}


def _stored_scenario(settings: dict[str, Any]) -> dict[str, Any]:
    """That of `checkpoint`, or else of the first checkpoint that is listed in `solvers`.

    A task has its own.
    """
    checkpoint = convert(settings.get("checkpoint"), str | None, "checkpoint")
    listed = [x for x in settings.get("solvers", {}).values() if isinstance(x, dict)]
    checkpoint = checkpoint or next((x.get("checkpoint") for x in listed if "kind" not in x), None)
    path = convert(settings["channels"], dict[str, Any], "channels").get("path")
    if checkpoint is None and path is None:
        return {}
    # These load PyTorch.
    from unfolded_isac.config.saved_models import read_checkpoint
    from unfolded_isac.config.sections import completed
    from unfolded_isac.evaluation.problem_file import stored_scenario

    _import_named_classes(settings)
    if settings.get("task"):
        return {}
    stored = {} if checkpoint is None else read_checkpoint(str(checkpoint)).scenario
    if "channels" in stored:
        stored["channels"] = {**stored["channels"], "count": None}
    own = {} if path is None else stored_scenario(Path(str(path)).expanduser())
    return {**stored, **completed(own)} if own else stored


def _import_named_classes(settings: dict[str, Any]) -> None:
    """A file may only name classes that the user's own settings have imported."""
    for name in class_names(settings):
        with suppress(InputError):  # Reported, by name, when it is built.
            find_class(name, {}, object, "")


def _primary_over(command: str, stored: dict[str, Any]) -> str:
    """The name of a config that has the stored sections as the default option of their groups."""
    primary, store = packaged.read(command), ConfigStore.instance()
    for entry in primary["defaults"]:
        for group in stored.keys() & (entry if isinstance(entry, dict) else ()):
            store.store("_stored", literal(stored[group]), group)
            entry[group] = "_stored"
    store.store("_over_stored", primary)
    return "_over_stored"


def literal(section: dict[str, Any]) -> dict[str, Any]:
    """The section with nothing in it that Hydra would act on."""

    def escaped(value: Any) -> Any:
        if isinstance(value, list):
            return [escaped(entry) for entry in value]
        if isinstance(value, dict):
            return literal(value)
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value

    return {name: escaped(value) for name, value in section.items() if name != "defaults"}
