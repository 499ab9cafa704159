"""From the intermediate form to machine code in this process, through llvmlite's public interface."""

import ctypes
import enum
import functools
import hashlib
import inspect
import os
import threading
import warnings
from typing import Any, NamedTuple

import numpy as np

from crnflow.codegen.backends.llvm import LIBRARY, llvm_source
from crnflow.codegen.ir.statements import Function
from crnflow.codegen.runtime.cache import read_entry, write_entry

_MOST_OPTIMISED = 12_000  # lines; optimising takes ten times as long as plain compiling, and grows faster
_PER_ENGINE = 32  # functions; an engine takes a millisecond to make, and frees its memory only as a whole

#: Held while a routine is parsed or LLVM works. A fork waits for it, since the child would find both half done.
COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=COMPILING.acquire, after_in_parent=COMPILING.release, after_in_child=COMPILING.release
    )


class Effort(enum.Enum):
    """How hard LLVM works. All give the same numbers."""

    NONE = "plain instructions, in a few milliseconds"
    LIGHT = "variables in registers, which is all that a routine needs"
    FULL = "also moves what it can out of loops"


class MachineCode(NamedTuple):
    address: int
    engine: Any  # which owns the code


def compile_function(
    function: Function, effort: Effort = Effort.FULL, outermost: bool = False
) -> MachineCode:
    """Only what is optimised takes long enough to be worth keeping on disk. Python calls the ``outermost``."""
    with COMPILING:
        text = llvm_source(function, flushing=outermost and _compiler().is_x86)
        return _compiler().compile(text, effort if text.count("\n") <= _MOST_OPTIMISED else Effort.NONE)


@functools.cache
def can_compile() -> bool:
    """Whether llvmlite is there and may run code, which hardened systems forbid; and whether routines have their source."""
    try:
        inspect.getsource(compile_function)
        with COMPILING:
            _compiler()
    except (ImportError, OSError, RuntimeError, AttributeError, TypeError) as error:
        message = f"Models cannot be compiled here, so they run in NumPy, far more slowly: {error}"
        warnings.warn(message, stacklevel=2)
        return False
    return True


class _Compiler:
    def __init__(self) -> None:
        import llvmlite
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        self._llvm, self._target = llvm, llvm.Target.from_triple(llvm.get_process_triple())
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        self._processor = {"cpu": llvm.get_host_cpu_name(), "features": features}
        #: All that decides the machine code, besides the text.
        versions = llvmlite.__version__, llvm.llvm_version_info
        self.identity = repr([*versions, self._target.triple, self._processor])
        self.is_x86 = self._target.triple.startswith("x86_64")
        self._machines = {True: self._machine(2), False: self._machine(0)}
        self._renew_engine()
        self._stand_ins = {name: _stand_in(name) for name in LIBRARY if not llvm.address_of_symbol(name)}
        # LLVM ends the process at a symbol that it cannot find.
        for name, callback in self._stand_ins.items():
            llvm.add_symbol(name, ctypes.cast(callback, ctypes.c_void_p).value)

    def compile(self, text: str, effort: Effort) -> MachineCode:
        optimised = effort is not Effort.NONE
        key = hashlib.sha256(f"{self.identity} {effort.name} {text}".encode()).hexdigest()[:40]
        if key not in self._loaded:
            if len(self._loaded) >= _PER_ENGINE:
                self._renew_engine()
            if (code := read_entry(key) if optimised else None) is None:
                code = self._machine_code(text.replace("@entry(", f"@entry_{key}("), effort)
                if optimised:
                    write_entry(key, code)
            self._engine.add_object_file(self._llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self._loaded[key] = MachineCode(self._engine.get_function_address(f"entry_{key}"), self._engine)
        return self._loaded[key]

    def _machine_code(self, text: str, effort: Effort) -> bytes:
        llvm, machine = self._llvm, self._machines[effort is not Effort.NONE]
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            if effort is not Effort.NONE:
                self._optimise(module, machine, effort)
            return machine.emit_object(module)

    def _optimise(self, module: Any, machine: Any, effort: Effort) -> None:
        tuning = self._llvm.create_pipeline_tuning_options(speed_level=1)
        tuning.loop_unrolling = tuning.loop_vectorization = False  # our loops are vectors already
        builder = self._llvm.create_pass_builder(machine, tuning)
        if effort is Effort.FULL:
            passes = builder.getModulePassManager()
        else:
            passes = self._llvm.create_new_module_pass_manager()
            passes.add_always_inliner_pass()
            passes.add_sroa_pass()
            passes.add_sccp_pass()
            passes.add_simplify_cfg_pass()
        passes.run(module, builder)
        # Closing a pass manager frees nothing in some versions of llvmlite, where another base hides this method.
        if type(passes)._dispose is self._llvm.ffi.ObjectRef._dispose:
            self._llvm.newpassmanagers.NewPassManager._dispose(passes)

    def _machine(self, level: int) -> Any:
        return self._target.create_target_machine(**self._processor, opt=level, jit=True)

    def _renew_engine(self) -> None:
        self._engine = self._llvm.create_mcjit_compiler(self._llvm.parse_assembly(""), self._machine(0))
        self._loaded: dict[str, MachineCode] = {}


_compiler = functools.cache(_Compiler)


def _stand_in(name: str) -> Any:
    from scipy.special import gamma

    in_numpy = f"arc{name[1:]}" if name.startswith("a") else name
    function = {"pow": np.power, "tgamma": gamma}.get(name) or getattr(np, in_numpy)
    return ctypes.CFUNCTYPE(*[ctypes.c_double] * (2 + (name == "pow")))(np.errstate(all="ignore")(function))
