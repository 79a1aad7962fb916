"""Recording the operations that a PyTorch formula performs on its inputs."""

from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from unfolded_isac.compiler import CannotCompile


@dataclass(eq=False)
class Node:
    """One operation. An argument that depends on no input is a constant, as a NumPy array."""

    operation: str
    arguments: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def is_complex(self) -> bool:
        return self.dtype.is_complex

    @cached_property
    def operands(self) -> list["Node"]:
        return [x for x in _flat([*self.arguments, *self.options.values()]) if isinstance(x, Node)]


def _flat(values: Any) -> Iterator[Any]:
    for value in values:
        yield from _flat(value) if isinstance(value, list | tuple) else [value]


def signature(node: Node, name_of: Callable[[Node], Any]) -> tuple[Any, ...]:
    """All that decides a node's result, with each operand as `name_of` gives it."""

    def described(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(described, value))
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype.str, value.tobytes()
        return name_of(value) if isinstance(value, Node) else repr(value)

    given = (node.arguments, tuple(node.options.items()), node.shape, node.dtype)
    return node.operation, described(given)


def ancestors(nodes: list[Node], known: Container[Node] = ()) -> list[Node]:
    """The nodes and all that they depend on, each after its operands, up to the known ones."""
    ordered: dict[Node, None] = {}
    pending = [(node, False) for node in reversed(nodes)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            ordered[node] = None
        elif node not in ordered and node not in known:
            pending += [(node, True), *((x, False) for x in reversed(node.operands))]
    return list(ordered)


def _eliminated(matrix: Tensor, right: Tensor) -> Tensor:
    """Gauss-Jordan without pivoting, which a positive definite matrix does not need."""
    table = torch.cat([matrix, right], -1)
    for pivot, unit in enumerate(torch.eye(matrix.shape[-1], dtype=torch.bool)):
        inverse = 1 / table[..., pivot : pivot + 1, :1].real
        row = table[..., pivot : pivot + 1, 1:] * inverse
        table = torch.where(unit[:, None], row, table[..., 1:] - table[..., :1] * row)
    return table


def _cast(source: torch.dtype, target: torch.dtype) -> str:
    if target == torch.bool:
        return "to_bool"
    if not (target.is_floating_point or target.is_complex):
        return "to_integer"
    return "real" if source.is_complex and not target.is_complex else "alias"


def _argmax(values: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    if dim is None:
        raise CannotCompile("this one uses argmax without an axis")
    count = values.shape[dim]
    places = torch.arange(count).view(-1, *[1] * (values.ndim - dim % values.ndim - 1))
    is_top = (values >= values.amax(dim, True)) | (values != values)  # NaN counts as the highest.
    return torch.where(is_top, places, count - 1).amin(dim, keepdim)


_REWRITES: dict[str, Callable[..., Any]] = {
    "argmax": _argmax,
    "unbind": lambda x, dim=0: [x.select(dim, i) for i in range(x.shape[dim])],
    "stack": lambda xs, dim=0: torch.cat([x.unsqueeze(dim) for x in xs], dim),
    "solve_positive": _eliminated,
}
_KEPT_WHOLE = ("matmul", "__matmul__", "einsum", "solve_network", "real", "imag")
_OF_SHAPE_ONLY = (
    "zeros_like",
    "ones_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_full",
    "is_same_size",
    "_has_same_storage_numel",
    "_new_zeros_with_same_feature_meta",
)


class Recorder(TorchDispatchMode):
    """Follows the tensors that come from `input`. All other work is simply done."""

    def __init__(self) -> None:
        super().__init__()
        self._nodes = WeakIdKeyDictionary()
        self._memory = WeakIdKeyDictionary()
        self._known: dict[Any, Node] = {}
        self.is_paused = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise PyTorch imports its own compiler, which takes seconds.

    @contextmanager
    def recording(self) -> Iterator[None]:
        with torch.no_grad(), _WholeCalls(self), self:
            yield

    def input(self, like: Tensor) -> Tensor:
        """A tensor with these values, which the compiled code will read from memory."""
        return self.record("input", (), {}, like.clone())

    def follows(self, *values: Any) -> bool:
        return any(isinstance(x, Tensor) and x in self._nodes for x in _flat(values))

    def _check_aliases(self, values: Any) -> None:
        """A tensor that shares memory with an input's, unseen, would pass for a constant."""
        for x in _flat(values):
            if (
                isinstance(x, Tensor)
                and x not in self._nodes
                and x.untyped_storage() in self._memory
            ):
                raise CannotCompile("this one reaches a tensor's memory directly")

    def node(self, value: Any) -> Any:
        """The value, with its node in place of each tensor that depends on an input.

        Any other tensor is copied, since it may be changed in place later.
        """
        if isinstance(value, list | tuple):
            return tuple(self.node(x) for x in value)
        if not isinstance(value, Tensor) or value in self._nodes:
            return self._nodes[value] if isinstance(value, Tensor) else value
        if value.is_meta:  # Autograd works out shapes with these. No result depends on one.
            return np.broadcast_to(np.nan, value.shape)
        with self.paused():
            compact = value[tuple(slice(None) if step else slice(1) for step in value.stride())]
            return np.broadcast_to(compact.numpy(force=True).copy(), value.shape)

    @contextmanager
    def paused(self) -> Iterator[None]:
        before, self.is_paused = self.is_paused, True
        try:
            yield
        finally:
            self.is_paused = before

    def record(self, name: str, arguments: Any, options: dict[str, Any], result: Any) -> Tensor:
        """The same operation on the same operands is one node, and so is computed once."""
        if not isinstance(result, Tensor):
            raise CannotCompile(f"this one uses {name}")
        arguments, options = self.node(arguments), {k: self.node(x) for k, x in options.items()}
        if name == "_to_copy" and result.is_cpu:
            name, options = _cast(arguments[0].dtype, result.dtype), {}
        node = Node(name, arguments, tuple(result.shape), result.dtype, options)
        if name != "input":
            node = self._known.setdefault(signature(node, id), node)
        self._nodes[result] = node
        self._memory[result.untyped_storage()] = True
        return result

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if self.is_paused or name in _OF_SHAPE_ONLY:
            return func(*args, **kwargs)
        self._check_aliases(operands := [*args, *kwargs.values()])
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise CannotCompile(f"this one draws random numbers, with {name}")
        if not self.follows(operands):
            return func(*args, **kwargs)
        if func._schema.is_mutable:
            raise CannotCompile(f"this one writes in place, with {name}")
        return self.record(name, args, kwargs, func(*args, **kwargs))


class _WholeCalls(TorchFunctionMode):
    """Catches the calls that PyTorch would split in a way that hides their axes."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, recorder = getattr(func, "__name__", ""), kwargs or {}, self.recorder
        if name == "__get__":  # A property, such as `real`.
            name = func.__self__.__name__
        if recorder.is_paused:
            return func(*args, **kwargs)
        if name in (*_REWRITES, *_KEPT_WHOLE) and kwargs.keys() - {"dim", "keepdim"}:
            raise CannotCompile(f"this one uses {name} with {', '.join(kwargs)}")
        if name in _REWRITES and recorder.follows(args):
            with self:
                return _REWRITES[name](*args, **kwargs)
        if name in _KEPT_WHOLE and recorder.follows(args):
            with recorder.paused():
                result = func(*args)
            return (
                result if result is args[0] else recorder.record(name.strip("_"), args, {}, result)
            )
        if name in ("numpy", "tolist", "__array__", "data_ptr", "__dlpack__") and recorder.follows(
            args
        ):
            raise CannotCompile(f"this one uses {name}")
        return func(*args, **kwargs)
