"""Operations whose result the graph has already, or has in a cheaper form."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfolded_isac.jit.codegen.graph import Node, constant, is_constant, signature


def _clamped_again(node: Node, inner: Node) -> Node:
    limits = {signature(replace(x, arguments=x.arguments[1:]), id) for x in (node, inner)}
    return inner if len(limits) == 1 else node


def _piece_of_stack(node: Node, inner: Node) -> Node:
    (pieces, *along), (axis, place), rank = inner.arguments, node.arguments[1:], len(inner.shape)
    if axis % rank != sum(along) % rank or any(x.shape[axis] != 1 for x in pieces):
        return node
    if isinstance(piece := pieces[place], np.ndarray):
        return constant(piece.reshape(node.shape), node.dtype)
    return _if_alike(piece.arguments[0], node) if piece.operation == "unsqueeze" else node


def _slice_of_one_piece(node: Node, inner: Node) -> Node:
    (pieces, *along), rank = inner.arguments, len(inner.shape)
    if len(node.arguments) != 4 or (axis := node.arguments[1] % rank) != sum(along) % rank:
        return node
    first, stop, _ = slice(*node.arguments[2:]).indices(inner.shape[axis])
    for piece in pieces:
        fits = first >= 0 and stop <= piece.shape[axis]
        if fits and isinstance(piece, Node) and piece.dtype == node.dtype:
            return replace(node, arguments=(piece, axis, first, stop))
        first, stop = first - piece.shape[axis], stop - piece.shape[axis]
    return node


def _if_alike(found: Node, node: Node) -> Node:
    return found if (found.shape, found.dtype) == (node.shape, node.dtype) else node


_AFTER: dict[tuple[str, str], Callable[[Node, Node], Node]] = {
    ("clamp", "clamp"): _clamped_again,
    ("select", "cat"): _piece_of_stack,
    ("slice", "cat"): _slice_of_one_piece,
}
"""By an operation, and that of its first operand."""


def simplified(node: Node) -> Node:
    if node.operation == "complex" and not all(map(is_constant, node.arguments)):
        parts = tuple(x.arguments[1] if is_constant(x) else x for x in node.arguments)
        return replace(node, arguments=parts)  # A part that is 0 then needs no memory.
    inner = node.arguments[0] if node.arguments else None
    if isinstance(inner, Node) and (shortcut := _AFTER.get((node.operation, inner.operation))):
        return shortcut(node, inner)
    return node
