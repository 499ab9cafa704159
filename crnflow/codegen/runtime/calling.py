"""Running a routine on either back end."""

import ctypes
import functools
import inspect
import struct
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numpy as np

from crnflow._imports import without_collecting
from crnflow.codegen.ir.expressions import FLOAT, INT
from crnflow.codegen.lower.routine_types import Type, types_of
from crnflow.codegen.lower.routines import Constants, lower_entry
from crnflow.codegen.runtime.jit import COMPILING, Effort, compile_function

_Result = TypeVar("_Result")
_BITS = 2**64 - 1
_DTYPES = {FLOAT: np.dtype(np.float64), INT: np.dtype(np.int64)}


def runnable(routine: Callable[..., _Result], compiled: bool, **constants: int) -> Callable[..., _Result]:
    """The routine, of its other arguments. A compiled one releases the interpreter's lock."""
    if not compiled:
        return np.errstate(all="ignore")(functools.partial(routine, **constants))
    return cast(Callable[..., _Result], _compiled(routine, tuple(constants.items())))


def with_arguments(
    routine: Callable[..., _Result], compiled: bool, *arguments: Any, **constants: int
) -> Callable[[], _Result]:
    """For a routine that is called again and again. What it changes in a record lasts, but only it sees that."""
    if not compiled:
        return functools.partial(runnable(routine, False, **constants), *arguments)
    return _compiled(routine, tuple(constants.items())).bound(arguments)


class _CompiledRoutine:
    def __init__(self, routine: Callable[..., Any], constants: Constants) -> None:
        with COMPILING, without_collecting():  # Python 3.11 fails if two threads are in its parser
            function, types = lower_entry(routine, constants), types_of(routine)
        self._code = compile_function(function, Effort.LIGHT, outermost=True)
        returned = ctypes.c_double if function.result == FLOAT else ctypes.c_int64
        self._entry = ctypes.CFUNCTYPE(returned, ctypes.c_void_p)(self._code.address)
        self._packing = _Packing({name: types[name] for name in inspect.getfullargspec(routine).args})

    def __call__(self, *arguments: Any) -> Any:
        changing: list[tuple[Any, Any]] = []
        result = self._entry(self._packing.pack(arguments, changing))
        for record, memory in changing:
            _packing_of(record.__class__).unpack(memory, record)
        return result

    def bound(self, arguments: Iterable[Any]) -> Callable[[], Any]:
        changing: list[tuple[Any, Any]] = []
        call = functools.partial(self._entry, self._packing.pack(arguments, changing))
        vars(call)["keeps"] = arguments, changing  # whose memory the code reads
        return call


_compiled = functools.cache(_CompiledRoutine)


class _Packing:
    """Puts values in memory as compiled code expects them."""

    def __init__(self, types: dict[str, Type]) -> None:
        self.names, self._types = [*types], [*types.values()]
        words = ["d" if kind == FLOAT else "Q" for field_type in self._types for kind in field_type.words]
        self._writer = struct.Struct("".join(words))
        self._reader = struct.Struct("".join(words).replace("Q", "q"))
        self._memory = ctypes.c_int64 * len(words)
        firsts = np.cumsum([0, *(len(field_type.words) for field_type in self._types)]).tolist()
        starts = zip(types, firsts, strict=False)
        self._scalars = {name: first for name, first in starts if types[name].form == "scalar"}

    def pack(self, values: Iterable[Any], changing: list[tuple[Any, Any]]) -> Any:
        words = []
        for (form, of, _), value in zip(self._types, values, strict=True):
            if form == "scalar":
                words.append(value if of == FLOAT else int(value) & _BITS)
            elif form == "vector":
                words += (_address(value, of), len(value))
            elif form == "rows":
                words += (_address(value, of), *value.shape, value.strides[0] // 8 & _BITS)
            else:
                is_kernel = form == "kernel"
                words.append(value.address if is_kernel else ctypes.addressof(_packed(value, changing)))
        return self._memory.from_buffer_copy(self._writer.pack(*words))

    def unpack(self, memory: Any, record: Any) -> None:
        words = self._reader.unpack(memory)
        vars(record).update(zip(self._scalars, map(words.__getitem__, self._scalars.values()), strict=True))


def _address(array: Any, kind: str) -> int:
    if not array.size:
        return 0
    if array.dtype != _DTYPES[kind] or (array.strides[-1] != 8 and array.shape[-1] > 1):
        raise TypeError(f"Compiled code needs contiguous {kind}s of 8 bytes, not {array!r:.60}.")
    if array.flags.carray:  # several times quicker
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


@functools.cache
def _packing_of(kind: type) -> _Packing:
    return _Packing(types_of(kind))


def _packed(record: Any, changing: list[tuple[Any, Any]]) -> Any:
    """A frozen record is packed once, unless it holds a changing one, whose memory lasts for one call."""
    fields = vars(record)
    if "_packed" in fields:
        return fields["_packed"]
    packing, before = _packing_of(record.__class__), len(changing)
    memory = packing.pack(map(fields.__getitem__, packing.names), changing)
    if record.__dataclass_params__.frozen and len(changing) == before:
        return fields.setdefault("_packed", memory)
    changing.append((record, memory))
    return memory
