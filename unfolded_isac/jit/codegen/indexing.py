"""Operations that choose entries by their places or by their order, written with `gather`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_isac.jit.codegen import CannotCompile

Indices = Sequence[Tensor | None]


def _argmax(values: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    if dim is None:
        return _argmax(values.flatten(), 0).view([1] * values.ndim if keepdim else [])
    count = values.shape[dim]
    places = torch.arange(count).view(-1, *[1] * (values.ndim - dim % values.ndim - 1))
    is_top = (values >= values.amax(dim, True)) | (values != values)  # NaN counts as the highest.
    return torch.where(is_top, places, count - 1).amin(dim, keepdim)


def _topk(
    values: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> tuple[Tensor, Tensor]:
    """An entry's rank is the number of those that beat it. Of equal ones, the first one wins."""
    moved = values.movedim(dim, -1)
    places, own, other = torch.arange(moved.shape[-1]), moved[..., None], moved[..., None, :]
    high, low = (other, own) if largest else (own, other)
    is_ahead = (high > low) | ((high != high) & (low == low))
    is_level = (high == low) | ((high != high) & (low != low))
    ranks = (is_ahead | (is_level & (places < places[:, None]))).long().sum(-1)
    order = torch.where(ranks[..., None, :] == places[:k, None], places, 0).amax(-1)
    return moved.gather(-1, order).movedim(-1, dim), order.movedim(-1, dim)


