"""Choosing which arrays to store. Every other operation joins the loop that uses it."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch

from unfolded_isac.jit.codegen import rules
from unfolded_isac.jit.codegen.elimination import Elimination, suits_rows
from unfolded_isac.jit.codegen.graph import Node, ancestors
from unfolded_isac.jit.codegen.loops import SCRATCH, Buffer, ConstantTable, Nest
from unfolded_isac.jit.codegen.refusals import check_rule, check_size
from unfolded_isac.jit.codegen.rules import Array, Reduction, Shape
from unfolded_isac.jit.codegen.scalars import Counter, Index, Number, Position

_FULL_LANES = 8


def is_free(node: Node) -> bool:
    """A product with j only swaps the parts. Stored, it would hide that one of them is 0."""
    if node.operation == "mul":
        return isinstance(factor := node.arguments[1], complex) and factor == 1j
    return node.operation in rules.VIEWS or node.operation in rules.FREE


class Fusion:
    """Makes loop nests. An axis of `lane_size` goes in the lanes, or else the last long one."""

    def __init__(self, lane_size: int, real: torch.dtype) -> None:
        self.lane_size, self.real = lane_size, real
        self.stored: dict[Node, Buffer | ConstantTable] = {}
        """The nodes that every later stage may read."""
        self._tables: dict[Any, ConstantTable] = {}

    def buffer(self, shape: Shape, is_complex: bool, region: str) -> Buffer:
        long = [axis for axis, size in enumerate(shape) if size > 1]
        axes = [axis for axis in long if shape[axis] == self.lane_size]
        filled = max(reversed(long), key=lambda x: min(shape[x], _FULL_LANES), default=None)
        return Buffer.padded(shape, is_complex, axes[0] if axes else filled, region)

    def given(self, shape: Shape, is_complex: bool, region: str) -> Buffer:
        """For a contiguous array of the caller's, which differs from problem to problem."""
        return Buffer.dense(shape, is_complex, region)

    def stage(
        self, outputs: Sequence[tuple[Node | np.ndarray, Buffer]]
    ) -> list[Nest | Elimination]:
        """The loops that write each output to its buffer."""
        outputs = [x for x in outputs if math.prod(x[1].shape)]
        nodes = [node for node, _ in outputs if isinstance(node, Node)]
        order = ancestors(nodes, self.stored)
        targets = {
            node: buffer
            for node, buffer in outputs
            if isinstance(node, Node) and not is_free(node) and node not in self.stored
        }
        needed = _worth_storing(order, nodes)
        read = {x for node in order for x in node.operands}.union(nodes)
        arrays = {x: self.stored[x].array() for x in read if x in self.stored}
        nests: list[Nest | Elimination] = []
        for node in order:
            if node.operation == "solve_circuit":
                targets.pop(node, None)
                arrays[node] = self._solved(node, arrays, nests)
                continue
            formula = self._formula(node, arrays)
            if node in needed or node in targets:
                buffer = targets.get(node) or self.buffer(node.shape, node.is_complex, SCRATCH)
                nests += _filling(buffer, formula)
                formula = buffer.array().at
            assert callable(formula)
            arrays[node] = Array(node.shape, cache(formula))
        for value, buffer in outputs:
            if not isinstance(value, Node) or targets.get(value) is not buffer:
                nests += _filling(buffer, self._operand(value, arrays).at)
        return nests

    def _solved(self, node: Node, arrays: Mapping[Node, Array], nests: list[Any]) -> Array:
        """Add an elimination, and the loops that lay out its operands."""

        def in_memory(array: Array, lanes: int) -> Buffer:
            if isinstance(array.source, ConstantTable):
                return array.source.read_along(lanes)
            buffer = Buffer.padded(array.shape, True, lanes, SCRATCH)
            nests.extend(_filling(buffer, array.at))
            return buffer

        lanes = 2 if (by_rows := suits_rows(*node.shape[1:3])) and node.shape[1] == 1 else 1
        axes = (lanes, 2 * by_rows, lanes)
        operands = map(in_memory, self._operand(node.arguments, arrays), axes)
        result = Buffer.padded(node.shape, True, lanes, SCRATCH)
        nests.append(Elimination(result, *operands))
        return result.array()

    def _operand(self, value: Any, arrays: Mapping[Node, Array]) -> Any:
        if isinstance(value, tuple):
            return tuple(self._operand(x, arrays) for x in value)
        if isinstance(value, np.ndarray):
            return self._constant(value)
        return arrays[value] if isinstance(value, Node) else value

    def _constant(self, values: np.ndarray) -> Array:
        shape = values.shape
        check_size(values)
        for axis in range(values.ndim):
            first = values[(slice(None),) * axis + (slice(1),)]
            values = first if (values == first).all() else values
        if values.size == 1:
            return Array(shape, lambda _: Number.given(values.item()))
        key = values.shape, values.dtype, values.tobytes()
        return Array(
            shape, self._tables.setdefault(key, ConstantTable.of(values)).array().broadcast
        )

    def _formula(self, node: Node, arrays: Mapping[Node, Array]) -> Any:
        check_rule(node, self.real)
        name, arguments = node.operation, self._operand(node.arguments, arrays)
        options = {key: self._operand(x, arrays) for key, x in node.options.items()}
        if name in rules.VIEWS:
            return lambda index: rules.VIEWS[name](arguments[0], node.shape, index, *arguments[1:])
        if name in rules.REDUCTIONS:
            return rules.REDUCTIONS[name](*arguments)
        if name == "gather":
            return rules.gather(*arguments)
        if name == "cat":
            axis = arguments[1] % len(node.shape) if len(arguments) > 1 else 0
            return [x for x in arguments[0] if math.prod(x.shape)], axis

        def entry(value: Any, index: Index) -> Any:
            if isinstance(value, Array):
                return value.broadcast(index)
            return Number.given(value) if isinstance(value, int | float | complex) else value

        return lambda index: rules.ENTRYWISE[name](
            *(entry(x, index) for x in arguments),
            **{k: entry(x, index) for k, x in options.items()},
        )


