"""Machine code for one kind of processor, through llvmlite."""

import ctypes
import ctypes.util
import functools
import os
import uuid
from typing import NamedTuple

import llvmlite.binding as llvm

from ..graph import NotCoveredError
from .assembly import INT32, INT64, Function, Value
from .elementary import C_PREFIX
from .operations import C_FUNCTIONS


class Processor(NamedTuple):
    """What LLVM is told to generate code for."""

    triple: str
    name: str
    features: str

    @property
    def is_x86(self) -> bool:
        """Whether it is Intel's or AMD's kind; otherwise it is a 64-bit ARM."""
        return self.triple.startswith("x86_64")

    @property
    def has_avx512(self) -> bool:
        """Whether it has vectors of 512 bits."""
        return "+avx512f" in self.features.split(",")

    @property
    def width(self) -> int:
        """How many float64 to compute with at once. On ARM that is two registers' worth."""
        return 8 if self.has_avx512 else 4


@functools.cache
def host() -> Processor:
    """This machine's processor."""
    triple = llvm.get_process_triple()
    if os.name != "posix" or not triple.startswith(("x86_64", "aarch64", "arm64")):
        raise NotCoveredError(f"the compiler does not support this system ({triple})")
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    processor = Processor(triple, llvm.get_host_cpu_name(), features)
    if processor.is_x86 and not {"+avx2", "+fma"} <= set(features.split(",")):
        raise NotCoveredError("this processor lacks AVX2 or FMA")
    return processor


@functools.cache
def _start_llvm() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


def object_code(assembly: str, processor: Processor) -> bytes:
    """Compile a module to an object file."""
    _start_llvm()
    # The graph is already simplified, so LLVM only chooses instructions and registers.
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=1, reloc="pic", codemodel="small"
    )
    with (
        machine,
        llvm.create_context() as context,
        llvm.parse_assembly(assembly, context) as module,
    ):
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


@functools.cache
def _linker() -> llvm.LLJIT:
    _start_llvm()
    # Unlike LLVM's older linker, JITLink keeps code and constants close, and raises its errors.
    return llvm.create_lljit_compiler(use_jit_link=True)


@functools.cache
def _c_functions() -> dict[str, int | None]:
    library = ctypes.CDLL(None)
    if not hasattr(library, "lgamma"):
        library = ctypes.CDLL(ctypes.util.find_library("m"))
    return {name: ctypes.cast(library[name], ctypes.c_void_p).value for name in C_FUNCTIONS}


def load(code: bytes, entry: str) -> llvm.ResourceTracker:
    """Put an object file into memory, for as long as the result lives; it holds the entry's address."""
    library = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
    for name, address in _c_functions().items():
        library.import_symbol(C_PREFIX + name, address)
    linker = _linker()
    loaded = library.export_symbol(entry).link(linker, uuid.uuid4().hex)
    # Unloading needs the linker, so it must not be collected first.
    loaded.linker = linker
    return loaded


def flush_subnormals(function: Function, processor: Processor) -> Value:
    """Make this thread take subnormal numbers for zero, as XLA does. Gives the setting before."""
    if processor.is_x86:
        slot = function.result("alloca i32")
        function.call("void", "llvm.x86.sse.stmxcsr", [f"ptr {slot}"])
        before = Value(function, function.result(f"load i32, ptr {slot}"), INT32)
    else:
        before = Value(
            function, function.call("i64", "llvm.aarch64.get.fpcr", [], pure=False), INT64
        )
    set_float_control(before | (0x8040 if processor.is_x86 else 1 << 24), processor)
    return before


def set_float_control(setting: Value, processor: Processor) -> None:
    """Set the register that controls this thread's floating-point arithmetic."""
    function = setting.function
    if processor.is_x86:
        slot = function.result("alloca i32")
        function.lines.append(f"store {setting}, ptr {slot}")
        function.call("void", "llvm.x86.sse.ldmxcsr", [f"ptr {slot}"])
    else:
        function.call("void", "llvm.aarch64.set.fpcr", [str(setting)])
