"""A formula as a graph of operations."""

import hashlib
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch


@dataclass(eq=False)
class Node:
    """One operation. An argument that depends on no input is a constant, as a NumPy array."""

    operation: str
    arguments: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype
    options: dict[str, Any] = field(default_factory=dict)
    line: str = ""
    """Of the user's code that asked for it."""

    @property
    def is_complex(self) -> bool:
        return self.dtype.is_complex

    @cached_property
    def operands(self) -> list["Node"]:
        return [x for x in flat([*self.arguments, *self.options.values()]) if isinstance(x, Node)]


def constant(values: np.ndarray, dtype: torch.dtype) -> Node:
    """For a tensor that needs a node, although it depends on no input."""
    return Node("where", (True, values, values), values.shape, dtype)


def is_constant(value: Any) -> bool:
    return isinstance(value, Node) and value.operation == "where" and value.arguments[0] is True


def flat(values: Any) -> Iterator[Any]:
    for value in values:
        yield from flat(value) if isinstance(value, list | tuple) else [value]


def signature(node: Node, name_of: Callable[[Node], Any]) -> tuple[Any, ...]:
    """All that decides a node's result, with each operand as `name_of` gives it."""

    def described(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(described, value))
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype.str, value.tobytes()
        return name_of(value) if isinstance(value, Node) else repr(value)

    given = (node.arguments, tuple(node.options.items()), node.shape, node.dtype)
    return node.operation, described(given)


def ancestors(nodes: list[Node], known: Container[Node] = ()) -> list[Node]:
    """The nodes and all that they depend on, each after its operands, up to the known ones."""
    ordered: dict[Node, None] = {}
    pending = [(node, False) for node in reversed(nodes)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            ordered[node] = None
        elif node not in ordered and node not in known:
            pending += [(node, True), *((x, False) for x in reversed(node.operands))]
    return list(ordered)


def digest(nodes: list[Node], results: tuple[Any, ...]) -> str:
    """Of a recording: its nodes, each after its operands, and which of them are the results."""
    found, order = hashlib.sha256(), {x: n for n, x in enumerate(nodes)}
    for node in (*nodes, Node("results", results, (), torch.bool)):
        found.update(repr(signature(node, order.get)).encode())
    return found.hexdigest()
