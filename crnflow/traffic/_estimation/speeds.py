"""The prior on the speed field, learnt from the detectors' own records."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration import Logistic, Wave, fit_waves
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_table
from crnflow.traffic._data.lanes import Lanes

CROWDING_POWER = 8
_HEADROOM = 1.5  # the bound on the speed, over the highest one measured
CRAWL = 0.3  # m/s
_FINEST_STEP, _MOST_REFINEMENT = 10.0, 2  # jams pass within seconds, however slow the detectors
_WAVE_SPEEDS = np.geomspace(2.5, 10, 22)
_SPREAD = np.r_[np.ones(13), 0.25]  # of the logarithms of the settings


@dataclass(frozen=True)
class SpeedPrior:
    """The uncrowded speed is ``link(θ)``, and θ a sum of waves."""

    link: Logistic
    waves: dict[str, Wave]
    lanes: Lanes
    gap: float
    refinement: int  # rows of the field in each interval

    @property
    def wave_speed(self) -> float:
        return -self.waves["jams"].speed

    def theta(self, traffic: Field) -> Floats:
        """θ at its positions, with the gaps filled."""
        return self.link.invert(np.minimum(_uncrowded(traffic, self.lanes), 0.95 * self.link.range))

    def distances(self, positions: Floats) -> Floats:
        return _distances(positions, self.lanes, self.gap)


def rows_in(interval: float) -> int:
    """Rows of the speed field in each interval."""
    return int(np.clip(round(interval / _FINEST_STEP), 1, _MOST_REFINEMENT))


def learn_speed_prior(detectors: Field, lanes: Lanes, wave_speed: float) -> SpeedPrior:
    speeds = _uncrowded(detectors, lanes)
    # With the cube root, θ is close to a logarithm over the whole range that was measured.
    link = Logistic(0, _HEADROOM * speeds.max(), power=1 / 3)
    theta, forward = link.invert(speeds), float(speeds.mean())
    gap, interval = float(np.diff(detectors.positions).mean()), detectors.interval
    refinement = rows_in(interval)
    step, sd = interval / refinement, max(float(np.std(theta - theta.mean(axis=0))), 0.01)

    def waves(settings: Floats) -> dict[str, Wave]:
        values = np.exp(settings).tolist()
        backward: dict[str, Any] = {"speed": -values[13], "smooth": True}
        return {
            "jams": Wave(*values[0:3], **backward),
            "ripples": Wave(*values[3:6], **backward),
            "trend": Wave(*values[6:9]),
            "platoons": Wave(values[9], values[10], values[11], forward),
            "local": Wave(values[12]),
        }

    centre = np.log(
        [
            *(0.7 * sd, max(20, step), 3 * gap),
            *(0.3 * sd, step, gap),
            *(0.4 * sd, max(200, 2 * interval), 3 * gap),
            *(0.15 * sd, interval, 2 * gap),
            *(0.1 * sd, wave_speed),
        ]
    )
    # The likelihood has a peak wherever the delay matches one in the detectors' cross-correlation.
    starts = [np.append(centre[:-1], np.log(speed)) for speed in _WAVE_SPEEDS]
    settings = fit_waves(
        lambda settings: list(waves(settings).values()),
        starts,
        centre,
        _SPREAD,
        theta,
        interval,
        detectors.positions,
        distances=_distances(detectors.positions, lanes, gap),
        refinement=refinement,
    )
    return SpeedPrior(link, waves(settings), lanes, gap, refinement)


def _uncrowded(detectors: Field, lanes: Lanes) -> Floats:
    occupancy = np.minimum(np.nan_to_num(detectors.density) / lanes.jam_density(detectors.positions), 0.8)
    return np.maximum(
        fill_table(detectors.speed / (1 - occupancy**CROWDING_POWER), detectors.positions), CRAWL
    )


def _distances(positions: Floats, lanes: Lanes, gap: float) -> Floats:
    """A change of lanes counts as a detector spacing more of road: that is where speeds jump."""
    return positions + gap * lanes.located * np.searchsorted(lanes.changes, positions, side="right")
