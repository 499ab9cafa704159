"""The ready-made pages of ``crnflow explore``. All are synthetic."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from crnflow import plot
from crnflow.errors import choose
from crnflow.io._files.writing import staged
from crnflow.model import Model

_CELL, _LANE = 12.5, 0.15  # m, and veh/m at a standstill
_MOVE = "O[i] + F[j] -> F[i] + O[j]"


@dataclass(frozen=True)
class Exhibit:
    model: Model
    initial: Mapping[str, Any]
    duration: float
    ranges: Mapping[str, tuple[float, float]]
    title: str
    text: str


def _road(graph: nx.DiGraph, jam_density: Any = _LANE) -> Model:
    nx.set_node_attributes(graph, _CELL, "volume")
    graph.graph["units"] = {"time": "s", "O": "veh/m"}
    model = Model(graph)
    model.add_species("O")
    model.add_parameter("max_speed", 15.0)
    model.add_parameter("jam_density", jam_density, on="nodes")
    model.add_free_space("F", "jam_density", occupied_by=["O"])
    return model


def _open_ends(model: Model, entries: Mapping[str, tuple[int, float]], last: int) -> None:
    for name, (cell, rate) in entries.items():
        model.add_parameter(name, rate)
        model.add_reaction(
            "F -> O", law=f"min({name}, max_speed * F / 2) / volume", where=[cell], name=f"enter_{cell}"
        )
    model.add_reaction("O -> F", "max_speed / volume", where=[last], name="leave")


def _red_light() -> Exhibit:
    model, line = _road(nx.path_graph(80, create_using=nx.DiGraph)), (55, 56)
    model.add_parameter("cycle", 60.0)
    model.add_parameter("red_share", 0.4)
    model.add_reaction(_MOVE, "max_speed / jam_density[j]", where=lambda *edge: edge != line, name="move")
    green = "where(t / cycle - floor(t / cycle) < red_share, 0, 1)"
    model.add_reaction(_MOVE, f"{green} * max_speed / jam_density[j]", where=[line], name="cross")
    _open_ends(model, {"inflow": (0, 0.3)}, 79)
    text = "A queue grows at red and dissolves at green. At what inflow (veh/s) does it never clear?"
    return Exhibit(model, {"O": 0.024}, 300, {"cycle": (20, 160), "red_share": (0, 1)}, "A red light", text)


def _ring_road() -> Exhibit:
    model = _road(nx.cycle_graph(80, create_using=nx.DiGraph))
    model.add_reaction(_MOVE, "max_speed / jam_density[j]", name="move")
    text = "The vehicles run clockwise. Which way does the jam move, and what is left of it in the end?"
    return Exhibit(
        model, {"O": np.where(np.arange(80) // 20 == 2, 0.145, 0.07)}, 300, {}, "A ring road", text
    )


def _lane_drop() -> Exhibit:
    model = _road(nx.path_graph(80, create_using=nx.DiGraph), np.where(np.arange(80) < 56, 2 * _LANE, _LANE))
    model.add_reaction(_MOVE, "max_speed / jam_density[j]", name="move")
    _open_ends(model, {"inflow": (0, 0.8)}, 79)
    text = "Two lanes become one. Lower the inflow (veh/s) until the queue stops growing: that is the capacity of one lane."
    return Exhibit(model, {}, 500, {"inflow": (0, 1.1)}, "A lane drop", text)


def _merge() -> Exhibit:
    graph = nx.path_graph(60, create_using=nx.DiGraph)
    nx.add_path(graph, [*range(60, 80), 38])
    nx.set_node_attributes(
        graph, {n: (n, 0) if n < 60 else (38 - 0.85 * (80 - n), -0.5 * (80 - n)) for n in graph}, "pos"
    )
    model = _road(graph)
    model.add_reaction(_MOVE, "max_speed / jam_density[j]", name="move")
    _open_ends(model, {"main_inflow": (0, 0.42), "ramp_inflow": (60, 0.25)}, 59)
    text = "A ramp (the diagram's top quarter) and a road compete for the free space ahead. Who queues?"
    return Exhibit(model, {}, 500, {"main_inflow": (0, 0.55), "ramp_inflow": (0, 0.55)}, "A merge", text)


def _epidemic() -> Exhibit:
    graph = nx.grid_2d_graph(36, 12)
    graph.graph["units"] = {"time": "days"}
    model = Model(graph)
    model.add_species("I", "S", "R")
    for name, value in {"beta": 0.5, "gamma": 0.12, "travel": 0.08, "waning": 0.005}.items():
        model.add_parameter(name, value)
    model.add_reaction("S + I -> 2 I", "beta", name="infect")
    model.add_reaction("I -> R", "gamma", name="recover")
    model.add_reaction("R -> S", "waning", name="wane")
    model.add_reaction("I[i] + S[j] -> I[i] + I[j]", "travel", name="visit")
    text = "An infection spreads through a grid of towns as a wave. Slow it by cutting travel, or stop it by raising gamma."
    return Exhibit(
        model,
        {"S": 1.0, "I": {(2, 6): 0.05}},
        120,
        {"gamma": (0, 1), "waning": (0, 0.05)},
        "An epidemic",
        text,
    )


EXHIBITS: dict[str, Callable[[], Exhibit]] = {
    "red-light": _red_light, "ring-road": _ring_road, "lane-drop": _lane_drop, "merge": _merge, "epidemic": _epidemic,
}  # fmt: skip


def write_exhibits(names: list[str], out: Path) -> list[Path]:
    makers = {f"{name}.html": choose("page", name, EXHIBITS) for name in names}
    with staged(out, makers) as scratch:
        for file, make in makers.items():
            each = make()
            plot.explore(
                each.model,
                each.initial,
                scratch / file,
                duration=each.duration,
                ranges=each.ranges,
                title=each.title,
                text=each.text,
            )
    return [out / file for file in makers]
