"""Turning a kernel's text into machine code for this processor, which is kept in memory and on disk."""

import ctypes
import hashlib
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from thiele.arrays import Floats
from thiele.files import read_cached, write_cached
from thiele.kernel.tracing import NotCompiledError
from thiele.version import __version__

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_LOADED: dict[str, "MachineCode"] = {}
_ONE_AT_A_TIME = threading.Lock()
_MOST_LINES_OPTIMISED = 2_000  # LLVM's usual passes double the wait for a longer kernel, and hardly speed it up.
_MOST_LINES_INLINED = 12_000  # Calling the exponential, and not copying it, halves the wait again for 25% more time.


class MachineCode:
    """A kernel that is ready to call. A call releases the interpreter, so threads can use every core."""

    def __init__(self, code: bytes) -> None:
        from llvmlite import binding

        self._code = code  # LLVM reads it in place.
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _this_machine())
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._function = _SIGNATURE(self._engine.get_function_address("kernel"))

    def __call__(self, parameters: Floats, columns: Floats, arrays: Sequence[Floats]) -> None:
        addresses = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        self._function(parameters.ctypes.data, columns.ctypes.data, addresses, columns.shape[1])


def _processor() -> tuple[str, str]:
    from llvmlite import binding

    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # Not every system tells its features.
        return binding.get_host_cpu_name(), ""


def _this_machine() -> "TargetMachine":
    from llvmlite import binding

    name, features = _processor()
    return binding.Target.from_default_triple().create_target_machine(name, features, opt=2, jit=True)


def _compiled(text: str) -> bytes:
    from llvmlite import binding

    if (lines := text.count("\n")) > _MOST_LINES_INLINED:
        text = text.replace("alwaysinline", "noinline")
    machine, module = _this_machine(), binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = False
    builder = binding.create_pass_builder(machine, options)
    if lines <= _MOST_LINES_OPTIMISED:
        passes = builder.getModulePassManager()
    else:
        passes = binding.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_dead_code_elimination_pass()
    passes.run(module, builder)
    return bytes(machine.emit_object(module))


def machine_code(text: str) -> MachineCode:
    """The text has only a kernel's structure, so specs that differ in their numbers and tables share one."""
    with _ONE_AT_A_TIME:
        if text not in _LOADED:
            _LOADED[text] = _load(text)
        return _LOADED[text]


def _load(text: str) -> MachineCode:
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError):
        raise NotCompiledError("a system that cannot run compiled code") from None
    identity = __version__, binding.llvm_version_info, binding.get_process_triple(), _processor(), text
    name = f"kernel-{hashlib.sha256(repr(identity).encode()).hexdigest()[:40]}"
    if (code := read_cached(name)) is None:
        write_cached(name, code := _compiled(text))
    return MachineCode(code)
