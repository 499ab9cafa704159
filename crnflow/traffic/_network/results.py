"""A network's run, by link and in total."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from crnflow.solvers import Average, Run
from crnflow.traffic._data.field import ratio
from crnflow.traffic._network.cells import Cells
from crnflow.traffic._network.links import Links
from crnflow.traffic._network.reactions import VehicleClass

if TYPE_CHECKING:
    import pandas as pd

_QUEUED = 1.1  # times the critical density
_EMPTY = 1e-7  # veh/m


def link_means(cells: Cells) -> dict[str, Any]:
    """Links × sites: the weights of a link's mean density, and of its mean flow over moves and turns."""

    def weights(owners: Any, width: int) -> Any:
        entries = 1 / cells.counts[owners], (owners, np.arange(len(owners)))
        return scipy.sparse.csr_array(entries, shape=(len(cells.counts), width))

    movers = np.delete(cells.link_of, cells.last)
    return {
        "O": weights(cells.link_of, cells.count),
        "move": weights(movers, len(movers)),
        "turn": weights(cells.before, len(cells.before)),
    }


def link_table(
    links: Links, cells: Cells, classes: Mapping[str, VehicleClass], keys: Sequence[str], run: Run
) -> "pd.DataFrame":
    import pandas as pd

    means = {
        name: (weights @ np.sum([run[Average(name + key)] for key in keys], axis=0).T).T
        for name, weights in link_means(cells).items()
    }
    # A link that ends at a custom junction has no turns, so its last cell has no outflow to count.
    counted = np.where(np.isin(np.arange(len(links)), cells.before), 1, 1 - 1 / cells.counts)
    density, flow = (
        means["O"],
        ratio(means["move"] + means["turn"], np.broadcast_to(counted, means["O"].shape)),
    )
    speed = np.where(density > _EMPTY, np.minimum(ratio(flow, density), links.speed), links.speed)
    occupied = np.sum(
        [kind.size * run[Average(f"O{key}")][:, : cells.road_count] for key, kind in classes.items()], axis=0
    )
    queued = np.add.reduceat(
        occupied > _QUEUED * links.critical_density[cells.link_of], cells.first, axis=1, dtype=float
    )
    with np.errstate(divide="ignore"):
        travel_time = cells.counts * cells.cell_length / speed
    columns = {
        "density_veh_km": density * 1000,
        "flow_veh_h": flow * 3600,
        "speed_km_h": speed * 3.6,
        "queue_m": queued / cells.counts * links.length,
        "travel_time_s": travel_time,
    }
    table = {"time_s": np.repeat(run.times[:-1], len(links)), "link": pd.Series(links.labels * len(density))}
    return pd.DataFrame(table | {name: values.ravel() for name, values in columns.items()})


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
