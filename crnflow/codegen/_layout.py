"""Where a model's sites lie in the kernels' flat buffers."""

import ctypes
import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from crnflow.codegen._cache import Kernel, load_kernel
from crnflow.codegen._source import Variant, module_source
from crnflow.codegen._stencil_source import stencil_source
from crnflow.codegen._stencils import Stencil, find_stencil
from crnflow.codegen._structure import Structure, reactions_by_sites, structure_of
from crnflow.codegen._tables import loop_tables, selectors, site_order
from crnflow.model import Declaration, Floats, Ints, Reference

_LINE = 8  # floats in a cache line


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that vector loads and stores do not straddle two."""
    count = math.prod(shape)
    padded = np.zeros(count + _LINE)
    skip = -(ctypes.addressof(ctypes.c_char.from_buffer(padded.data)) // 8) % _LINE
    return padded[skip : skip + count].reshape(shape)


class Region:
    """Some nodes and their sites, as the kernels see them.

    The buffer ``state`` holds a row of nodes for each species. ``values`` holds the scalar
    parameters, the per-site ones and the clamps; ``rates`` and ``partials`` hold per-site arrays.

    Parameters
    ----------
    sites
        For each block, the node of each index at each site, in the order of the loops.
    held
        The slots in ``state`` that are clamped.
    """

    def __init__(self, structure: Structure, per_volume: Floats, sites: list[Ints], held: Ints) -> None:
        self.structure, self.per_volume, self.sites = structure, per_volume, sites
        self.node_count = len(per_volume)
        self.sizes = {"state": len(structure.species) * self.node_count, "rates": 0, "partials": 0}
        self.sizes["values"] = len(structure.scalars)
        self.spans = np.zeros((len(structure.segments), 2), dtype=np.int64)
        for (buffer, block, _), row in structure.segments.items():
            count = sites[block].shape[1]
            start = -(-self.sizes[buffer] // _LINE) * _LINE if count > _LINE else self.sizes[buffer]
            self.sizes[buffer] = start + count
            self.spans[row] = start, start + count
        #: For each clamp: its slot in ``state`` and its slot in ``values``.
        self.held = np.column_stack([held, self.sizes["values"] + np.arange(len(held))])
        self.sizes["values"] += len(held)
        self._kernels: dict[tuple[str, Variant], Kernel] = {}
        self._stencil_kernels: dict[tuple[Variant, bool], Kernel] = {}

    def graph(self, backend: str) -> tuple[Any, ...]:
        """The kernels' argument ``graph``."""
        return (
            self.node_count,
            self.spans,
            self.per_volume,
            self._loops if backend == "numba" else self._selectors,
        )

    def kernel(self, backend: str, variant: Variant) -> Kernel:
        if (backend, variant) not in self._kernels:
            text = module_source(self.structure, backend, (variant,))
            self._kernels[backend, variant] = load_kernel(text, variant.name, compiled=backend == "numba")
        return self._kernels[backend, variant]

    def stencil_kernel(self, variant: Variant, checked: bool = False) -> Kernel:
        if (variant, checked) not in self._stencil_kernels:
            assert self.stencil is not None
            text = stencil_source(self.structure, self.stencil.pattern, variant, checked)
            self._stencil_kernels[variant, checked] = load_kernel(text, variant.name, compiled=True)
        return self._stencil_kernels[variant, checked]

    @cached_property
    def stencil(self) -> Stencil | None:
        return find_stencil(self.structure, self.sites, self.per_volume, self.held[:, 0])

    @cached_property
    def _loops(self) -> tuple[Any, ...]:
        return tuple(table for nodes in self.sites for table in loop_tables(nodes, self.per_volume))

    @cached_property
    def _selectors(self) -> tuple[Any, ...]:
        return tuple(selector for nodes in self.sites for selector in selectors(nodes))


class Layout(Region):
    """The whole graph, and where each input goes in it. It depends on no value, so a model needs only one."""

    def __init__(self, declared: Declaration) -> None:
        count = len(declared.compartments.nodes)
        leaders = [reactions[0] for reactions in reactions_by_sites(declared)]
        orders = [site_order(reaction.sites.nodes) for reaction in leaders]
        starts = {species: row * count for row, species in enumerate(declared.species)}
        super().__init__(
            declared.derived(structure_of),
            1 / declared.compartments.volumes,
            [reaction.sites.nodes[:, order] for reaction, order in zip(leaders, orders, strict=True)],
            np.array([starts[species] + node for species, node in declared.held], dtype=np.int64),
        )

        #: For each input: its buffer, its first slot there, and the node or edge that each slot reads.
        self.readers: dict[Hashable, list[tuple[str, int, Ints]]] = {name: [] for name in declared.parameters}
        #: For each reaction: the slots in ``rates`` of its sites, in the order they were declared.
        self.rate_slots: dict[str, Ints] = {}
        only, every = np.zeros(1, dtype=np.int64), np.arange(count)
        self._ranks = [np.argsort(order) for order in orders]
        self._blocks: dict[str, int] = {}
        self._scalars = {name: slot for slot, name in enumerate(self.structure.scalars)}
        for species, start in starts.items():
            self.readers[species] = [("state", start, every)]
        for slot, name in enumerate(self.structure.scalars):
            self.readers[name].append(("values", slot, only))
        for (buffer, block, content), row in self.structure.segments.items():
            start = int(self.spans[row, 0])
            if isinstance(content, str):
                self.rate_slots[content], self._blocks[content] = start + self._ranks[block], block
            elif buffer == "values":
                places = declared.places(leaders[block], content)[orders[block]]
                self.readers.setdefault(content.name, []).append((buffer, start, places))
        for slot, ((species, node), key) in zip(self.held[:, 1].tolist(), declared.held.items(), strict=True):
            self.readers.setdefault(key, []).append(
                ("values", slot, np.array([node]) if key == species else only)
            )

    def value_slots(self, reaction: str, parameter: Reference) -> Ints | int:
        """The slot in ``values`` from which each of a reaction's sites reads a parameter."""
        if parameter.name in self._scalars:
            return self._scalars[parameter.name]
        block = self._blocks[reaction]
        return self.spans[self.structure.segments["values", block, parameter], 0] + self._ranks[block]

    def row(self, species: str) -> slice:
        """A species' slots in ``state``."""
        start = self.readers[species][0][1]
        return slice(start, start + self.node_count)
