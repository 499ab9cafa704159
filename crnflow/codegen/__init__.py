"""Lowering families to loops, emitting source and caching kernels. Internal."""

from crnflow.codegen._binding import Binding, Buffers
from crnflow.codegen._functions import array_function
from crnflow.codegen._layout import Layout, aligned_zeros
from crnflow.codegen._source import Variant, source

__all__ = ["Binding", "Buffers", "Layout", "Variant", "aligned_zeros", "array_function", "source"]
