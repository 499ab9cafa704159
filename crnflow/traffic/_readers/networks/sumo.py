"""SUMO's ``.net.xml`` (sumo.dlr.de/docs/Networks/SUMO_Road_Networks.html).

An ``<edge>`` has a ``<lane>`` for each lane. A ``<connection>`` joins two lanes, ``via`` internal lanes within a junction.
A ``<tlLogic>`` lists phases, in whose ``state`` the letter at a connection's ``linkIndex`` is its light.
"""

import contextlib
import itertools
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

from crnflow._clock import elapsed_seconds
from crnflow._words import counted
from crnflow.errors import DataError, ModelError
from crnflow.tables.files.xml import read_xml_text
from crnflow.traffic._readers.networks.draft import Draft
from crnflow.traffic._readers.networks.rings import Phase, Span, lay_out, signals_of

_GREEN = "GgOo"  # with the right of way, giving way, and switched off
_YELLOW = 1.0  # s, where a ring's phase states none


@contextlib.contextmanager
def opened(path: Path, root_tags: tuple[str, ...], what: str) -> Iterator[ET.Element]:
    text, _ = read_xml_text(path)
    try:
        if (root := ET.fromstring(text)).tag not in root_tags:
            raise DataError(f"{path} is not a SUMO {what}: its root is <{root.tag}>, not <{root_tags[0]}>.")
        yield root
    except DataError:
        raise
    except (ET.ParseError, LookupError, ValueError, ArithmeticError, ModelError) as error:
        problem = (
            f"the attribute {error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        )
        raise DataError(f"{path} is not a valid SUMO {what}: {problem}.") from None


def read(path: Path) -> Draft:
    draft = Draft(str(path))
    with opened(path, ("net",), "network") as root:
        draft.nodes = {
            node.attrib["id"]: {axis: float(node.attrib[axis]) for axis in "xy"}
            for node in root.iterfind("junction")
        }
        if (location := root.find("location")) is not None and location.get("projParameter", "!") != "!":
            draft.placing = {
                "crs": location.attrib["projParameter"],
                "offset": _points(location.get("netOffset", "0,0"))[0],
            }
        turns = _add_turns(root, draft, _add_edges(root, draft))
        _add_signals(root, draft, turns)
    return draft


def _add_edges(root: ET.Element, draft: Draft) -> set[tuple[str, str]]:
    """Add the links, and return the lanes that cars may use."""
    car_lanes = set()
    for edge in root.iterfind("edge"):
        if edge.get("function", "normal") not in ("normal", "connector"):
            continue  # a path inside a junction
        name, lanes = edge.attrib["id"], [lane.attrib for lane in edge.iterfind("lane") if _admits_cars(lane)]
        if not lanes:
            draft.remark("left out, since cars may not use it")
            continue
        car_lanes |= {(name, lane["index"]) for lane in lanes}
        length, speed = (max(float(lane[key]) for lane in lanes) for key in ("length", "speed"))
        shape = {"shape": points} if len(points := _points(edge.get("shape", ""))) > 2 else {}
        draft.add(
            name,
            edge.attrib["from"],
            edge.attrib["to"],
            draft.source,
            length=length,
            max_speed=speed,
            lanes=len(lanes),
            id=name,
            **shape,
        )
        draft.allowed[name] = set()
    return car_lanes


def _add_turns(root: ET.Element, draft: Draft, car_lanes: set[tuple[str, str]]) -> list[dict[str, str]]:
    """A link grows by the mean of its ways through the junction at its end."""
    inner = {
        lane.attrib["id"]: float(lane.attrib["length"])
        for lane in root.iterfind("edge[@function='internal']/lane")
    }
    connections = root.findall("connection")
    onward = {f"{turn.get('from')}_{turn.get('fromLane')}": turn.get("via", "") for turn in connections}
    turns, ways = [], dict[str, list[float]]()
    for turn in connections:
        before, after = ((turn.attrib[end], turn.attrib[f"{end}Lane"]) for end in ("from", "to"))
        if before in car_lanes and after in car_lanes and _admits_cars(turn):
            draft.allowed[before[0]].add(after[0])
            turns.append(turn.attrib)
            parts = {via := turn.get("via", "")}
            while (via := onward.get(via, "")) in inner and via not in parts:
                parts.add(via)
            ways.setdefault(before[0], []).append(sum(inner.get(lane, 0.0) for lane in sorted(parts)))
    for name in ways.keys() & draft.links.keys():
        draft.links[name][2]["length"] += fmean(ways[name])
    return turns


def _add_signals(root: ET.Element, draft: Draft, turns: list[dict[str, str]]) -> None:
    programs = {
        program.attrib["id"]: program for program in root.iterfind("tlLogic")
    }  # SUMO runs the last of each
    controlled: dict[str, list[dict[str, str]]] = {}
    for turn in turns:
        if (
            turn.get("tl") in programs
            and int(turn["linkIndex"]) >= 0
            and programs[turn["tl"]].find("phase") is not None
        ):
            controlled.setdefault(turn["tl"], []).append(turn)
    for name, own in controlled.items():
        read_program = _of_rings if programs[name].get("type") == "NEMA" else _in_turn
        cycle, offset, phases = read_program(programs[name])
        greens: dict[Any, list[Span]] = {}
        lanes: dict[Any, set[int]] = {}
        for turn in own:
            key, index = (turn["from"], turn["to"]), int(turn["linkIndex"])
            greens.setdefault(key, []).extend(span for state, span in phases if state[index] in _GREEN)
            lanes.setdefault(key, set()).add(int(turn["fromLane"]))
        if never := [key for key, spans in greens.items() if not spans]:
            draft.notes.append(
                f"The signal {name!r} never shows green from {never[0][0]!r} to {never[0][1]!r}, so "
                "that turn goes without one."
            )
        draft.signals |= signals_of(
            {key: spans for key, spans in greens.items() if spans}, lanes, cycle, offset
        )
    if actuated := sum(programs[name].get("type", "static") != "static" for name in controlled):
        draft.notes.append(
            f"Signals that respond to traffic run at fixed times here: {counted(actuated, 'program')}."
        )


def _in_turn(program: ET.Element) -> tuple[float, float, list[tuple[str, Span]]]:
    """The cycle, its offset, and each phase's lights with its times."""
    phases = program.findall("phase")
    ends = [0.0, *itertools.accumulate(elapsed_seconds(phase.attrib["duration"]) for phase in phases)]
    return (
        ends[-1],
        _offset(program),
        [(phase.attrib["state"], span) for phase, span in zip(phases, itertools.pairwise(ends), strict=True)],
    )


def _of_rings(program: ET.Element) -> tuple[float, float, list[tuple[str, Span]]]:
    settings = {setting.get("key"): setting.get("value", "") for setting in program.iterfind("param")}
    listed = {phase.attrib["name"]: phase for phase in program.iterfind("phase")}
    lead, side = (
        settings.get(key, "").replace(" ", "").split(",") for key in ("barrier2Phases", "barrierPhases")
    )
    lead = (
        settings["coordinatePhases"].replace(" ", "").split(",") if "coordinatePhases" in settings else lead
    )
    phases: list[Phase] = []
    for ring in ("ring1", "ring2"):
        barrier = 0
        for name in settings.get(ring, "").replace(" ", "").split(","):
            if name in listed and (name, ring) not in (phase.name for phase in phases):
                given = listed[name].attrib
                green = max(
                    elapsed_seconds(given.get(limit, given["duration"])) for limit in ("minDur", "maxDur")
                )
                clearance = float(given.get("yellow", _YELLOW)) + float(given.get("red", 0))
                phases.append(Phase((name, ring), ring, barrier % 2, green, clearance))
            barrier += name in lead or name in side
    stated = (
        settings.get("total-cycle-length")
        if settings.get("coordinate-mode", "").lower() in ("true", "1")
        else None
    )
    cycle, spans = lay_out(phases, float(stated) if stated else None)
    named: list[tuple[Any, Span]] = list(spans.items())
    begins = min((span[0] for (name, _), span in named if name in lead), default=0.0)
    return (
        cycle,
        _offset(program) - begins,
        [(listed[name].attrib["state"], span) for (name, _), span in named],
    )


def _offset(program: ET.Element) -> float:
    return 0.0 if program.get("offset", "begin") == "begin" else elapsed_seconds(program.attrib["offset"])


def _points(text: str) -> list[tuple[float, float]]:
    return [(float(x), float(y)) for x, y, *_ in (point.split(",") for point in text.split())]


def _admits_cars(element: ET.Element) -> bool:
    cars = {"passenger", "all"}
    return bool(cars & set(element.get("allow", "all").split())) and not cars & set(
        element.get("disallow", "").split()
    )
