"""The compiler against PyTorch itself, and its cache."""

import ctypes

import numpy as np
import pytest
import torch

from tests.cases import assert_close
from unfolded_isac.compiler import machine
from unfolded_isac.compiler.fusion import Fusion
from unfolded_isac.compiler.graph import CannotCompile, Recorder
from unfolded_isac.compiler.loops import Buffer
from unfolded_isac.compiler.module import Module, aligned


def compiled(formula, values, lane_size):
    recorder, fusion = Recorder(), Fusion(lane_size)
    with recorder.recording():
        source = recorder.input(values)
        result = formula(source)
    module, found = Module(values.real.numpy().dtype), torch.empty(result.shape, dtype=result.dtype)
    fusion.stored = {recorder.node(source): Buffer.dense(values.shape, True, "source")}
    target = Buffer.dense(result.shape, result.is_complex(), "target")
    module.add("run", ("source", "target"), fusion.stage([(recorder.node(result), target)]))
    engine = machine.engine_for(module.text())
    memory = (
        module.constants(),
        aligned(module.scratch_size, module.real),
        values.numpy(),
        found.numpy(),
    )
    run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(engine.get_function_address("run"))
    run(*(array.ctypes.data for array in memory))
    return found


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
    "solving": lambda x: torch.linalg.solve_ex(x @ x.mH + torch.eye(x.shape[1]), x)[0],
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("shape", [(11, 3, 5), (2, 4, 37), (19, 1, 2)], ids=str)
@pytest.mark.parametrize(("kind", "tolerance"), [(torch.cfloat, 2e-5), (torch.cdouble, 1e-12)])
def test_a_compiled_formula_gives_what_pytorch_gives(name, shape, kind, tolerance):
    values = torch.randn(shape, dtype=kind, generator=torch.Generator().manual_seed(0))
    assert_close(compiled(FORMULAS[name], values, shape[0]), FORMULAS[name](values), tolerance)


@pytest.mark.parametrize(
    "formula",
    [lambda x: x * x.real.sum().item(), lambda x: x.clone().mul_(2), lambda x: x.cumsum(0)],
    ids=["a value read in Python", "a change in place", "an unknown operation"],
)
def test_what_it_cannot_follow_is_refused(formula):
    with pytest.raises(CannotCompile):
        compiled(formula, torch.ones(2, 2, dtype=torch.cfloat), 2)


def answer(number):
    machine.engine_for.cache_clear()
    engine = machine.engine_for(f"define i32 @f() {{\nret i32 {number}\n}}")
    return ctypes.CFUNCTYPE(ctypes.c_int)(engine.get_function_address("f"))()


def test_the_cache_never_serves_other_or_damaged_code(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert (answer(1), answer(2)) == (1, 2)
    first, second = machine.cache_folder().iterdir()
    first.write_bytes(second.read_bytes())
    second.write_bytes(second.read_bytes()[:-9])
    assert (answer(1), answer(2)) == (1, 2)
    monkeypatch.setattr(machine, "_compiled", None)  # Both are mended, and now come from disk.
    assert (answer(1), answer(2)) == (1, 2)


def test_a_cache_that_cannot_be_written_only_costs_time(monkeypatch, tmp_path):
    np.save(tmp_path / "file", 0)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file.npy"))
    assert answer(3) == 3
