"""The compiler: from reaction families and routines to code that runs. Internal. Start reading at ``pipeline``."""

from crnflow.codegen.autodiff.switches import CERTAIN
from crnflow.codegen.backends.names import safe_name
from crnflow.codegen.ir.statements import CASES
from crnflow.codegen.lower.propensities import Law, lower_firing, lower_propensity
from crnflow.codegen.lower.routine_types import (
    COMPILED,
    IntRows,
    Kernel,
    LaneRows,
    Rows,
    VectorRows,
    copy_numbers,
)
from crnflow.codegen.lower.signature import KernelKind, Transform
from crnflow.codegen.pipeline import JACOBIAN, CompiledModel, compiled_model
from crnflow.codegen.printing import page_source, source
from crnflow.codegen.runtime.binding import Binding, Buffers
from crnflow.codegen.runtime.buffers import (
    NO_ROWS,
    NOTHING,
    aligned_copy,
    aligned_rows,
    aligned_zeros,
    row_pitch,
)
from crnflow.codegen.runtime.calling import runnable, with_arguments
from crnflow.codegen.runtime.evaluation import array_function, evaluated
from crnflow.codegen.runtime.jit import can_compile, compile_function
from crnflow.codegen.runtime.kernels import UNUSED, CompiledKernel
from crnflow.codegen.schedule.layout import BufferLayout
from crnflow.codegen.schedule.placement import Placement
from crnflow.codegen.schedule.region import Region, padded
from crnflow.codegen.schedule.tiles import Copies, Tile, Tiling

__all__ = [
    "CASES", "CERTAIN", "COMPILED", "JACOBIAN", "NOTHING", "NO_ROWS", "UNUSED", "Binding", "BufferLayout", "Buffers",
    "CompiledKernel", "CompiledModel", "Copies", "IntRows", "Kernel", "KernelKind", "LaneRows", "Law", "Placement",
    "Region", "Rows", "Tile", "Tiling", "Transform", "VectorRows", "aligned_copy", "aligned_rows", "aligned_zeros",
    "array_function", "can_compile", "compile_function", "compiled_model", "copy_numbers", "evaluated", "lower_firing",
    "lower_propensity", "padded", "page_source", "row_pitch", "runnable", "safe_name", "source", "with_arguments",
]  # fmt: skip
