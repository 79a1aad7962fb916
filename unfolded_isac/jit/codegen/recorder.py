"""Recording the operations that a PyTorch formula performs on its inputs, and autograd's too."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, enable_reentrant_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from unfolded_isac.jit.codegen import CannotCompile, composites
from unfolded_isac.jit.codegen.graph import Node, flat, signature
from unfolded_isac.jit.codegen.rewrites import rewrite_of
from unfolded_isac.jit.codegen.rules import NAMES

_OF_SHAPE_ONLY = (
    "zeros_like",
    "ones_like",
    "empty_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_full",
    "is_same_size",
    "_has_same_storage_numel",
    "_new_zeros_with_same_feature_meta",
)
_LEAVES_PYTORCH = ("numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "register_hook")


def _cast(source: torch.dtype, target: torch.dtype) -> str:
    if target == torch.bool:
        return "to_bool"
    if not (target.is_floating_point or target.is_complex):
        return "to_integer"
    return "real" if source.is_complex and not target.is_complex else "alias"


def _simplified(node: Node) -> Node:
    """A second clamp changes nothing, and a piece of a stack needs no stack."""
    inner = node.arguments[0] if node.arguments else None
    if not isinstance(inner, Node):
        return node
    if node.operation == inner.operation == "clamp":
        limits = (Node("", x.arguments[1:], x.shape, x.dtype, x.options) for x in (node, inner))
        return inner if len({signature(x, id) for x in limits}) == 1 else node
    if (node.operation, inner.operation) == ("select", "cat"):
        (pieces, *along), (axis, place), rank = (
            inner.arguments,
            node.arguments[1:],
            len(inner.shape),
        )
        is_stack = axis % rank == sum(along) % rank and all(x.shape[axis] == 1 for x in pieces)
        if is_stack and isinstance(piece := pieces[place], Node) and piece.operation == "unsqueeze":
            found = piece.arguments[0]
            return found if (found.shape, found.dtype) == (node.shape, node.dtype) else node
    return node


class Recorder(TorchDispatchMode):
    """Follows the tensors that come from `input`. All other work is simply done.

    With `differentiates`, the inputs may require gradients. `overwritten` are the tensors that
    were changed in place.
    """

    def __init__(self, differentiates: bool = False) -> None:
        super().__init__()
        self.differentiates, self.is_paused = differentiates, False
        self.overwritten: list[Tensor] = []
        self._nodes = WeakIdKeyDictionary()
        self._memory = WeakIdKeyDictionary()
        """For each storage, the followed tensors that use it."""
        self._fresh = WeakIdKeyDictionary()
        self._known: dict[Any, Node] = {}
        self._rewriting: list[Any] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise PyTorch imports its own compiler, which takes seconds.

    @contextmanager
    def recording(self) -> Iterator[None]:
        with torch.set_grad_enabled(self.differentiates), _CompositeCalls(self), self:
            yield

    def input(self, like: Tensor, is_variable: bool = False) -> Tensor:
        """A tensor with these values, which the compiled code will read from memory."""
        with self.paused():
            values = like.detach().clone()
            has_gradient = values.is_floating_point() or values.is_complex()
            values.requires_grad_(is_variable and has_gradient and self.differentiates)
        return self.record("input", (), {}, values)

    def follows(self, *values: Any) -> bool:
        return any(isinstance(x, Tensor) and x in self._nodes for x in flat(values))

    def _check_aliases(self, values: Any) -> None:
        """A tensor that shares memory with an input's, unseen, would pass for a constant."""
        for x in flat(values):
            if (
                isinstance(x, Tensor)
                and x.numel()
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
            is_read = name == "_local_scalar_dense"
            raise CannotCompile(f"this one uses {'item, or if on a tensor' if is_read else name}")
        arguments, options = self.node(arguments), {k: self.node(x) for k, x in options.items()}
        if name == "_to_copy" and result.is_cpu:
            name, options = _cast(arguments[0].dtype, result.dtype), {}
        node = _simplified(Node(name, arguments, tuple(result.shape), result.dtype, options))
        if name != "input":
            node = self._known.setdefault(signature(node, id), node)
        self._follow(result, node)
        return result

    def _follow(self, tensor: Tensor, node: Node) -> None:
        if tensor not in self._nodes:
            self._memory.setdefault(tensor.untyped_storage(), []).append(weakref.ref(tensor))
        self._nodes[tensor] = node

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if self.is_paused or name in _OF_SHAPE_ONLY:
            return self._constant(func, args, kwargs)
        self._check_aliases(operands := [*args, *kwargs.values()])
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise CannotCompile(f"this one draws random numbers, with {name}")
        if not self.follows(operands):
            return self._constant(func, args, kwargs)
        if func._schema.is_mutable:
            return self._in_place(func, args, kwargs)
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and not result.numel():
            return result  # With no entries it depends on nothing, and its sum is the constant 0.
        if name == "cat":
            args = ([x for x in args[0] if x.numel()], *args[1:])
        has_rule = name in NAMES and func.namespace == "aten" and isinstance(result, Tensor)
        if not has_rule and self._is_rewritten(func, args, kwargs, result):
            return result
        if not has_rule and self._rewriting:  # The operation that was rewritten is named instead.
            raise CannotCompile(f"this one uses {name}")
        return self.record(name, args, kwargs, result)

    def _constant(self, func: Any, args: Any, kwargs: Any) -> Any:
        """A formula may write to one that it has just made. Any other could outlast the call."""
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and not (
            self.is_paused or func.is_view or func._schema.is_mutable
        ):
            self._fresh[result] = True
        return result

    def _is_rewritten(self, func: Any, args: Any, kwargs: Any, result: Any) -> bool:
        """The result keeps its own values and layout, and takes the nodes of the rewrite's."""
        if func in self._rewriting or not (rewrite := rewrite_of(func)):
            return False
        self._rewriting.append(func)
        try:
            with enable_reentrant_dispatch(), self.recording(), torch.no_grad():
                found = rewrite(*args, **kwargs)
        except (CannotCompile, TypeError):
            return False
        finally:
            self._rewriting.pop()
        pairs = [x for x in zip(flat([result]), flat([found]), strict=False) if x[0] is not None]
        if not all(self.follows(y) and (x.shape, x.dtype) == (y.shape, y.dtype) for x, y in pairs):
            return False
        for own, other in pairs:
            self._follow(own, self._nodes[other])
        return True

    def _in_place(self, func: Any, args: Any, kwargs: Any) -> Tensor:
        """The tensor gets a new node. Its views get one that cannot be compiled."""
        name, target = func.overloadpacket.__name__, args[0]
        plain = getattr(getattr(torch.ops.aten, name[:-1], None), func._overloadname, None)
        is_own = isinstance(target, Tensor) and (target in self._nodes or target in self._fresh)
        found = (
            plain
            and is_own
            and name.endswith("_")
            and self.__torch_dispatch__(plain, None, args, kwargs)
        )
        if not isinstance(found, Tensor) or (found.shape, found.dtype) != (
            target.shape,
            target.dtype,
        ):
            raise CannotCompile(f"this one writes in place, with {name}")
        node, sharing = self._nodes[found], self._memory.get(target.untyped_storage(), [])
        for other in [x for reference in sharing if (x := reference()) is not None]:
            if self._nodes[other].operation == "input":
                raise CannotCompile(f"this one writes in place to what it was given, with {name}")
            self._nodes[other] = Node(f"{name}, in place", (), tuple(other.shape), other.dtype)
            self.overwritten.append(other)
        self.overwritten.append(target)
        self._follow(target, node)
        return func(*args, **kwargs)


class _CompositeCalls(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, recorder = getattr(func, "__name__", ""), kwargs or {}, self.recorder
        if name == "__get__":  # A property, such as `real`.
            name = func.__self__.__name__
        if recorder.is_paused or not recorder.follows(args):
            return func(*args, **kwargs)
        if name in _LEAVES_PYTORCH:
            raise CannotCompile(f"this one uses {name}")
        if not kwargs and (reduction := composites.reduced(name := name.strip("_"), args)):
            with self:
                return reduction(*args)
        if kwargs or not composites.is_composite(name, args):
            return func(*args, **kwargs)
        compute = partial(self._computed, name, func)
        if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in args):
            return composites.Differentiable.apply(
                compute, composites.COMPOSITES[name][1], self, *args
            )
        return compute(*args)

    def _computed(self, name: str, func: Any, *operands: Any) -> Tensor:
        if rewrite := composites.COMPOSITES[name][0]:
            with self:
                return rewrite(*operands)
        with self.recorder.paused():
            result = func(*operands)
        return self.recorder.record(name, operands, {}, result)
