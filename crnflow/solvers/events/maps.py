"""A saltation matrix: what the jumps at one moment do to a derivative, as a list of sparse linear maps."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.solvers.events.levels import VALUES


class SparseMap(NamedTuple):
    """Each target becomes, or gains, the sum down its column of slopes times sources."""

    targets: Ints
    sources: Ints
    slopes: Floats
    adds: bool = False


@dataclass
class SaltationMatrix:
    """The maps' slots are those of a point, and then *registers*, such as the shift in an event's time."""

    time: float
    maps: list[SparseMap] = field(default_factory=list)
    slot_count: int = 0
    #: The register with the shift in the moment's time, if that can move.
    shift: int = 0


class Registers:
    """The slots of one pass through a run's moments. A delayed event keeps some from one moment to a later one."""

    def __init__(self, directions: int = 1) -> None:
        self._slots = np.zeros((0, directions))

    def push(self, matrix: SaltationMatrix, values: Floats, y: Floats) -> None:
        """Takes derivatives, directions × slots, from before the moment to after it, in place."""
        slots, _, in_y = self._load(matrix, values, y)
        with np.errstate(invalid="ignore"):
            for targets, sources, slopes, adds in matrix.maps:
                moves = _product(slopes[..., None], slots[sources]).sum(axis=0)
                if adds:
                    np.add.at(slots, targets, moves)
                else:
                    slots[targets] = moves
        y[:] = slots[in_y].T

    def pull(self, matrix: SaltationMatrix, values_bar: Floats, y_bar: Floats) -> None:
        """Takes a gradient from after the moment to before it, in place."""
        slots, in_values, in_y = self._load(matrix, values_bar[None], y_bar[None])
        slots = slots[:, 0]
        with np.errstate(invalid="ignore"):
            for targets, sources, slopes, adds in reversed(matrix.maps):
                weights = slots[targets]
                if not adds:
                    slots[targets] = 0.0
                np.add.at(slots, sources, _product(slopes, weights))
        values_bar[:], y_bar[:] = slots[in_values], slots[in_y]

    def _load(self, matrix: SaltationMatrix, values: Floats, y: Floats) -> tuple[Floats, slice, slice]:
        if matrix.slot_count > len(self._slots):
            self._slots = np.pad(self._slots, ((0, 2 * matrix.slot_count - len(self._slots)), (0, 0)))
        first = VALUES + values.shape[1]
        in_values, in_y = slice(VALUES, first), slice(first, first + y.shape[1])
        self._slots[in_values], self._slots[in_y] = values.T, y.T
        return self._slots, in_values, in_y


def _product(slopes: Floats, changes: Floats) -> Floats:
    """A root is infinitely steep at zero, where nothing may move."""
    return np.where(changes == 0, 0.0, slopes * changes)
