"""The ready-made models of ``crnflow explore``, in the lessons' order. All are synthetic."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from crnflow import Model, simulate
from crnflow._units import KM_H_PER_M_S, SECONDS_PER_HOUR

_CELL = 7.5  # m, so that a cell holds one vehicle in each lane
_CELLS = 64
_LANE = 1 / _CELL  # veh/m at a standstill
_MOVE, _RATE = "O[i] + F[j] -> F[i] + O[j]", "pace[i] * open[j] * max_speed / jam_density[j]"
_SPEED, _FLOW = ("km/h", KM_H_PER_M_S), ("veh/h", SECONDS_PER_HOUR)
_CLICKS = {"brake a car": ("pace", 0.0, 8.0), "close a lane": ("open", 0.5, math.inf)}
_SYMBOLS = {
    "max_speed": "v", "jam_density": "rho_max", "volume": "Delta x", "pace": "b", "open": "a", "move": "q",
    "cross": "q_light", "inflow": "D", "ramp_inflow": "D_ramp", "cycle": "C", "red_share": "r",
}  # fmt: skip


@dataclass(frozen=True)
class Exhibit:
    """Each slider has its range, its name and its unit. ``parts`` go to a ``template`` of its own."""

    title: str
    lessons: str
    text: str
    model: Model
    initial: Mapping[str, Any]
    duration: float
    sliders: Mapping[str, tuple[Any, ...]]
    clicks: Mapping[str, tuple[str, float, float]] = field(default_factory=lambda: _CLICKS)
    symbols: Mapping[str, str] = field(default_factory=lambda: _SYMBOLS)
    template: str = "explore.html"
    parts: Mapping[str, Any] = field(default_factory=dict)
    adjoint_by: tuple[str, ...] = ()
    dt: float | None = None


def _road(graph: nx.DiGraph, lanes: Any = 2, speed: float = 15.0, clicked: bool = True) -> Model:
    nx.set_node_attributes(graph, _CELL, "volume")
    graph.graph["units"] = {"time": "s", "O": "veh/m"}
    model = Model(graph)
    model.add_species("O")
    model.add_parameter("max_speed", speed)
    model.add_parameter("jam_density", lanes * _LANE, on="nodes")
    if clicked:
        model.add_parameter("pace", 1.0, on="nodes")
        model.add_parameter("open", 1.0, on="nodes")
    model.add_free_space("F", "jam_density", occupied_by=["O"])
    return model


def _line(cells: int = _CELLS) -> nx.DiGraph:
    return nx.path_graph(cells, create_using=nx.DiGraph)


def _open_ends(model: Model, entries: Mapping[str, tuple[int, float]], last: int) -> None:
    for (name, (cell, rate)), word in zip(entries.items(), ("enter", "join"), strict=False):
        model.add_parameter(name, rate)
        model.add_reaction("F -> O", law=f"min({name}, max_speed * F) / volume", where=[cell], name=word)
    model.add_reaction("O -> F", "max_speed / volume", where=[last], name="leave")


def _sliders(**others: tuple[Any, ...]) -> dict[str, tuple[Any, ...]]:
    return {"max_speed": ((0, 30), "Top speed", *_SPEED), **others}


def _ring_road() -> Exhibit:
    model = _road(nx.cycle_graph(_CELLS, create_using=nx.DiGraph), speed=6.0)
    model.add_reaction(_MOVE, _RATE, name="move")
    text = (
        "A car can move on only into free space, so the flow q is a reaction between the two. The cars run clockwise. "
        "Brake one (b = 0 for a moment), or close a lane (a = ½). Which way does the jam move?"
    )
    start = {"O": 2 * _LANE * np.where(np.arange(_CELLS) // 24 == 1, 0.98, 0.42)}
    return Exhibit("A ring road", "lessons 1, 4 and 5", text, model, start, 120, _sliders())


def _red_light() -> Exhibit:
    model, line = _road(_line()), (44, 45)
    model.add_parameter("cycle", 50.0)
    model.add_parameter("red_share", 0.45)
    model.add_reaction(_MOVE, _RATE, where=lambda *edge: edge != line, name="move")
    green = "where(t / cycle - floor(t / cycle) < red_share, 0, 1)"
    model.add_reaction(_MOVE, f"{green} * {_RATE}", where=[line], name="cross")
    _open_ends(model, {"inflow": (0, 0.5)}, _CELLS - 1)
    text = "At red, a shock wave runs back from the light. At green, the queue fans out. At what inflow does it never clear?"
    sliders = _sliders(
        inflow=((0, 1), "Inflow", *_FLOW),
        cycle=((20, 120), "Cycle time", "s"),
        red_share=((0, 1), "Red time", "%", 100),
    )
    return Exhibit("A red light", "lesson 2", text, model, {"O": 0.04}, 120, sliders)


def _three_schemes() -> Exhibit:
    graph = nx.disjoint_union_all([_line()] * 3)
    nx.set_node_attributes(graph, {n: (n % _CELLS, -6 * (n // _CELLS)) for n in graph}, "pos")
    model = _road(graph, lanes=1, speed=5.0)

    def flow(density: str) -> str:
        return f"max_speed * {density} * (1 - {density} / jam_density[j])"

    laws = {
        "TRM": "max_speed / jam_density[j] * O[i] * F[j]",
        "Godunov": f"min({flow('min(O[i], jam_density[j] / 2)')}, {flow('max(O[j], jam_density[j] / 2)')})",
        "Lax-Friedrichs": f"({flow('O[i]')} + {flow('O[j]')}) / 2 + (O[i] - O[j]) * volume[i] / (2 * dt)",
    }
    for road, (name, law) in enumerate(laws.items()):
        edges = [(n, n + 1) for n in range(road * _CELLS, (road + 1) * _CELLS - 1)]
        model.add_reaction(_MOVE, law=f"pace[i] * ({law})", where=edges, name=name.replace("-", "_"))
        model.clamp(edges[0][0], O=0.2 * _LANE)
        model.clamp(edges[-1][1], O=0.8 * _LANE)
    text = (
        "Three numerical schemes solve the same traffic equation, whose exact shock here is a sharp step that stands still. "
        "Which smears it most? Brake a car on all three roads at once, and compare."
    )
    start = {"O": _LANE * np.where(np.arange(3 * _CELLS) % _CELLS < _CELLS / 2, 0.2, 0.8)}
    symbols = _SYMBOLS | {"TRM": "q_TRM", "Godunov": "q_G", "Lax_Friedrichs": "q_LF"}
    return Exhibit(
        "Three schemes", "lesson 3", text, model, start, 120, {"max_speed": ((0, 9), "Top speed", *_SPEED)},
        {"brake a car": _CLICKS["brake a car"]}, symbols, "schemes.html", {"schemes": [*laws]}, dt=0.4,
    )  # fmt: skip


def _lane_drop() -> Exhibit:
    model = _road(_line(), np.where(np.arange(_CELLS) < 44, 3, 2))
    model.add_reaction(_MOVE, _RATE, name="move")
    _open_ends(model, {"inflow": (0, 1.25)}, _CELLS - 1)
    text = "Three lanes become two. Lower the inflow until the queue stops growing: that is the capacity of the bottleneck."
    return Exhibit(
        "A lane drop", "lesson 6", text, model, {}, 150, _sliders(inflow=((0, 1.5), "Inflow", *_FLOW))
    )


def _merge() -> Exhibit:
    graph = _line(56)
    nx.add_path(graph, [*range(56, 72), 36])
    nx.set_node_attributes(
        graph, {n: (n, 0) if n < 56 else (36 - 0.9 * (72 - n), -0.44 * (72 - n)) for n in graph}, "pos"
    )
    model = _road(graph, np.where(np.arange(72) < 56, 2, 1))
    model.add_reaction(_MOVE, _RATE, name="move")
    _open_ends(model, {"inflow": (0, 0.85), "ramp_inflow": (56, 0.3)}, 55)
    text = "A ramp (the top of the diagram) and a road compete for the free space ahead. Who queues?"
    sliders = _sliders(inflow=((0, 1), "Inflow", *_FLOW), ramp_inflow=((0, 0.5), "Ramp inflow", *_FLOW))
    return Exhibit("A merge", "lesson 6", text, model, {}, 150, sliders)


def _calibration() -> Exhibit:
    model, node, frames = _road(_line(), speed=8.0, clicked=False), 44, np.arange(5, 301, 5)
    model.add_reaction(_MOVE, "max_speed / jam_density[j]", name="move")
    _open_ends(model, {"inflow": (0, 0.1)}, _CELLS - 1)
    start, times = {"O": np.where(np.arange(_CELLS) // 20 == 0, 2 * _LANE, 0.01)}, np.r_[0, frames] / 5
    truth = simulate(model, start, times, "euler", dt=0.05, parameters={"max_speed": 17.0})["O"][1:, node]
    readings = truth + np.random.default_rng(0).normal(0, 0.004, len(truth))
    detector = {
        "parameter": "max_speed",
        "node": node,
        "frames": frames.tolist(),
        "values": readings.tolist(),
    }
    text = (
        "A queue drives off and passes a detector. Move the top speed until the model matches the readings. "
        "Then move it away, and let the adjoint find it: one run backwards in time says which way is downhill."
    )
    return Exhibit(
        "Calibration", "lessons 7 and 8", text, model, start, 60, {"max_speed": ((5, 30), "Top speed", *_SPEED)}, {},
        template="calibration.html", parts={"detector": detector}, adjoint_by=("max_speed",),
    )  # fmt: skip


def _braess() -> Exhibit:
    model = Model()
    model.graph.graph["units"] = {"time": "days"}
    model.add_species("North", "South", "Zigzag")
    for name, value in {"shortcut": 0.0, "highway": 45.0, "switching": 0.02}.items():
        model.add_parameter(name, value)
    model.add_expression("first_bridge", "(North + Zigzag) / 100")
    model.add_expression("second_bridge", "(South + Zigzag) / 100")
    trips = {
        "North": "first_bridge + highway", "South": "highway + second_bridge",
        "Zigzag": "first_bridge + shortcut + second_bridge",
    }  # fmt: skip
    model.add_expression(
        "mean_trip", "(" + " + ".join(f"{name} * ({trip})" for name, trip in trips.items()) + ") / 4000"
    )
    symbols = {"shortcut": "c", "highway": "h", "switching": "k"} | {name: name[0] for name in trips}
    for old, new in nx.complete_graph(trips, nx.DiGraph).edges:
        model.add_reaction(
            f"{old} -> {new}", f"switching * max(0, {trips[old]} - ({trips[new]}))", name=old + new
        )
        symbols[old + new] = f"r_{old[0]}{new[0]}"
    text = (
        "Each day 4,000 drivers go to work, and some switch to a quicker route. A bridge takes a minute for each 100 cars. "
        "On day 0 a shortcut opens, and everyone ends up slower. Close it, and see."
    )
    sliders = {
        "shortcut": ((0, 60), "Time on the shortcut", "min"), "highway": ((25, 60), "Time on a highway", "min"),
        "switching": ((0, 0.04), "Drivers who switch in a day, for each minute saved", "%", 100),
    }  # fmt: skip
    start = {"North": 2000, "South": 2000}
    return Exhibit(
        "Braess's paradox", "lesson 9", text, model, start, 40, sliders, {}, symbols, "braess.html"
    )


def _epidemic() -> Exhibit:
    graph = nx.grid_2d_graph(36, 12)
    graph.graph["units"] = {"time": "days"}
    model = Model(graph)
    model.add_species("I", "S", "R")
    for name, value in {"beta": 0.5, "gamma": 0.12, "travel": 0.08, "waning": 0.005}.items():
        model.add_parameter(name, value)
    model.add_parameter("open", 1.0, on="nodes")
    model.add_reaction("S + I -> 2 I", "beta", name="infect")
    model.add_reaction("I -> R", "gamma", name="recover")
    model.add_reaction("R -> S", "waning", name="wane")
    model.add_reaction("I[i] + S[j] -> I[i] + I[j]", "travel * open[j]", name="visit")
    text = (
        "The same machinery, beyond traffic: an infection spreads through a grid of towns as a wave. "
        "Slow it by cutting travel, or stop it by quicker recovery."
    )
    sliders = {
        "beta": ((0, 1), "Infection rate", "per day"), "gamma": ((0, 1), "Recovery rate", "per day"),
        "travel": ((0, 0.16), "Visits to each neighbour", "per day"), "waning": ((0, 0.05), "Loss of immunity", "per day"),
    }  # fmt: skip
    start, clicks = {"S": 1.0, "I": {(2, 6): 0.05}}, {"close a town": ("open", 0.0, math.inf)}
    return Exhibit(
        "An epidemic",
        "",
        text,
        model,
        start,
        40,
        sliders,
        clicks,
        {"travel": "m", "waning": "w", "open": "a"},
    )


EXHIBITS: dict[str, Callable[[], Exhibit]] = {
    "ring-road": _ring_road, "red-light": _red_light, "three-schemes": _three_schemes, "lane-drop": _lane_drop,
    "merge": _merge, "calibration": _calibration, "braess": _braess, "epidemic": _epidemic,
}  # fmt: skip
