"""The likeliest unit of some numbers. It is only ever offered in a message, and never used unasked."""

import numpy as np

from crnflow._arrays import Floats
from crnflow._units import LENGTH_UNITS

_LANE_FLOW = 2500  # veh/h


def guess_unit(
    quantity: str, values: Floats, position_scale: float | None, interval: float | None, lanes: int = 8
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
            places = np.unique(values[np.isfinite(values)])
            return "m" if np.ptp(places if places.size else 0) > 60 else "km"
        case "speed":
            return (
                "km/h" if high > 88 else "m/s" if high < 40 and not imperial else "km/h" if metric else "mph"
            )
        case "density":
            return "veh/m" if high < 1.5 else "veh/mi" if imperial else "veh/km"
        case "occupancy":
            return "percent" if known.max(initial=0) > 1 else "fraction"
    per_hour = 3600 / (interval or 300)
    uncountable = 2 * np.count_nonzero(known % 1) > known.size or high * per_hour > _LANE_FLOW * lanes
    hourly = uncountable or (per_hour > 1 and not (known % per_hour).any())
    return "veh/h" if hourly else "count"
