"""The General Modeling Network Specification: a folder of tables."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from crnflow.errors import DataError
from crnflow.io._meaning.units import LENGTH_UNITS
from crnflow.io._networks.draft import DEFAULT_SPEED, Draft, node_name
from crnflow.io._tables import Wanted, column_key, read_table

_LENGTHS = {
    "mile": "mi",
    "mi": "mi",
    "foot": "ft",
    "feet": "ft",
    "ft": "ft",
    "meter": "m",
    "metre": "m",
    "m": "m",
    "kilometer": "km",
    "kilometre": "km",
    "km": "km",
}
_SPEEDS = {
    "mph": LENGTH_UNITS["mi"] / 3600,
    "kph": 1 / 3.6,
    "kmh": 1 / 3.6,
    "kmph": 1 / 3.6,
    "ms": 1.0,
    "mps": 1.0,
}
_CAR_USES = {"all", "auto", "car", "sov", "hov2", "hov3+"}
_PATHS = {"sidewalk", "crosswalk", "bikeway", "footway", "cycleway", "path"}
_NUMBERS = {"xcoord", "ycoord", "length", "freespeed", "lanes", "capacity"}


def read(folder: Path, length_unit: str | None) -> Draft:
    draft = Draft(str(folder))
    config = next(_records(folder, "config", ["longlength"], optional=True), {})
    for row in _records(folder, "node", ["nodeid"]):
        draft.nodes[row["nodeid"]] = {axis: row[f"{axis}coord"] for axis in "xy" if f"{axis}coord" in row}
    crs = re.sub(r"\D", "", config.get("crs", ""))
    in_degrees = all(
        abs(node.get("x", 0)) <= 180 and abs(node.get("y", 0)) <= 90 for node in draft.nodes.values()
    )
    draft.geographic = in_degrees and (crs.startswith("4") or not config)
    cars = _CAR_USES | {
        row["usegroup"].lower()
        for row in _records(folder, "use_group", ["usegroup"], optional=True)
        if _uses(row.get("uses", "")) & _CAR_USES
    }
    for row in _records(folder, "link", ["linkid", "fromnodeid", "tonodeid"]):
        if _admits_cars(row, cars):
            _add_link(draft, row, config)
        else:
            uses = row.get("alloweduses") or row.get("facilitytype", "no lanes")
            draft.remarks[f"left out, since cars may not use it ({uses:.40})"] += 1

    declared = length_unit or _LENGTHS.get(column_key(config.get("longlength", "")).rstrip("s"))
    fitting = None if length_unit else draft.units_that_fit()
    if (
        fitting is not None and not draft.geographic and not crs.startswith(("326", "327"))
    ):  # not UTM: maybe feet
        fitting = [*fitting, *(draft.units_that_fit(LENGTH_UNITS["ft"]) or [])]
    metres = draft.settle_unit(declared, fitting) if draft.links else 1.0
    for _, _, attributes in draft.links.values():
        attributes["length"] *= metres
    _add_movements(draft, folder, cars)
    return draft


def _records(
    folder: Path, name: str, required: list[str], optional: bool = False
) -> Iterator[dict[str, Any]]:
    """Each row's cells that are not empty, by column key, and its place under the key ""."""
    path = folder / f"{name}.csv"
    if optional and not path.exists():
        return
    wanted = Wanted(
        f"the columns of a GMNS {name} table", lambda cells: set(required) <= set(map(column_key, cells))
    )
    table = read_table(path, wanted)
    keys = [column_key(column) for column in table.header]
    numbers = {key: table.numbers(column).tolist() for column, key in enumerate(keys) if key in _NUMBERS}
    rows = zip(*map(table.texts, table.columns), strict=True)
    for position, (line, cells) in enumerate(zip(table.lines.tolist(), rows, strict=True)):
        row: dict[str, Any] = {
            key: cell for key, cell in zip(keys, cells, strict=False) if cell and key not in numbers
        }
        row |= {key: column[position] for key, column in numbers.items() if not math.isnan(column[position])}
        row |= {key: node_name(cell) for key, cell in row.items() if key.endswith("id")}
        if not optional and not set(required) <= row.keys():
            raise DataError(f"{path}, line {line}: an identifier is missing.")
        if set(required) <= row.keys() or name == "config":
            yield row | {"": f"{path}, line {line}"}


def _uses(text: str) -> set[str]:
    return set(re.findall(r"[\w+]+", text.lower()))


def _admits_cars(row: dict[str, Any], cars: set[str]) -> bool:
    if row.get("lanes") == 0 or row.get("capacity") == 0:
        return False
    return (
        bool(_uses(row["alloweduses"]) & cars)
        if "alloweduses" in row
        else row.get("facilitytype", "").lower() not in _PATHS
    )


def _add_link(draft: Draft, row: dict[str, Any], config: dict[str, Any]) -> None:
    ends = row["fromnodeid"], row["tonodeid"]
    if "length" not in row or not all(node in draft.nodes for node in ends):
        raise DataError(f"{row['']}: link {row['linkid']} needs a length, and two nodes that node.csv lists.")
    speed = DEFAULT_SPEED
    if "freespeed" in row:
        if (unit := column_key(config.get("speed", ""))) not in _SPEEDS:
            raise DataError(
                f"{draft.source}: the speeds have no unit. Put mph or kph under 'speed' in config.csv."
            )
        speed = row["freespeed"] * _SPEEDS[unit]
    draft.remarks.update(
        ["no speed, so 50 km/h was used"] * ("freespeed" not in row)
        + ["no lanes, so 1 was used"] * ("lanes" not in row)
    )
    attributes = {
        "length": row["length"],
        "max_speed": speed,
        "lanes": row.get("lanes", 1),
        "id": row["linkid"],
    }
    if "capacity" in row:
        attributes["capacity"] = row["capacity"] * attributes["lanes"] / 3600  # GMNS states it for each lane
    else:
        draft.remarks["no capacity, so it follows from the lanes"] += 1
    draft.add((row["linkid"], ends[0]), *ends, row[""], **attributes)
    if row.get("directed", "1").lower() in ("0", "0.0", "false") and ends[0] != ends[1]:
        draft.add((row["linkid"], ends[1]), *ends[::-1], row[""], **attributes)


def _add_movements(draft: Draft, folder: Path, cars: set[str]) -> None:
    """At a node that has movements, those are the only turns."""
    listed: dict[Any, dict[str, set[Any]]] = {}
    for row in _records(folder, "movement", ["nodeid", "iblinkid", "oblinkid"], optional=True):
        node = row["nodeid"]
        turns = listed.setdefault(node, {}).setdefault(row["iblinkid"], set())
        if _admits_cars(row, cars):
            turns.add((row["oblinkid"], node))
    for name, (_, head, attributes) in draft.links.items():
        if head in listed:
            draft.allowed[name] = listed[head].get(attributes["id"], set())
