"""Where a model's inputs and outputs lie, whether its kernels run along its axes or have them written out."""

from collections.abc import Hashable

import numpy as np

from crnflow._arrays import Ints
from crnflow.codegen.schedule.layout import BufferLayout, Destination
from crnflow.model import VOLUME, Declaration, Input
from crnflow.symbolic import Unrolling


class Placement:
    """Of a model that runs as it was declared.

    Attributes
    ----------
    solved
        The declaration that the kernels are made from.
    destinations
        Where each input goes.
    """

    def __init__(self, solved: Declaration, layout: BufferLayout) -> None:
        self.solved, self.layout, self.destinations = solved, layout, layout.inputs

    def inputs(self, given: dict[Hashable, Input]) -> dict[Hashable, Input]:
        """The inputs as the solved model names them."""
        return given

    def names(self, key: Hashable) -> list[Hashable]:
        """The keys of one input's variants in the solved model."""
        return [key]

    def state_slots(self, species: str) -> slice | Ints:
        return self.layout.row(species)

    def rate_slots(self, flow: str) -> Ints:
        """A label at which the flow does not exist has a slot that stays zero, or else -1."""
        return self.layout.rate_slots(flow)


class UnrolledPlacement(Placement):
    def __init__(self, declared: Declaration, unrolling: Unrolling, layout: BufferLayout) -> None:
        super().__init__(unrolling.declared, layout)
        self._declared, self._unrolling = declared, unrolling
        keys: list[Hashable] = [VOLUME, *declared.initial_values, *declared.parameters, *declared.clamps]
        self.destinations = {key: self._destinations_of(key) for key in keys}

    def inputs(self, given: dict[Hashable, Input]) -> dict[Hashable, Input]:
        return self._unrolling.inputs(given)

    def names(self, key: Hashable) -> list[Hashable]:
        return self._unrolling.keys(key)

    def state_slots(self, species: str) -> slice | Ints:
        if species not in self._declared.table_names:
            return super().state_slots(species)
        starts = [self.layout.row(variant).start for variant in self._unrolling.names.get(species, [species])]
        return np.add.outer(self._declared.nodes_of(species), starts).ravel()

    def rate_slots(self, flow: str) -> Ints:
        sites = self._declared.flows[flow].sites
        chosen = sites.nodes[0] if flow in self._declared.reductions else slice(None)
        variants = self._unrolling.names.get(flow, [flow])
        missing = np.full(len(sites), -1)
        slots = [self.layout.rate_slots(name)[chosen] if name else missing for name in variants]
        return np.column_stack(slots).ravel()

    def _destinations_of(self, key: Hashable) -> list[Destination]:
        names, rows, found = self._unrolling.keys(key), self._unrolling.rows(key), []
        for label, name in enumerate(names if rows is None or len(self._declared.nodes_of(str(key))) else ()):
            for destination in self.layout.inputs.get(name, ()):
                places = destination.places if rows is None else rows[destination.places]
                found.append(destination._replace(places=places * len(names) + label))
        return found
