"""What a moment does to a derivative, as a list of sparse linear maps that runs forward or transposed."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.solvers.jumps.sites import VALUES


class Map(NamedTuple):
    """Each target becomes, or gains, the sum down its column of slopes times sources."""

    targets: Ints
    sources: Ints
    slopes: Floats
    adds: bool = False


@dataclass
class Moment:
    """The maps' slots are those of a point, and then *registers*, such as the shift in an event's time."""

    time: float
    maps: list[Map] = field(default_factory=list)
    slot_count: int = 0
    #: The register with the shift in the moment's own time, if that can move.
    shift: int = 0


class Registers:
    """The slots of one pass through a run's moments. A delayed event keeps some from one moment to a later one."""

    def __init__(self, directions: int = 1) -> None:
        self._slots = np.zeros((0, directions))

    def push(self, moment: Moment, values: Floats, y: Floats) -> None:
        """Takes derivatives, directions × slots, from before the moment to after it, in place."""
        slots, _, in_y = self._load(moment, values, y)
        with np.errstate(invalid="ignore"):
            for targets, sources, slopes, adds in moment.maps:
                moves = _product(slopes[..., None], slots[sources]).sum(axis=0)
                if adds:
                    np.add.at(slots, targets, moves)
                else:
                    slots[targets] = moves
        y[:] = slots[in_y].T

    def pull(self, moment: Moment, values_bar: Floats, y_bar: Floats) -> None:
        """Takes a gradient from after the moment to before it, in place."""
        slots, in_values, in_y = self._load(moment, values_bar[None], y_bar[None])
        slots = slots[:, 0]
        with np.errstate(invalid="ignore"):
            for targets, sources, slopes, adds in reversed(moment.maps):
                weights = slots[targets]
                if not adds:
                    slots[targets] = 0.0
                np.add.at(slots, sources, _product(slopes, weights))
        values_bar[:], y_bar[:] = slots[in_values], slots[in_y]

    def _load(self, moment: Moment, values: Floats, y: Floats) -> tuple[Floats, slice, slice]:
        if moment.slot_count > len(self._slots):
            self._slots = np.pad(self._slots, ((0, 2 * moment.slot_count - len(self._slots)), (0, 0)))
        first = VALUES + values.shape[1]
        in_values, in_y = slice(VALUES, first), slice(first, first + y.shape[1])
        self._slots[in_values], self._slots[in_y] = values.T, y.T
        return self._slots, in_values, in_y


def _product(slopes: Floats, changes: Floats) -> Floats:
    """A root is infinitely steep at zero, where nothing may move."""
    return np.where(changes == 0, 0.0, slopes * changes)
