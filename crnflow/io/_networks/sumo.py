"""SUMO's ``.net.xml``."""

import xml.etree.ElementTree as ET
from pathlib import Path

from crnflow.errors import DataError
from crnflow.io._files.xml import read_xml_text
from crnflow.io._networks.draft import Draft


def read(path: Path) -> Draft:
    (text, _), draft = read_xml_text(path), Draft(str(path))
    try:
        root = ET.fromstring(text)
        if root.tag != "net":
            raise DataError(f"{path} is not a SUMO network: its root is <{root.tag}>, not <net>.")
        _collect(root, draft)
    except DataError:
        raise
    except (ET.ParseError, KeyError, ValueError) as error:
        problem = f"the attribute {error} is missing" if isinstance(error, KeyError) else error
        raise DataError(f"{path} is not a valid SUMO network: {problem}.") from None
    return draft


def _collect(root: ET.Element, draft: Draft) -> None:
    draft.nodes = {
        node.attrib["id"]: {axis: float(node.attrib[axis]) for axis in "xy"}
        for node in root.iterfind("junction")
    }
    car_lanes = set()
    for edge in root.iterfind("edge"):
        if edge.get("function", "normal") not in ("normal", "connector"):
            continue  # a path inside a junction
        name, lanes = edge.attrib["id"], [lane.attrib for lane in edge.iterfind("lane") if _admits_cars(lane)]
        if not lanes:
            draft.remarks["left out, since cars may not use it"] += 1
            continue
        car_lanes |= {(name, lane["index"]) for lane in lanes}
        length, speed = (max(float(lane[key]) for lane in lanes) for key in ("length", "speed"))
        draft.add(
            name,
            edge.attrib["from"],
            edge.attrib["to"],
            draft.source,
            length=length,
            max_speed=speed,
            lanes=len(lanes),
            id=name,
        )
        draft.allowed[name] = set()
    for turn in root.iterfind("connection"):
        before, after = ((turn.attrib[end], turn.attrib[f"{end}Lane"]) for end in ("from", "to"))
        if before in car_lanes and after in car_lanes and _admits_cars(turn):
            draft.allowed[before[0]].add(after[0])
    if root.find("tlLogic") is not None:
        draft.notes.append("Its signal programs were not read. Pass signals= to traffic.network.")


def _admits_cars(element: ET.Element) -> bool:
    cars = {"passenger", "all"}
    return bool(cars & set(element.get("allow", "all").split())) and not cars & set(
        element.get("disallow", "").split()
    )
