"""An object as its structure and its numbers. One program serves all objects of one structure.

The numbers are the floats and tensors in its fields. A class may name other attributes in `traced`:
those are all that compiled formulas may read of it, and Python computes them beforehand.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

from torch import Tensor

from unfolded_isac.common.classes import package_class

Leaf = Tensor | float
_Plain = int | str | slice | None


@cache
def _attributes(kind: Any) -> tuple[str, ...]:
    return getattr(kind, "traced", None) or tuple(x.name for x in fields(kind))


@cache
def _real_fields(kind: Any) -> frozenset[str]:
    """A user may write 1 for 1.0."""
    return frozenset(x.name for x in fields(kind) if "float" in str(x.type))


def _as_real(entry: Any) -> Any:
    if isinstance(entry, tuple | list):
        return tuple(map(_as_real, entry))
    return entry if entry is None or isinstance(entry, Tensor) else float(entry)


def _parts(value: Any, kind: Any) -> dict[str, Any]:
    parts, real = {x: getattr(value, x) for x in _attributes(kind)}, _real_fields(kind)
    return {name: _as_real(x) if name in real else x for name, x in parts.items()}


def structure(value: Any, leaves: list[Leaf], user_parts: list[Any]) -> Any:
    """All but the numbers, which go to `leaves`. A part with formulas of its own stays whole."""
    if isinstance(value, Leaf):
        leaves.append(value)
        return (tuple(value.shape), str(value.dtype)) if isinstance(value, Tensor) else float
    if isinstance(value, _Plain):
        return repr(value)
    if isinstance(value, tuple):
        return tuple([structure(x, leaves, user_parts) for x in value])
    if (kind := package_class(value)) is None:
        user_parts.append(value)
        return "user-defined"
    parts = _parts(value, kind).values() if is_dataclass(kind) else ()
    return kind, *[structure(x, leaves, user_parts) for x in parts]


def with_leaves(value: Any, change: Callable[[Leaf], Any], **others: Any) -> Any:
    """A copy with every number changed, in the order of `structure`, and further attributes."""
    if isinstance(value, Leaf):
        return change(value)
    if isinstance(value, tuple):
        entries = [with_leaves(x, change) for x in value]
        return type(value)(*entries) if hasattr(value, "_fields") else tuple(entries)
    kind: Any = package_class(value)
    if kind is None or not is_dataclass(value):
        return value
    known = {name: with_leaves(x, change) for name, x in _parts(value, kind).items()} | others
    hidden = {x.name: property() for x in fields(kind)}  # Or a default would pass for the value.
    attributes = {**hidden, **known, "__module__": kind.__module__}
    return object.__new__(type(kind.__name__, (kind,), attributes))
