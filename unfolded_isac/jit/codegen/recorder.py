"""Recording the operations that a PyTorch formula performs on its inputs, and autograd's too."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode, enable_reentrant_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from unfolded_isac.jit.codegen import CannotCompile, composites
from unfolded_isac.jit.codegen.graph import Node, constant, flat, signature
from unfolded_isac.jit.codegen.refusals import users_line
from unfolded_isac.jit.codegen.rewrites import rewrite_of
from unfolded_isac.jit.codegen.rules import NAMES
from unfolded_isac.jit.codegen.shortcuts import simplified
from unfolded_isac.jit.codegen.writes import Overlay, View, Write, cleared

_EMPTY = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided")
_OF_SHAPE_ONLY = (
    *_EMPTY,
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
_LEAVES_PYTORCH = ("numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "register_hook")


def _cast(source: torch.dtype, target: torch.dtype) -> str:
    if target == torch.bool:
        return "to_bool"
    if not (target.is_floating_point or target.is_complex):
        return "to_integer"
    return "real" if source.is_complex and not target.is_complex else "alias"


class Recorder(TorchDispatchMode):
    """Follows the tensors that come from `input`. All other work is simply done.

    With `differentiates`, the inputs may require gradients.
    """

    def __init__(self, differentiates: bool = False) -> None:
        super().__init__()
        self.differentiates, self.is_paused = differentiates, False
        self._nodes = WeakIdKeyDictionary()
        self._origins = WeakIdKeyDictionary()
        """Of each storage: an "input", a "result" of one, or a "constant" that was just made."""
        self._writes = WeakIdKeyDictionary()
        """To each storage, in their order."""
        self._writes_seen = WeakIdKeyDictionary()
        """How many of those each tensor's node includes."""
        self._known: dict[Any, Node] = {}
        self._overlay = Overlay(self._interned)
        self._rewriting: list[Any] = []
        self._outermost: FrameType | None = None
        self._lines: dict[int, str] = {}
        """Of the user's code, by the number of the step of autograd that it made."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise PyTorch imports its own compiler, which takes seconds.

    @contextmanager
    def recording(self) -> Iterator[None]:
        """PyTorch's fused kernels for attention and recurrent layers would hide their formulas."""
        with ExitStack() as stack:
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            stack.callback(setattr, torch.backends.mkldnn, "enabled", torch.backends.mkldnn.enabled)
            stack.callback(setattr, self, "_outermost", None)
            torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
            self._outermost = sys._getframe(2)  # That of the `with` statement.
            with torch.set_grad_enabled(self.differentiates), _CompositeCalls(self), self:
                yield

    def input(self, like: Tensor, is_variable: bool = False) -> Tensor:
        """A tensor with these values, which the compiled code will read from memory."""
        with self.paused():
            values = like.detach().clone()
            has_gradient = values.is_floating_point() or values.is_complex()
            values.requires_grad_(is_variable and has_gradient and self.differentiates)
        self._origins[values.untyped_storage()] = "input"
        return self.record("input", (), {}, values)

    def follows(self, *values: Any) -> bool:
        tensors = (x for x in flat(values) if isinstance(x, Tensor))
        return any(x in self._nodes or self.was_written(x) for x in tensors)

    def was_written(self, tensor: Tensor) -> bool:
        """Whether the recording has a write to its storage."""
        return bool(self._writes) and _storage(tensor) in self._writes and tensor.numel() > 0

    def _check_aliases(self, values: Any) -> None:
        """A tensor that shares memory with an input's, unseen, would pass for a constant."""
        for x in flat(values):
            is_unseen = isinstance(x, Tensor) and x.numel() and x not in self._nodes
            if is_unseen and self._origins.get(x.untyped_storage()) in ("input", "result"):
                raise CannotCompile("this one reaches a tensor's memory directly")

    def node(self, value: Any) -> Any:
        """The value, with its node in place of each tensor that depends on an input.

        Any other tensor is copied, since it may be changed in place later.
        """
        if isinstance(value, list | tuple):
            return tuple(self.node(x) for x in value)
        if not isinstance(value, Tensor):
            return value
        if self.was_written(value):
            self._apply_writes(value)
        return self._nodes[value] if value in self._nodes else self._values(value)

    def _values(self, tensor: Tensor) -> np.ndarray:
        if tensor.is_meta:  # Autograd works out shapes with these. No result depends on one.
            return np.broadcast_to(np.nan, tensor.shape)
        with self.paused():
            compact = tensor[tuple(slice(None) if step else slice(1) for step in tensor.stride())]
            return np.broadcast_to(compact.numpy(force=True).copy(), tensor.shape)

    def _as_node(self, tensor: Tensor) -> Node:
        found = self.node(tensor)
        return found if isinstance(found, Node) else self._interned(constant(found, tensor.dtype))

    @contextmanager
    def paused(self) -> Iterator[None]:
        before, self.is_paused = self.is_paused, True
        try:
            yield
        finally:
            self.is_paused = before

    def record(self, name: str, arguments: Any, options: dict[str, Any], result: Any) -> Tensor:
        if not isinstance(result, Tensor):
            is_read = name == "_local_scalar_dense"
            raise self._refusal(f"uses {'item, or if on a tensor' if is_read else name}")
        arguments, options = self.node(arguments), {k: self.node(x) for k, x in options.items()}
        if name == "_to_copy" and result.is_cpu:
            name, options = _cast(arguments[0].dtype, result.dtype), {}
        node = simplified(Node(name, arguments, tuple(result.shape), result.dtype, options))
        self._follow(result, node if name == "input" else self._interned(node))
        return result

    def _interned(self, node: Node) -> Node:
        """The same operation on the same operands is one node, and so is computed once."""
        node.line = node.line or self._line()
        return self._known.setdefault(signature(node, id), node)

    def _line(self) -> str:
        """Autograd runs backwards outside the user's code. Its steps keep their forward lines."""
        if (step := torch._C._current_autograd_node()) is not None:
            return self._lines.get(step._sequence_nr(), "")
        line = users_line(self._outermost) if self._outermost else ""
        self._lines.setdefault(torch.autograd._get_sequence_nr() - 1, line)
        return line

    def _refusal(self, cause: str) -> CannotCompile:
        """A line of the forward pass is in the error's traceback."""
        is_backward = torch._C._current_autograd_node() is not None
        place = f", in the gradient of {line}" if is_backward and (line := self._line()) else ""
        return CannotCompile(f"this one {cause}{place}")

    def _follow(self, tensor: Tensor, node: Node) -> None:
        self._nodes[tensor], storage = node, tensor.untyped_storage()
        self._origins.setdefault(storage, "result")
        if storage in self._writes:
            self._writes_seen[tensor] = len(self._writes[storage])

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if self.is_paused or name in _OF_SHAPE_ONLY:
            return self._constant(func, args, kwargs)
        self._check_aliases(operands := [*args, *kwargs.values()])
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self._refusal(f"draws random numbers, with {name}")
        if not self.follows(operands):
            return self._constant(func, args, kwargs)
        if func._schema.is_mutable:
            return self._in_place(func, args, kwargs)
        if name == "nonzero" or (name == "index" and self._follows_mask(args[1])):
            raise self._refusal("picks entries by a mask, so its sizes depend on the channel")
        result = func(*args, **kwargs)
        if all(isinstance(x, Tensor) and not x.numel() for x in flat([result])):
            return result  # With no entries it depends on nothing, and its sum is the constant 0.
        if name == "cat":
            args = ([x for x in args[0] if x.numel()], *args[1:])
        if name == "as_strided":
            return self._strided(args[0], result)
        has_rule = name in NAMES and func.namespace == "aten" and isinstance(result, Tensor)
        if not has_rule and self._is_rewritten(func, args, kwargs, result):
            return result
        if not has_rule and self._rewriting:  # The operation that was rewritten is named instead.
            raise CannotCompile(f"this one uses {name}")
        return self.record(name, args, kwargs, result)

    def _follows_mask(self, indices: Any) -> bool:
        return any(self.follows(x) and x.dtype == torch.bool for x in indices)

    def _constant(self, func: Any, args: Any, kwargs: Any) -> Any:
        """A formula may write to one that it has just made. Any other could outlast the call."""
        result = func(*args, **kwargs)
        is_new = not (self.is_paused or func.is_view or func._schema.is_mutable)
        if isinstance(result, Tensor) and (is_new or func is torch.ops.aten.lift_fresh.default):
            self._origins.setdefault(result.untyped_storage(), "constant")
            if func.overloadpacket.__name__ in _EMPTY:
                storage: Any = result.untyped_storage()
                storage.fill_(0)  # Two recordings must be equal.
        return result

    def _is_rewritten(self, func: Any, args: Any, kwargs: Any, result: Any) -> bool:
        """The result keeps its own values and layout, and takes the nodes of the rewrite's."""
        if func in self._rewriting or not (rewrite := rewrite_of(func)):
            return False
        self._rewriting.append(func)
        try:
            with enable_reentrant_dispatch(), torch.no_grad(), _CompositeCalls(self), self:
                found = rewrite(*args, **kwargs)
        except (CannotCompile, TypeError):
            return False
        finally:
            self._rewriting.pop()
        pairs = [x for x in zip(flat([result]), flat([found]), strict=False) if x[0] is not None]
        if not all(
            isinstance(y, Tensor) and isinstance(x, Tensor) and _kind(x) == _kind(y)
            for x, y in pairs
        ):
            return False
        for own, other in (x for x in pairs if x[0].numel()):
            self._follow(own, self._as_node(other))
        return True

    def _in_place(self, func: Any, args: Any, kwargs: Any) -> Tensor:
        """The write is noted. Each tensor on that storage takes it in when it is next read."""
        name, target = func.overloadpacket.__name__, args[0]
        if isinstance(target, Tensor) and not target.numel():
            return func(*args, **kwargs)
        if name == "_index_put_impl_":
            return self._in_place(torch.ops.aten.index_put_.default, args[:4], {})
        overload = "int" if name == "transpose_" else func._overloadname
        plain = getattr(getattr(torch.ops.aten, name[:-1], None), overload, None)
        if not (plain and name.endswith("_") and isinstance(target, Tensor)):
            raise self._refusal(f"writes in place, with {name}")
        found = self.__torch_dispatch__(plain, None, args, kwargs)
        if torch.Tag.inplace_view in func.tags:  # Only the shape changes.
            self._follow(target, self._as_node(found))
            return func(*args, **kwargs)
        origin = self._origins.get(storage := target.untyped_storage())
        if origin not in ("result", "constant"):
            whose = "what it was given" if origin else "a tensor that outlasts it"
            raise self._refusal(f"writes in place to {whose}, with {name}")
        if _kind(found) != _kind(target):
            raise self._refusal(f"writes another type in place, with {name}")
        write = Write(View.of(target), self._as_node(found))
        self._writes.setdefault(storage, []).append(write)
        self._follow(target, write.values)
        return func(*args, **kwargs)

    def _apply_writes(self, tensor: Tensor) -> None:
        writes = self._writes[tensor.untyped_storage()][self._writes_seen.get(tensor, 0) :]
        view = View.of(tensor)
        if (node := self._nodes.get(tensor)) is None:
            node = self._interned(constant(cleared(self._values(tensor), view, writes), view.dtype))
        for write in writes:
            node = self._overlay(node, view, write)
        self._follow(tensor, node)

    def _strided(self, source: Tensor, result: Tensor) -> Tensor:
        """Autograd takes such a view to go back through a write."""
        view, write = View.of(result), Write(View.of(source), self.node(source))
        if not np.isin(view.places, write.view.places).all():
            raise self._refusal("uses as_strided")
        unread = self._interned(constant(np.zeros(view.shape), result.dtype))
        self._follow(result, self._overlay(unread, view, write))
        return result


def _kind(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype


def _storage(tensor: Tensor) -> Any:
    """The wrappers of `torch.func` have none."""
    return tensor.untyped_storage() if torch._C._has_storage(tensor) else tensor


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
        compute, adjoint = partial(self._computed, name, func), composites.COMPOSITES[name][1]
        learns = torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in args)
        if adjoint and learns:
            return composites.Differentiable.apply(compute, adjoint, self, *args)
        return compute(*args)

    def _computed(self, name: str, func: Any, *operands: Any) -> Tensor:
        if rewrite := composites.COMPOSITES[name][0]:
            with self:
                return rewrite(*operands)
        with self.recorder.paused():
            result = func(*operands)
        return self.recorder.record(name, operands, {}, result)
