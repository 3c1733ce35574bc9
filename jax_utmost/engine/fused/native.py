"""Machine code for this processor: made by llvmlite, loaded, and made known to XLA."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import re
import threading
from types import ModuleType
from typing import Any, NamedTuple

import jax

# llvmlite compiles one module at a time anyway.
_lock = threading.Lock()
# The code by its name, with the engine that holds it. XLA cannot forget a name, so both stay.
_loaded: dict[str, tuple[bytes, object]] = {}


class Processor(NamedTuple):
    """All that machine code depends on, besides its source."""

    name: str
    features: str
    register: int  # bytes that are worked on at once
    compiler: str


@functools.cache
def _llvm() -> ModuleType:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def processor() -> Processor:
    """It raises if llvmlite cannot be used. XLA's cap on the instructions holds here too."""
    import llvmlite

    llvm = _llvm()
    if llvm.llvm_version_info[0] < 20:
        raise ImportError(f"llvmlite {llvmlite.__version__} is too old")
    llvm.check_jit_execution()
    features = llvm.get_host_cpu_features()
    if re.search(r"xla_cpu_max_isa=(AVX2|AVX|SSE4_2)\b", os.environ.get("XLA_FLAGS", ""), re.I):
        features.update({name: False for name in features if name.startswith(("avx512", "avx10"))})
    if features.get("fma") is False:
        raise NotImplementedError("this processor has no fused multiply-add")
    # ARM's registers have 16 bytes, and there are enough of them to work on two at once.
    register = 64 if features.get("avx512dq") else 32
    return Processor(llvm.get_host_cpu_name(), features.flatten(), register, llvmlite.__version__)


@functools.cache
def fault() -> str | None:
    """Why no kernel can be made here, with the cure."""
    try:
        processor()
    except NotImplementedError as error:
        return str(error)
    except Exception as error:
        return f'llvmlite does not work ({error}), so run `pip install -U "llvmlite>=0.45"`'
    return None


def _machine(optimizes: bool) -> Any:
    own = processor()
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(
        own.name, own.features, opt=int(optimizes), reloc="pic", codemodel="small", jit=True
    )


class Source(NamedTuple):
    text: str
    # If not, it compiles in under a third of the time and runs a quarter longer, to the same bits.
    optimized: bool

    @property
    def name(self) -> str:
        digest = hashlib.sha256(self.text.encode()).hexdigest()[:32]
        return f"jax_utmost_{digest}_{self.optimized:d}"


def build(source: Source) -> tuple[str, bytes]:
    """Compile and load. The graph is simple already, so LLVM runs none of its own passes."""
    name = source.name
    with _lock:
        if name not in _loaded:
            machine = _machine(source.optimized)
            module = _llvm().parse_assembly(source.text, _llvm().create_context())
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            _register(name, machine.emit_object(module))
    return name, _loaded[name][0]


def load(name: str, code: bytes) -> None:
    with _lock:
        if name not in _loaded:
            _register(name, code)


def _register(name: str, code: bytes) -> None:
    llvm = _llvm()
    # Its own memory manager keeps the code near its constants. LLVM aborts if they are 2 GB apart.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(False), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address("handler")):
        raise RuntimeError("llvmlite could not load its own code")
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(address)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    _loaded[name] = code, engine
