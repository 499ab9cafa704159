"""A record as a fit needs it: means over a few minutes, on a clock from which long gaps are cut."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnflow._arrays import Floats
from crnflow._units import SECONDS_PER_HOUR
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import Field, ratio
from crnflow.traffic._data.gaps import fill_table
from crnflow.traffic._data.screening.runs import runs_of
from crnflow.traffic._data.series import quantiles

SPAN, _LEAST_ROWS = 300.0, 18  # s of a mean, unless the record would then have fewer rows
_LONGEST_GAP = 2.0 * SECONDS_PER_HOUR  # s; a longer one parts two days, and is cut to this
WARM_UP = 1800.0  # s in which the road fills before a later day
_CONGESTED = 0.7  # of the free speed


def means_over(field: Field, rows: int) -> tuple[Floats, Floats]:
    """The flow and the space-mean speed in each so many intervals."""

    def mean(table: Floats) -> Floats:
        padded = np.pad(table, ((0, -len(table) % rows), (0, 0)), constant_values=np.nan)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.nanmean(padded.reshape(-1, rows, table.shape[1]), axis=1)

    density = ratio(field.flow, field.speed)
    speed = ratio(mean(np.where(np.isnan(density), np.nan, field.flow)), mean(density))
    return mean(field.flow), np.where(np.isnan(speed), mean(field.speed), speed)


@dataclass(frozen=True, eq=False)
class Record:
    """``times`` bound its rows on the fit's clock, and ``days`` are the rows with readings between long gaps."""

    detectors: Detectors
    rows_in_mean: int
    kept: np.ndarray  # the means that have a row
    flow: Floats
    speed: Floats
    days: list[slice]

    @classmethod
    def of(cls, detectors: Detectors) -> "Record":
        rows = max(1, min(round(SPAN / detectors.interval), len(detectors.times) // _LEAST_ROWS))
        flow, speed = means_over(detectors, rows)
        silent = np.isnan([flow, speed]).all(axis=(0, 2))
        longest = max(2, round(_LONGEST_GAP / rows / detectors.interval))
        kept, between = np.ones(len(flow), dtype=bool), np.zeros(len(flow), dtype=bool)
        for gap in runs_of(np.asarray(silent)):
            if gap.stop - gap.start > longest:
                kept[gap.start + longest // 2 : gap.stop - longest // 2] = False
                between[gap] = True
        return cls(
            detectors, rows, np.flatnonzero(kept), flow[kept], speed[kept], list(runs_of(~between[kept]))
        )

    @property
    def span(self) -> float:
        return self.rows_in_mean * self.detectors.interval

    @property
    def times(self) -> Floats:
        return self.span * np.arange(len(self.flow) + 1.0, dtype=np.float64)

    def true_times(self, times: Floats) -> Floats:
        """Times on the fit's clock, as seconds since the record's start."""
        rows = np.clip(np.floor(times / self.span + 1e-9).astype(int), 0, len(self.kept) - 1)
        return times + self.span * (self.kept[rows] - rows)

    @cached_property
    def filled(self) -> tuple[Floats, Floats]:
        """The flow and the speed without gaps."""
        positions = self.detectors.positions
        return fill_table(self.flow, positions), fill_table(self.speed, positions)

    @cached_property
    def free_speeds(self) -> Floats:
        """The free speed at each station. One that was hardly ever free has the road's."""
        own = quantiles(self.filled[1], 0.9)
        usual = np.quantile(own, 0.75)
        return np.where(own < 0.75 * usual, usual, own)

    @cached_property
    def congested(self) -> np.ndarray:
        """Rows × stations."""
        has_readings = ~np.isnan(self.speed).all(axis=1, keepdims=True)
        return (self.filled[1] < _CONGESTED * self.free_speeds) & has_readings
