"""Compiling, caching and calling kernels, and filling their buffers."""
