"""From LLVM's language to machine code: in memory by way of a cache, or for a linker."""

import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding

from unfolded_isac.io.cache import DiskCache
from unfolded_isac.jit.codegen import CannotCompile

OPTIMISATION = 2
CACHE = DiskCache("", 2**28)
ALIGNMENT = 128
"""In bytes: 16 lanes in double precision."""


class Processor(NamedTuple):
    """In LLVM's words."""

    triple: str
    name: str
    features: str

    @property
    def register_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def description(self) -> str:
        return f"{self.triple} with AVX2 and FMA" if self.is_x86 else self.triple


@cache
def host() -> Processor:
    features = binding.get_host_cpu_features().flatten()
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


def portable(triple: str | None) -> Processor:
    """Any processor of this kind, and by default of the host's. An x86-64 must have AVX2."""
    triple = host().triple if triple is None else triple
    triple = re.sub(r"^(\w+)-(linux|none)", r"\1-unknown-\2", triple)  # LLVM needs a vendor.
    found = Processor(triple, "generic", "")
    return Processor(triple, "x86-64-v3", "+avx") if found.is_x86 else found


def aligned(size: int, kind: np.dtype) -> np.ndarray:
    """Zeros that begin on a whole vector, with room for a vector that is read past their end."""
    memory = np.zeros(size + 8 * ALIGNMENT // kind.itemsize, kind)
    return memory[-memory.ctypes.data % ALIGNMENT // kind.itemsize :]


def _target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, *kind = host()
    return binding.Target.from_triple(triple).create_target_machine(
        *kind, opt=OPTIMISATION, codemodel="jitdefault", jit=True
    )


def compiled(text: str) -> bytes:
    return _emitted(binding.parse_assembly(text), _target())


def relocatable(parts: Mapping[str, str], public: str, processor: Processor) -> bytes:
    """One position-independent object file. A linker sees only the functions of `public`.

    Those of each part get its key as a prefix.
    """
    module, hidden = binding.parse_assembly(public), []
    for prefix, text in parts.items():
        part = binding.parse_assembly(text)
        for function in (x for x in part.functions if not x.is_declaration):
            function.name = prefix + function.name
            hidden.append(function.name)
        module.link_in(part)
    for function in (x for x in module.functions if x.name in hidden):
        function.linkage = "internal"
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    triple, *kind = processor
    target = binding.Target.from_triple(triple).create_target_machine(
        *kind, opt=OPTIMISATION, reloc="pic", codemodel="small"
    )
    return _emitted(module, target)


def _emitted(module: Any, target: Any) -> bytes:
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
    return binding.llvm_version_info, tuple(host()), OPTIMISATION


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
