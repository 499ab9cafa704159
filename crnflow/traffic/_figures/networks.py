"""Maps of road networks."""

import base64
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex

from crnflow._arrays import Floats
from crnflow._units import KM_H_PER_M_S
from crnflow.drawing.axes import axes_or_new
from crnflow.drawing.places import node_places, stated_places
from crnflow.errors import DataError, choose
from crnflow.tables.files.text import PathLike
from crnflow.traffic._figures.pages import write_page

if TYPE_CHECKING:
    import pandas as pd

LABELS = {
    "density_veh_km": "density (veh/km)", "flow_veh_h": "flow (veh/h)", "speed_km_h": "speed (km/h)",
    "queue_m": "queue (m)", "travel_time_s": "travel time (s)",
}  # fmt: skip
_PLAYED = ("free_share", "speed_km_h", "flow_veh_h", "density_veh_km", "queue_m")
_MOST_PLAYED = 1_000_000  # rows; of more, a page shows every few intervals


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
    segments, schematic = _segments(roads, rows.link)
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
    ax.set_aspect(_aspect(roads, segments, schematic), adjustable="datalim")
    title = f"from {begun.max():g} s"
    ax.set(xticks=[], yticks=[], title=f"{title} (schematic)" if schematic else title)
    ax.figure.colorbar(lines, ax=ax, label=label)
    return ax


def network_page(
    roads: nx.DiGraph, table: "pd.DataFrame", path: PathLike, title: str = "Traffic on the network"
) -> Path:
    """Write a page that plays a ``link_table`` on the map. It needs no Python, server or network."""
    if table.empty:
        raise DataError("The table has no interval. Simulate at two or more times.")
    times = table.time_s.unique()
    times = times[:: -(-len(table) // _MOST_PLAYED)]
    shown = table[table.time_s.isin(times)]
    links = shown.link[: len(shown) // len(times)]
    segments, schematic = _segments(roads, links)
    segments[..., 1] *= _aspect(roads, segments, schematic)
    low, high = segments.min(axis=(0, 1)), segments.max(axis=(0, 1))
    size = max(float((high - low).max()), 1e-300)
    free = KM_H_PER_M_S * np.array([roads.edges[link].get("max_speed", np.inf) for link in links])
    shown = shown.assign(free_share=100 * shown.speed_km_h / np.tile(free, len(times)))
    columns = []
    for name in _PLAYED:
        most = float(shown[name].max()) or 1.0
        levels = np.rint(65535 * shown[name].clip(lower=0).to_numpy() / most).astype("<u2")
        columns.append(
            {
                "label": LABELS.get(name, "% of the free speed"),
                "most": most,
                "falls": name in _PLAYED[:2],
                "levels": base64.b64encode(levels.tobytes()).decode(),
            }
        )
    data = {
        "times": times.tolist(),
        "names": [" → ".join(map(str, link[:2])) for link in links],
        "segments": ((segments - (low + high) / 2) / size).reshape(-1, 4).round(5).tolist(),
        "extent": np.maximum((high - low) / size, 1e-3).tolist(),
        "colours": [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0.9, 0, 24))],
        "columns": columns,
        "widths": _PLAYED.index("flow_veh_h"),
    }
    write_page(path, "map.html", title=title, data=data, schematic=schematic)
    return Path(path)


def _segments(roads: nx.DiGraph, links: Iterable[Any]) -> tuple[Floats, bool]:
    """Links × ends × coordinates, and whether those are made up."""
    nodes = list(roads)
    schematic = stated_places(roads, nodes) is None
    places = dict(zip(nodes, node_places(roads, nodes), strict=True))
    segments = np.array([[places[link[0]], places[link[1]]] for link in links], dtype=float)
    # Each direction is drawn a little to its right, so that both show.
    along = segments[:, 1] - segments[:, 0]
    lengths = np.maximum(np.hypot(*along.T), 1e-300)
    shift = min(0.06 * float(np.median(lengths)), 0.004 * float(np.ptp(segments, axis=(0, 1)).max()))
    segments += (shift * along[:, ::-1] * [1, -1] / lengths[:, None])[:, None]
    return segments, schematic


def _aspect(roads: nx.DiGraph, segments: Floats, schematic: bool) -> float:
    """A degree of longitude shrinks away from the equator."""
    if schematic or not roads.graph.get("geographic"):
        return 1.0
    return float(1 / np.cos(np.radians(segments[..., 1].mean())))
