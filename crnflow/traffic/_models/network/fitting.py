"""Fitting a network to measurements on some links."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow import Run
from crnflow._arrays import Floats
from crnflow.calibration import Minimum, Objective, Observation, minimize
from crnflow.errors import DataError, FitWarning, ModelError, choose
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.network.building import with_fixed_turns
from crnflow.traffic._models.network.fit_result import NetworkFit
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.network.objectives import time_spent
from crnflow.traffic._models.network.results import link_means
from crnflow.traffic._models.network.unknowns import (
    DEMAND_SD,
    FREE_QUANTITIES,
    SPEED_HEADROOM,
    found_values,
    origin_count,
)

_LIGHTER = 0.7 ** np.arange(1, 11)  # of the first guess's demand
_CAUTION = 10.0  # the cost on the time spent at the start, for each measurement
_MOST_OFF = 0.2  # of the measurements

_Measured = Mapping[Link, ArrayLike]


def fit_network(
    model: Network,
    times: ArrayLike,
    flows: Mapping[Link, ArrayLike] | None = None,
    speeds: Mapping[Link, ArrayLike] | None = None,
    *,
    free: Iterable[str] = ("demand", "turns"),
    noise: float = 0.05,
    initial: Mapping[str, Any] | Run | None = None,
    iterations: int = 100,
) -> NetworkFit:
    """Adjust a network, from its own values as the prior, to flows and speeds measured on some links.

    Parameters
    ----------
    flows, speeds
        For a link, the mean in each interval between ``times``, in veh/s and m/s. NaN is a gap.
    free
        Any of ``"demand"`` (a factor for each origin), ``"turns"`` and ``"max_speed"``. Where vehicles keep their
        destination, ``"demand"`` or ``"trips"`` is the trip table, and the turns follow from it. On a corridor,
        ``"turns"`` are its ramps.
    noise
        The measurements' relative error.

    Warns
    -----
    FitWarning
        When over a fifth of the measurements stay far from the model.
    """
    names = [free] if isinstance(free, str) else list(free)
    if names == ["turns"]:
        model = with_fixed_turns(model)
    layout = model._layout
    measured = {kind: given for kind, given in (("flow", flows), ("speed", speeds)) if given}
    if not measured:
        raise DataError("Give flows or speeds for at least one link.")
    observations = [_observation(layout, kind, given, noise) for kind, given in measured.items()]
    if layout.routes:
        names = ["demand" if name == "trips" else name for name in names]
    names = list(dict.fromkeys(names))
    if layout.routes and names == ["turns"]:
        raise ModelError(
            "These vehicles turn by their destination. Free 'demand', or make the network with routing='turns'."
        )
    unknowns = [
        unknown for name in names for unknown in choose("free quantity", name, FREE_QUANTITIES)(model)
    ]
    step = model.time_step / (SPEED_HEADROOM if "max_speed" in names else 1)
    objective = Objective(model, initial, times, observations, unknowns, dt=step)

    found = minimize(objective, iterations=iterations, tolerance=1e-5)
    run, misfits = objective.run(found.variables), _diagnostics(objective, found, measured)
    if "demand" in names and (misfits or _is_jammed(layout, run)):
        start = _out_of_the_jam(model, objective, times, iterations)
        again = minimize(objective, start, iterations=iterations, tolerance=1e-5)
        if again.value < found.value:
            found = replace(again, history=found.history[:1] + again.history[1:])
            run, misfits = objective.run(found.variables), _diagnostics(objective, found, measured)
    for misfit in misfits:
        warnings.warn(misfit, FitWarning, stacklevel=2)
    values = found_values(layout, names, objective.fitted(found.variables), run)
    return NetworkFit(run, values, found.history, misfits)


def _observation(layout: NetworkLayout, kind: str, given: _Measured, noise: float) -> Observation:
    """The mean flow on some links, or their speed, which is that over their mean density."""
    rows = [layout.links.number(link) for link in given]
    at = {
        variant: weights[rows]
        for name, weights in link_means(layout.cells).items()
        for variant in layout.variants(name)
    }
    try:
        values = np.column_stack([np.asarray(column, dtype=float) for column in given.values()])
    except (TypeError, ValueError):
        raise DataError("Each measured link needs a number for each interval, or NaN.") from None
    if np.isnan(values).all():
        raise DataError(
            f"The measured {kind}s hold no number. Give one for each interval, or leave them out."
        )
    _check_unit(layout, kind, values, rows)
    flow, density = (
        " + ".join(layout.variants("move") + layout.variants("turn")),
        " + ".join(layout.variants("O")),
    )
    quantity = flow if kind == "flow" else f"({flow} + 1e-12) / ({density} + 1e-12)"
    errors = noise * np.fmax(values, 0.1 * np.nanmean(values))
    return Observation(quantity, values, at, average=True, noise=errors, robust=3)


def _check_unit(layout: NetworkLayout, kind: str, values: Floats, rows: list[int]) -> None:
    """A few values may be impossible, but not most of those that show traffic."""
    if kind == "flow":
        limits, limit_name, impossible = layout.links.capacity, "capacity", 3.0
        unit, cure = "veh/s", "Divide veh/h by 3600, and counts by their interval's seconds."
    else:
        limits, limit_name, impossible = layout.links.speed, "max_speed", 1.6
        unit, cure = "m/s", "Divide km/h by 3.6, and mph by 2.237."
    ratios = (values / limits[rows])[values > 0]
    if len(ratios) and np.median(ratios) > impossible:
        raise DataError(
            f"The {kind}s are about {np.median(ratios):.3g} times their links' {limit_name}, "
            f"so they are not in {unit}. {cure}"
        )


def _out_of_the_jam(model: Network, objective: Objective, times: ArrayLike, iterations: int) -> Floats:
    """A start for another search. More demand changes nothing behind a jam, so one that gets there may never leave.

    This scales all demand down to where it fits best, and then descends with a small cost on the time spent,
    which a jam raises.
    """
    origins, layout = origin_count(model), model._layout
    scales_an_origin = np.concatenate(
        [
            np.arange(unknown.start.size) < (origins if unknown.keys == ["demand"] else 0)
            for unknown in objective.unknowns
        ]
    )
    lighter = (objective.start + scales_an_origin * math.log(factor) / DEMAND_SD for factor in _LIGHTER)
    start = min(lighter, key=objective.value)
    measurements = sum(np.isfinite(observation.values).sum() for observation in objective.observations)
    hours = objective.replace(observations=[time_spent(layout, times)]).value(start)
    caution = time_spent(layout, times, _CAUTION * measurements / (hours or 1))
    cautious = objective.replace(observations=[*objective.observations, caution])
    return minimize(cautious, start, iterations=iterations, tolerance=1e-3).variables


def _is_jammed(layout: NetworkLayout, run: Run) -> bool:
    """Whether vehicles pile up at an origin, whose demand the measurements then do not show."""
    waiting = layout.total(run, "O")[-1, layout.cells.queues]
    return bool((waiting > 3 * layout.time_step * layout.links.capacity[layout.cells.entries]).any())


def _diagnostics(objective: Objective, found: Minimum, measured: Mapping[str, _Measured]) -> tuple[str, ...]:
    """A warning for each kind of measurement that the fit stays far from."""
    messages = []
    predictions = objective.predict(found.variables)
    for (kind, given), observation, predicted in zip(
        measured.items(), objective.observations, predictions, strict=True
    ):
        seen, links = np.isfinite(observation.values), list(given)
        off = seen & (np.abs(predicted - observation.values) > 3 * np.asarray(observation.noise))
        if off.sum() > _MOST_OFF * seen.sum():
            worst = [links[column] for column in np.argsort(-off.sum(axis=0))[:3] if off[:, column].any()]
            messages.append(
                f"The network has not been fitted: {off.sum() / seen.sum():.0%} of the {kind}s are off "
                f"by over three times the noise, most on {', '.join(map(repr, worst))}. "
                "Check their unit and those links' capacities, free more, or raise 'noise'."
            )
    return tuple(messages)
