"""How many real operations a recording takes. docs/benchmark.md states the convention."""

import math
from collections.abc import Container
from typing import Any

import numpy as np

from unfolded_isac.jit.codegen.graph import Node, ancestors
from unfolded_isac.jit.codegen.rules import FREE, REDUCTIONS, VIEWS

_MOVES = {*FREE, *VIEWS, "input", "cat", "gather", "where", "complex", "_to_copy"}
_PRODUCT = (1, 2, 6)
"""Of two numbers, of which none, one or both are complex."""
_OF_A_COMPLEX = {"reciprocal": 5, "abs": 4, "exp": 5, "pow": 6, "angle": 2}


def operations(results: list[Any], known: Container[Node]) -> int:
    """For these results, if the `known` nodes cost nothing."""
    return sum(map(_of, ancestors([x for x in results if isinstance(x, Node)], known)))


def _is_complex(value: Any) -> bool:
    return value.is_complex if isinstance(value, Node) else bool(np.iscomplexobj(value))


def _product(*factors: Any) -> int:
    return _PRODUCT[min(2, sum(map(_is_complex, factors)))]


def _of(node: Node) -> int:
    name, given, size = node.operation, node.arguments, math.prod(node.shape)
    addition = 1 + node.is_complex
    if name in _MOVES:
        return 0
    if name == "matmul":
        return size * given[0].shape[-1] * (_product(*given) + addition)
    if name == "einsum":
        return _terms(*given) * ((len(given) - 2) * _product(*given[1:]) + addition)
    if name == "solve_circuit":  # A symmetric factorisation, and two substitutions.
        rows, columns = node.shape[-2:]
        return 8 * (size // (rows * columns)) * (rows**3 // 6 + rows**2 * columns)
    if name in REDUCTIONS or name == "argmax":
        return math.prod(given[0].shape) * addition
    return size * _of_an_entry(name, given, addition)


def _terms(equation: str, *operands: Any) -> int:
    """The product of the sizes of all indices."""
    sizes: dict[Any, int] = {}
    for letters, operand in zip(equation.partition("->")[0].split(","), operands, strict=True):
        before, _, after = letters.strip().partition("...")
        batch = range(len(before) + len(after) - len(operand.shape), 0)
        for index, size in zip([*before, *batch, *after], operand.shape, strict=True):
            sizes[index] = max(size, sizes.get(index, 1))
    return math.prod(sizes.values())


def _of_an_entry(name: str, given: tuple[Any, ...], addition: int) -> int:
    if name == "mul":
        return _product(*given)
    if name == "addcmul":
        return _product(*given[1:3]) + addition
    if name == "div":
        return _product(*given) + _OF_A_COMPLEX["reciprocal"] * _is_complex(given[1])
    if name == "polar":
        return 4
    return _OF_A_COMPLEX.get(name, addition) if any(map(_is_complex, given[:1])) else addition
