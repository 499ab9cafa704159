"""Choosing the rates of a corridor's ramp meters."""

from dataclasses import replace

import numpy as np

from crnflow.calibration import Cost, Logistic, Objective, Unknown, minimize
from crnflow.errors import ModelError
from crnflow.model import TimeSeries
from crnflow.solvers import Average
from crnflow.traffic._models.corridor import scenarios
from crnflow.traffic._models.corridor.corridor import Corridor
from crnflow.traffic._models.network.found import time_spent

_PERIOD, _DRAIN = 900.0, 1800.0  # s of each rate, and for which those who are left at the end still count
_FIRST_RATES = 0.9, 1.02  # of the demand; a meter that holds nobody back has no gradient
_HEADROOM = 1.5


def optimised_meters(corridor: Corridor, links: list[int], least: float, iterations: int) -> Corridor:
    """The corridor stays as it is if no metering that was tried does better."""
    if not links:
        raise ModelError("The corridor has no on-ramp to meter.")
    knots = np.arange(0, corridor.times[-1], _PERIOD)
    times = np.append(knots, corridor.times[-1])
    demand = corridor.simulate(times)[Average("arrive")][:, links].T
    bounds = Logistic(least, np.repeat(np.clip(_HEADROOM * demand.max(axis=1), 2 * least, 4.9), len(knots)))

    def metered(rates: np.ndarray) -> Corridor:
        findings = corridor._findings
        for link, own in zip(links, rates.reshape(len(links), -1), strict=True):
            findings = scenarios.with_meter(findings, link, TimeSeries(knots, own, "step"), None)
        return Corridor(findings)

    model = metered(demand)
    spent, left = time_spent(model, times), np.zeros(len(times))
    left[-1] = _DRAIN / 3600
    costs = [spent, Cost("O", left, spent.at)]
    if any(queue - model._cells.road_count not in links for queue in model._findings.values["metering"]):
        raise ModelError("The corridor already has other meters. Optimise first, and add those afterwards.")
    objective = Objective(
        model, None, times, costs, [Unknown("metering", np.zeros(demand.size), [bounds])], dt=model.time_step
    )
    starts = (
        np.clip(share * demand.ravel(), bounds.low + 0.01 * bounds.range, bounds.low + 0.99 * bounds.range)
        for share in _FIRST_RATES
    )
    best = min(
        (minimize(objective, bounds.invert(each), iterations=iterations, tolerance=1e-6) for each in starts),
        key=lambda each: each.value,
    )
    if best.value < objective.value(np.full(demand.size, 30.0)):
        return metered(objective.inputs(best.variables)["metering"])
    return Corridor(
        replace(corridor._findings, changes=(*corridor.changes, "No metering was found that saves time"))
    )
