"""SUMO's induction loops: their output, and the additional file that places them."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from crnflow.errors import DataError, DataWarning
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.xml import root_of, scan_xml
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import UNKNOWN_FILE, SuggestedOption, UnstatedError
from crnflow.tables.times import Times
from crnflow.traffic._readers.columns.headers import label_of
from crnflow.traffic._readers.detectors.positions import Positions
from crnflow.traffic._readers.detectors.readings import Readings, new_rows
from crnflow.traffic._readers.networks import read_network


def read_loops(path: PathLike, notes: Notes) -> Readings:
    if (root := root_of(path)) != "detector":
        advice = (
            "Turn it into averages first, with crnflow grid."
            if root == "fcd-export"
            else "Its root should be <detector>."
        )
        raise DataError(f"{path} is not SUMO's induction-loop output, but <{root}>. {advice}")
    names, numbers = [], []

    def visit(name: str, given: dict[str, str], line: int) -> None:
        if name == "interval":
            speed = float(given.get("harmonicMeanSpeed") or given["speed"])
            names.append(given["id"])
            numbers.append(
                (line, float(given["begin"]), float(given["end"]), float(given["nVehContrib"]), speed)
            )

    scan_xml(path, visit)
    if not names:
        raise DataError(f"{path} holds no intervals.")
    lines, begin, end, count, speed = np.array(numbers).T
    whole = end - begin > (end - begin).max() * (1 - 1e-6)
    if not whole[end < end.max()].all():
        raise DataError(
            f"{path}, line {lines[whole.argmin()]:.0f}: the loops have different periods. Give them all the same."
        )
    notes.add(
        f"{path} is SUMO's loop output: counts, and mean speeds in m/s. Loops at one position are its lanes."
    )
    notes.dropped(int(np.sum(~whole)), "reading", "of a last interval that was cut short")
    rows = new_rows(
        begin,
        lines.astype(np.int64),
        label=names,
        lane=names,
        count=count,
        speed=np.where(speed < 0, np.nan, speed),
    )
    return Readings(str(path), rows[whole], Times(begin))


def read_loop_positions(path: PathLike, labels: set[str], network: PathLike | None) -> Positions:
    """The loops' positions along the shortest way from the first one's edge, without the paths within junctions."""
    loops: dict[str, tuple[str, float]] = {}

    def visit(name: str, given: dict[str, str], _: int) -> None:
        if name in ("inductionLoop", "e1Detector") and label_of(given["id"]) in labels:
            loops[label_of(given["id"])] = given["lane"].rpartition("_")[0], float(given["pos"])

    scan_xml(path, visit)
    edges = {edge for edge, _ in loops.values()}
    if not edges:
        raise DataError(f"{path} defines none of the loops, such as {min(labels)!r}.")
    if len(edges) == 1 and min(at for _, at in loops.values()) >= 0:
        return Positions({label: at for label, (_, at) in loops.items()})
    if network is None:
        raise UnstatedError(
            f"{path} places the loops by the lengths of edges. Pass the network (--network).",
            SuggestedOption("network", min(Path(path).parent.glob("*net.xml"), default=UNKNOWN_FILE)),
        )
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        roads = read_network(network)
    links = {data.get("id"): (tail, head, data["length"]) for tail, head, data in roads.edges(data=True)}
    if strangers := edges - links.keys():
        raise DataError(f"{network} has no edge {min(strangers)!r} that is open to cars.")
    starts = _along_one_road(roads, {edge: links[edge] for edge in edges}, path)
    return Positions(
        {
            label: starts[edge] + (at if at >= 0 else links[edge][2] + at)
            for label, (edge, at) in loops.items()
        }
    )


def _along_one_road(
    roads: nx.DiGraph, links: dict[str, tuple[Any, Any, float]], path: PathLike
) -> dict[str, float]:
    for first, (_, head, length) in sorted(links.items()):
        distances = nx.single_source_dijkstra_path_length(roads, head, weight="length")
        starts = {
            edge: 0.0 if edge == first else length + distances.get(link[0], np.inf)
            for edge, link in links.items()
        }
        order = sorted(links, key=starts.__getitem__)
        if np.isfinite(starts[order[-1]]) and all(
            links[before][:2] != links[after][1::-1]
            and starts[before] + links[before][2] <= starts[after] + 1e-6
            for before, after in itertools.pairwise(order)
        ):
            return starts
    raise DataError(
        f"The loops of {path} do not lie along one road. List those of one road in a table (--positions)."
    )
