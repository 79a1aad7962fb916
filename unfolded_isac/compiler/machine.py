"""From LLVM's language to functions in memory, by way of a cache on disk."""

import hashlib
import os
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from llvmlite import binding

from unfolded_isac.files.atomic import replacing


def cache_folder() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(base), "unfolded-isac")  # noqa: PTH111 Works without a home.


@cache
def _processor() -> tuple[str, str]:
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def register_bytes() -> int:
    features = _processor()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def _target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*_processor(), opt=2, codemodel="jitdefault", jit=True)


def _compiled(text: str) -> bytes:
    target, module = _target(), binding.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    builder = binding.create_pass_builder(target, binding.create_pipeline_tuning_options(2))
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_always_inliner_pass()
    passes.run(module, builder)
    return bytes(target.emit_object(module))


@lru_cache(maxsize=32)
def engine_for(text: str) -> Any:
    """An engine that holds the module's functions for as long as it lives.

    A cached file is named after all that its code was made from, and begins with a checksum of
    that name and the code. So no other, older or half-written file can ever be run in its place.
    """
    source = repr((text, binding.llvm_version_info, binding.get_process_triple(), _processor()))
    name = hashlib.sha256(source.encode()).hexdigest()
    path, code = cache_folder() / f"{name}.bin", None

    def sealed(code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + code).digest() + code

    with suppress(OSError):
        stored = path.read_bytes()
        code = stored[32:] if stored == sealed(stored[32:]) else None
    if code is None:
        code = _compiled(text)
        with suppress(OSError), replacing(path) as temporary:  # Without a cache, it only is slower.
            temporary.write_bytes(sealed(code))
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
