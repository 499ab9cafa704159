"""What fixed detectors measured, and what is known of the road between them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array
from crnflow._clock import Clock
from crnflow.errors import DataError
from crnflow.traffic._data.chainage import Chainage
from crnflow.traffic._data.field import COLUMNS, Field, ratio

_ARGUMENTS = "times", "positions", "density", "flow", "speed", "lanes", "occupancy"
_FROM_A_READER = "start", "notes", "timezone", "names", "faults", "chainage"


class Detectors(Field):
    """Averages that detectors measured over each interval, in SI units and over all lanes.

    Parameters
    ----------
    times
        The start of each interval (s), evenly spaced.
    positions
        In metres, increasing in the direction of travel. The spacing may be uneven.
    density, flow, speed
        Times × detectors, in veh/m, veh/s and m/s, with NaN for gaps. Any two give the third.
    lanes
        The number of lanes at each detector.
    occupancy
        Times × detectors: the share of the time that a vehicle stood over a detector, as a mean over the lanes.
    source, lines
        The file that they came from and the line of each reading, for error messages.

    Attributes
    ----------
    start, notes
        From a reader: the date of time 0 if the file has dates, and what was understood and dropped.
    timezone, chainage, names
        From a reader: the zone of the road's clocks if it is known, the file's own scale of position, and
        what it calls each detector.
    faults
        Times × detectors: 0, or the number in ``STATUSES`` of the fault for which a reading was left out.
    """

    STATUSES: ClassVar = (
        "ok", "missing", "no flow", "no speed", "impossible", "sentinel", "stuck", "dead", "contradicted", "lane out",
        "conflicting rows",
    )  # fmt: skip

    lanes: Floats | None
    occupancy: Floats | None
    faults: np.ndarray
    start: str | None = None
    notes: tuple[str, ...] = ()
    timezone: str | None = None
    chainage: Chainage = Chainage()
    names: tuple[str, ...] = ()

    def __init__(
        self,
        times: ArrayLike,
        positions: ArrayLike,
        density: ArrayLike | None = None,
        flow: ArrayLike | None = None,
        speed: ArrayLike | None = None,
        lanes: ArrayLike | None = None,
        *,
        occupancy: ArrayLike | None = None,
        source: str | None = None,
        lines: ArrayLike | None = None,
    ) -> None:
        starts, places = finite_array(times, "the times"), finite_array(positions, "the positions")
        steps = np.diff(starts.ravel())
        if (
            starts.ndim != 1
            or not steps.size
            or steps[0] <= 0
            or not np.allclose(steps, steps[0], rtol=1e-3, atol=0)
        ):
            raise DataError("Detectors need two or more evenly spaced times. Mark missing readings with NaN.")
        if places.ndim != 1 or not places.size or (np.diff(places) <= 0).any():
            raise DataError("The detectors' positions must increase in the direction of travel.")
        given = {"density": density, "flow": flow, "speed": speed}
        tables = {
            name: _read_table(name, values, (len(starts), len(places))) for name, values in given.items()
        }
        super().__init__(starts, places, **tables)
        shape = self.flow.shape
        self.occupancy = None if occupancy is None else _read_table("occupancy", occupancy, shape)
        self.faults = np.zeros(shape, dtype=np.uint8)
        self._source, self._lines = source, None if lines is None else np.asarray(lines)
        self.lanes = (
            None if lanes is None else np.broadcast_to(finite_array(lanes, "the lanes"), places.shape)
        )
        for name, table in tables.items():
            if (negative := np.argwhere(table < 0)).size:
                raise DataError(
                    f"{self.describe(name, *negative[0])} is negative. Leave a gap empty, or write NaN."
                )
        _complete(self.density, self.flow, self.speed)

    def describe(self, quantity: str, row: int, column: int) -> str:
        """One reading and where it stands, for a message."""
        _, unit, scale = COLUMNS[quantity]
        place = f"At {self.positions[column]:g} m and {self.times[row]:.12g} s"
        if self._source and self._lines is not None:
            place = f"{self._source}, line {self._lines[row, column]}"
        return f"{place}: {quantity} {getattr(self, quantity)[row, column] * scale:.6g} {unit}"

    def select(self, columns: Any, rows: slice = slice(None)) -> "Detectors":
        """Some of the detectors, by column numbers or a mask, and optionally a range of times."""
        tables = {name: getattr(self, name)[rows][:, columns] for name in COLUMNS}
        lanes = None if self.lanes is None else self.lanes[columns]
        lines = None if self._lines is None else self._lines[rows][:, columns]
        occupancy = None if self.occupancy is None else self.occupancy[rows][:, columns]
        chosen = Detectors(
            self.times[rows], self.positions[columns], **tables, lanes=lanes, occupancy=occupancy,
            source=self._source, lines=lines,
        )  # fmt: skip
        chosen.start, chosen.notes = self.start, self.notes
        chosen.timezone, chosen.chainage = self.timezone, self.chainage
        chosen.names = tuple(np.array(self.names, dtype=object)[columns]) if self.names else ()
        chosen.faults = self.faults[rows][:, columns].copy()
        return chosen

    def to_dict(self) -> dict[str, Any]:
        """The readings and all that a reader found out about them, which ``from_dict`` takes."""
        return {name: getattr(self, name) for name in (*_ARGUMENTS, *_FROM_A_READER)}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Detectors":
        """The detectors of ``to_dict``. What the dict lacks has its default."""
        detectors = cls(**{name: state[name] for name in _ARGUMENTS if name in state})
        for name in _FROM_A_READER:
            if name in state:
                setattr(detectors, name, state[name])
        for name in COLUMNS:  # a reading that was left out must not be filled in from the other two
            if name in state:
                getattr(detectors, name)[:] = state[name]
        return detectors

    def place(self, column: int) -> str:
        """Where a detector lies, in the file's own words."""
        name = f" ({self.names[column]})" if self.names and self.names[column] else ""
        return self.chainage.text(self.positions[column]) + name

    @property
    def clock(self) -> Clock:
        """The record's clock, which turns times into dates if the file had those."""
        return Clock(self.start, self.timezone, float(self.times[0]), float(self.times[-1] + self.interval))

    def status_counts(self) -> list[dict[str, int]]:
        """For each detector, how many of its readings have each status."""
        counts = (np.bincount(column, minlength=len(self.STATUSES)).tolist() for column in self.statuses().T)
        return [
            {name: count for name, count in zip(self.STATUSES, by_status, strict=True) if count}
            for by_status in counts
        ]

    def statuses(self) -> np.ndarray:
        """``faults``, with the reason for each other gap too. An interval without vehicles lacks no speed."""
        no_flow, no_speed = np.isnan(self.flow), np.isnan(self.speed) & (self.flow != 0)
        reasons = {
            "missing": no_flow & np.isnan(self.density) & no_speed,
            "no speed": no_speed,
            "no flow": no_flow,
        }
        codes = np.select(list(reasons.values()), [self.STATUSES.index(name) for name in reasons])
        return np.where(self.faults > 0, self.faults, codes).astype(np.uint8)

    def __repr__(self) -> str:
        span = f"from {self.positions[0]:g} to {self.positions[-1]:g} m"
        return (
            f"<Detectors: {len(self.positions)} {span}, {len(self.times)} intervals of {self.interval:g} s>"
        )


@dataclass(frozen=True, eq=False)
class Ramp:
    """A place where vehicles join or leave the road.

    Parameters
    ----------
    position
        In metres.
    flow
        If measured: veh/s in each of the detectors' intervals, negative for vehicles that leave,
        with NaN for gaps.
    """

    position: float
    flow: Any = None


def _read_table(name: str, values: ArrayLike | None, shape: tuple[int, int]) -> Floats:
    try:
        table = np.full(shape, np.nan) if values is None else np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"The {name} must be numbers.") from None
    if table.shape != shape:
        raise DataError(
            f"The {name} has shape {table.shape}, but there are {shape[0]} times and {shape[1]} detectors."
        )
    if np.isinf(table).any():
        raise DataError(f"The {name} is infinite somewhere. Mark a gap with NaN.")
    return table


def _complete(density: Floats, flow: Floats, speed: Floats) -> None:
    """Fill in what the other two quantities give."""
    speed[(flow == 0) & (speed == 0) & ~(density > 0)] = np.nan  # no vehicle passed, so none was timed
    np.copyto(flow, density * speed, where=np.isnan(flow))
    np.copyto(density, ratio(flow, speed), where=np.isnan(density))
    np.copyto(speed, ratio(flow, density), where=np.isnan(speed))
