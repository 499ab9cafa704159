"""The background and the fitted reaction at some positions, and the traffic that the two give together."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.field import ratio
from crnflow.traffic._estimation.background import Kriged
from crnflow.traffic._estimation.speeds import CRAWL

KRIGED = "flow", "speed"


@dataclass(frozen=True)
class Reconstruction:
    background: Mapping[str, Kriged]
    modelled: Floats  # the reaction's density, flow and rate, each times × positions
    jam_density: Floats

    def correction(self, name: str) -> Floats:
        """What counting vehicles adds to the background's flow or speed."""
        density, flow, rate = self.modelled
        modelled = flow if name == "flow" else np.where(density > 1e-9, ratio(flow, density), rate)
        return modelled - self.background[name].mean

    def traffic(self, trust: Mapping[str, float]) -> Floats:
        """Density, flow and speed, with that share of each correction."""
        flow, speed = (self.background[name].mean + trust[name] * self.correction(name) for name in KRIGED)
        # At a standstill flow over speed says nothing, but the reaction has kept count.
        density = (flow * speed + CRAWL**2 * self.modelled[0]) / (speed**2 + CRAWL**2)
        density = np.minimum(density, self.jam_density)
        return np.array([density, density * speed, speed])

    def spread(self, traffic: Floats) -> Floats:
        """Their standard deviations by the background alone, which the left-out stations then correct."""
        density, _, speed = traffic
        flow_sd, speed_sd = (self.background[name].sd for name in KRIGED)
        density_sd = np.hypot(flow_sd, density * speed_sd) / np.hypot(speed, speed_sd + CRAWL)
        return np.array([density_sd, flow_sd, speed_sd])
