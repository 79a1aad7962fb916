"""Calls that PyTorch would split in a way that hides their axes, and the adjoints of those."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.common.operations import abs2, solve_circuit, solve_positive

_LONG_SIDE = 24
Adjoint = Callable[..., Tensor]
"""From an operand's place, the gradient in the result, and the operands."""


def _product(place: int, gradient: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return left.mH @ gradient if place else gradient @ right.mH


def _subscripts(equation: str) -> list[str]:
    """Of each operand, and then of the result."""
    return equation.replace(" ", "").replace("->", ",").split(",")


def _einsum(place: int, gradient: Tensor, equation: str, *operands: Tensor) -> Tensor:
    *sources, result = _subscripts(equation)
    others = [x.conj() for number, x in enumerate(operands, 1) if number != place]
    own = sources.pop(place - 1)
    return torch.einsum(f"{','.join([result, *sources])}->{own}", gradient, *others)


def _network(place: int, gradient: Tensor, *operands: Tensor) -> Tensor:
    """The matrix is symmetric, and no weight changes the interaction."""
    by_right = solve_circuit(operands[0], operands[1], gradient.conj())
    return by_right.conj() if place else -(by_right * solve_circuit(*operands)).sum(-1).conj()


def _solution(solve: Callable[[Tensor, Tensor], Tensor]) -> Adjoint:
    def adjoint(place: int, gradient: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
        by_right = solve(matrix.mH, gradient)
        return by_right if place else -by_right @ solve(matrix, right).mH

    return adjoint


def _eliminated(matrix: Tensor, right: Tensor) -> Tensor:
    """Gauss-Jordan without pivoting, which a positive definite matrix does not need."""
    table = torch.cat([matrix, right], -1)
    for pivot, unit in enumerate(torch.eye(matrix.shape[-1], dtype=torch.bool)):
        inverse = 1 / table[..., pivot : pivot + 1, :1].real
        row = table[..., pivot : pivot + 1, 1:] * inverse
        table = torch.where(unit[:, None], row, table[..., 1:] - table[..., :1] * row)
    return table


def _pivoted(matrix: Tensor, right: Tensor) -> Tensor:
    """Gauss-Jordan, which swaps the largest entry of each column to its pivot."""
    table, rows = torch.cat([matrix, right], -1), torch.arange(matrix.shape[-1])[:, None]
    for pivot in range(len(rows)):
        size = abs2(table[..., :1]) if table.is_complex() else table[..., :1].abs()
        is_chosen = rows == torch.where(rows < pivot, -1, size).argmax(-2, True)
        row = torch.where(is_chosen, table, 0).sum(-2, True)
        table = torch.where(is_chosen, table[..., pivot : pivot + 1, :], table)
        row = row[..., 1:] / row[..., :1]
        table = torch.where(rows == pivot, row, table[..., 1:] - table[..., :1] * row)
    return table


COMPOSITES: dict[str, tuple[Callable[..., Tensor] | None, Adjoint | None]] = {
    "matmul": (None, _product),
    "einsum": (None, _einsum),
    **dict.fromkeys(("real", "imag"), (None, None)),
    "solve_circuit": (None, _network),
    "solve_positive": (_eliminated, _solution(solve_positive)),
    "linalg_solve": (_pivoted, _solution(torch.linalg.solve)),
}
"""How each is computed, and its adjoint. None stands for a node of its own, and for autograd's."""


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    found = left.reshape(left.shape if left.ndim > 1 else (1, -1)) @ (
        right if right.ndim > 1 else right[:, None]
    )
    return found.squeeze([axis for axis, x in ((-2, left), (-1, right)) if x.ndim == 1])


def _is_large_and_complex(left: Tensor, right: Tensor) -> bool:
    is_large = min(left.shape[-2], right.shape[-1]) >= _LONG_SIDE
    return is_large and left.is_complex() and right.is_complex()


def _three_products(left: Tensor, right: Tensor) -> Tensor:
    """Gauss's way to multiply complex matrices saves one of the four real products."""
    shared = (left.real + left.imag) @ right.real
    real = shared - left.imag @ (right.real + right.imag)
    return torch.complex(real, shared + left.real @ (right.imag - right.real))


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    if right.ndim == 1 or right.shape == matrix.shape[:-1]:
        return torch.linalg.solve(matrix, right.expand(matrix.shape[:-1])[..., None])[..., 0]
    batch = torch.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    return torch.linalg.solve(matrix.expand(*batch, -1, -1), right.expand(*batch, -1, -1))


def _inverse(matrix: Tensor) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype)
    return torch.linalg.solve(matrix, identity.expand_as(matrix))


def _linear(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return values @ weight.t() if bias is None else values @ weight.t() + bias


def _gradient(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """By plain autograd. The wrappers of `torch.func` would hide the calls of `COMPOSITES`."""
    learns = torch.is_grad_enabled()
    with torch.enable_grad():
        is_linked = learns and values.requires_grad
        leaf = values.clone() if is_linked else values.detach().requires_grad_()
        if not (total := function(leaf).sum()).requires_grad:
            return torch.zeros_like(values)
        return torch.autograd.grad(total, leaf, create_graph=learns, materialize_grads=True)[0]


def reduced(name: str, operands: Sequence[Any]) -> Callable[..., Tensor] | None:
    """How a call becomes one of `COMPOSITES`, if it is not in that form already."""
    if name == "matmul" and min(x.ndim for x in operands) < 2:
        return _matmul
    if name == "matmul" and _is_large_and_complex(*operands):
        return _three_products
    if name == "linalg_solve" and operands[0].shape[:-1] != operands[1].shape[:-1]:
        return _solve
    plain = {"linear": _linear, "gradient_of": _gradient}
    return _inverse if name in ("linalg_inv", "inverse") else plain.get(name)  # type: ignore[return-value]


def is_composite(name: str, operands: Sequence[Any]) -> bool:
    if name in ("real", "imag"):
        return bool(operands[0].is_complex())
    if name != "einsum":
        return name in COMPOSITES
    equation = operands[0]
    if not (isinstance(equation, str) and "->" in equation and isinstance(operands[1], Tensor)):
        return False
    parts = _subscripts(equation)
    is_paired = all(equation.count(x) > 1 for x in "".join(parts))
    return "." not in equation and is_paired and all(len(set(x)) == len(x) for x in parts)


class Differentiable(torch.autograd.Function):
    """`compute` of the operands. Its adjoint runs in the `context`, where it is recorded too."""

    @staticmethod
    def forward(
        kept: Any, compute: Callable[..., Tensor], adjoint: Adjoint, context: Any, *operands: Any
    ) -> Tensor:
        kept.given = adjoint, context, operands
        return compute(*operands)

    @staticmethod
    def backward(kept: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        context: AbstractContextManager[Any]
        adjoint, context, operands = kept.given
        found: list[Tensor | None] = [None] * len(kept.needs_input_grad)
        with context:
            for place, operand in enumerate(operands):
                if kept.needs_input_grad[3 + place]:
                    own = adjoint(place, gradient, *operands)
                    found[3 + place] = own.expand(torch.broadcast_shapes(own.shape, operand.shape))
        return tuple(found)
