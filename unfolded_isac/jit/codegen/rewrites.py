"""Operations without a rule, written with others that have one."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.jit.codegen import CannotCompile, indexing


def _expm1(values: Tensor) -> Tensor:
    half = (values / 2).tanh()
    return torch.where(values.abs() < 1, 2 * half / (1 - half), values.exp() - 1)


def _variance(
    values: Tensor, dim: Any = None, correction: float | None = None, keepdim: bool = False
) -> Tensor:
    spread = values - values.mean(dim, keepdim=True)
    total = (spread * spread.conj()).real.sum(dim, keepdim)
    return total / (values.numel() // total.numel() - (1 if correction is None else correction))


def _norm(values: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False) -> Tensor:
    if order == 2:
        return (values * values.conj()).real.sum(dim, keepdim).sqrt()
    if not 0 < order < math.inf:
        raise CannotCompile(f"this one uses a norm of order {order}")
    return (values.abs() ** order).sum(dim, keepdim) ** (1 / order)


def _layer_norm(
    values: Tensor, shape: Sequence[int], weight: Tensor | None, bias: Tensor | None, floor: float
) -> tuple[Tensor, Tensor, Tensor]:
    axes = list(range(-len(shape), 0))
    mean, scale = values.mean(axes, True), (_variance(values, axes, 0, True) + floor).rsqrt()
    found = (values - mean) * (scale if weight is None else scale * weight)
    return found if bias is None else found + bias, mean, scale


def _cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    return values.to(dtype)


def _broadcast(values: Tensor, shape: Sequence[int], axes: Sequence[int]) -> Tensor:
    sizes = dict(zip(axes, values.shape, strict=True))
    return values.reshape([sizes.get(axis, 1) for axis in range(len(shape))]).expand(shape)


def _weight_norm(values: Tensor, lengths: Tensor, dim: int = 0) -> tuple[Tensor, Tensor]:
    norms = _per_slice(values * values, dim).sqrt()
    return values * (lengths / norms), norms


def _weight_norm_adjoint(
    gradient: Tensor, values: Tensor, lengths: Tensor, norms: Tensor, dim: int
) -> tuple[Tensor, Tensor]:
    along = _per_slice(gradient * values, dim) / norms
    return lengths / norms * (gradient - values * (along / norms)), along


def _per_slice(values: Tensor, dim: int) -> Tensor:
    others = [axis for axis in range(values.ndim) if axis != dim]
    return values.sum(others, keepdim=True) if others else values


def _fourier(values: Tensor, axes: Sequence[int], scaling: int, forward: bool) -> Tensor:
    """As a product with a matrix, which suits the short axes of one channel."""
    values = values.to(values.dtype.to_complex())
    for axis in axes:
        places = torch.arange(size := values.shape[axis], dtype=torch.double)
        angles = (-2 if forward else 2) * math.pi / size * (places[:, None] * places % size)
        matrix = torch.polar(torch.full_like(angles, size ** (-scaling / 2)), angles)
        values = (values.movedim(axis, -1) @ matrix.to(values.dtype)).movedim(-1, axis)
    return values


def _real_fourier(values: Tensor, axes: Sequence[int], scaling: int, onesided: bool) -> Tensor:
    found = _fourier(values, axes, scaling, forward=True)
    return found.narrow(axes[-1], 0, found.shape[axes[-1]] // 2 + 1) if onesided else found


def _copied(like: Tensor, values: Tensor, non_blocking: bool = False) -> Tensor:
    return values.to(like.dtype).expand(like.shape).clone()


_OWN: dict[str, Callable[..., Any]] = {
    **indexing.REWRITES,
    "copy": _copied,
    "fill.Tensor": _copied,
    "fill.Scalar": torch.full_like,
    "zero": torch.zeros_like,
    "stack": lambda xs, dim=0: torch.cat([x.unsqueeze(dim) for x in xs], dim),
    "expm1": _expm1,
    "view_as_real": lambda x: torch.stack([x.real, x.imag], -1),
    "view_as_complex": lambda x: torch.complex(x[..., 0], x[..., 1]),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), lambda x, y: x @ y),
    "logical_and": lambda x, y: x.bool() & y.bool(),
    "logical_or": lambda x, y: x.bool() | y.bool(),
    "logical_not": lambda x: ~x.bool(),
    "masked_fill": lambda x, where, value: torch.where(where, value, x),
    "sign": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "log10": lambda x: x.log() / math.log(10),
    "var": _variance,
    "linalg_vector_norm": _norm,
    "native_layer_norm": _layer_norm,
    "_weight_norm_interface": _weight_norm,
    "_weight_norm_interface_backward": _weight_norm_adjoint,
    "softshrink": lambda x, lambd=0.5: x - x.clamp(-lambd, lambd),
    **dict.fromkeys(
        ("softshrink_backward", "hardshrink_backward"),
        lambda gradient, x, lambd: torch.where(x.abs() <= lambd, 0, gradient),
    ),
    "_fft_c2c": _fourier,
    "_fft_r2c": _real_fourier,
    "convert_element_type": _cast,
    "broadcast_in_dim": _broadcast,
}


def rewrite_of(operation: Any) -> Callable[..., Any] | None:
    """Ours, or else PyTorch's own. That one may end in primitives, which have plain forms too."""
    name = operation.overloadpacket.__name__
    if found := _OWN.get(operation.__name__) or _OWN.get(name):
        return found
    if operation.namespace == "prims":
        return getattr(operation, "impl_aten", None)
    return torch._decomp.decomposition_table.get(operation)
