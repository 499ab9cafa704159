"""Choosing the rates of a corridor's ramp meters: its first guesses and bounds, for the network's own optimiser."""

import numpy as np

from crnflow import Average, TimeSeries
from crnflow.calibration import Logistic, Unknown
from crnflow.errors import ModelError
from crnflow.traffic._models.control.optimising import least_time, start_within, time_spent_objective
from crnflow.traffic._models.corridor.building import corridor_network
from crnflow.traffic._models.corridor.changes import with_meter
from crnflow.traffic._models.corridor.parameters import CorridorParameters
from crnflow.traffic._models.network.network import Network

_PERIOD = 900.0  # s of each rate
_DRAIN = 1800.0  # s for which those who are left at the end still count
_FIRST_RATES = 0.9, 1.02  # of the demand; a meter that holds nobody back has no gradient
_HEADROOM, _HIGHEST_RATE = 1.5, 4.9  # times the greatest demand, and veh/s
_WIDE_OPEN = 30.0  # the variable that gives a meter's upper bound


def with_best_meters(
    corridor: CorridorParameters, model: Network, links: list[int], least: float, iterations: int
) -> CorridorParameters:
    """With meters where these links start. The corridor stays as it is if no metering that was tried does better."""
    if not links:
        raise ModelError("The corridor has no on-ramp to meter.")
    knots = np.arange(0, corridor.times[-1], _PERIOD)
    times = np.append(knots, corridor.times[-1])
    demand = model.simulate(times)[Average("arrive")][:, links].T
    highest = np.clip(_HEADROOM * demand.max(axis=1), 2 * least, _HIGHEST_RATE)
    bounded = Logistic(least, np.repeat(highest, len(knots)))
    queues = [corridor.sections.queue(link) for link in links]

    def metered(rates: list[TimeSeries]) -> CorridorParameters:
        changed = corridor
        for link, rate in zip(links, rates, strict=True):
            changed = with_meter(changed, link, rate, None)
        return changed

    guessed = corridor_network(metered([TimeSeries(knots, rates, "step") for rates in demand]))
    unknown = Unknown("metering", np.zeros(demand.size), [bounded], at=queues)
    objective = time_spent_objective(guessed, times, [unknown], drain=_DRAIN)
    starts = [start_within(bounded, share * demand.ravel(), margin=0.01) for share in _FIRST_RATES]
    best = min((least_time(objective, start, iterations) for start in starts), key=lambda found: found.value)
    if best.value >= objective.value(np.full(demand.size, _WIDE_OPEN)):
        return corridor.changed("No metering was found that saves time")
    meters = objective.fitted(best.variables)["metering"]
    return metered([meters[queue] for queue in queues])
