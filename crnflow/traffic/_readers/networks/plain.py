"""One table of links, whose columns name their units: ``from``, ``to``, ``length_m``, ``speed_km_h`` and so on."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from crnflow._units import LENGTH_UNITS, SECONDS_PER_HOUR, SPEED_UNITS, unit_named
from crnflow.tables.formats import Wanted, column_key, read_table
from crnflow.tables.notes import Notes
from crnflow.traffic._readers.networks.draft import Draft, node_name
from crnflow.traffic._readers.networks.records import TOTALS
from crnflow.traffic._readers.networks.units import Quantity, infer_units

_COLUMNS = {
    "tail": r"(from|start|tail|source|init)(node)?(id)?|u", "head": r"(to|end|head|target|term)(node)?(id)?|v",
    "id": r"(link|edge)?id", "length": r"length(?P<unit>.*)", "max_speed": r"(max|free|freeflow)?speed(limit)?(?P<unit>.*)",
    "lanes": r"(num|numberof)?lanes", "capacity": r"capacity(?P<unit>vehs|vehh|vph|)",
    "jam_density": r"jamdensity(?P<unit>vehm|vehkm)",
}  # fmt: skip
_SIZES = {
    "vehs": 1.0,
    "vehh": 1 / SECONDS_PER_HOUR,
    "vph": 1 / SECONDS_PER_HOUR,
    "": 1 / SECONDS_PER_HOUR,
    "vehm": 1.0,
    "vehkm": 1e-3,
}


def read(path: Path, given: Mapping[str, str | None]) -> Draft:
    draft, notes = Draft(str(path)), Notes()
    table = read_table(
        path,
        Wanted(
            "the columns from, to and length",
            lambda cells: {"tail", "head", "length"} <= _found(cells).keys(),
            notes=notes,
        ),
    )
    found = _found(table.header)
    names = {
        key: [*map(node_name, table.texts(found[key][0]))] for key in ("tail", "head", "id") if key in found
    }
    numbers = {
        key: (table.numbers(column) * (_SIZES[unit] if key in ("capacity", "jam_density") else 1)).tolist()
        for key, (column, unit) in found.items() if key not in names
    }  # fmt: skip
    for row in range(len(table)):
        attributes = {
            key: column[row]
            for key, column in numbers.items()
            if key == "length" or not math.isnan(column[row])
        }
        attributes.setdefault("lanes", 1)
        if any(str(column[row]).lower() in TOTALS for column in names.values()):
            notes.add(f"{table.place(row)} is a row of totals, and is left out.")
        elif attributes["lanes"] == 0 or attributes.get("capacity") == 0:
            draft.remark("left out, since its lanes or its capacity are 0")
        elif "" in (ends := (names["tail"][row], names["head"][row])):
            draft.faults.append(f"{table.place(row)}: the link needs two nodes.")
        else:
            draft.add(
                row,
                *ends,
                table.place(row),
                **attributes,
                **({"id": names["id"][row]} if "id" in names else {}),
            )
    draft.notes += notes
    draft.check()
    lengths, speeds = (
        Quantity(draft.column(key), given[name], unit_named(found.get(key, (0, ""))[1], units))
        for key, name, units in (("length", "length", LENGTH_UNITS), ("max_speed", "speed", SPEED_UNITS))
    )
    metre, speed = infer_units(draft, lengths, speeds=speeds)
    draft.set_column("length", lengths.values * metre)
    draft.set_speeds(speeds.values * speed)
    return draft


def _found(cells: list[str]) -> dict[str, tuple[int, str]]:
    """Each quantity's first column, and the unit in its name."""
    found: dict[str, tuple[int, str]] = {}
    for column, key in enumerate(map(column_key, cells)):
        for name, pattern in _COLUMNS.items():
            if match := re.fullmatch(pattern, key):
                found.setdefault(name, (column, match.groupdict().get("unit") or ""))
    return found
