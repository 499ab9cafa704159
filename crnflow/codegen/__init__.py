"""Lowering families to loops, emitting source and caching kernels. Internal."""

from crnflow.codegen._binding import Binding, Buffers
from crnflow.codegen._cache import unchecked
from crnflow.codegen._callbacks import CallbackTable, callback_addresses
from crnflow.codegen._derivative import assembly_kernel, derivative_kernel, rates_kernel
from crnflow.codegen._emit_javascript import javascript_graph, javascript_source
from crnflow.codegen._events import Stop, events_kernel, new_tree
from crnflow.codegen._functions import array_function
from crnflow.codegen._laws import Law, Laws
from crnflow.codegen._layout import Layout, Region, aligned_zeros
from crnflow.codegen._names import safe_name
from crnflow.codegen._source import Variant, source
from crnflow.codegen._tiles import Tile, Tiling, tiling_of
from crnflow.codegen._time_loops import METHODS

__all__ = [
    "METHODS", "Binding", "Buffers", "CallbackTable", "Law", "Laws", "Layout", "Region", "Stop", "Tile",
    "Tiling", "Variant", "aligned_zeros", "array_function", "assembly_kernel", "callback_addresses",
    "derivative_kernel", "events_kernel", "javascript_graph", "javascript_source", "new_tree", "rates_kernel",
    "safe_name", "source", "tiling_of", "unchecked",
]  # fmt: skip
