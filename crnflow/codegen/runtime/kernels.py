"""A kernel on either back end, as something that a routine can call: ``kernel(t, dt, *ARGUMENTS)``."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen.backends.numpy import defined, numpy_expressions
from crnflow.codegen.ir.expressions import Node, rewriter
from crnflow.codegen.ir.nests import ARGUMENTS, BORROWED, DT, SINGLE, Access, Nest, T, reads_of
from crnflow.codegen.runtime.jit import MachineCode
from crnflow.codegen.schedule.addressing import Addresses, pattern_of
from crnflow.codegen.schedule.diagonals import compact
from crnflow.model import UFUNCS

_Slots = tuple[str, int | slice | Ints]  # in a buffer


class CompiledKernel:
    """Machine code with what it looks up: its address, those of some arrays, and some numbers."""

    def __init__(
        self, code: MachineCode, arrays: Sequence[Any] = (), numbers: Sequence[int] = (), owner: object = None
    ) -> None:
        table = np.array([code.address, *(array.ctypes.data for array in arrays), *numbers], dtype=np.int64)
        self.address, self._keeps = table.ctypes.data, (code, arrays, table, owner)

    def __call__(self, *arguments: Any) -> float:
        raise TypeError("Only a compiled routine can call a compiled kernel.")


#: For a kernel that a routine will not call.
UNUSED = CompiledKernel(MachineCode(0, None))


class _InterpretedNest(NamedTuple):
    values: Callable[..., tuple[Floats, ...]]
    reads: list[_Slots]
    targets: list[tuple[_Slots, str]]


class InterpretedKernel:
    """Runs each nest as whole-array statements in NumPy."""

    def __init__(self, nests: Sequence[Nest], addresses: Addresses, geometry: Floats) -> None:
        self._addresses, self._geometry = addresses, geometry
        self._nests = [*map(self._interpreted, nests)]

    def __call__(self, *arguments: Any) -> float:
        t, dt = np.float64(arguments[0]), np.float64(arguments[1])
        scratch = np.zeros(self._addresses.sizes["scratch"])
        buffers = dict(zip(ARGUMENTS, arguments[2:], strict=True))
        buffers.update(graph=self._geometry, scratch=scratch, scratch_d=scratch, result=np.zeros(1))
        for nest in self._nests:
            values = nest.values(t, dt, *[buffers[buffer][at] for buffer, at in nest.reads])
            for ((buffer, at), how), value in zip(nest.targets, values, strict=True):
                if how == "set":
                    buffers[buffer][at] = value
                elif isinstance(at, np.ndarray):
                    UFUNCS[how].at(buffers[buffer], at, value)
                else:
                    buffers[buffer][at] = UFUNCS[how](buffers[buffer][at], value)
        return buffers["result"][0]

    def _interpreted(self, nest: Nest) -> _InterpretedNest:
        points, offsets = self._addresses.points(nest.domain), dict[Any, Ints]()

        def slots(access: Access, is_read: bool = False) -> _Slots:
            if (pattern := pattern_of(access)) not in offsets:
                offsets[pattern] = self._addresses.offsets(access, nest.domain.block, points)
            buffer, start = BORROWED.get(access.buffer, access.buffer), self._addresses.start(*access[:2])
            if is_read and access.table.rows == SINGLE and not access.labels:
                return buffer, start
            at = start + offsets[pattern]
            return buffer, int(at[0]) if len(at) == 1 else compact(at)  # numbers are quicker than arrays

        reads = dict.fromkeys(reads_of(nest.stores))
        arguments = {access: Node("argument", data=f"x{number}") for number, access in enumerate(reads)}
        copy = rewriter(lambda node: arguments[node.data] if node.op == "read" else None)
        text = numpy_expressions([copy(store.value) for store in nest.stores], [T, DT, *arguments.values()])
        targets = [(slots(store.target), store.how) for store in nest.stores]
        return _InterpretedNest(defined(text, "evaluate"), [slots(read, True) for read in reads], targets)
