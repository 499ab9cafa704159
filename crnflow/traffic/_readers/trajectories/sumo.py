"""SUMO's floating-car output."""

import array
import math

import networkx as nx
import numpy as np
import pandas as pd

from crnflow._arrays import Floats, Ints
from crnflow._clock import elapsed_seconds
from crnflow._words import counted
from crnflow.errors import DataError
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.xml import root_of, scan_xml
from crnflow.tables.notes import Notes
from crnflow.traffic._readers.trajectories.samples import Samples

_FIELDS = ("time", "vehicle", "edge", "lane", "pos", "speed", "x", "y", "line")
_SLACK = 2.0  # m by which two edges of one road may seem to overlap


def read_floating_cars(
    path: PathLike, edges: list[str] | None, lanes: list[int] | None, notes: Notes
) -> Samples:
    if (root := root_of(path)) != "fcd-export":
        raise DataError(f"{path} is not SUMO's floating-car output: its root is <{root}>, not <fcd-export>.")
    numbers, steps = array.array("d"), []
    vehicles: dict[str, int] = {}
    names: dict[str, int] = {}

    def visit(name: str, given: dict[str, str], line: int) -> None:
        if name == "timestep":
            steps.append(elapsed_seconds(given["time"]))
        elif name == "vehicle" and steps:
            edge, _, lane = (
                given["lane"].rpartition("_")
                if "lane" in given or "edge" not in given
                else (given["edge"], "", "0")
            )
            numbers.extend(
                (
                    steps[-1],
                    vehicles.setdefault(given["id"], len(vehicles)),
                    names.setdefault(edge, len(names)),
                )
            )
            numbers.extend(
                (
                    float(lane),
                    float(given["pos"]),
                    *(float(given.get(key, "nan")) for key in _FIELDS[5:8]),
                    line,
                )
            )

    scan_xml(path, visit)
    if not vehicles:
        raise DataError(f"{path} holds no vehicles.")
    rows = pd.DataFrame(np.frombuffer(numbers).reshape(-1, len(_FIELDS)), columns=_FIELDS).sort_values(
        ["vehicle", "time"]
    )
    if strangers := [edge for edge in edges or () if edge not in names]:
        raise DataError(f"{path} has no vehicle on the edge {strangers[0]!r}.")
    is_inner = np.array([name.startswith(":") for name in names])
    chosen = np.array([edges is None or name in edges for name in names]) & ~is_inner
    starts = _edge_starts(rows, chosen, is_inner, list(names), path)
    metres = rows.pos.to_numpy() + starts[rows.edge.to_numpy(dtype=np.int64)]
    # Within a junction a vehicle goes straight on between its samples on the edges at both ends.
    kept = ~np.isnan(metres) & (True if lanes is None else rows.lane.isin(lanes).to_numpy())
    notes.add(
        f"{path} is SUMO's floating-car output, along {counted(chosen.sum(), 'edge')}, with each vehicle at its front."
    )
    notes.dropped(
        int(np.sum(~kept & ~is_inner[rows.edge.to_numpy(dtype=np.int64)])),
        "sample",
        "on other edges or lanes",
    )
    lines = rows.line.to_numpy(dtype=np.int64)[kept]
    return Samples(
        rows.vehicle.to_numpy(dtype=np.int64)[kept], rows.time.to_numpy()[kept], metres[kept],
        lambda sample: f"{path}, line {lines[sample]}", longest_lull=math.inf, span=(min(steps), max(steps)),
    )  # fmt: skip


def _edge_starts(
    rows: pd.DataFrame, chosen: np.ndarray, is_inner: np.ndarray, names: list[str], path: PathLike
) -> Floats:
    """Where each chosen edge begins, from how far vehicles moved between their samples on two of them."""
    edge: Ints = rows.edge.to_numpy(dtype=np.int64)
    moved = (
        (rows.speed * rows.time.diff())
        .fillna(np.hypot(rows.x.diff(), rows.y.diff()))
        .where(rows.vehicle.diff() == 0, 0.0)
    )
    if chosen.sum() > 1 and moved.isna().any():
        raise DataError(
            f"{path} needs the attribute speed, or x and y, to join its edges. Write it with those, or choose one (--edges)."
        )
    outer = rows.assign(behind=moved.fillna(0).cumsum() - rows.pos)[~is_inner[edge]]
    hops = pd.DataFrame({"before": outer.edge.shift(), "after": outer.edge, "length": outer.behind.diff()})
    hops = hops[(outer.vehicle.diff() == 0) & (hops.before != hops.after)].astype(
        {"before": int, "after": int}
    )
    graph = nx.Graph()
    graph.add_nodes_from(np.flatnonzero(chosen).tolist())
    lengths = (
        hops[chosen[hops.before] & chosen[hops.after]].groupby(["before", "after"]).length.median().to_dict()
    )
    graph.add_edges_from(lengths)
    starts, first = np.full(len(names), np.nan), next(iter(graph))
    starts[first] = 0
    for known, other in nx.bfs_edges(graph, first):
        starts[other] = starts[known] + (
            lengths[known, other] if (known, other) in lengths else -lengths[other, known]
        )
    ends = starts + rows.groupby("edge").pos.max().to_numpy()
    order = np.argsort(starts[chosen])
    if (
        np.isnan(starts[chosen]).any()
        or (ends[chosen][order][:-1] > starts[chosen][order][1:] + _SLACK).any()
    ):
        shown = ", ".join(name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)
        raise DataError(
            f"The edges of {path} do not form one road. Choose those that do (--edges) from {shown:.400}."
        )
    return starts - np.nanmin(starts)
