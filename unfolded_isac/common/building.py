"""Turning plain mappings, from a config or a checkpoint, into checked objects."""

import importlib
import inspect
import sys
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from unfolded_isac.common.classes import PACKAGE, declared
from unfolded_isac.common.errors import InputError, unknown_setting, users_lines

T = TypeVar("T")
HANDED_ON = object()
"""The default of a base class's argument. The subclass may give it a value of its own."""
_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def build(factory: Callable[..., T], values: Any, section: str) -> T:
    """Call `factory` with the settings of one section, refusing unknown names and wrong types."""
    if not isinstance(values, Mapping):
        raise InputError(f"{section} must be a group of settings, not {values!r}.")
    prefix = f"{section}." if section else ""
    parameters, arguments = arguments_of(factory), {}
    for key, value in values.items():
        if key not in parameters:
            raise unknown_setting(f"{prefix}{key}", [prefix + name for name in parameters])
        arguments[key] = convert(value, parameters[key].annotation, prefix + key)
    for key, parameter in parameters.items():
        if key not in arguments and parameter.default is inspect.Parameter.empty:
            raise InputError(f"{prefix}{key} needs a value.")
    try:
        return factory(**arguments)
    except InputError as error:
        # A solver names its argument, since it does not know its section.
        is_bare = str(error).partition(" ")[0] in parameters
        raise InputError(f"{prefix}{error}" if is_bare else str(error)) from None


def arguments_of(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Its named arguments. A class that takes `**others` hands them on, and so has its base's."""
    bases: Any = factory.__mro__[:-1] if inspect.isclass(factory) else ()
    found: dict[str, inspect.Parameter] = {}
    for function in [x.__init__ for x in bases if "__init__" in vars(x)] or [factory]:
        try:
            signature = inspect.signature(function, eval_str=True)
        except NameError:  # An annotation names what only a type checker imports.
            signature = inspect.signature(function)
        own = list(signature.parameters.values())[function is not factory :]
        for x in (x for x in own if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)):
            is_handed_on = bool(bases) and function is not factory.__init__
            found.setdefault(x.name, x.replace(default=HANDED_ON) if is_handed_on else x)
        if not any(x.kind is x.VAR_KEYWORD for x in own):
            break
    return found


def convert(value: Any, annotation: Any, name: str) -> Any:
    """The setting `name` as the annotated type."""
    origin, options = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        if value is None and type(None) in options:
            return None
        is_list, errors = isinstance(value, list | tuple), []
        for option in sorted(options, key=lambda x: (typing.get_origin(x) is tuple) != is_list):
            try:
                if option is not type(None):
                    return convert(value, option, name)
            except InputError as error:
                errors.append(error)
        raise errors[0]
    if value is None and annotation in _NOUNS:
        raise InputError(f"{name} needs a value.")
    if origin is tuple:
        if not isinstance(value, list | tuple):
            raise InputError(f"{name} must be a list in square brackets, not {value!r}.")
        if options[-1] is not Ellipsis and len(value) != len(options):
            raise InputError(f"{name} must have {len(options)} entries, not {len(value)}.")
        return tuple(convert(entry, options[0], name) for entry in value)
    if origin is dict and not isinstance(value, Mapping):
        raise InputError(f"{name} must be a group of settings, not {value!r}.")
    return _scalar(value, annotation, name) if annotation in _NOUNS else value


def _scalar(value: Any, kind: type, name: str) -> Any:
    if type(value) is kind:
        return value
    if kind is not bool and type(value) in (int, float, str):
        try:
            # YAML and Hydra hand over some numbers, such as .5e9, as text.
            converted = kind(value)
            if kind is not int or converted == float(value):
                return converted
        except (ValueError, OverflowError):
            pass
    raise InputError(f"{name} must be {_NOUNS[kind]}, not {value!r}.")


def imported(name: str, setting: str, is_module: bool = False) -> Any:
    """What `module.name` stands for, or else the module of this name."""
    module, _, attribute = (name, "", "") if is_module else name.rpartition(".")
    try:
        if name.startswith(PACKAGE) and not is_module:
            return _moved(name)
        found = importlib.import_module(module)
        return found if is_module else getattr(found, attribute)
    except Exception as error:  # The module's own code may raise anything.
        is_file = module.endswith(".py") or name.endswith(".py") or "/" in name
        hint = " Name a module with dots, and without .py." if is_file else ""
        raise InputError(
            f"{setting}: cannot import {name}: {str(error).rstrip('.')}.{hint}{users_lines(error)}"
        ) from None


