"""Choosing a network's controls."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow.calibration import (
    Logistic,
    Objective,
    Unknown,
    minimize,
)
from crnflow.errors import ModelError
from crnflow.traffic._network.found import NetworkFit, by_link, copies, time_spent
from crnflow.traffic._network.network import Network


def optimize_controls(
    model: Network,
    times: ArrayLike,
    *,
    metering: tuple[float, float] | None = None,
    speed_limits: tuple[float, float] | None = None,
    initial: Mapping[str, Any] | None = None,
    iterations: int = 100,
) -> NetworkFit:
    """Choose metering rates and speed limits for the least total time spent, origin queues included.

    Every value of the series that the network was made with is a variable, and starts there. A control
    that restricts nothing has no gradient, so start from ones that do, and prefer ``scheme="ctm-smooth"``.

    Parameters
    ----------
    metering, speed_limits
        The least and the most allowed. A kind of control without bounds stays as it is.
    """
    cells, kinds = (
        model._cells,
        {"metering": ("metering", metering), "speed_limits": ("speed_limit", speed_limits)},
    )
    chosen = {kind: (name, bounds) for kind, (name, bounds) in kinds.items() if bounds is not None}
    if not chosen:
        raise ModelError("Give bounds for metering or speed_limits.")
    unknowns = [_control(model, name, bounds) for name, bounds in chosen.values()]
    objective = Objective(model, initial, times, [time_spent(model, times)], unknowns, dt=model.time_step)
    found = minimize(objective, iterations=iterations, tolerance=1e-6)
    inputs = objective.inputs(found.variables)
    values = {
        kind: by_link(
            model,
            name,
            inputs[name],
            {model.links[cells.link_of[cell]]: cell for cell in model.parameters[name]},
        )
        for kind, (name, _) in chosen.items()
    }
    return NetworkFit(objective.run(found.variables), values, found.history)


def _control(model: Network, name: str, bounds: tuple[float, float]) -> Unknown:
    """One variable for each value of a link's series, which all of the link's cells follow."""
    if name not in model.parameters:
        raise ModelError(
            f"The network has no {name.replace('_', ' ')} to optimise. Make it with a first guess."
        )
    offsets: dict[int, int] = {}
    start: list[float] = []
    sources: list[int] = []
    for cell, values in model.parameters[name].items():
        link = int(model._cells.link_of[cell])
        if link not in offsets:
            offsets[link] = len(start)
            start += np.ravel(values).tolist()
        sources += range(offsets[link], offsets[link] + np.size(values))
    bounded = Logistic(*bounds)
    inside = np.clip(start, bounded.low + 0.02 * bounded.range, bounded.low + 0.98 * bounded.range)
    return Unknown(name, bounded.invert(inside), [bounded, copies(sources, len(sources))])