class SideBySide(Fusion):
    """Runs the same formulas on `lane_size` problems, one in each lane. It takes no elimination.

    That fills every lane in every step, and needs as many times the memory.
    """

    def buffer(self, shape: Shape, is_complex: bool, region: str) -> Buffer:
        return Buffer.padded((self.lane_size, *shape), is_complex, 0, region).side_by_side()

    def given(self, shape: Shape, is_complex: bool, region: str) -> Buffer:
        return Buffer.dense((self.lane_size, *shape), is_complex, region).side_by_side()


def _worth_storing(order: list[Node], outputs: list[Node]) -> set[Node]:
    """The nodes whose entries would be computed more than once, and those that need a loop."""
    needed: set[Node] = set()
    # A reader is the node that owns a loop, and the views between it and the node that is read.
    readers: dict[Node, set[tuple[Any, ...]]] = defaultdict(set)
    for node in outputs:
        readers[node].add((node,))
    for node in reversed(order):
        name, paths = node.operation, readers[node]
        is_repeated = len(paths) > 1 or any("repeat" in path for path in paths)
        if not is_free(node) and (is_repeated or name in rules.REDUCTIONS or name == "cat"):
            needed.add(node)
            paths = {(node,)}
        for place, operand in enumerate(node.operands):
            step: tuple[Any, ...] = ()
            if name in rules.ENTRYWISE or name == "expand":
                step = ("repeat",) if math.prod(operand.shape) < math.prod(node.shape) else ()
            elif name in rules.VIEWS:
                step = ((name, node.arguments[1:]),)
            elif name in ("matmul", "einsum"):
                step = ("repeat",)
            elif name in ("cat", "gather"):
                step = (place,)
            readers[operand] |= {path + step for path in paths}
    return needed


def _counters(shape: Shape, first: int) -> tuple[list[Counter], Index]:
    counters = [Counter("loop", size, first + axis) for axis, size in enumerate(shape)]
    return [x for x in counters if x.size > 1], tuple(map(Position.of, counters))


def _filling(
    buffer: Buffer, formula: Callable[[Index], Number] | Reduction | tuple[list[Array], int]
) -> list[Nest]:
    lead = buffer.lead
    problems = [counter for position in lead for counter, _ in position.weights]

    def nest(index: Index, outer: list[Counter], *formula: Any) -> Nest:
        return Nest(buffer, lead + index, problems + outer, *formula)

    outer, index = _counters(buffer.shape[len(lead) :], 0)
    if isinstance(formula, Reduction):
        inner, summed = _counters(formula.inner, len(index))
        return [nest(index, outer, formula.at(index, summed), inner, formula.kind)]
    if callable(formula):
        return [nest(index, outer, formula(index))]
    pieces, axis = formula
    if axis + len(lead) == buffer.lanes:
        return _filling(buffer, rules.joined(pieces, axis))
    nests, start = [], 0
    for piece in pieces:
        outer, index = _counters(piece.shape, 0)
        shifted = tuple(x + start * (i == axis) for i, x in enumerate(index))
        nests.append(nest(shifted, outer, piece.at(index)))
        start += piece.shape[axis]
    return nests
