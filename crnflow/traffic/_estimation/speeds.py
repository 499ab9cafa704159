"""The prior on the speed field, learnt from the detectors' own records."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow.calibration import Logistic, Wave, fit_waves
from crnflow.model import Floats
from crnflow.traffic._estimation.grid import TYPICAL_WAVE_SPEED, refinement
from crnflow.traffic._field import Field
from crnflow.traffic._gaps import fill_table
from crnflow.traffic._lanes import Lanes

CROWDING_POWER = 8
_HEADROOM = 1.5  # the bound on the speed, over the highest one measured
_CRAWL = 0.3  # m/s
_WAVE_SPEEDS = np.geomspace(2.5, 10, 22)
_SPREAD = np.r_[np.ones(13), 0.25]  # of the logarithms of the settings


@dataclass(frozen=True)
class SpeedPrior:
    """The uncrowded speed is ``link(θ)``, and θ a sum of waves."""

    link: Logistic
    waves: dict[str, Wave]
    lanes: Lanes
    gap: float

    def theta(self, detectors: Field) -> Floats:
        """θ at the detectors, with the gaps filled."""
        return self.link.invert(_uncrowded(detectors, self.lanes))

    def distances(self, positions: Floats) -> Floats:
        return _distances(positions, self.lanes, self.gap)


def learn_speed_prior(detectors: Field, lanes: Lanes) -> SpeedPrior:
    speeds = _uncrowded(detectors, lanes)
    # With the cube root, θ is close to a logarithm over the whole range that was measured.
    link = Logistic(0, _HEADROOM * speeds.max(), power=1 / 3)
    theta, forward = link.invert(speeds), float(speeds.mean())
    gap, interval = float(np.diff(detectors.positions).mean()), detectors.interval
    step, sd = interval / refinement(interval), max(float(np.std(theta - theta.mean(axis=0))), 0.01)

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
            *(0.1 * sd, TYPICAL_WAVE_SPEED),
        ]
    )
    # The likelihood has a peak wherever the delay matches one in the detectors' cross-correlation.
    starts = [np.append(centre[:-1], np.log(speed)) for speed in _WAVE_SPEEDS]
    settings = fit_waves(
        lambda settings: list(waves(settings).values()), starts, centre, _SPREAD, theta, interval, detectors.positions,
        distances=_distances(detectors.positions, lanes, gap), refinement=refinement(interval),
    )  # fmt: skip
    return SpeedPrior(link, waves(settings), lanes, gap)


def _uncrowded(detectors: Field, lanes: Lanes) -> Floats:
    occupancy = np.minimum(np.nan_to_num(detectors.density) / lanes.jam_density(detectors.positions), 0.8)
    return np.maximum(
        fill_table(detectors.speed / (1 - occupancy**CROWDING_POWER), detectors.positions), _CRAWL
    )


def _distances(positions: Floats, lanes: Lanes, gap: float) -> Floats:
    """A change of lanes counts as a detector spacing more of road: that is where speeds jump."""
    return positions + gap * np.searchsorted(lanes.changes, positions, side="right")
