"""What a network knows beyond its declaration: which compartments make up which link."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from crnflow import Average, Run
from crnflow._arrays import Floats
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.network.classes import VehicleClass
from crnflow.traffic._models.routing.assignment import Pair
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.routes import Routes


@dataclass(frozen=True, eq=False)
class NetworkLayout:
    """A network's links and compartments.

    Attributes
    ----------
    peak_inflows
        At each queue, if nothing changes the routes.
    routes
        None unless vehicles keep their destination.
    """

    links: Links
    cells: Cells
    time_step: float
    peak_inflows: Floats
    classes: Mapping[str, VehicleClass] = field(default_factory=dict)
    routes: Routes | None = None
    unserved_trips: Mapping[Pair, float] = field(default_factory=dict)

    @cached_property
    def commodities(self) -> Commodities:
        assert self.routes is not None
        return Commodities(self.cells, self.routes)

    def variants(self, name: str) -> list[str]:
        """The names of a species or a reaction for each class, such as ``O_car``; without classes, its own."""
        return [f"{name}_{label}" for label in self.classes] or [name]

    def total(self, run: Run, name: str) -> Floats:
        """A species or a reaction at each time, over all classes."""
        return functools.reduce(np.add, (run[variant] for variant in self.variants(name)))

    def average(self, run: Run, name: str) -> Floats:
        """The mean of ``total`` in each interval."""
        return functools.reduce(np.add, (run[Average(variant)] for variant in self.variants(name)))
