"""Samples of vehicles' positions, in the one form that every format is brought to."""

from collections.abc import Callable
from dataclasses import dataclass

from crnflow._arrays import Floats, Ints


@dataclass(frozen=True)
class Samples:
    vehicles: Ints
    seconds: Floats
    metres: Floats
    place: Callable[[int], str]  # of a sample in its file
    start: str | None = None  # the date of second 0
    #: A time this long without any sample was not recorded. A shorter one is an empty road.
    longest_lull: float = 300.0
    span: tuple[float, float] | None = None  # what was recorded, if the file says
    speeds: Floats | None = None
