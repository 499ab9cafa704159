"""A network's run, by link, by destination and in total."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from crnflow import Average, Model, Run
from crnflow._arrays import Floats, Ints, summed_at
from crnflow._units import KM_H_PER_M_S, METRES_PER_KM, SECONDS_PER_HOUR
from crnflow.errors import ModelError
from crnflow.traffic._data.field import ratio
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.routing.declaring import DESTINATION
from crnflow.traffic._models.routing.routes import Routes

if TYPE_CHECKING:
    import pandas as pd

EMPTY = 1e-7  # veh/m

_QUEUED = 1.1  # times the critical density
# The vehicle hours of the runs that a run goes on from, in all and by destination. No law reads these parameters.
_EARLIER, _EARLIER_BY_DESTINATION = "earlier_hours", "earlier_trip_hours"


def declare_earlier_hours(model: Model, layout: NetworkLayout) -> None:
    model.add_parameter(_EARLIER, 0.0)
    if layout.routes:
        model.add_parameter(
            _EARLIER_BY_DESTINATION, 0.0, over=DESTINATION, where=layout.commodities.departures
        )


def hours_so_far(layout: NetworkLayout, run: Run | None) -> dict[str, Any]:
    """The parameters with which the next run counts its hours on from this one's, or afresh."""
    hours: dict[str, Any] = {_EARLIER: _time_spent(layout, run)[-1] if run else 0.0}
    if layout.routes:
        hours[_EARLIER_BY_DESTINATION] = _trip_hours(layout, layout.routes, run)[None] if run else 0.0
    return hours


