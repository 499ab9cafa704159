"""A network's results for a map."""

import json
import math
import warnings
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from crnflow._units import KM_H_PER_M_S
from crnflow.errors import DataError, DataWarning
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.writing import staged_file
from crnflow.traffic._readers.networks.coordinates import in_degrees

if TYPE_CHECKING:
    import pandas as pd


def write_geojson(roads: nx.DiGraph, table: "pd.DataFrame", path: PathLike) -> None:
    """Write each link as a line, in longitude and latitude, with its means over the rows of a ``link_table``.

    The queue is the longest. Coordinates of no known system are written as they are, with a warning.
    """
    # Groups by position, since a link is a tuple. The last interval is taken to be as long as the one before.
    numbers = {link: number for number, link in enumerate(dict.fromkeys(table["link"]))}
    owners = np.array([numbers[link] for link in table["link"]])
    (starts, which) = np.unique(table["time_s"], return_inverse=True)
    spans = (
        np.diff(starts, append=2 * starts[-1] - starts[-2])[which] if len(starts) > 1 else np.ones(len(table))
    )
    flow, density = (
        np.bincount(owners, spans * table[name]) / np.bincount(owners, spans)
        for name in ("flow_veh_h", "density_veh_km")
    )
    queues = table["queue_m"].groupby(owners).max().to_numpy()
    lines = {link: line for link in numbers if (line := _line(roads, link))}
    if not lines:
        raise DataError(
            "The network's nodes have no coordinates x and y, so it cannot be written as GeoJSON."
        )
    points = np.concatenate(list(lines.values()))
    if (placed := in_degrees(points, roads.graph)) is None:
        warnings.warn(
            "The coordinates are in no known system, so a map will not know where to put the GeoJSON.",
            DataWarning,
            stacklevel=2,
        )
    pieces = np.split(
        np.round(points if placed is None else placed, 7),
        np.cumsum([len(points) for points in lines.values()])[:-1],
    )
    features = []
    for link, piece in zip(lines, pieces, strict=True):
        data, number = roads.edges[link], numbers[link]
        speed = min(
            flow[number] / density[number] if density[number] > 1e-4 else math.inf,
            KM_H_PER_M_S * data["max_speed"],
        )
        figures = {
            "length_m": data["length"], "flow_veh_h": flow[number], "density_veh_km": density[number], "speed_km_h": speed,
            "queue_m": queues[number],
        }  # fmt: skip
        names = {"link_id": data.get("id"), "from": link[0], "to": link[1]}
        properties = {key: _plain(name) for key, name in names.items()} | {
            key: round(float(figure), 3) for key, figure in figures.items()
        }
        geometry = {"type": "LineString", "coordinates": piece.tolist()} if np.isfinite(piece).all() else None
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    with staged_file(path) as draft:
        draft.write_text(
            json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False), encoding="utf-8"
        )


def _line(roads: nx.DiGraph, link: tuple[Any, ...]) -> list[tuple[float, float]]:
    ends = [roads.nodes[node] for node in link[:2]]
    straight = [(end["x"], end["y"]) for end in ends] if all({"x", "y"} <= end.keys() for end in ends) else []
    return roads.edges[link].get("shape") or straight


def _plain(name: Any) -> Any:
    return name if name is None or isinstance(name, int | str) else str(name)
