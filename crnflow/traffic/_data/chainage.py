"""The scale on which a file gives positions along its road."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow._units import LENGTH_UNITS


@dataclass(frozen=True)
class Chainage:
    """Our metres rise with the traffic. A file's numbers may be mileposts or kilometres, and may fall.

    Attributes
    ----------
    name, unit
        As a label, such as ``"milepost"`` or ``"km"``, and the metres in one of them.
    origin, sign
        On the file's scale but in metres: where our 0 lies, and 1 or -1 for the way that traffic runs.
    """

    name: str = "m"
    unit: float = 1.0
    origin: float = 0.0
    sign: int = 1

    def marks(self, positions: ArrayLike) -> Floats:
        """Our positions as the file's numbers."""
        return (self.origin + self.sign * np.asarray(positions, dtype=float)) / self.unit

    def positions(self, marks: ArrayLike) -> Floats:
        """The file's numbers as our positions."""
        return self.sign * (np.asarray(marks, dtype=float) * self.unit - self.origin)

    def text(self, position: float, digits: int = 3) -> str:
        """A position in words, such as "600 m", "12.4 km" or "milepost 53.3"."""
        mark = f"{round(float(self.marks(position)), digits) + 0.0:.12g}"
        return f"{self.name} {mark}" if self.name == "milepost" else f"{mark} {self.name}"


def chainage_of(scale: float | None, falling_from: float | None) -> Chainage:
    """The scale of a file whose unit of position has ``scale`` metres.

    If the file's positions fall, ours count from ``falling_from`` metres.
    """
    scale = scale or 1.0
    unit = next(unit for unit, size in LENGTH_UNITS.items() if size == scale)
    name = "milepost" if unit == "mi" else unit
    return Chainage(name, scale, float(falling_from or 0), 1 if falling_from is None else -1)
