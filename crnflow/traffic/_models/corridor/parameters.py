"""All that makes a corridor: what a fit finds, and a change alters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crnflow._arrays import Floats
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._models.corridor.incidents import Incident
from crnflow.traffic._models.corridor.sections import Sections

_SHOWN_AFTER = 600.0  # s at the head of a queue


@dataclass(frozen=True, eq=False)
class CorridorParameters:
    """The road, its demand and its controls, with the record that they were fitted to.

    Attributes
    ----------
    values
        The model's parameters. An array goes by cell, and a dict by compartment.
    initial, lanes
        Each cell's density at the start, and its number of lanes.
    shown
        The seconds for which each cell's capacity held up a queue.
    changes
        Each change since the fit, in words.
    """

    sections: Sections
    values: Mapping[str, Any]
    initial: Floats
    lanes: Floats
    detectors: Detectors
    incidents: tuple[Incident, ...] = ()
    shown: Floats = field(default_factory=lambda: np.zeros(0))
    warnings: tuple[str, ...] = ()
    changes: tuple[str, ...] = ()

    @property
    def capacity_shown(self) -> NDArray[np.bool_]:
        """Whether the data show each cell's capacity. Elsewhere it is a guess."""
        return self.shown >= _SHOWN_AFTER

    @property
    def times(self) -> Floats:
        """The bounds of the record's intervals, from 0."""
        return self.detectors.interval * np.arange(len(self.detectors.times) + 1, dtype=np.float64)

    def changed(self, words: str, **values: Any) -> "CorridorParameters":
        """With some other values, and the words for that change."""
        return replace(self, values={**self.values, **values}, changes=(*self.changes, words))
