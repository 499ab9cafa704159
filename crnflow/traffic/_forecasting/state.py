"""All that a tracker knows after one interval."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._forecasting.combination import Combination

FLOW, SPEED = range(2)
_FREE_SPEED = 25.0  # m/s, until a faster one is seen
_STORED_AS = {"variance": "unrest", "combinations": "blends"}


@dataclass(frozen=True)
class IssuedForecast:
    """A forecast with what it was made from. ``parts`` is quantities × stations × parts."""

    base: Floats
    parts: Floats
    congested: np.ndarray
    values: Floats
    sd: Floats


@dataclass(frozen=True)
class TrackerState:
    """The filter's ensemble, running means of the readings, and the forecasts that are still to be scored.

    Attributes
    ----------
    members, updates
        Those of the filter. There are no members before the first reading.
    last, recent, usual
        Quantities × stations: the last reading, and its quick and slow running means.
    variance
        The running variance of each station's speed about its usual one.
    combinations, issued
        By horizon: the weights for flow and for speed, and the forecasts that are not due yet, oldest first.
    """

    members: dict[str, Floats] = field(default_factory=dict)
    updates: int = 0
    last: Floats = field(default_factory=lambda: np.zeros(0))
    recent: Floats = field(default_factory=lambda: np.zeros(0))
    usual: Floats = field(default_factory=lambda: np.zeros(0))
    variance: Floats = field(default_factory=lambda: np.zeros(0))
    fastest: float = _FREE_SPEED
    combinations: Mapping[float, tuple[Combination, Combination]] = field(default_factory=dict)
    issued: Mapping[float, tuple[IssuedForecast, ...]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {_STORED_AS.get(name, name): value for name, value in asdict(self).items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "TrackerState":
        names = {key: name for name, key in _STORED_AS.items()}
        fields = {names.get(key, key): value for key, value in stored.items()}
        for name, kind in (("combinations", Combination), ("issued", IssuedForecast)):
            fields[name] = {
                ahead: tuple(kind(**entry) for entry in own) for ahead, own in fields[name].items()
            }
        return cls(**fields)
