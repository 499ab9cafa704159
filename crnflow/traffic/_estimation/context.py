"""What is known of a road besides its stations' readings: lanes, ramps and probe vehicles."""

from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.detectors import Ramp
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._data.lanes import Lanes
from crnflow.traffic._estimation.characteristics import Characteristics
from crnflow.traffic._estimation.probes import ProbeBoxes


@dataclass(frozen=True)
class RoadContext:
    lanes: Lanes
    ramps: list[Ramp]
    probes: ProbeBoxes | None

    def part(self, rows: slice, first: float, last: float) -> "RoadContext":
        """The context of some intervals, between two positions."""
        ramps = [
            Ramp(
                ramp.position,
                None if ramp.flow is None or np.isnan(ramp.flow[rows]).all() else ramp.flow[rows],
            )
            for ramp in self.ramps
            if first < ramp.position < last
        ]
        return RoadContext(self.lanes, ramps, self.probes and self.probes.part(rows, first, last))

    def ramp_steps(self, between: Characteristics, flows: Floats) -> Floats:
        """Measured ramps add their flows where they are, and the others share the rest of their gap's difference."""
        steps = np.zeros((len(flows), len(between.positions)))
        gaps = np.searchsorted(between.stations, [ramp.position for ramp in self.ramps]) - 1
        for gap in np.unique(gaps[(gaps >= 0) & (gaps < len(between.stations) - 1)]):
            ramps = [ramp for ramp, own in zip(self.ramps, gaps, strict=True) if own == gap]
            measured = [fill_gaps(ramp.flow) for ramp in ramps if ramp.flow is not None]
            rest = (flows[:, gap + 1] - flows[:, gap] - sum(measured)) / max(1, len(ramps) - len(measured))
            for ramp in ramps:
                joining = rest if ramp.flow is None else fill_gaps(ramp.flow)
                steps += np.outer(joining, _step(between, gap, ramp.position))
        return steps

    def lane_drop_steps(self, between: Characteristics, speeds: Floats) -> Floats:
        """A queue before a drop whose place is known ends there."""
        steps, lanes = np.zeros((len(speeds), len(between.positions))), self.lanes
        drops = np.array(lanes.changes)[np.diff(lanes.counts) < 0] if lanes.located else np.zeros(0)
        gaps, firsts = np.unique(np.searchsorted(between.stations, drops) - 1, return_index=True)
        for gap, position in zip(gaps, drops[firsts], strict=True):
            if 0 <= gap < len(between.stations) - 1:
                rise = np.maximum(speeds[:, gap + 1] - speeds[:, gap], 0)
                steps += np.outer(rise / 2, _step(between, gap, position))  # drivers take a while to speed up
        return steps


def _step(between: Characteristics, gap: int, position: float) -> Floats:
    """A step of 1 at the position, less the straight line across its gap."""
    ends = between.stations[gap : gap + 2]
    inside = (between.positions > ends[0]) & (between.positions < ends[1])
    return np.where(inside, (between.positions > position) - between.along, 0.0)
