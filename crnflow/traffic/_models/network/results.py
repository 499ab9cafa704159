"""A network's run, by link and in total."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from crnflow.solvers import Average, Run
from crnflow.traffic._data.field import ratio
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.network.reactions import VehicleClass

if TYPE_CHECKING:
    import pandas as pd

_QUEUED = 1.1  # times the critical density
_EMPTY = 1e-7  # veh/m


def link_means(cells: Cells) -> dict[str, Any]:
    """Links × sites: the weights of a link's mean density, and of its mean flow over moves and turns."""

    def weights(owners: Any, entries: Any, width: int) -> Any:
        return scipy.sparse.csr_array(
            (entries, (owners, np.arange(len(owners)))), shape=(len(cells.counts), width)
        )

    turns, movers = cells.turns, np.delete(cells.link_of[: cells.last[-1] + 1], cells.last)
    movers = cells.link_of[:-1] if cells.is_joined else movers
    # A link that ends at a custom junction has no turns, so its last cell has no outflow to count.
    counted = np.maximum(
        1,
        np.bincount(movers, minlength=len(cells.counts))
        + np.isin(np.arange(len(cells.counts)), turns.before),
    )
    volumes = cells.volumes[: cells.road_count]
    lengths = cells.counts * volumes[cells.first]
    lengths[cells.bay_links] += volumes[cells.bays]  # once for each link, since its bays lie side by side
    return {
        "O": weights(cells.link_of, volumes / lengths[cells.link_of], cells.count),
        "move": weights(movers, 1 / counted[movers], len(movers)),
        "turn": weights(turns.before, (turns.after != TO_BAY) / counted[turns.before], len(turns)),
    }


def link_table(
    links: Links, cells: Cells, classes: Mapping[str, VehicleClass], keys: Sequence[str], run: Run
) -> "pd.DataFrame":
    import pandas as pd

    means = {
        name: (weights @ np.sum([run[Average(name + key)] for key in keys], axis=0).T).T
        for name, weights in link_means(cells).items()
    }
    density, flow = means["O"], means["move"] + means["turn"]
    speed = np.where(density > _EMPTY, np.minimum(ratio(flow, density), links.speed), links.speed)
    occupied = np.sum(
        [kind.size * run[Average(f"O{key}")][:, : cells.road_count] for key, kind in classes.items()], axis=0
    )
    excess, volumes = occupied - links.critical_density[cells.link_of], cells.volumes[: cells.road_count]
    queued = volumes * (excess > (_QUEUED - 1) * links.critical_density[cells.link_of])
    queues = np.add.reduceat(queued[:, : cells.last[-1] + 1], cells.first, axis=1)
    in_bays = queued[:, cells.bays] * np.maximum(
        1, occupied[:, cells.bays] / links.jam_density[cells.bay_links]
    )
    longest_bays = np.zeros_like(queues)
    np.maximum.at(longest_bays.T, cells.bay_links, in_bays.T)
    with np.errstate(divide="ignore", invalid="ignore"):
        travel_time = np.where(links.length > 0, links.length / speed, 0.0)
    columns = {
        "density_veh_km": density * 1000,
        "flow_veh_h": flow * 3600,
        "speed_km_h": speed * 3.6,
        "queue_m": np.minimum(queues + longest_bays, links.length),
        "travel_time_s": travel_time,
    }
    table = {"time_s": np.repeat(run.times[:-1], len(links)), "link": pd.Series(links.labels * len(density))}
    ids = (
        {"link_id": pd.Series(links.ids * len(density), dtype=object)}
        if any(each is not None for each in links.ids)
        else {}
    )
    return pd.DataFrame(table | {name: values.ravel() for name, values in columns.items()} | ids)


def totals(cells: Cells, keys: Sequence[str], run: Run) -> "pd.DataFrame":
    import pandas as pd

    vehicles = np.sum([run.amount(f"O{key}") for key in keys], axis=0)
    under_way = np.sum(
        [run.amount(Average(f"O{key}"))[:, : cells.road_count + len(cells.queues)] for key in keys],
        axis=(0, 2),
    )
    columns = {
        "waiting": vehicles[:, cells.queues].sum(axis=1),
        "on_links": vehicles[:, : cells.road_count].sum(axis=1),
        "arrived": vehicles[:, list(cells.sinks.values())].sum(axis=1),
        "time_spent_veh_h": np.r_[0, np.cumsum(under_way * np.diff(run.times))] / 3600,
    }
    return pd.DataFrame(columns, index=pd.Index(run.times, name="time_s"))
