"""What `torch.save` writes, read by PyTorch's loader for tensors and plain values."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.arrays.lazy import Box, LazyArray


def tensors(path: Path) -> Iterator[LazyArray]:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError:
        raise InputError(
            "it holds more than tensors and plain numbers, such as a NumPy value, a path or an "
            "object. Loading those could run code: save the tensors alone."
        ) from None
    return nested("", contents)


def nested(name: str, value: Any) -> Iterator[LazyArray]:
    """A list's entries are named like MATLAB's cells, from 1: `H{2}`."""
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from nested(f"{name}.{key}".lstrip("."), entry)
    elif isinstance(value, list | tuple):
        if value and all(type(entry) in (int, float) for entry in value):
            yield LazyArray.of(name, np.array(value, float))
            return
        for number, entry in enumerate(value, 1):
            yield from nested(f"{name or 'list'}{{{number}}}", entry)
    elif type(value) in (int, float):
        yield LazyArray.of(name, np.array(float(value)))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
        is_complex = value.dtype.kind == "c"
        yield LazyArray(name, value.shape, is_complex, lambda boxes: [value[x] for x in boxes])
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        wide = torch.complex128 if value.is_complex() else torch.float64

        def fetch(boxes: Sequence[Box]) -> list[np.ndarray]:
            return [value[box].to(wide, copy=True).numpy(force=True) for box in boxes]

        yield LazyArray(name or "tensor", tuple(value.shape), value.is_complex(), fetch)
