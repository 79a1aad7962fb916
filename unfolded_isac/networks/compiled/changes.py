"""Whether anything but a network's weights has changed: an attribute, a method or a global."""

from types import FunctionType
from typing import Any

from torch import Tensor, nn

_LIBRARIES = ("torch.", "unfolded_isac.", "abc", "builtins")


class _Itself:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value

    __hash__ = None  # type: ignore[assignment]


def _seen(value: Any, depth: int = 3) -> Any:
    if isinstance(value, Tensor):
        return _Itself(value), isinstance(value, nn.Parameter) or value._version
    if isinstance(value, list | tuple | dict) and depth:
        return [_seen(x, depth - 1) for x in (value.values() if isinstance(value, dict) else value)]
    return repr(value) if isinstance(value, int | float | str) else _Itself(value)


def attributes_of(network: nn.Module) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for prefix, module in network.named_modules():
        found |= {f"{prefix or 'self'}.{name}": x for name, x in vars(module).items()}
        for kind in (x for x in type(module).__mro__ if not x.__module__.startswith(_LIBRARIES)):
            for name, x in vars(kind).items():
                found[f"{kind.__name__}.{name}"] = None if name == "__slotnames__" else x
                if isinstance(x, FunctionType):
                    found |= {y: x.__globals__.get(y) for y in x.__code__.co_names}
    return {name: _seen(x) for name, x in found.items() if x is not None}


def first_change(before: dict[str, Any], after: dict[str, Any]) -> str | None:
    """The name of one that differs."""
    return next((x for x in (*before, *after) if before.get(x) != after.get(x)), None)
