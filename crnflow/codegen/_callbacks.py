"""The right-hand side and its dense Jacobian as C functions, so that CVODE calls no Python."""

import functools
from typing import Any

import numpy as np

from crnflow.codegen._cache import load_callbacks
from crnflow.codegen._derivative import assembly_source, derivative_kernel
from crnflow.codegen._emitter import fill
from crnflow.codegen._laws import Shape

#: The arguments of ``derivative`` and of ``assemble``, which reach the callbacks as a table of addresses.
_ARRAYS = {
    "zs": "float64", "ramps": "float64", "reads": "uint32", "terms": "uint32", "gains": "float64",
    "rates": "float64", "slopes": "float64", "spare": "float64", "slope_of": "int64", "weights": "float64",
    "places": "int64",
}  # fmt: skip

_SOURCE = """
from numba import carray, types

pointer, table_type = types.voidptr, types.CPointer(types.voidptr)
vector_data = types.ExternalFunction("crnflow_N_VGetArrayPointer", pointer(pointer))
matrix_data = types.ExternalFunction("crnflow_SUNDenseMatrix_Data", pointer(pointer))
CALLBACKS = {
    "right_side": types.intc(types.float64, pointer, pointer, table_type),
    "jacobian": types.intc(types.float64, pointer, pointer, pointer, table_type, pointer, pointer, pointer),
}


def right_side(t, y, out, table):
    $views
    found = carray(vector_data(out), len(spare), np.float64)
    derivative(unknowns, t, zs, ramps, reads, terms, gains, rates, slopes[:0], found)
    return 0


def jacobian(t, y, at_y, matrix, table, unused_1, unused_2, unused_3):
    $views
    derivative(unknowns, t, zs, ramps, reads, terms, gains, rates, slopes, spare)
    assemble(slopes, slope_of, weights, places, carray(matrix_data(matrix), len(spare) ** 2, np.float64))
    return 0
"""


@functools.lru_cache(maxsize=256)
def callback_addresses(shapes: tuple[Shape, ...], vector_data: int, matrix_data: int) -> list[int]:
    """Those of the right-hand side and the Jacobian, given those of the two SUNDIALS functions that they call."""
    from llvmlite.binding import add_symbol

    # By name, since cached code cannot hold an address.
    add_symbol("crnflow_N_VGetArrayPointer", vector_data)
    add_symbol("crnflow_SUNDenseMatrix_Data", matrix_data)
    views = [f"sizes = carray(table[0], {len(_ARRAYS) + 1}, np.int64)"]
    for number, (name, kind) in enumerate(_ARRAYS.items(), start=1):
        size = f"sizes[{number}]"
        shape = {"zs": f"(1, {size})", "ramps": f"({size} // 4, 4)"}.get(name, size)
        views.append(f"{name} = carray(table[{number}], {shape}, np.{kind})")
    views.append("unknowns = carray(vector_data(y), len(spare), np.float64)")
    source = assembly_source("numba") + fill(_SOURCE, {"views": views})
    return load_callbacks(source, derivative_kernel(shapes, "numba"))


class CallbackTable:
    """The callbacks' user data, which keeps its arrays alive."""

    def __init__(self, **arrays: Any) -> None:
        listed = [np.ascontiguousarray(arrays[name], kind) for name, kind in _ARRAYS.items()]
        self._arrays = [np.array([0, *(each.size for each in listed)], np.int64), *listed]
        self._addresses = np.array([each.ctypes.data for each in self._arrays], np.uintp)
        self.address: int = self._addresses.ctypes.data
