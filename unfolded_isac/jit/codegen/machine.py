"""From LLVM's language to functions in memory, by way of a cache on disk."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from llvmlite import binding

from unfolded_isac.io.cache import DiskCache
from unfolded_isac.jit.codegen import CannotCompile

OPTIMISATION = 2
CACHE = DiskCache("", 2**28)
_ALIGNMENT = 128
"""In bytes: 16 lanes in double precision."""


@cache
def _processor() -> tuple[str, str]:
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def register_bytes() -> int:
    features = _processor()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def aligned(size: int, kind: np.dtype) -> np.ndarray:
    """Zeros that begin on a whole vector, with room for a vector that is read past their end."""
    memory = np.zeros(size + 8 * _ALIGNMENT // kind.itemsize, kind)
    return memory[-memory.ctypes.data % _ALIGNMENT // kind.itemsize :]


def _target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(
        *_processor(), opt=OPTIMISATION, codemodel="jitdefault", jit=True
    )


def compiled(text: str) -> bytes:
    target, module = _target(), binding.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    builder = binding.create_pass_builder(target, binding.create_pipeline_tuning_options(2))
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    return bytes(target.emit_object(module))


def identity() -> tuple[Any, ...]:
    """All that machine code depends on, beside its text."""
    return binding.llvm_version_info, binding.get_process_triple(), _processor(), OPTIMISATION


def object_code(text: str) -> bytes:
    if (code := CACHE.load(key := (text, identity()))) is None:
        CACHE.store(key, code := compiled(text))
        CACHE.trim()
    return code


@lru_cache(maxsize=32)
def loaded(code: bytes) -> Any:
    """An engine that holds the code's functions for as long as it lives."""
    try:
        binding.check_jit_execution()  # Without the right, the process would be killed.
    except OSError:
        raise CannotCompile("this system does not let a program make executable memory") from None
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
