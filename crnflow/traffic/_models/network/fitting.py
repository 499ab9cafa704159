"""Fitting a network to measurements on some links."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow.calibration import (
    Exponential,
    Gaussian,
    Linear,
    Logistic,
    Minimum,
    Objective,
    Observation,
    Shares,
    Unknown,
    minimize,
)
from crnflow.errors import DataError, FitWarning, ModelError, choose
from crnflow.solvers import Average, Run
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.network.found import NetworkFit, by_link, copies, like, time_spent
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.network.results import link_means

_DEMAND_SD, _TURN_SD, _DESTINATION_SD, _PAIR_SD = 0.5, 0.3, 0.3, 0.4  # of the logarithms
_SPEED_HEADROOM = 1.5
_LIGHTER = 0.7 ** np.arange(1, 11)  # of the first guess's demand
_IMPOSSIBLE = {"flow": 3.0, "speed": 1.6}  # times a link's capacity, or its speed
_CAUTION = 10.0  # that cost at the start, for each measurement
_MOST_OFF = 0.2  # of the measurements


def fit_network(
    model: Network,
    times: ArrayLike,
    flows: Mapping[Link, ArrayLike] | None = None,
    speeds: Mapping[Link, ArrayLike] | None = None,
    *,
    free: Iterable[str] = ("demand", "turns"),
    noise: float = 0.05,
    initial: Mapping[str, Any] | None = None,
    iterations: int = 100,
) -> NetworkFit:
    """Adjust a network, from its own values as the prior, to flows and speeds measured on some links.

    Parameters
    ----------
    flows, speeds
        For a link, the mean in each interval between ``times``, in veh/s and m/s. NaN is a gap.
    free
        Any of ``"demand"`` (a factor for each origin), ``"turns"`` and ``"max_speed"``. Where vehicles keep their
        destination, ``"demand"`` or ``"trips"`` is the trip table, and the turns follow from it.
    noise
        The measurements' relative error.

    Warns
    -----
    FitWarning
        When over a fifth of the measurements stay far from the model.
    """
    free = [free] if isinstance(free, str) else list(free)
    model = model._without_gathers() if free == ["turns"] else model
    flow = " + ".join(f"move{key} + turn{key}" for key in model._classes)
    density = " + ".join(f"O{key}" for key in model._classes)
    observations = [
        _measured(model, quantity, kind, given, noise)
        for quantity, kind, given in (
            (flow, "flow", flows),
            (f"({flow} + 1e-12) / ({density} + 1e-12)", "speed", speeds),
        )
        if given
    ]
    if not observations:
        raise DataError("Give flows or speeds for at least one link.")
    routed, makers = model._destinations, {"demand": _demand, "turns": _turns, "max_speed": _speeds}
    names = [*{"demand" if routed and name == "trips" else name: None for name in free}]
    if routed and names == ["turns"]:
        raise ModelError(
            "These vehicles turn by their destination. Free 'demand', or make the network with routing='turns'."
        )
    unknowns = [
        choose("free quantity", name, makers)(model) for name in names if not (routed and name == "turns")
    ]
    step = model.time_step / (_SPEED_HEADROOM if "max_speed" in names else 1)
    objective = Objective(model, initial, times, observations, unknowns, dt=step)
    found = minimize(objective, iterations=iterations, tolerance=1e-5)
    run, doubts = objective.run(found.variables), _doubts(objective, found, flows, speeds)
    if "demand" in names and (doubts or _is_jammed(model, run)):
        start = _out_of_the_jam(model, objective, times, iterations)
        again = minimize(objective, start, iterations=iterations, tolerance=1e-5)
        if again.value < found.value:
            found = replace(again, history=found.history[:1] + again.history[1:])
            run, doubts = objective.run(found.variables), _doubts(objective, found, flows, speeds)
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    inputs, cells, labels = objective.inputs(found.variables), model._cells, model.links
    values: dict[str, dict[Link, Any]] = {}
    if "demand" in names and routed:
        values["trips"] = like(routed.trips.rates, inputs["demand"])
        values["demand"] = dict(
            zip(
                (labels[link] for link in cells.entries),
                _mean_flow(model, run, "arrive").tolist(),
                strict=True,
            )
        )
    elif "demand" in names:
        values["demand"] = by_link(
            model,
            "demand",
            inputs["demand"],
            {labels[link]: cell for link, cell in zip(cells.entries, cells.queues.tolist(), strict=True)},
        )
    if "turns" in names:
        values["turns"] = {}
        fractions = _mean_fractions(model, run) if routed else inputs["fraction"][cells.pockets]
        shares = cells.turns.of_links(fractions).tolist()
        for before, after, share in zip(cells.turns.before, cells.turns.after, shares, strict=True):
            if after != TO_BAY:
                values["turns"].setdefault(labels[before], {})[None if after == EXIT else labels[after]] = (
                    share
                )
    if "max_speed" in names:
        values["max_speed"] = dict(zip(labels, inputs["max_speed"][cells.first].tolist(), strict=True))
    return NetworkFit(run, values, found.history, doubts)


def _mean_flow(model: Network, run: Run, reaction: str) -> Floats:
    flows = np.sum([run[Average(reaction + key)] for key in model._classes], axis=0)
    return np.maximum(0, np.diff(run.times) @ flows / np.ptp(run.times))


def _mean_fractions(model: Network, run: Run) -> Floats:
    """Where nobody passed, they are the usual ones."""
    cells = model._cells
    flows = _mean_flow(model, run, "turn") + 1e-12 * cells.turns.fractions
    return flows / np.bincount(cells.sources, flows)[cells.sources]


def _measured(
    model: Network, quantity: str, kind: str, given: Mapping[Link, ArrayLike], noise: float
) -> Observation:
    rows = [model._links.number(link) for link in given]
    at = {
        name + key: weights[rows]
        for name, weights in link_means(model._cells).items()
        for key in model._classes
    }
    try:
        values = np.column_stack([np.asarray(each, dtype=float) for each in given.values()])
    except (TypeError, ValueError):
        raise DataError("Each measured link needs a number for each interval, or NaN.") from None
    if np.isnan(values).all():
        raise DataError(
            f"The measured {kind}s hold no number. Give one for each interval, or leave them out."
        )
    _check_unit(model, kind, values, rows)
    return Observation(
        quantity, values, at, average=True, noise=noise * np.fmax(values, 0.1 * np.nanmean(values)), robust=3
    )


def _check_unit(model: Network, kind: str, values: Floats, rows: list[int]) -> None:
    """A few values may be faulty, but not most of those that show traffic."""
    limits, unit, cure = {
        "flow": (
            model._links.capacity,
            "veh/s",
            "Divide veh/h by 3600, and counts by their interval's seconds.",
        ),
        "speed": (model._links.speed, "m/s", "Divide km/h by 3.6, and mph by 2.237."),
    }[kind]
    shares = (values / limits[rows])[values > 0]
    if len(shares) and np.median(shares) > _IMPOSSIBLE[kind]:
        most = "capacity" if kind == "flow" else "max_speed"
        raise DataError(
            f"The {kind}s are about {np.median(shares):.3g} times their links' {most}, so they are not in {unit}. {cure}"
        )


def _out_of_the_jam(model: Network, objective: Objective, times: ArrayLike, iterations: int) -> Floats:
    """A start for another search. More demand changes nothing behind a jam, so one that gets there may never leave.

    This scales all demand down to where it fits best, and then descends with a small cost on the time spent,
    which a jam raises.
    """
    is_demand = np.concatenate(
        [
            (np.arange(each.start.size) < _origin_count(model)) & (each.keys == ["demand"])
            for each in objective.unknowns
        ]
    )
    start = min(
        (objective.start + is_demand * math.log(factor) / _DEMAND_SD for factor in _LIGHTER),
        key=objective.value,
    )
    measured = sum(
        np.isfinite(each.values).sum() for each in objective.observations if isinstance(each, Observation)
    )
    vehicles = objective.replace(observations=[time_spent(model, times)]).value(start)
    cautious = objective.replace(
        observations=[
            *objective.observations,
            time_spent(model, times, _CAUTION * measured / (vehicles or 1)),
        ]
    )
    return minimize(cautious, start, iterations=iterations, tolerance=1e-3).variables


def _is_jammed(model: Network, run: Run) -> bool:
    """Whether vehicles pile up at an origin, whose demand the measurements then do not show."""
    queues = model._cells.queues
    waiting = sum(run[f"O{key}"][-1, queues] for key in model._classes)
    return bool((waiting > 3 * model.time_step * model._links.capacity[model._cells.entries]).any())


def _doubts(
    objective: Objective, found: Minimum, *measured: Mapping[Link, ArrayLike] | None
) -> tuple[str, ...]:
    doubts = []
    given = [(kind, list(each)) for kind, each in zip(("flows", "speeds"), measured, strict=True) if each]
    for (kind, links), observation, fitted in zip(
        given, objective.observations, objective.predict(found.variables), strict=True
    ):
        seen = np.isfinite(observation.values)
        off = seen & (np.abs(fitted - observation.values) > 3 * np.asarray(observation.noise))
        if off.sum() > _MOST_OFF * seen.sum():
            worst = ", ".join(
                repr(links[each]) for each in np.argsort(-off.sum(axis=0))[:3] if off[:, each].any()
            )
            doubts.append(
                f"The network has not been fitted: {off.sum() / seen.sum():.0%} of the {kind} are off "
                f"by over three times the noise, most on {worst}. "
                "Check their unit and those links' capacities, free more, or raise 'noise'."
            )
    return tuple(doubts)


def _origin_count(model: Network) -> int:
    return len(model._destinations.forks.starts if model._destinations else model._cells.queues)


def _demand(model: Network) -> Unknown:
    """Its first variables scale the origins. A pair's factor is its origin's times its destination's times its own."""
    rates = [np.ravel(rate) for rate in model.parameters["demand"].values()]
    if not rates:
        raise ModelError("The network has no demand to adjust. Give it a first guess.")
    owners = np.repeat(np.arange(len(rates)), [len(rate) for rate in rates])
    factors, spreads = [owners], [np.full(len(rates), _DEMAND_SD)]
    if routed := model._destinations:
        (starts, ends), forks = routed.trips.places(), routed.forks
        factors = [starts[owners] - min(forks.starts.values()), ends[owners], owners]
        spreads = [
            *map(
                np.full,
                (len(forks.starts), len(forks.ends), len(rates)),
                (_DEMAND_SD, _DESTINATION_SD, _PAIR_SD),
            )
        ]
    blocks = [
        scipy.sparse.eye_array(len(each), format="csr")[chosen]
        for chosen, each in zip(factors, spreads, strict=True)
    ]
    stages = [
        Gaussian(0, spread := np.concatenate(spreads)),
        Linear(scipy.sparse.hstack(blocks)),
        Exponential(np.concatenate(rates)),
    ]
    return Unknown("demand", np.zeros(len(spread)), stages)


def _turns(model: Network) -> Unknown:
    cells = model._cells
    count = len(cells.pockets)
    if cells.turns.series:
        raise ModelError("Turning fractions that change in time cannot be fitted. Pass free=['demand'].")
    stages = [
        Gaussian(np.log(cells.turns.fractions), _TURN_SD),
        Shares(cells.sources),
        copies(range(count), cells.count, cells.pockets),
    ]
    return Unknown("fraction", np.zeros(count), stages)


def _speeds(model: Network) -> Unknown:
    cells, link = model._cells, Logistic(0, _SPEED_HEADROOM * model._links.speed)
    stages = [Gaussian(link.invert(model._links.speed), 1.0), link, copies(cells.link_of, cells.count)]
    return Unknown("max_speed", np.zeros(len(model.links)), stages)
