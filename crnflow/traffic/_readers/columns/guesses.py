"""The likeliest unit of some numbers. It is only ever offered in a message, and never used unasked."""

import numpy as np

from crnflow._arrays import Floats
from crnflow._units import LENGTH_UNITS, SECONDS_PER_HOUR

USUAL_MOST_LANES = 8

_LANE_FLOW = 2500  # veh/h


def guess_unit(
    quantity: str,
    values: Floats,
    position_scale: float | None,
    interval: float | None,
    lanes: int = USUAL_MOST_LANES,
) -> str:
    """``position_scale`` is the metres in the file's unit of position, and ``interval`` its step in seconds.

    ``lanes`` are the most that a flow may be over.
    """
    known = np.abs(values[np.isfinite(values) & (values != 0)])
    high = float(np.quantile(known, 0.85)) if known.size else 0.0
    metric = position_scale in (LENGTH_UNITS["m"], LENGTH_UNITS["km"])
    imperial = position_scale in (LENGTH_UNITS["mi"], LENGTH_UNITS["ft"])
    match quantity:
        case "time":
            return "ms" if high > 1e11 else "s"
        case "position":
            places = values[np.isfinite(values)]
            return "m" if places.size and np.ptp(places) > 60 else "km"
        case "speed" if high < 40 and not imperial:
            return "m/s"
        case "speed":
            return "km/h" if high > 88 or metric else "mph"
        case "density" if high < 1.5:
            return "veh/m"
        case "density":
            return "veh/mi" if imperial else "veh/km"
        case "occupancy":
            return "percent" if known.max(initial=0) > 1 else "fraction"
    per_hour = SECONDS_PER_HOUR / (interval or 300)
    uncountable = 2 * np.count_nonzero(known % 1) > known.size or high * per_hour > _LANE_FLOW * lanes
    hourly = uncountable or (per_hour > 1 and not (known % per_hour).any())
    return "veh/h" if hourly else "count"
