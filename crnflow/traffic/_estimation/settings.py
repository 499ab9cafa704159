"""What the estimator assumes of a freeway before it has seen the record. Units are metres and seconds.

The numbers were tuned on one day of each of four freeways, and on NGSIM; docs/estimation.md names the days.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from crnflow.calibration import Wave
from crnflow.traffic._data.screening.limits import QUEUE_DENSITY, WAVE_SPEED

_LASTING = _EVERYWHERE = math.inf


@dataclass(frozen=True)
class KrigingPrior:
    """The Gaussian prior on one quantity, as shares of its mean.

    Attributes
    ----------
    waves
        By where they show: on all the ``road``, in a ``jam``, in ``free`` traffic; or only in a station's
        readings, as its ``bias`` or its ``bias in a jam``.
    jam
        The speed at which traffic counts as half jammed, and the width of that change.
    noise
        A station's noise, as a share of its own record's roughness.
    """

    waves: Mapping[str, tuple[Wave, ...]]
    jam: tuple[float, float]
    noise: float


_SPEED = KrigingPrior(
    {
        # The trend, and queues.
        "road": (Wave(0.39, 730, 20_000, smooth="time"), Wave(0.055, 490, 4900, -3.7, "time")),
        # Stop-and-go, and ripples.
        "jam": (Wave(0.63, 160, 8000, -6.1, "time"), Wave(0.18, 17, 1700, -5.1, "time")),
        "free": (Wave(0.042, 48, 1250, 21),),  # platoons
        "bias": (Wave(0.039, _LASTING), Wave(0.032, 5400)),
        "bias in a jam": (Wave(0.125, 2500),),
    },
    jam=(6.3, 8.3),
    noise=0.95,
)
_FLOW = KrigingPrior(
    {
        "road": (
            Wave(0.14, 1600, 16_000, smooth="time"),
            Wave(0.13, _LASTING, 4800),  # ramps
            Wave(0.05, 180, 5600, 20, "time"),
        ),
        "jam": (
            Wave(0.17, 70, 4700, -5.5, "time"),
            Wave(0.08, 18, 1100, -6.2, "time"),
            Wave(0.036, 18, 1000, 11),
        ),
        "free": (Wave(0.071, 15, 1800, 26),),
        "bias": (Wave(0.11, _LASTING), Wave(0.065, 2000)),
        "bias in a jam": (),
    },
    jam=(13.3, 3.3),
    noise=0.35,
)
# Only probes can show a slow spot between two stations, or a bias that all stations share.
_SHOWN_BY_PROBES = {
    "road": (Wave(0.05, 600, 400),),
    "bias": (Wave(0.05, _LASTING, _EVERYWHERE),),
    "bias in a jam": (Wave(0.1, _LASTING, _EVERYWHERE),),
}


@dataclass(frozen=True)
class BandSettings:
    """From the errors at left-out stations, which lie twice as far from the next, to the width of the bands.

    A pair is for no trust in the reaction, and for full trust.

    Attributes
    ----------
    passing, lasting
        The shares that are kept of those errors' passing and lasting parts.
    usual, per_lane_change
        A lasting error that biased stations add, and one in flow for each lane that comes or goes between two.
    """

    passing: float = 0.9
    lasting: tuple[float, float] = 0.6, 0.05
    usual: tuple[float, float] = 0.1, 0.033
    per_lane_change: float = 0.3


@dataclass(frozen=True)
class EstimationSettings:
    """The record adjusts the wave speed, each station's noise, the size of the biases, the trust and the bands."""

    speed: KrigingPrior = _SPEED
    flow: KrigingPrior = _FLOW
    with_probes: Mapping[str, tuple[Wave, ...]] = field(default_factory=lambda: _SHOWN_BY_PROBES)
    #: The speed of jams, upstream. The record's likelihood adjusts it.
    wave_speed: float = WAVE_SPEED
    #: The seconds over which a state of traffic is judged, and those over which stations' lasting differences are.
    short_span: float = 75.0
    long_span: float = 900.0
    #: Stations that lie this far outside their neighbours' range have the whole bias; those nearer have less.
    bias_scale: float = 0.04
    #: How far a front is moved from midway towards the station that it passed the sooner.
    front_weight: float = 0.45
    #: The share in a station's speed of the one that its flow and occupancy give.
    occupancy_weight: float = 0.25
    #: In a jam, the share in its speed's quick changes of those that its flow gives.
    flow_weight: float = 0.45
    #: One driver's speed about the traffic's, as a share of the mean.
    probe_noise: float = 0.12
    #: For the fit of the reaction, each reading's noise: a share of its roughness, but at least one of its mean.
    noise: Mapping[str, tuple[float, float]] = field(
        default_factory=lambda: {"density": (1.5, 0.08), "flow": (0.45, 0.035), "speed": (0.8, 0.025)}
    )
    #: The share of the flow that appears or vanishes within 100 m, and at a known ramp.
    scatter: tuple[Wave, ...] = Wave(0.06), Wave(0.02, _LASTING)
    ramp: tuple[Wave, ...] = Wave(0.2, 300), Wave(0.1)
    #: The standard deviation of the logarithms of the inflow, of the first state and of the lasting profile of speed.
    boundary_sd: float = 0.1
    #: Traffic this far outside the stations' fundamental diagram is one standard deviation off.
    diagram_sd: float = 0.15
    #: A free speed and a lane's density at a standstill, for detectors that measure only density.
    assumed_diagram: tuple[float, float] = 28.0, QUEUE_DENSITY
    #: Factors on the noise then.
    assumed_noise: Mapping[str, float] = field(
        default_factory=lambda: {"density": 0.3, "flow": 5.0, "speed": 4.0}
    )
    #: The share of the reaction's correction that left-out stations bear out: from no trust in it, to full trust.
    confirmation: tuple[float, float] = 0.2, 0.5
    bands: BandSettings = BandSettings()
    iterations: int = 50


SETTINGS = EstimationSettings()
