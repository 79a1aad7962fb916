"""Writing in place. A graph has no memory, so each view of the entries gets a new node."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.codegen.graph import Node

Intern = Callable[[Node], Node]
"""It gives the earlier node of the same operation on the same operands, if there is one."""


class View(NamedTuple):
    """How a tensor sees its storage."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype
    is_conj: bool
    is_neg: bool

    @classmethod
    def of(cls, x: Tensor) -> "View":
        offset = int(x.storage_offset())
        return cls(tuple(x.shape), x.stride(), offset, x.dtype, x.is_conj(), x.is_neg())

    @property
    def places(self) -> np.ndarray:
        """Of each entry in the storage."""
        steps = zip(np.indices(self.shape, sparse=True), self.strides, strict=True)
        return sum((x * stride for x, stride in steps), np.full(self.shape, self.offset))


class Write(NamedTuple):
    view: View
    values: Node


def cleared(values: np.ndarray, view: View, writes: Sequence[Write]) -> np.ndarray:
    """A constant's values, with zeros where they were written. Those are only one channel's."""
    written = np.concatenate([_real_places(x.view).ravel() for x in writes])
    parts = np.stack([values.real, values.imag], -1) if view.dtype.is_complex else values[..., None]
    parts = np.where(np.isin(_real_places(view), written), parts.dtype.type(0), parts)
    return np.ascontiguousarray(parts).view(values.dtype)[..., 0]


def _real_places(view: View) -> np.ndarray:
    """Among the storage's real numbers. The last axis has an entry's one or two parts."""
    places = view.places[..., None]
    return 2 * places + np.arange(2) if view.dtype.is_complex else places


class Overlay:
    """Makes the nodes for what a view shows after a write."""

    def __init__(self, intern: Intern) -> None:
        self.intern = intern

    def __call__(self, before: Node, view: View, write: Write) -> Node:
        if view == write.view:
            return write.values
        kinds = {x.to_real() if x.is_complex else x for x in (view.dtype, write.view.dtype)}
        if len(kinds) > 1:
            raise CannotCompile("this one reads a tensor's memory as another type")
        old, new = self._signed(before, view), self._signed(write.values, write.view)
        if old.is_complex == new.is_complex:
            found = self._laid(old, view.places, new, write.view.places)
        elif old.is_complex:
            parts = (self._laid(*x, new, write.view.places) for x in self._parts(old, view))
            found = self._like(old, "complex", *parts)
        else:
            found = old
            for part in self._parts(new, write.view):
                found = self._laid(found, view.places, *part)
        return before if found is old else self._signed(found, view)

    def _like(self, like: Node, name: str, *arguments: Any, shape: Any = None) -> Node:
        shape = like.shape if shape is None else tuple(shape)
        return self.intern(Node(name, arguments, shape, like.dtype))

    def _signed(self, values: Node, view: View) -> Node:
        """From what the view shows to what the storage holds, or back."""
        values = self._like(values, "_conj", values) if view.is_conj else values
        return self._like(values, "neg", values) if view.is_neg else values

    def _parts(self, values: Node, view: View) -> list[tuple[Node, np.ndarray]]:
        """The real and the imaginary parts, each with its places among the real numbers."""
        real, places = values.dtype.to_real(), _real_places(view)
        return [
            (self.intern(Node(name, (values,), values.shape, real)), places[..., part])
            for part, name in enumerate(("real", "imag"))
        ]

    def _reshaped(self, values: Node, shape: tuple[int, ...]) -> Node:
        if shape == values.shape:
            return values
        return self._like(values, "view", values, shape, shape=shape)

    def _laid(self, old: Node, places: np.ndarray, new: Node, new_places: np.ndarray) -> Node:
        """`old`, with the entry of `new` wherever both have the same place."""
        sources = np.full(max(places.max(), new_places.max()) + 1, -1)
        sources[new_places.ravel()] = np.arange(new_places.size)
        is_new = (sources := sources[places]) >= 0
        if not is_new.any():
            return old
        box = tuple(slice(int(x.min()), int(x.max()) + 1) for x in np.argwhere(is_new).T)
        if np.array_equal(sources[box].ravel(), np.arange(new_places.size)):
            return self._embedded(old, self._reshaped(new, np.shape(sources[box])), box)
        flat, chosen = self._reshaped(new, (math.prod(new.shape),)), np.maximum(sources, 0).ravel()
        picked = self._like(new, "gather", flat, 0, chosen, shape=chosen.shape)
        picked = self._reshaped(picked, old.shape)
        return picked if is_new.all() else self._like(old, "where", is_new, picked, old)

    def _embedded(self, old: Node, new: Node, box: tuple[slice, ...], axis: int = 0) -> Node:
        """The usual case needs no table of places: `new` fills a box, in its own order."""
        if axis == len(box):
            return new
        first, stop, size = box[axis].start, box[axis].stop, old.shape[axis]
        if stop - first == size:
            return self._embedded(old, new, box, axis + 1)

        def piece(start: int, end: int) -> Node:
            shape = (*old.shape[:axis], end - start, *old.shape[axis + 1 :])
            return self._like(old, "slice", old, axis, start, end, shape=shape)

        middle = self._embedded(piece(first, stop), new, box, axis + 1)
        pieces = (piece(0, first), middle, piece(stop, size))
        return self._like(old, "cat", tuple(x for x in pieces if x.shape[axis]), axis)
