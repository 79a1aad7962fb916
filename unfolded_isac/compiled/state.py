"""What one stage hands to the next, and the way to each of its tensors."""

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass
from functools import reduce
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.antennas.base import Antenna, Scene
from unfolded_isac.compiler.graph import Node
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem

Path = tuple[str | int, ...]
"""The way from a state to one of its tensors, by attributes and indices."""
Outputs = dict[Any, Node | np.ndarray]
"""By the path in the state. An adjoint also has the gradient in each row, by that row's node."""


@dataclass(frozen=True)
class State:
    """What one stage hands to the next. The driver can read `figures`, as it can the objective."""

    point: Point
    memory: Any = None
    figures: tuple[Tensor, ...] = ()


def is_part_of_state(value: Any) -> bool:
    return is_dataclass(value) and not isinstance(value, Problem | Scene | Antenna)


def paths_in(value: Any, path: Path = ()) -> Iterator[Path]:
    """Every tensor that a state holds, with those that it has computed and cached."""
    if isinstance(value, Tensor):
        yield path
    elif isinstance(value, tuple):
        for place, entry in enumerate(value):
            yield from paths_in(entry, (*path, place))
    elif is_part_of_state(value):
        for name, entry in vars(value).items():
            yield from paths_in(entry, (*path, name))


def at(state: Any, path: Path) -> Any:
    return reduce(lambda x, key: x[key] if isinstance(key, int) else getattr(x, key), path, state)


def is_same(first: Any, second: Any) -> bool:
    return first is second if isinstance(first, Node) else np.array_equal(first, second)


def number_of(outputs: Outputs, known: list[Outputs]) -> int:
    for number, other in enumerate(known):
        if other.keys() == outputs.keys() and all(is_same(x, other[y]) for y, x in outputs.items()):
            return number
    known.append(outputs)
    return len(known) - 1
