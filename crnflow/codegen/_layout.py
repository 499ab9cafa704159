"""Where a model's sites lie in the kernels' flat buffers."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from crnflow.codegen._cache import Kernel, load_kernel
from crnflow.codegen._source import Variant, module_source
from crnflow.codegen._structure import reactions_by_sites, structure_of
from crnflow.codegen._tables import loop_tables, selectors, site_order
from crnflow.model import Declaration, Floats, Ints

_LINE = 8  # floats in a cache line


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that vector loads and stores do not straddle two."""
    count = int(np.prod(shape)) if len(shape) > 1 else shape[0]
    padded = np.zeros(count + _LINE)
    skip = -(padded.__array_interface__["data"][0] // 8) % _LINE
    return padded[skip : skip + count].reshape(shape)


class Layout:
    """The graph as the kernels see it. It depends on no value, so a model needs only one.

    The buffer ``state`` holds a row of nodes for each species. ``values`` holds the scalar
    parameters, the per-site ones and the clamps; ``rates`` and ``partials`` hold per-site arrays.
    """

    def __init__(self, declared: Declaration) -> None:
        self.structure = declared.derived(structure_of)
        compartments = declared.compartments
        self.node_count = len(compartments.nodes)
        self.per_volume = 1 / compartments.volumes
        leaders = [reactions[0] for reactions in reactions_by_sites(declared)]
        orders = [site_order(reaction.sites.nodes) for reaction in leaders]
        self._nodes = [
            reaction.sites.nodes[:, order] for reaction, order in zip(leaders, orders, strict=True)
        ]

        self.sizes = {"state": len(declared.species) * self.node_count, "rates": 0, "partials": 0}
        self.sizes["values"] = len(self.structure.scalars)
        self.spans = np.zeros((len(self.structure.segments), 2), dtype=np.int64)
        #: For each input: its buffer, its first slot there, and the node or edge that each slot reads.
        self.readers: dict[Hashable, list[tuple[str, int, Ints]]] = {name: [] for name in declared.parameters}
        #: For each reaction: the slots in ``rates`` of its sites, in the order they were declared.
        self.rate_slots: dict[str, Ints] = {}
        only = np.zeros(1, dtype=np.int64)
        for row, species in enumerate(declared.species):
            self.readers[species] = [("state", row * self.node_count, np.arange(self.node_count))]
        for slot, name in enumerate(self.structure.scalars):
            self.readers[name].append(("values", slot, only))
        for (buffer, block, content), row in self.structure.segments.items():
            order = orders[block]
            start = -(-self.sizes[buffer] // _LINE) * _LINE if len(order) > _LINE else self.sizes[buffer]
            self.sizes[buffer] = start + len(order)
            self.spans[row] = start, start + len(order)
            if isinstance(content, str):
                self.rate_slots[content] = start + np.argsort(order)
            elif buffer == "values":
                places = declared.places(leaders[block], content)[order]
                self.readers.setdefault(content.name, []).append((buffer, start, places))

        #: For each clamp: its slot in ``state`` and its slot in ``values``.
        self.held = np.zeros((len(declared.held), 2), dtype=np.int64)
        for row, ((species, node), key) in enumerate(declared.held.items()):
            self.held[row] = self.row(species).start + node, self.sizes["values"]
            place = np.array([node]) if key == species else only
            self.readers.setdefault(key, []).append(("values", self.sizes["values"], place))
            self.sizes["values"] += 1
        self._kernels: dict[tuple[str, Variant], Kernel] = {}

    def row(self, species: str) -> slice:
        """A species' slots in ``state``."""
        start = self.readers[species][0][1]
        return slice(start, start + self.node_count)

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

    @cached_property
    def _loops(self) -> tuple[Any, ...]:
        return tuple(table for nodes in self._nodes for table in loop_tables(nodes, self.per_volume))

    @cached_property
    def _selectors(self) -> tuple[Any, ...]:
        return tuple(selector for nodes in self._nodes for selector in selectors(nodes))
