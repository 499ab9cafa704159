"""Maps of road networks."""

from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from crnflow.errors import DataError, choose
from crnflow.plot._axes import axes_or_new
from crnflow.plot._places import node_places, stated_places

if TYPE_CHECKING:
    import pandas as pd

LABELS = {
    "density_veh_km": "density (veh/km)", "flow_veh_h": "flow (veh/h)", "speed_km_h": "speed (km/h)",
    "queue_m": "queue (m)", "travel_time_s": "travel time (s)",
}  # fmt: skip


def network_map(
    roads: nx.DiGraph,
    table: "pd.DataFrame",
    column: str = "flow_veh_h",
    time: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Colour each link by a column of its ``link_table``, in the interval at ``time`` (by default the last).

    Nodes are drawn at their ``x`` and ``y``; without those, the map is schematic.
    """
    label = choose("column", column, LABELS)
    begun = table.time_s[table.time_s <= (np.inf if time is None else time)]
    if begun.empty:
        raise DataError(f"The table has no interval at time {time}.")
    rows = table[table.time_s == begun.max()]
    nodes = list(roads)
    schematic = stated_places(roads, nodes) is None
    places = dict(zip(nodes, node_places(roads, nodes), strict=True))
    segments = np.array([[places[link[0]], places[link[1]]] for link in rows.link], dtype=float)
    # Each direction is drawn a little to its right, so that both show.
    along = segments[:, 1] - segments[:, 0]
    lengths = np.maximum(np.hypot(*along.T), 1e-300)
    shift = min(0.06 * float(np.median(lengths)), 0.004 * float(np.ptp(segments, axis=(0, 1)).max()))
    segments += (shift * along[:, ::-1] * [1, -1] / lengths[:, None])[:, None]
    width = float(np.clip(60 / np.sqrt(len(rows)), 0.4, 3))
    values = rows[column].to_numpy()
    lines = LineCollection(
        list(segments),
        array=np.minimum(values, np.max(values, where=np.isfinite(values), initial=0)),
        **{"linewidths": width, **style},
    )
    ax = axes_or_new(ax)
    ax.add_collection(lines)
    ax.autoscale_view()
    ax.set_aspect(
        1 / np.cos(np.radians(segments[..., 1].mean()))
        if roads.graph.get("geographic") and not schematic
        else 1,
        adjustable="datalim",
    )
    ax.set(xticks=[], yticks=[], title=f"from {begun.max():g} s" + " (schematic)" * schematic)
    ax.figure.colorbar(lines, ax=ax, label=label)
    return ax