def _moved(name: str) -> Any:
    """One of our classes, in whichever module it is today. A checkpoint may name an earlier one."""
    module, _, attribute = name.rpartition(".")
    public = importlib.import_module(f"{PACKAGE}api")
    if hasattr(sys.modules.get(module), attribute):
        return getattr(sys.modules[module], attribute)
    loaded = [x for own, x in sorted(sys.modules.items()) if own.startswith(PACKAGE)]
    for each in (public, *loaded):
        if inspect.isclass(found := vars(each).get(attribute)):
            return found
    raise ImportError(f"this package has no class {attribute}")


def import_own_code(modules: Any) -> None:
    """One module's name, or a list of them."""
    names = [modules] if isinstance(modules, str) else modules or ()
    for name in convert(names, tuple[str, ...], "own_code"):
        if not name.startswith(PACKAGE):  # Ours need no permission, and may have moved.
            imported(name, "own_code", is_module=True)


def find_class(name: Any, built_in: Mapping[str, type[T]], base: type, setting: str) -> type[T]:
    """A built-in class by its short name, or a user's subclass of `base` by `module.Class`."""
    name = convert(name, str, setting)
    if name in built_in:
        return built_in[name]
    if not name.rpartition(".")[0].strip("."):
        known = ", ".join(built_in)
        raise InputError(f"{setting} must be one of {known} or module.Class, not {name!r}.")
    found = imported(name, setting)
    if not (inspect.isclass(found) and issubclass(found, base)):
        raise InputError(f"{setting}: {name} is not a subclass of {base.__name__}.")
    return typing.cast(type[T], found)


def build_kind(values: Any, built_in: Mapping[str, type[T]], base: type, section: str) -> T:
    """Build the class that the section's `kind` names from the section's other settings."""
    arguments = dict(convert(values, dict[str, Any], section))
    kind = find_class(arguments.pop("kind", None), built_in, base, f"{section}.kind")
    return build(kind, arguments, section)


def is_class_name(text: str) -> bool:
    """For a setting that may also be a checkpoint's path."""
    is_path = text.endswith((".pt", ".pth", ".ckpt"))
    return "." in text and all(map(str.isidentifier, text.split("."))) and not is_path


def class_names(settings: Any) -> Iterator[str]:
    """Every `kind`, `utility` and `estimator` in nested settings."""
    if isinstance(settings, Mapping):
        yield from filter(is_class_name, [str(settings.get("estimator"))])
        yield from (str(settings[name]) for name in ("kind", "utility") if name in settings)
        settings = list(settings.values())
    for entry in settings if isinstance(settings, list | tuple) else ():
        yield from class_names(entry)


def check_stored_config(config: Any, sections: Iterable[str], owner: str) -> None:
    """Refuse a file's settings if they are incomplete, or would make us import a module."""
    for section in sections:
        values = config.get(section) if isinstance(config, Mapping) else None
        if not isinstance(values, Mapping):
            raise InputError(f"{owner} is damaged: it has no {section} settings.")
    names = [x for x in class_names(config) if "." in x and not x.startswith(PACKAGE)]
    modules = {name: name.rpartition(".")[0] for name in names}
    if missing := [name for name, module in modules.items() if module not in sys.modules]:
        needed = ",".join(dict.fromkeys(modules.values()))
        raise InputError(
            f"{owner} was made with {' and '.join(missing)}, and a file never imports code. "
            f"If you trust that code, add own_code=[{needed}]."
        )


def kind_of(instance: Any) -> str:
    """The name by which `find_class` finds the class of `instance`."""
    kind = type(instance)
    name = f"{kind.__module__}.{kind.__qualname__}"
    return kind.kind if name.startswith(PACKAGE) else name


def standard_kind(instance: Any) -> str:
    """The same, but a subclass that overrides nothing counts as its base."""
    return declared(instance, "kind") or kind_of(instance)


def section_of(instance: Any) -> dict[str, Any]:
    """The section from which `build_kind` builds the instance."""
    settings = [x.name for x in fields(instance) if x.init] if is_dataclass(instance) else []
    values = {name: getattr(instance, name) for name in settings}
    return {"kind": kind_of(instance), **values}


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted names."""
    flat = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def plain(value: Any) -> Any:
    """The value with lists for tuples, as it reads back from JSON or YAML."""
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return [plain(entry) for entry in value] if isinstance(value, list | tuple) else value


def is_plain(value: Any) -> bool:
    """Whether it holds only numbers, text and None, in lists and dictionaries."""
    if type(value) in (dict, list, tuple):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in _NOUNS
