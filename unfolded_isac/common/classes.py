"""What a class declares, what a subclass overrides, and the arguments of an instance."""

import copy
import inspect
from typing import Any, Self, TypeVar

T = TypeVar("T")
PACKAGE = "unfolded_isac."
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__signature__"),
    *("__firstlineno__", "__static_attributes__", "__slotnames__", "__abstractmethods__"),
    *("__init__", "__post_init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"),
    *("__dataclass_fields__", "__dataclass_params__", "__match_args__", "__replace__", "_abc_impl"),
}
"""What Python and `dataclass` write in any class, and what only builds an instance."""


class Remembering:
    """Its instances know their constructor's arguments, so that a file can hold them."""

    _arguments: dict[str, Any]

    def __new__(cls, *values: Any, **named: Any) -> Self:
        instance, signature = super().__new__(cls), inspect.signature(cls.__init__)
        names = [x.name for x in signature.parameters.values() if x.kind < x.VAR_POSITIONAL][1:]
        if len(values) <= len(names):
            vars(instance)["_arguments"] = {**dict(zip(names, values, strict=False)), **named}
        return instance

    def __init_subclass__(cls) -> None:
        """`help` and editors show the arguments of `__init__`, and not those of `__new__`."""
        super().__init_subclass__()
        signature = inspect.signature(cls.__init__)
        own = list(signature.parameters.values())[1:]
        cls.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]


def with_attributes(instance: T, **values: Any) -> T:
    """A copy of a frozen dataclass, with new values for fields that are no arguments."""
    other = copy.copy(instance)
    for name, value in values.items():
        object.__setattr__(other, name, value)
    return other


def behaves_as(instance: object, kind: type) -> bool:
    """Whether it is a `kind` that overrides nothing of that class.

    A subclass may have another constructor, other defaults, and further methods and settings.
    """
    if not isinstance(instance, kind):
        return False
    settings = getattr(instance, "__dataclass_fields__", ())
    for added in type(instance).__mro__[: type(instance).__mro__.index(kind)]:
        for name, value in vars(added).items():
            is_used = hasattr(kind, name) or isinstance(value, property) or name == "__getattr__"
            if is_used and name not in _BOOKKEEPING and name not in settings:
                return False
    own = [name for name, value in getattr(instance, "__dict__", {}).items() if callable(value)]
    return not any(inspect.isfunction(getattr(kind, name, None)) for name in own)


def declared(instance: object, name: str) -> Any:
    """What a class says of itself in this attribute, or None.

    It holds for the class's own formulas. So it passes to a subclass only if that overrides
    nothing, or says it again.
    """
    owner = next((x for x in type(instance).__mro__ if name in vars(x)), None)
    return getattr(instance, name) if owner and behaves_as(instance, owner) else None


def package_class(instance: object) -> type | None:
    """The class of this package whose formulas it runs, or None if it has some of its own."""
    for kind in type(instance).__mro__:
        if kind.__module__.startswith(PACKAGE):
            is_abstract = getattr(kind, "__abstractmethods__", None)
            return kind if not is_abstract and behaves_as(instance, kind) else None
    return None
