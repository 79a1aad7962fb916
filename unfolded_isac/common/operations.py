"""Small tools for PyTorch: operations that the compiler knows by name or that have a cheaper
backward pass, and the threads and the seed of a block of work."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

TINY = 1e-30
"""Keeps divisions and square roots finite, in single precision too."""
SMALL = TINY**0.5
"""Like `TINY`, for quantities that are squared later."""
_MATRIX_ENTRIES = 2**22
"""The most that `solve_circuit` factorises at once."""
_LARGEST_BATCHED = 128
"""On several threads, PyTorch's batched LU of larger matrices can hang."""
_machine_code_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def _with_known_signature(step: Any) -> Any:
    """Or PyTorch would inspect `forward` at every call, which takes longer than the arithmetic."""
    step.forward.__signature__ = inspect.signature(step.forward)
    return step


@_with_known_signature
class _Abs2(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return abs2(values.detach())

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], _: Tensor) -> None:
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return context.saved_tensors[0] * (2 * gradient)


def abs2(values: Tensor) -> Tensor:
    """|z|², without the square root whose gradient is infinite at 0."""
    if values.requires_grad:
        return _Abs2.apply(values)
    real, imag = values.real, values.imag
    return torch.addcmul(real * real, imag, imag)


def versions(*tensors: Tensor) -> list[int]:
    """They count the writes in place, so they show whether a note on the tensors still holds."""
    return [x._version for x in tensors if not x.is_inference()]


def rms(values: Tensor) -> Tensor:
    """Compute the root mean square of each realisation's entries.

    Args:
        values: A real or complex tensor [realisation, ...].

    Returns:
        A real tensor [realisation, 1, ...] that broadcasts to `values`. It is never quite 0, so
        it is safe to divide by.
    """
    squares = abs2(values) if values.is_complex() else values.square()
    return (squares.mean(tuple(range(1, values.ndim)), keepdim=True) + TINY).sqrt()


@_with_known_signature
class _SumProduct(torch.autograd.Function):
    @staticmethod
    def forward(large: Tensor, small: Tensor, axis: int) -> Tensor:
        return (large * small).sum(axis)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, Tensor, int], _: Tensor) -> None:
        context.save_for_backward(*inputs[:2])
        context.axis = inputs[2]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None]:
        (large, small), gradient = context.saved_tensors, gradient.unsqueeze(context.axis)
        by_large = gradient * small.conj() if context.needs_input_grad[0] else None
        return by_large, (large * gradient.conj()).sum_to_size(small.shape).conj(), None


def sum_product(large: Tensor, small: Tensor, axis: int) -> Tensor:
    """(large · small).sum(axis). Autograd would copy `large` to conjugate it, at every layer."""
    if small.requires_grad:
        return _SumProduct.apply(large, small, axis)
    return (large * small).sum(axis)


def gradient_of(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """The gradient of the sum of the function's result. Autograd can pass through it again."""
    if has_torch_function((values,)):
        return handle_torch_function(gradient_of, (values,), function, values)
    return torch.func.grad(lambda x: function(x).sum())(values)


def solve_positive(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ · right, for a Hermitian positive definite matrix."""
    if has_torch_function((matrix, right)):
        return handle_torch_function(solve_positive, (matrix, right), matrix, right)
    return torch.linalg.solve_ex(matrix, right)[0]


def solve_circuit(diagonal: Tensor, interaction: Tensor, right: Tensor) -> Tensor:
    """(diag(diagonal) - interaction)⁻¹ · right, for a passive and symmetric network.

    `interaction` is [subcarrier, n, n]. The others have the realisation before the subcarrier.
    """
    if has_torch_function(operands := (diagonal, interaction, right)):
        return handle_torch_function(solve_circuit, operands, *operands)
    size = max(1, _MATRIX_ENTRIES // interaction.numel())
    pieces = zip(diagonal.split(size), right.split(size), strict=True)
    return torch.cat([_solved(torch.diag_embed(x) - interaction, y) for x, y in pieces])


def _solved(matrices: Tensor, right: Tensor) -> Tensor:
    if matrices.shape[-1] <= _LARGEST_BATCHED:
        return torch.linalg.solve_ex(matrices, right)[0]
    pairs = zip(matrices.flatten(0, 1), right.flatten(0, 1), strict=True)
    return torch.stack([torch.linalg.solve_ex(*pair)[0] for pair in pairs]).view(right.shape)


def soft_ratio(top: Tensor, bottom: Tensor, strength: Tensor | float) -> Tensor:
    """Near (top / bottom) to the power strength / (1 + strength), but never far from 1."""
    lean = strength / (1 + strength) * (top - bottom) / (top + bottom + TINY)
    return (1 + lean) / (1 - lean)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run both back ends on this many threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def one_pytorch_thread() -> Iterator[None]:
    """Machine code keeps its threads. Those of PyTorch would spin on the cores that it needs."""
    token = _machine_code_threads.set(machine_code_threads())
    try:
        with threads(1):
            yield
    finally:
        _machine_code_threads.reset(token)


def machine_code_threads() -> int:
    return _machine_code_threads.get() or torch.get_num_threads()


@contextmanager
def seeded(device: str | torch.device, *numbers: int) -> Iterator[None]:
    """For first weights and dropout. Afterwards PyTorch's random numbers go on as they would.

    `torch.manual_seed` would seed every GPU. This touches only the CPU and `device`.
    """
    seed, device = int(np.random.SeedSequence(numbers).generate_state(1)[0]), torch.device(device)
    with ExitStack() as restoring:
        restoring.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            module = torch.get_device_module(device)
            restoring.callback(module.set_rng_state, module.get_rng_state(device), device)
            module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield
