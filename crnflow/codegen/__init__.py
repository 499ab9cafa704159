"""The compiler: from reaction families and routines to code that runs. Internal."""

from crnflow.codegen._source import page_source, source
from crnflow.codegen.backends.names import safe_name
from crnflow.codegen.lower.propensities import Law, lower_firing, lower_propensity
from crnflow.codegen.lower.signatures import COMPILED, IntRows, Kernel, Rows, VectorRows
from crnflow.codegen.lower.step import Variant
from crnflow.codegen.lower.switches import CERTAIN
from crnflow.codegen.lower.tables import nested_flows
from crnflow.codegen.optimise.layout import Layout
from crnflow.codegen.optimise.placement import Placement, UnrolledPlacement
from crnflow.codegen.optimise.region import Region, padded
from crnflow.codegen.optimise.tiles import Copies, Tile, Tiling, tiling_of
from crnflow.codegen.runtime.binding import Binding, Buffers
from crnflow.codegen.runtime.buffers import (
    NO_ROWS,
    NOTHING,
    aligned_copy,
    aligned_rows,
    aligned_zeros,
    row_pitch,
)
from crnflow.codegen.runtime.calling import runnable
from crnflow.codegen.runtime.jit import can_compile, compile_function
from crnflow.codegen.runtime.kernels import (
    UNUSED,
    CompiledKernel,
    array_function,
    evaluated,
    has_work,
    jacobian_places,
    kernel_of,
)

__all__ = [
    "CERTAIN",
    "COMPILED",
    "NOTHING",
    "NO_ROWS",
    "UNUSED",
    "Binding",
    "Buffers",
    "CompiledKernel",
    "Copies",
    "IntRows",
    "Kernel",
    "Law",
    "Layout",
    "Placement",
    "Region",
    "Rows",
    "Tile",
    "Tiling",
    "UnrolledPlacement",
    "Variant",
    "VectorRows",
    "aligned_copy",
    "aligned_rows",
    "aligned_zeros",
    "array_function",
    "can_compile",
    "compile_function",
    "evaluated",
    "has_work",
    "jacobian_places",
    "kernel_of",
    "lower_firing",
    "lower_propensity",
    "nested_flows",
    "padded",
    "page_source",
    "row_pitch",
    "runnable",
    "safe_name",
    "source",
    "tiling_of",
]  # fmt: skip