def link_means(cells: Cells) -> dict[str, scipy.sparse.csr_array]:
    """Links × sites: the weights of a link's mean density, and of its mean flow over moves and turns."""
    link_count, turns, movers = len(cells.counts), cells.turns, cells.link_of[cells.movers]

    def weights(links: Ints, entries: Floats, width: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((entries, (links, np.arange(len(links)))), shape=(link_count, width))

    # A link that ends at a custom junction has no turns, so its last cell has no outflow to count.
    has_turns = np.isin(np.arange(link_count), turns.before)
    outflows = np.maximum(1, np.bincount(movers, minlength=link_count) + has_turns)
    lengths = cells.volumes[: cells.road_count] / cells.link_lengths[cells.link_of]
    return {
        "O": weights(cells.link_of, lengths, cells.count),
        "move": weights(movers, 1 / outflows[movers], len(movers)),
        "turn": weights(turns.before, (turns.after != TO_BAY) / outflows[turns.before], len(turns)),
    }


def link_table(layout: NetworkLayout, run: Run, vehicle_class: str | None) -> "pd.DataFrame":
    import pandas as pd

    if vehicle_class is not None and str(vehicle_class) not in layout.classes:
        raise ModelError(f"The network has no vehicle class {vehicle_class!r}.")
    links, means = layout.links, {}
    for name, weights in link_means(layout.cells).items():
        by_site = (
            layout.average(run, name) if vehicle_class is None else run[Average(f"{name}_{vehicle_class}")]
        )
        means[name] = (weights[:, : by_site.shape[1]] @ by_site.T).T
    density, flow = means["O"], means["move"] + means["turn"]
    speed = np.where(density > EMPTY, np.minimum(ratio(flow, density), links.speed), links.speed)
    with np.errstate(divide="ignore", invalid="ignore"):
        travel_time = np.where(links.length > 0, links.length / speed, 0.0)
    table = {
        "time_s": np.repeat(run.times[:-1], len(links)),
        "link": pd.Series(links.labels * len(density)),
        "density_veh_km": density.ravel() * METRES_PER_KM,
        "flow_veh_h": flow.ravel() * SECONDS_PER_HOUR,
        "speed_km_h": speed.ravel() * KM_H_PER_M_S,
        "queue_m": _queue_lengths(layout, run).ravel(),
        "travel_time_s": travel_time.ravel(),
    }
    if any(name is not None for name in links.ids):
        table["link_id"] = pd.Series(links.ids * len(density), dtype=object)
    return pd.DataFrame(table)


def totals(layout: NetworkLayout, run: Run) -> "pd.DataFrame":
    import pandas as pd

    cells = layout.cells
    vehicles = _amounts(cells, layout.total(run, "O"))
    columns = {
        "waiting": vehicles[:, cells.queues].sum(axis=1),
        "on_links": vehicles[:, : cells.road_count].sum(axis=1),
        "arrived": vehicles[:, list(cells.sinks.values())].sum(axis=1),
        "time_spent_veh_h": _time_spent(layout, run),
    }
    return pd.DataFrame(columns, index=pd.Index(run.times, name="time_s"))


def trip_table(layout: NetworkLayout, routes: Routes, run: Run) -> "pd.DataFrame":
    import pandas as pd

    table = {
        "departed": run["departed"][-1].ravel(),
        "arrived": _arrived(layout, routes, layout.total(run, "O"))[-1],
        "vehicle_hours": _trip_hours(layout, routes, run),
    }
    return pd.DataFrame(
        table, index=pd.Index(list(routes.graph.ends), name="destination", tupleize_cols=False)
    )


def _queue_lengths(layout: NetworkLayout, run: Run) -> Floats:
    """Intervals × links: the queued cells, and the longest queue in a bay."""
    links, cells = layout.links, layout.cells
    sizes = [kind.size for kind in layout.classes.values()] or [1.0]
    densities = [run[Average(name)][:, : cells.road_count] for name in layout.variants("O")]
    occupied = np.sum([size * density for size, density in zip(sizes, densities, strict=True)], axis=0)
    critical = links.critical_density[cells.link_of]
    queued = cells.volumes[: cells.road_count] * (occupied - critical > (_QUEUED - 1) * critical)
    in_cells = np.add.reduceat(queued[:, : cells.cell_count], cells.first, axis=1)
    in_bays = queued[:, cells.bays] * np.maximum(
        1, occupied[:, cells.bays] / links.jam_density[cells.bay_links]
    )
    longest_bays = np.zeros_like(in_cells)
    np.maximum.at(longest_bays.T, cells.bay_links, in_bays.T)
    return np.minimum(in_cells + longest_bays, links.length)


def _time_spent(layout: NetworkLayout, run: Run) -> Floats:
    """The vehicle hours up to each time, origin queues included."""
    count = layout.cells.travelling_count
    under_way = (layout.average(run, "O")[:, :count] * layout.cells.volumes[:count]).sum(axis=1)
    return _earlier(run, _EARLIER) + np.r_[0, np.cumsum(under_way * np.diff(run.times))] / SECONDS_PER_HOUR


def _trip_hours(layout: NetworkLayout, routes: Routes, run: Run) -> Floats:
    """By destination, the vehicle hours up to the run's end."""
    at_start = _amounts(layout.cells, layout.total(run, "O")[0]).sum()
    if np.isclose(at_start, run["departed"][0].sum(), rtol=1e-6, atol=1e-6):
        departed = run[Average("departed")].reshape(len(run.times) - 1, len(routes.graph.ends))
        under_way = departed - _arrived(layout, routes, layout.average(run, "O"))
    else:  # vehicles that never departed arrive too, so the commodities themselves must be counted
        under_way = np.sum(
            [_on_the_way(layout, routes, run[Average(name)]) for name in routes.choice.drivers], axis=0
        )
    hours = np.maximum(0, np.diff(run.times) @ under_way / SECONDS_PER_HOUR)  # not below 0 by rounding
    return _earlier(run, _EARLIER_BY_DESTINATION) + hours


def _on_the_way(layout: NetworkLayout, routes: Routes, drivers: Floats) -> Floats:
    """Times × destinations, from a table over the pools or from the listed loads."""
    count, commodities = len(routes.graph.ends), layout.commodities
    if drivers.ndim == 3:
        return drivers[:, :-count].sum(axis=1)
    travelling = commodities.load_pools < commodities.pools[-count]
    return summed_at(commodities.load_ends[travelling], drivers[:, travelling], count)


def _amounts(cells: Cells, densities: Floats) -> Floats:
    """In the traffic's own compartments. Those that follow differ in number between releases."""
    count = cells.count - cells.extra
    return densities[..., :count] * cells.volumes[:count]


def _arrived(layout: NetworkLayout, routes: Routes, vehicles: Floats) -> Floats:
    """The columns of the destinations' sinks. One that no path reaches has no sink."""
    sinks, ends = layout.cells.sinks, routes.graph.ends
    return np.array([end in sinks for end in ends]) * vehicles[:, [sinks.get(end, 0) for end in ends]]


def _earlier(run: Run, name: str) -> Floats | float:
    return run[name][0, 0] if name in run else 0.0  # a run that an older release stored has none
