"""The two tensor operations that dominate a training step, with cheaper backward passes."""

from typing import Any

import torch
from torch import Tensor

TINY = 1e-30
"""Keeps divisions and square roots finite, in single precision too."""


class _Abs2(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        context.save_for_backward(values)
        return abs2(values.detach())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return context.saved_tensors[0] * (2 * gradient)


def abs2(values: Tensor) -> Tensor:
    """|z|², without the square root whose gradient is infinite at 0."""
    if values.requires_grad:
        return _Abs2.apply(values)
    real, imag = values.real, values.imag
    return torch.addcmul(real * real, imag, imag)


class _SumProduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, large: Tensor, small: Tensor, axis: int) -> Tensor:
        context.save_for_backward(large, small)
        context.axis = axis
        return (large * small).sum(axis)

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
