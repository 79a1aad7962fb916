"""The compiler against PyTorch itself, and its cache."""

import ctypes
import os

import numpy as np
import pytest
import torch

from tests.cases import assert_close
from tests.jit.codegen.formula import compiled_results
from unfolded_isac.common.operations import solve_circuit, solve_positive
from unfolded_isac.io.cache import DiskCache
from unfolded_isac.jit.codegen import CannotCompile, machine

pytestmark = pytest.mark.optimised


def compiled(formula, values, lane_size):
    return compiled_results(lambda follow: [formula(follow(values))], lane_size, values.real.dtype)[
        0
    ]


FORMULAS = {
    "arithmetic": lambda x: (x * x.conj().exp() - 2j) / (x + 3) ** 2 + x.abs().rsqrt(),
    "logarithms": lambda x: (y := x.abs() ** 9).log1p() + y.log2().sum(0) + y.log().amax(),
    "angles": lambda x: torch.polar(x.real.sin(), x.angle().cos()),
    "views": lambda x: (y := x * 2).flatten(1)[:, 1::2].mT.sum(-1) + y.diagonal(1, 0, 2).sum(),
    "products": lambda x: (x @ x.mH).mean(0) + torch.einsum("abc,adc->bd", x, x),
    "joining": lambda x: torch.cat(
        [torch.stack([x, x * x], 1), 2 * x[:, None].expand(-1, 2, -1, -1)], -1
    ),
    "choosing": lambda x: torch.where(x.real > 0, x, 0).gather(1, x.imag.argmax(1, True)),
    "solving": lambda x: solve_positive(x @ x.mH + torch.eye(x.shape[1]), x),
    "pivots": lambda x: torch.linalg.solve((x @ x.mH + 9 * torch.eye(x.shape[1])).roll(1, 1), x),
    "in place": lambda x: torch.ones_like(x).mul_(x).add_(x.conj()),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("shape", [(11, 3, 5), (2, 4, 37), (19, 1, 2)], ids=str)
@pytest.mark.parametrize(("kind", "tolerance"), [(torch.cfloat, 2e-5), (torch.cdouble, 1e-12)])
def test_a_compiled_formula_gives_what_pytorch_gives(name, shape, kind, tolerance):
    values = torch.randn(shape, dtype=kind, generator=torch.Generator().manual_seed(0))
    assert_close(compiled(FORMULAS[name], values, shape[0]), FORMULAS[name](values), tolerance)


@pytest.mark.parametrize("name", ["exp", "tanh"])
def test_a_series_is_exact_to_a_few_roundings_everywhere(name):
    sizes = torch.cat(
        [torch.logspace(-20, 1.93, 4000), torch.tensor([0, 200, torch.inf, torch.nan])]
    )
    values, function = torch.cat([sizes, -sizes]), getattr(torch, name)
    expected = function(values.double()).float()
    found = compiled(function, values, len(values))
    torch.testing.assert_close(found, expected, rtol=5e-7, atol=0, equal_nan=True)


KEPT = torch.ones(2, 2, dtype=torch.cfloat)
REFUSED = {
    "a value read in Python": lambda x: x * x.real.sum().item(),
    "a change to an input": lambda x: x.mul_(2),
    "a size that depends on the values": lambda x: x[x.real > 0],
    "a change to a constant": lambda x: KEPT.mul_(x),
    "a result written elsewhere": lambda x: torch.mul(x, 2, out=torch.empty_like(x)),
    "an unknown operation": lambda x: x.real.lgamma(),
    "an unknown keyword": lambda x: x.real.round(decimals=1),
    "integers of any size": lambda x: x.real.long() * 3,
    "bits of integers": lambda x: x.real.long() & 6,
    "an integer that wraps": lambda x: x.real.to(torch.uint8),
    "a sum of truth values": lambda x: (x.real > 0) + (x.imag > 0),
    "another precision": lambda x: x.real.half().float(),
    "another reading of the bits": lambda x: x.real.clone().view(torch.int32),
    "a factorisation": lambda x: torch.linalg.qr(x)[0],
    "random numbers": lambda x: x + torch.rand(2),
}


@pytest.mark.parametrize("formula", REFUSED.values(), ids=REFUSED)
def test_what_it_cannot_follow_is_refused(formula):
    with pytest.raises(CannotCompile):
        compiled(formula, torch.ones(2, 2, dtype=torch.cfloat), 2)


def test_a_constant_counts_as_it_was_when_it_was_used():
    def formula(x):
        constant = torch.arange(3.0)
        first = x * constant
        constant += 5
        return first + constant

    assert_close(compiled(formula, torch.ones(3), 3), formula(torch.ones(3)), 0)


def answer(number):
    engine = machine.loaded(machine.object_code(f"define i32 @f() {{\nret i32 {number}\n}}"))
    return ctypes.CFUNCTYPE(ctypes.c_int)(engine.get_function_address("f"))()


def test_the_cache_never_serves_other_or_damaged_code(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert (answer(1), answer(2)) == (1, 2)
    first, second = machine.CACHE.folder.iterdir()
    first.write_bytes(second.read_bytes())
    second.write_bytes(second.read_bytes()[:-9])
    assert (answer(1), answer(2)) == (1, 2)
    monkeypatch.setattr(machine, "compiled", None)  # Both are mended, and now come from disk.
    assert (answer(1), answer(2)) == (1, 2)


def test_a_cache_that_cannot_be_written_only_costs_time(monkeypatch, tmp_path):
    np.save(tmp_path / "file", 0)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file.npy"))
    assert answer(3) == 3


def test_the_cache_drops_what_was_used_least_recently(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cache = DiskCache("small", 2500)
    for key in "ab":
        cache.store(key, bytes(1000))
    for path in cache.folder.iterdir():
        os.utime(path, (0, 0))
    cache.load("a")
    cache.store("c", bytes(1000))
    cache.trim()
    assert [cache.load(key) is not None for key in "abc"] == [True, False, True]


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize("shape", [(1, 17, 3), (3, 2, 1), (2, 38, 19), (11, 32, 4)], ids=str)
@pytest.mark.parametrize(("kind", "tolerance"), [(torch.cfloat, 2e-5), (torch.cdouble, 1e-12)])
def test_both_eliminations_solve_a_network(monkeypatch, by_rows, shape, kind, tolerance):
    monkeypatch.setattr("unfolded_isac.jit.codegen.fusion.suits_rows", lambda *_: by_rows)
    generator, (count, size, _) = torch.Generator().manual_seed(0), shape
    coupling = torch.randn(count, size, size, dtype=kind, generator=generator) / (4 * size**0.5)
    right = torch.randn(1, *shape, dtype=kind, generator=generator)

    def formula(x):
        return solve_circuit(2 + x[..., 0] / 4, coupling + coupling.mT, x)

    assert_close(compiled(formula, right, count), formula(right), tolerance)
