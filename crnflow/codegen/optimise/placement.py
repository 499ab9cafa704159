"""Where a model's inputs and outputs lie, whether its kernels run along its axes or have them written out."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from crnflow._arrays import Ints
from crnflow.codegen.optimise.layout import Layout, Reader
from crnflow.model import VOLUME, Declaration, Input, Unrolling


class Placement:
    """Of a model that runs as it was declared.

    Attributes
    ----------
    solved
        The declaration that the kernels are made from.
    """

    def __init__(self, declared: Declaration) -> None:
        self.solved, self.layout = declared, declared.derived(Layout)
        self.readers = self.layout.readers
        #: What was made for it, such as the binding of the model's own values.
        self.made: dict[Hashable, Any] = {}

    def inputs(self, given: dict[Hashable, Input]) -> dict[Hashable, Input]:
        """As ``solved`` names them."""
        return given

    def names(self, key: Hashable) -> list[Hashable]:
        """Those of an input in ``solved``."""
        return [key]

    def state_slots(self, species: str) -> slice | Ints:
        return self.layout.row(species)

    def rate_slots(self, flow: str) -> Ints:
        """A label at which the flow does not exist has a slot that stays zero, or else -1."""
        return self.layout.rate_slots(flow)


class UnrolledPlacement(Placement):
    def __init__(self, declared: Declaration) -> None:
        self._declared, self._unrolling = declared, declared.derived(Unrolling)
        super().__init__(self._unrolling.declared)
        keys: list[Hashable] = [
            VOLUME,
            *declared.aliased(declared.species),
            *declared.parameters,
            *declared.clamps,
        ]
        self.readers = {key: [*self._readers_of(key)] for key in keys}

    def inputs(self, given: dict[Hashable, Input]) -> dict[Hashable, Input]:
        return self._unrolling.inputs(given)

    def names(self, key: Hashable) -> list[Hashable]:
        return self._unrolling.keys(key)

    def state_slots(self, species: str) -> slice | Ints:
        if species not in self._declared.over:
            return super().state_slots(species)
        return np.column_stack(
            [np.r_[self.layout.row(each)] for each in self._unrolling.names[species]]
        ).ravel()

    def rate_slots(self, flow: str) -> Ints:
        missing = np.full(
            len((self._declared.reactions.get(flow) or self._declared.readouts[flow]).sites), -1
        )
        names = self._unrolling.names.get(flow, [flow])
        return np.column_stack([self.layout.rate_slots(each) if each else missing for each in names]).ravel()

    def _readers_of(self, key: Hashable) -> list[Reader]:
        names = self._unrolling.keys(key)
        return [
            reader._replace(places=reader.places * len(names) + label)
            for label, name in enumerate(names)
            for reader in self.layout.readers.get(name, ())
        ]
