"""Indexing, ordering, rounding, writing in place and whole modules, on random shapes."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.nn import functional

from tests.jit.codegen.formula import compiled_results


def written(write):
    def formula(x):
        y = 2 * x
        before = y[..., 1:]  # A view must see the write too.
        write(y, x)
        return torch.cat([y, before, y[..., ::2]], -1)

    return formula


def filled(x):
    found = torch.empty(*x.shape[:2], 3, dtype=x.dtype)
    for place in range(3):
        found[:, :, place] = x.sum(-1) ** (place + 1)
    return found


def halves(x):
    first, second = torch.cat([x, x * x], -1).tensor_split(2, -1)
    first.sigmoid_()
    return first * second


def by_order(x):
    order = x.sum((0, 1)).argsort(descending=True)
    return x[..., order] * (order // 2 + order % 3 - 1) + x[:, :, order[:1] - x.shape[2]].sum()


def ends(x, axis):
    """The last and the first place, with a repetition."""
    return [-1, 0, -1] if x.shape[axis] else []


def top(x):
    return x.topk(min(2, x.shape[-1]))


REAL = {
    "softshrink": lambda x: functional.softshrink(x, 0.4) + functional.hardshrink(x, 0.7),
    "remainder": lambda x: x % 0.3 + x % -0.7 + x % x.cos() + x.fmod(x.sin()),
    "floor division": lambda x: x * (x.detach() // 0.3) + torch.div(x, -0.2, rounding_mode="floor"),
    "rounding": lambda x: x * (3 * x).ceil() + torch.div(x, x.cos(), rounding_mode="trunc"),
    "atan2": lambda x: torch.atan2(x, x.flip(-1).cos()),
    "argmin": lambda x: x.gather(1, x.argmin(1, True)) if x.shape[1] else x,
    "argmin of all": lambda x: x * x.argmin() if x.numel() else x,
    "topk": lambda x: top(x).values * top(x).indices,
    "smallest": lambda x: x.topk(x.shape[1] // 2, 1, largest=False).values,
    "topk as a mask": lambda x: x * torch.zeros_like(x).scatter_(-1, top(x).indices, 1.0),
    "sort": lambda x: x.sort(1).values + x.sort(dim=0, descending=True, stable=True).values,
    "an order as an index": by_order,
    "a mask": written(lambda y, x: y.__setitem__(x > 0.3, 0.5)),
    "a mask of rows": written(lambda y, x: y.__setitem__(x.sum(-1) > 0, 0.0)),
    "activation of a part": halves,
    "clamp in place": written(lambda y, x: y[:, :1].clamp_(-0.5, 0.5)),
    "real Fourier": lambda x: torch.fft.rfft(x, 6) + torch.fft.fft(x, 4) if x.numel() else x,
}
ANY = {
    "a list": lambda x: x[:, ends(x, 1)],
    "two lists": lambda x: x[ends(x, 0), :, ends(x, 2)] if x.numel() else x,
    "neighbouring lists": lambda x: x[:, [[0], [-1]], ends(x, 2)] if x.numel() else x,
    "a fixed mask": lambda x: x[:, torch.arange(x.shape[1]) % 2 == 0],
    "index_select": lambda x: x.index_select(2, torch.arange(x.shape[2]) // 2),
    "padding": lambda x: functional.pad(x, (2, 1, 1, -1 if x.shape[1] else 0), value=0.5),
    "steps": lambda x: x[::2, 1::3],
    "a slice": written(lambda y, x: y[:, 1:3].mul_(x[:, 1:3])),
    "a corner": written(lambda y, x: y[1:, :2, 1:2].copy_(x[1:, :2, 1:2] ** 2)),
    "every second": written(lambda y, x: y[..., ::2].add_(x[..., ::2].exp())),
    "a transpose": written(lambda y, x: y.mT[:, :2].sub_(x.mT[:, :2] ** 2)),
    "a diagonal": written(lambda y, x: y.diagonal(0, 1, 2).add_(x.sum())),
    "numbers": written(lambda y, x: (y[:1].zero_(), y[:, 1:2].fill_(0.7))),
    "places": written(lambda y, x: y.__setitem__((..., ends(x, 2)[:2][: x.shape[2]]), x[..., :1])),
    "an empty tensor": filled,
    "another shape": lambda x: (x * x).unsqueeze_(1).transpose_(0, 2),
}
COMPLEX = {
    "a real part": written(lambda y, x: y.real.mul_(x.imag)),
    "under a real part": lambda x: ((y := x * x).imag, y[:1].mul_(1j))[0],
    "a conjugate": written(lambda y, x: y.conj()[:, :1].mul_(x[:, :1])),
    "parts of a constant": lambda x: (y := torch.ones_like(x), y.imag.copy_(x.real))[0],
    "Fourier": lambda x: torch.fft.ifft(torch.fft.fft2(x), 5, 0, "ortho") if x.numel() else x,
}
CASES = [
    *(pytest.param(x, torch.double, id=name) for name, x in (REAL | ANY).items()),
    *(pytest.param(x, torch.cdouble, id=f"{name}, complex") for name, x in (ANY | COMPLEX).items()),
]


def shapes(seed):
    """Two at random, one with a single entry along an axis, and one that is empty."""
    stream = np.random.default_rng(seed)
    found = stream.integers(2, [5, 6, 12], (4, 3))
    found[2, stream.integers(3)], found[3, stream.integers(3)] = 1, 0
    return found.tolist()


def assert_agree(formula, *values):
    def both(follow):
        result = formula(*(inputs := [follow(x) for x in values]))
        weights = torch.arange(result.numel()).view(result.shape).cos()
        loss = (weights * (result - 0.3).abs().sqrt()).sum()
        return [result, *torch.autograd.grad(loss, inputs, materialize_grads=True)]

    found = compiled_results(both, 3, torch.double, differentiates=True)
    for own, expected in zip(found, both(lambda x: x.clone().requires_grad_()), strict=True):
        torch.testing.assert_close(own, expected.detach(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(("formula", "kind"), CASES)
def test_the_value_and_the_gradient_are_those_of_pytorch(formula, kind, request):
    seed = list(request.node.callspec.id.encode())
    for shape in shapes(seed):
        generator = torch.Generator().manual_seed(sum(seed))
        assert_agree(formula, torch.randn(shape, dtype=kind, generator=generator))


def recurrent(cell, x):
    state = cell(x.flatten(0, 1), cell(x.flatten(0, 1).sin()))
    return torch.cat(state) if isinstance(state, tuple) else state


def normed(width, dim):
    return nn.utils.parametrizations.weight_norm(nn.Linear(width, 3), dim=dim)


MODULES = {
    "GRUCell": (lambda n: nn.GRUCell(n, 3), recurrent),
    "LSTMCell": (lambda n: nn.LSTMCell(n, 3), recurrent),
    "RNNCell": (lambda n: nn.RNNCell(n, 3), recurrent),
    "GRU": (lambda n: nn.GRU(n, 2), lambda f, x: f(x)[0] if len(x) else x),
    "LSTM": (lambda n: nn.LSTM(n, 2), lambda f, x: f(x)[0] if len(x) else x),
    "weight_norm": (lambda n: normed(n, 0), lambda f, x: f(x)),
    "weight_norm of columns": (lambda n: normed(n, 1), lambda f, x: f(x)),
    "weight_norm of all": (lambda n: normed(n, None), lambda f, x: f(x)),
    "MultiheadAttention": (
        lambda n: nn.MultiheadAttention(n, 2, batch_first=True),
        lambda f, x: f(x, x, x)[0] + f(x, x.sin(), x, need_weights=False, is_causal=False)[0],
    ),
    "causal attention": (
        lambda n: nn.Linear(n, n),
        lambda f, x: functional.scaled_dot_product_attention(f(x), x, x, is_causal=True),
    ),
    "TransformerEncoderLayer": (
        lambda n: nn.TransformerEncoderLayer(n, 2, 5, dropout=0, batch_first=True),
        lambda f, x: f(x),
    ),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_and_the_gradient_in_its_weights(name):
    make, use = MODULES[name]
    stream = np.random.default_rng(list(name.encode()))
    for sizes in (stream.integers(1, 5, 2), (0, 2)):
        torch.manual_seed(0)
        module = make(width := 2 * int(stream.integers(2, 4))).double()
        names, weights = zip(*module.named_parameters(), strict=True)

        def formula(x, *given, module=module, names=names):
            given = dict(zip(names, given, strict=True))
            return use(lambda *xs, **named: functional_call(module, given, xs, named), x)

        values = torch.randn(*map(int, sizes), width, dtype=torch.double)
        assert_agree(formula, values, *(x.detach() for x in weights))


def test_ties_and_nan_are_ordered_as_in_a_stable_sort():
    values = torch.tensor([[1.0, torch.nan, 0, 1, torch.nan, -torch.inf, 0, torch.inf]])

    def formulas(follow):
        x = follow(values)
        return [x.argsort(descending=y, stable=True) for y in (False, True)] + [x.argmin(1)]

    found = compiled_results(formulas, 8, torch.float)
    assert [x.tolist() for x in found] == [x.tolist() for x in formulas(lambda x: x)]


def test_a_floor_division_does_not_round_up():
    values = torch.tensor([1.0, -1.0, 0.3, 6.0, 0.0, 7.7])

    def formulas(follow):
        x = follow(values)
        return [x // 0.1, x % 0.1, x // -1.1, x // 0.0]

    for pair in zip(compiled_results(formulas, 6, torch.float), formulas(lambda x: x), strict=True):
        torch.testing.assert_close(*pair, rtol=0, atol=0, equal_nan=True)


def test_large_complex_matrices_take_three_real_products():
    generator = torch.Generator().manual_seed(0)
    left, right = (
        torch.randn(2, *shape, dtype=torch.cdouble, generator=generator)
        for shape in ((25, 3), (3, 24))
    )
    assert_agree(lambda x, y: (x @ y).real + (x.conj() @ y).imag, left, right)
