"""What differs between layers is an input, so that one piece of code serves them all."""

from collections.abc import Callable, Container
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from unfolded_isac.jit.trace import Trace

_ARITHMETIC = ("add", "radd", "sub", "rsub", "mul", "rmul", "div", "truediv", "rdiv", "rtruediv")


class AnyLayer:
    """An index that only picks a layer's weights. Any other use of it is an error."""

    __hash__ = __eq__ = __bool__ = __format__ = None  # type: ignore[assignment]


class Part(NamedTuple):
    """Of a row: `size` weights from `offset` + layer · `growth`, or else these `numbers`."""

    offset: int
    growth: int
    size: int
    numbers: list[float]


def tensors_of(network: nn.Module) -> list[Tensor]:
    return [*network.parameters(), *(x for x in network.buffers() if x.is_floating_point())]


def size_of(values: Tensor) -> int:
    """In real numbers."""
    return values.numel() * (1 + values.is_complex())


def flattened(network: nn.Module) -> np.ndarray:
    arrays = (x.numpy(force=True).ravel() for x in tensors_of(network))
    return np.concatenate([[], *(x.view(x.real.dtype) for x in arrays)])


class Weights(TorchFunctionMode):
    """What a stage reads of the weights is its row. `weights[index]` reads only that part.

    A layer may also compute with its index, as in `0.9**index * x` or `steps.exp()[index]`. `seen`
    has each such use of a Python number. Those that are not in `constants` join the row.
    """

    def __init__(self, network: nn.Module, num_layers: int, trace: Trace) -> None:
        super().__init__()
        self.trace, self.num_layers, self.places = trace, num_layers, WeakIdKeyDictionary()
        offsets = accumulate(map(size_of, tensors := tensors_of(network)), initial=0)
        self.places.update({x: (next(offsets), 0) for x in tensors})
        self.constants: Container[Any] | None = None

    def noted(self, stage: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Part]]:
        """The stage's result, and the parts of its row."""
        self.parts: list[Part] = []
        self.seen: set[Any] = set()
        self._inputs: dict[Any, Tensor] = {}
        with self:
            return stage(*arguments), self.parts

    def _input(self, like: Tensor, part: Part) -> Tensor:
        learns = like.requires_grad and (isinstance(like, nn.Parameter) or like.grad_fn is not None)
        if (key := (repr(part), like.shape, learns)) not in self._inputs:
            self._inputs[key] = self.trace.row(like, sum(x.size for x in self.parts), learns)
            self.parts.append(part)
        return self._inputs[key]

    def _read(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._read, value))
        if not isinstance(value, Tensor) or value not in self.places:
            return value
        offset, growth = self.places[value]
        return self._input(value, Part(offset, growth, size_of(value), []))

    def _part(self, whole: Tensor, index: Any) -> Tensor:
        offset, growth = self.places[whole]
        part = whole[self.num_layers - 1 if (is_any := type(index) is AnyLayer) else index]
        if is_any:
            self.places[part] = offset, growth + size_of(part)
        else:
            self.places[part] = offset + index % len(whole) * size_of(part), growth
        return part

    def _varies(self, name: str, tensor: Tensor, number: float) -> bool:
        self.seen.add(key := (name, tensor.shape, number))
        return self.constants is not None and key not in self.constants

    def numbers(self, values: Tensor) -> Tensor:
        """An input that takes the next places of the row, and has these values there."""
        return self._input(values, Part(0, 0, values.numel(), values.flatten().tolist()))

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, real = getattr(func, "__name__", "").strip("_"), self.trace.problem.frequencies.dtype
        if name == "getitem":
            whole, (first, *rest) = (
                args[0],
                args[1] if type(args[1]) is tuple and args[1] else args[1:],
            )
            if whole in self.places and type(first) in (int, AnyLayer):
                part = self._part(whole, first)
                with self:
                    return part[tuple(rest)] if rest else part
            if (
                type(first) is int
                and whole.dtype.to_real() == real
                and self._varies(name, whole, first)
            ):
                is_chosen = self.numbers(torch.eye(len(whole), dtype=real)[first]) > 0
                return torch.where(is_chosen, whole.movedim(0, -1), 0).sum(-1)[tuple(rest)]
        elif name in _ARITHMETIC and len(args) == 2 and type(args[1]) in (int, float, np.float64):
            if (
                isinstance(args[0], Tensor)
                and args[0].dtype.to_real() == real
                and self._varies(name, *args)
            ):
                args = (args[0], self.numbers(torch.tensor(args[1], dtype=real)))
        elif name == "get" and func.__self__.__name__ in ("shape", "dtype", "device", "ndim"):
            return func(*args)
        return func(*self._read(args), **{x: self._read(y) for x, y in (kwargs or {}).items()})
