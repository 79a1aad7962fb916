"""Operations without a rule, written with others that have one."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.jit.codegen import CannotCompile


def _argmax(values: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    if dim is None:
        raise CannotCompile("this one uses argmax without an axis")
    count = values.shape[dim]
    places = torch.arange(count).view(-1, *[1] * (values.ndim - dim % values.ndim - 1))
    is_top = (values >= values.amax(dim, True)) | (values != values)  # NaN counts as the highest.
    return torch.where(is_top, places, count - 1).amin(dim, keepdim)


def _highest(values: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    return values.amax(dim, keepdim), values.argmax(dim, keepdim)


def _split(values: Tensor, sizes: Sequence[int], dim: int = 0) -> list[Tensor]:
    return [values.narrow(dim, *x) for x in zip(accumulate(sizes, initial=0), sizes, strict=False)]


def _embedded(
    piece: Tensor, shape: Sequence[int], dim: int, start: int, end: int, step: int = 1
) -> Tensor:
    """The adjoint of a slice."""
    if step != 1:
        raise CannotCompile("this one has a slice with a step")
    dim, first = dim % len(shape), slice(start, end).indices(shape[dim])[0]
    before, after = (
        piece.new_zeros(*shape[:dim], count, *shape[dim + 1 :])
        for count in (first, shape[dim] - first - piece.shape[dim])
    )
    return torch.cat([before, piece, after], dim)


def _selected(piece: Tensor, shape: Sequence[int], dim: int, place: int) -> Tensor:
    return _embedded(piece.unsqueeze(dim), shape, dim, place % shape[dim], shape[dim])


def _diagonal(values: Tensor, shape: Sequence[int], offset: int, rows: int, columns: int) -> Tensor:
    if offset or shape[rows] != shape[columns]:
        raise CannotCompile("this one takes a diagonal that is not the main one of a square")
    square = torch.where(torch.eye(shape[rows], dtype=torch.bool), values[..., None], 0)
    return square.movedim((-2, -1), (rows, columns))


def _scattered(base: Tensor, dim: int, places: Tensor, values: Tensor) -> Tensor:
    """The adjoint of `gather`."""
    is_there = places.movedim(dim, -1)[..., None] == torch.arange(base.shape[dim])
    found = torch.where(is_there, values.movedim(dim, -1)[..., None], 0).sum(-2)
    return base + found.movedim(-1, dim)


def _written(base: Tensor, dim: int, places: Tensor, values: Tensor) -> Tensor:
    if places.shape[dim] > 1:
        raise CannotCompile("this one uses scatter")
    is_there = places.movedim(dim, -1) == torch.arange(base.shape[dim])
    return torch.where(is_there.movedim(-1, dim), values, base)


def _picked(values: Tensor, dim: int, places: Tensor) -> Tensor:
    moved = values.movedim(dim, -1)
    return moved.gather(-1, places.expand(*moved.shape[:-1], -1)).movedim(-1, dim)


def _flipped(values: Tensor, axes: Sequence[int]) -> Tensor:
    for axis in axes:
        values = _picked(values, axis, torch.arange(values.shape[axis] - 1, -1, -1))
    return values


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


_OWN: dict[str, Callable[..., Any]] = {
    "argmax": _argmax,
    "max.dim": _highest,
    "min.dim": lambda x, dim, keepdim=False: (x.amin(dim, keepdim), (-x).argmax(dim, keepdim)),
    "unbind": lambda x, dim=0: [x.select(dim, i) for i in range(x.shape[dim])],
    "split_with_sizes": _split,
    "stack": lambda xs, dim=0: torch.cat([x.unsqueeze(dim) for x in xs], dim),
    "index_select": _picked,
    "flip": _flipped,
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
    "slice_backward": _embedded,
    "select_backward": _selected,
    "diagonal_backward": _diagonal,
    "scatter_add": _scattered,
    "scatter.src": _written,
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