def _sort(values: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    return _topk(values, values.shape[dim], dim, descending)


def _picked(values: Tensor, dim: int, places: Tensor) -> Tensor:
    moved = values.movedim(dim, -1)
    return moved.gather(-1, places.expand(*moved.shape[:-1], -1)).movedim(-1, dim)


def _flipped(values: Tensor, axes: Sequence[int]) -> Tensor:
    for axis in axes:
        values = _picked(values, axis, torch.arange(values.shape[axis] - 1, -1, -1))
    return values


def _hits(base: Tensor, dim: int, places: Tensor) -> Tensor:
    """[..., place, entry of base]: whether the place is that of the entry."""
    moved = places.movedim(dim, -1)
    if moved.shape[:-1] != base.movedim(dim, -1).shape[:-1]:
        raise CannotCompile("this one scatters to a part of a tensor")
    return moved[..., None] == torch.arange(base.shape[dim])


def _scattered(base: Tensor, dim: int, places: Tensor, values: Tensor) -> Tensor:
    """The adjoint of `gather`."""
    found = torch.where(_hits(base, dim, places), values.movedim(dim, -1)[..., None], 0).sum(-2)
    return base + found.movedim(-1, dim)


def _written(base: Tensor, dim: int, places: Tensor, values: Tensor | complex) -> Tensor:
    """Where a place is repeated, its last value stays."""
    if not (count := places.shape[dim]) or not places.numel():
        return base.clone()
    turns = torch.arange(count)[:, None]
    last = torch.where(_hits(base, dim, places), turns, -1).amax(-2).movedim(-1, dim)
    if isinstance(values, Tensor) and values.shape[dim] > 1:
        values = values.gather(dim, torch.where(last < 0, 0, last))
    return torch.where(last < 0, base, values)


class _Indexed:
    """`values[indices]`, with all indexed axes joined into the last axis of `table`."""

    def __init__(self, values: Tensor, indices: Indices) -> None:
        given: list[Tensor | None] = []
        for index in indices:  # A mask that depends on the inputs is refused here.
            is_mask = index is not None and index.dtype == torch.bool
            given += index.nonzero().unbind(1) if index is not None and is_mask else [index]
        self.axes = [axis for axis, x in enumerate(given) if x is not None]
        self.last = list(range(-len(self.axes), 0))
        self.moved = values.movedim(self.axes, self.last)
        self.table = self.moved.flatten(self.last[0])
        places: Any = 0
        for index, size in zip(given, values.shape, strict=False):
            places = places if index is None else places * size + index.long() % size
        self.places, self.others = places, self.table.shape[:-1]
        self.own_axes = list(range(len(self.others), len(self.others) + places.ndim))
        first = self.axes[0] if self.axes[-1] - self.axes[0] < len(self.axes) else 0
        self.result_axes = list(range(first, first + places.ndim))

    def read(self) -> Tensor:
        found = _picked(self.table, -1, self.places.flatten())
        found = found.reshape(*self.others, *self.places.shape, 1)[..., 0]
        return found.movedim(self.own_axes, self.result_axes)

    def changed(self, values: Tensor, scatter: Callable[..., Tensor]) -> Tensor:
        shape, count = list(self.others), self.places.numel()
        if self.result_axes:
            shape[self.result_axes[0] : self.result_axes[0]] = self.places.shape
        values = values.reshape(values.shape[max(0, values.ndim - len(shape)) :]).expand(shape)
        values = values.movedim(self.result_axes, self.own_axes).reshape(*self.others, count)
        found = scatter(self.table, -1, self.places.flatten().expand(values.shape), values)
        return found.reshape(self.moved.shape).movedim(self.last, self.axes)


def _put(base: Tensor, indices: Indices, values: Tensor, accumulate: bool = False) -> Tensor:
    masks = [(axis, x) for axis, x in enumerate(indices) if x is not None]
    axis, mask = masks[0]
    if len(masks) == 1 and mask.dtype == torch.bool and values.numel() == 1 and not accumulate:
        mask = mask.reshape((*mask.shape, *[1] * (base.ndim - axis - mask.ndim)))
        return torch.where(mask, values.reshape(()).to(base.dtype), base)
    return _Indexed(base, indices).changed(values, _scattered if accumulate else _written)


def _added(base: Tensor, dim: int, places: Tensor, values: Tensor, alpha: float = 1) -> Tensor:
    """The adjoint of `index_select`."""
    return _put(base, [*[None] * (dim % base.ndim), places], alpha * values, accumulate=True)


def _embedded(
    piece: Tensor, shape: Sequence[int], dim: int, start: int, end: int, step: int = 1
) -> Tensor:
    """The adjoint of a slice."""
    dim, first = dim % len(shape), slice(start, end).indices(shape[dim])[0]
    if step != 1:
        return _added(piece.new_zeros(shape), dim, torch.arange(shape[dim])[start:end:step], piece)
    before, after = (
        piece.new_zeros(*shape[:dim], count, *shape[dim + 1 :])
        for count in (first, shape[dim] - first - piece.shape[dim])
    )
    return torch.cat([before, piece, after], dim)


def _padded(values: Tensor, sizes: Sequence[int], value: complex = 0) -> Tensor:
    """A negative size cuts entries off."""
    for axis, (before, after) in enumerate(zip(sizes[::2], sizes[1::2], strict=True), 1):
        first, shape = max(0, -before), list(values.shape)
        middle = values.narrow(-axis, first, shape[-axis] - first + min(0, after))
        ends = [
            values.new_full((*shape[:-axis], max(0, size), *shape[len(shape) - axis + 1 :]), value)
            for size in (before, after)
        ]
        values = torch.cat([ends[0], middle, ends[1]], -axis) if before or after else values
    return values


def _selected(piece: Tensor, shape: Sequence[int], dim: int, place: int) -> Tensor:
    return _embedded(piece.unsqueeze(dim), shape, dim, place % shape[dim], shape[dim])


def _diagonal(values: Tensor, shape: Sequence[int], offset: int, rows: int, columns: int) -> Tensor:
    if offset or shape[rows] != shape[columns]:
        raise CannotCompile("this one takes a diagonal that is not the main one of a square")
    square = torch.where(torch.eye(shape[rows], dtype=torch.bool), values[..., None], 0)
    return square.movedim((-2, -1), (rows, columns))


def _split(values: Tensor, sizes: Sequence[int], dim: int = 0) -> list[Tensor]:
    return [values.narrow(dim, sum(sizes[:place]), size) for place, size in enumerate(sizes)]


def _split_evenly(values: Tensor, size: int, dim: int = 0) -> list[Tensor]:
    whole = values.shape[dim]
    sizes = [min(size, whole - place * size) for place in range(math.ceil(whole / size))]
    return _split(values, sizes, dim)


REWRITES: dict[str, Callable[..., Any]] = {
    "argmax": _argmax,
    "argmin": lambda x, dim=None, keepdim=False: _argmax(-x, dim, keepdim),
    "max.dim": lambda x, dim, keepdim=False: (x.amax(dim, keepdim), x.argmax(dim, keepdim)),
    "min.dim": lambda x, dim, keepdim=False: (x.amin(dim, keepdim), x.argmin(dim, keepdim)),
    "topk": _topk,
    "sort": _sort,
    "unbind": lambda x, dim=0: [x.select(dim, i) for i in range(x.shape[dim])],
    **dict.fromkeys(("split_with_sizes", "unsafe_split_with_sizes"), _split),
    **dict.fromkeys(("split", "unsafe_split"), _split_evenly),
    "index_select": _picked,
    "index": lambda x, indices: _Indexed(x, indices).read(),
    "index_put": _put,
    "index_add": _added,
    "constant_pad_nd": _padded,
    "flip": _flipped,
    "slice_backward": _embedded,
    "select_backward": _selected,
    "diagonal_backward": _diagonal,
    "scatter_add": _scattered,
    **dict.fromkeys(("scatter.src", "scatter.value"), _written),
}
