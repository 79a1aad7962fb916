"""What the compiler refuses, and the line of the user's code that it names for it."""

import inspect
import math
import sys
from functools import cache
from types import FrameType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from unfolded_isac.common.resources import is_users_file
from unfolded_isac.jit.codegen import CannotCompile, rules
from unfolded_isac.jit.codegen.graph import Node, flat

_LARGEST_WHOLE = 2**24
"""Up to here, single precision holds every integer."""
_signature, _is_users_file = cache(inspect.signature), cache(is_users_file)
_limits: WeakKeyDictionary[Node, float] = WeakKeyDictionary()


def users_line(outermost: FrameType | None) -> str:
    """The innermost line of a user's code that is running now, inside that frame."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame is not outermost:
        if _is_users_file(name := frame.f_code.co_filename):
            return f"{name}, line {frame.f_lineno}"
        frame = frame.f_back
    return ""


def check_rule(node: Node, real: torch.dtype) -> None:
    """Refuse an operation, a keyword or a type for which compiled code could differ."""
    if cause := _obstacle(node, real):
        raise CannotCompile(f"this one uses {cause}" + (f" ({node.line})" if node.line else ""))


def _obstacle(node: Node, real: torch.dtype) -> str | None:
    name, kind = node.operation, node.dtype
    if name not in rules.NAMES or name == "_to_copy":
        return name
    try:
        if name in rules.ENTRYWISE:
            _signature(rules.ENTRYWISE[name]).bind(*node.arguments, **node.options)
        elif node.options or (name in ("max", "min") and node.arguments[1:]):
            raise TypeError
    except TypeError:
        return f"{name} with {', '.join(node.options)}"
    if name in rules.VIEWS:
        return None if kind == node.operands[0].dtype else f"{name} on {kind}"
    allowed = {torch.bool: rules.ON_TRUTH_VALUES, torch.int64: rules.ON_INTEGERS}.get(kind, ())
    if kind not in (real, real.to_complex()) and name not in allowed:
        return f"{name} on {kind}"
    if kind == torch.int64 and _limit(node) > _LARGEST_WHOLE:
        return f"{name} on integers that may be too large"
    return None


def check_size(constant: np.ndarray) -> None:
    if constant.dtype.kind in "iu" and _limit(constant) > _LARGEST_WHOLE:
        raise CannotCompile("this one has a very large integer")


def _limit(value: Any) -> float:
    """No entry is larger in size. Integers are computed as real numbers, so they must be small."""
    if not isinstance(value, Node):
        return float(np.abs(np.asarray(value, float)).max(initial=0))
    if value.dtype != torch.int64 or value.operation == "input":
        return 1 if value.dtype == torch.bool else _LARGEST_WHOLE
    if value not in _limits:
        _limits[value] = _limit_of_result(value)
    return _limits[value]


def _limit_of_result(node: Node) -> float:
    name, given = node.operation, node.arguments
    if name in ("add", "sub", "rsub"):
        return (_limit(given[0]) + _limit(given[1])) * max(1, abs(node.options.get("alpha", 1)))
    if name == "mul":
        return _limit(given[0]) * _limit(given[1])
    if name in ("remainder", "fmod"):
        return _limit(given[1])
    if name == "sum":
        terms = math.prod(given[0].shape) // math.prod(node.shape)
        return min(_LARGEST_WHOLE, terms * _limit(given[0]))
    chosen = given if name in ("where", "clamp", "maximum", "minimum") else given[:1]
    return max(_limit(x) for x in flat(chosen) if x is not None)
