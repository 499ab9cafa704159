"""The parameters of a network's roads and junctions, at each compartment."""

from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.merges import Approaches, MergePriorities, merge_priorities
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.rates import peak_of

BOUNDLESS = 1e9  # vehicles in a queue or a sink


def road_parameters(layout: NetworkLayout) -> dict[str, Any]:
    """By name. Those that would be zero throughout are left out.

    Where vehicles keep their destination, the fractions and priorities are the ``usual_`` ones, from which the commodities
    work out those of the moment.
    """
    links, cells, turns = layout.links, layout.cells, layout.cells.turns
    capacity = cells.spread(links.capacity, 0)
    capacity[cells.bays] = [bay.capacity for bay in turns.bays]
    merges = _merges(layout, capacity)
    # Beyond its critical density, a cell holds what its merge lets in during a step, and a bay its queue.
    held = merges.intake * layout.time_step
    held[cells.bays] += [bay.room for bay in turns.bays]
    needed = cells.spread(links.critical_density, 0) + held / cells.volumes
    values: dict[str, Any] = {
        "max_speed": cells.spread(links.speed, 0),
        "jam_density": np.maximum(cells.spread(links.jam_density, BOUNDLESS), needed),
        "capacity": capacity,
        "wave_speed": cells.spread(links.capacity / (links.jam_density - links.critical_density), 0),
    }

    fraction: Any = cells.placed(cells.counters, turns.fractions)
    if turns.series:
        by_turn = dict(enumerate(turns.fractions.tolist())) | turns.series
        fraction = dict(zip(cells.counters.tolist(), by_turn.values(), strict=True))
    approaches = np.r_[cells.counters[turns.after != EXIT], cells.queues]
    priority = cells.placed(approaches, merges.share)
    priority[cells.counters[turns.after == EXIT]] = 1.0
    if layout.routes:
        follows = cells.placed(approaches, merges.beyond == 0)
        values |= {"usual_fraction": fraction, "usual_priority": priority, "follows_fraction": follows}
    else:
        values |= {"fraction": fraction, "priority": priority}
    if merges.extra.any():
        values["extra_priority"] = cells.placed(approaches, merges.extra)
        values["extra_beyond"] = cells.placed(approaches, merges.beyond)
    if links.capacity_drop.any():
        values["capacity_drop"] = cells.spread(links.capacity_drop, 0)
        values["critical_density"] = cells.spread(links.critical_density, 1)
    return values


def _merges(layout: NetworkLayout, capacity: Floats) -> MergePriorities:
    """The approaches are the turns that stay in the network, and then the queues."""
    cells, turns, is_routed = layout.cells, layout.cells.turns, layout.routes is not None
    # With destinations, any turn may get all of a link's traffic.
    fractions = np.ones(len(turns)) if is_routed else turns.fractions
    peaks = fractions.copy()
    peaks[list(turns.series)] = [peak_of(series) for series in turns.series.values()]
    stays, entered, whole = turns.after != EXIT, cells.first[cells.entries], np.ones(len(cells.entries))
    approaches = Approaches(
        cell=np.r_[cells.targets[stays], entered],
        fraction=np.r_[fractions[stays], whole],
        peak=np.r_[peaks[stays], whole],
        capacity=np.r_[capacity[cells.sources[stays]], capacity[entered]],
        priority=np.r_[layout.links.priority[turns.before[stays]], np.full(len(entered), np.nan)],
    )
    return merge_priorities(approaches, capacity, only_stated=is_routed)
