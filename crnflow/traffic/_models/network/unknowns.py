"""What ``fit_network`` may adjust, with the network's own values as the prior; and what it found, by link."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from crnflow import Run
from crnflow._arrays import Floats
from crnflow.calibration import Affine, Exponential, Gaussian, Linear, Logistic, Shares, Unknown
from crnflow.errors import ModelError
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.network.objectives import by_link, copies, numbers_in

# Standard deviations, of the logarithms.
DEMAND_SD, _TURN_SD, _DESTINATION_SD, _PAIR_SD = 0.5, 0.3, 0.3, 0.4
_RAMP_SD = 0.1  # of the share that joins or leaves a corridor
SPEED_HEADROOM = 1.5


def origin_count(model: Network) -> int:
    """How many of the demand's variables, which come first, each scale an origin."""
    routes = model._layout.routes
    return len(routes.graph.starts if routes else model.parameters["demand"])


def _demand(model: Network) -> list[Unknown]:
    """With trips, a pair's factor is its origin's times its destination's times its own."""
    rates, routes = model.parameters["demand"], model._layout.routes
    if not rates:
        raise ModelError("The network has no demand to adjust. Give it a first guess.")
    values, owners = numbers_in(rates.values())
    # For each kind of factor: the one that each value has, their count, and their spread.
    factors = [(owners, len(rates), DEMAND_SD)]
    if routes:
        graph = routes.graph
        starts, ends = graph.places(rates)
        factors = [
            (starts[owners] - graph.first_start, len(graph.starts), DEMAND_SD),
            (ends[owners], len(graph.ends), _DESTINATION_SD),
            (owners, len(rates), _PAIR_SD),
        ]
    spreads = np.concatenate([np.full(count, spread) for _, count, spread in factors])
    blocks = [scipy.sparse.eye_array(count, format="csr")[chosen] for chosen, count, _ in factors]
    stages = [Gaussian(0, spreads), Linear(scipy.sparse.hstack(blocks)), Exponential(values)]
    return [Unknown("demand", np.zeros(len(spreads)), stages)]


def _turns(model: Network) -> list[Unknown]:
    cells = model._layout.cells
    if model._layout.routes:
        return []  # they follow from the trips
    if cells.is_chain:
        return _ramps(model)
    if cells.turns.series:
        raise ModelError("Turning fractions that change in time cannot be fitted. Pass free=['demand'].")
    stages = [Gaussian(np.log(cells.turns.fractions), _TURN_SD), Shares(cells.sources)]
    return [Unknown("fraction", np.zeros(len(cells.counters)), stages, at=cells.counters)]


def _ramps(model: Network) -> list[Unknown]:
    """A corridor's turns are its ramps. The share of each is shifted as a whole."""
    ramps = model.parameters["ramp"]
    if not ramps:
        return []
    values, owners = numbers_in(ramps.values())
    return [Unknown("ramp", np.zeros(len(ramps)), [Gaussian(0, _RAMP_SD), copies(owners), Affine(values)])]


def _speeds(model: Network) -> list[Unknown]:
    """One for each link. Where its cells differ, as on a corridor, they keep their ratios."""
    links, cells = model._layout.links, model._layout.cells
    bounded = Logistic(0, SPEED_HEADROOM * links.speed)
    ratios = model.parameters["max_speed"][: cells.road_count] / links.speed[cells.link_of]
    stages = [Gaussian(bounded.invert(links.speed), 1.0), bounded, copies(cells.link_of, ratios)]
    return [Unknown("max_speed", np.zeros(len(links)), stages, at=np.arange(cells.road_count))]


FREE_QUANTITIES: dict[str, Callable[[Network], list[Unknown]]] = {
    "demand": _demand,
    "turns": _turns,
    "max_speed": _speeds,
}


def found_values(
    layout: NetworkLayout, free: Collection[str], fitted: Mapping[Hashable, Any], run: Run
) -> dict[str, dict[Link, Any]]:
    """The free quantities, in the form that ``network`` takes."""
    cells, labels = layout.cells, layout.links.labels
    values: dict[str, dict[Link, Any]] = {}
    if "demand" in free and layout.routes:
        inflows = dict(zip(cells.queues.tolist(), _mean_flow(layout, run, "arrive").tolist(), strict=True))
        values |= {"trips": fitted["demand"], "demand": by_link(layout, inflows)}
    elif "demand" in free:
        values["demand"] = by_link(layout, fitted["demand"])
    if "turns" in free and cells.is_chain:
        values |= {"turns": _exit_shares(layout, run), "ramps": by_link(layout, fitted.get("ramp", {}))}
    elif "turns" in free:
        fractions = _mean_fractions(layout, run) if layout.routes else fitted["fraction"][cells.counters]
        values["turns"] = _turns_by_link(layout, fractions)
    if "max_speed" in free:
        fastest = np.maximum.reduceat(fitted["max_speed"][: cells.cell_count], cells.first)
        values["max_speed"] = dict(zip(labels, fastest.tolist(), strict=True))
    return values


def _mean_flow(layout: NetworkLayout, run: Run, reaction: str) -> Floats:
    return np.maximum(0, np.diff(run.times) @ layout.average(run, reaction) / np.ptp(run.times))


def _mean_fractions(layout: NetworkLayout, run: Run) -> Floats:
    """Where nobody passed, they are the usual ones."""
    cells = layout.cells
    flows = _mean_flow(layout, run, "turn") + 1e-12 * cells.turns.fractions
    return flows / np.bincount(cells.sources, flows)[cells.sources]


def _turns_by_link(layout: NetworkLayout, fractions: Floats) -> dict[Link, dict[Link | None, float]]:
    turns, labels = layout.cells.turns, layout.links.labels
    found: dict[Link, dict[Link | None, float]] = {}
    for before, after, share in zip(
        turns.before, turns.after, turns.of_links(fractions).tolist(), strict=True
    ):
        if after != TO_BAY:
            found.setdefault(labels[before], {})[None if after == EXIT else labels[after]] = share
    return found


def _exit_shares(layout: NetworkLayout, run: Run) -> dict[Link, dict[Link | None, float]]:
    """A corridor's turns: the mean share of each link's traffic that left by the ramp at its end."""
    joints, labels = layout.cells.last[:-1], layout.links.labels
    shares = _mean_flow(layout, run, "leave")[joints] / np.maximum(
        _mean_flow(layout, run, "move")[joints], 1e-12
    )
    found: dict[Link, dict[Link | None, float]] = {}
    for link, share in enumerate(shares.tolist()):
        found[labels[link]] = {labels[link + 1]: 1 - share, None: share}
    return found | {labels[-1]: {None: 1.0}}
