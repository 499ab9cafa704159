"""Lowering families to loops, emitting source and caching kernels. Internal."""

from crnflow.codegen._binding import Binding, Buffers
from crnflow.codegen._functions import array_function
from crnflow.codegen._layout import Layout, Region, aligned_zeros
from crnflow.codegen._source import Variant, source
from crnflow.codegen._tiles import Tile, Tiling, tiling_of
from crnflow.codegen._time_loops import METHODS

__all__ = [
    "METHODS", "Binding", "Buffers", "Layout", "Region", "Tile", "Tiling", "Variant", "aligned_zeros",
    "array_function", "source", "tiling_of",
]  # fmt: skip
