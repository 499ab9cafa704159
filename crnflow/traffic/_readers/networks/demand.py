"""A network's demand from a file."""

import itertools
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from crnflow._units import SECONDS_PER_HOUR
from crnflow._words import counted
from crnflow.errors import DataError, DataWarning
from crnflow.tables.files.text import PathLike, read_text, suffix_of
from crnflow.tables.formats import Wanted, column_key, read_table
from crnflow.tables.notes import Notes, are_few
from crnflow.traffic._readers.networks import tntp
from crnflow.traffic._readers.networks.companions import named
from crnflow.traffic._readers.networks.draft import node_name
from crnflow.traffic._readers.networks.sumo_routes import read_routes

#: The columns that name a row's place, and what they make. ``zones`` are trips between zones.
_LAYOUTS = {
    ("origin", "destination"): "trips", ("onodeid", "dnodeid"): "trips", ("ozoneid", "dzoneid"): "zones",
    ("origtaz", "desttaz"): "zones", ("fromzoneid", "tozoneid"): "zones", ("from", "to"): "flows", ("origin",): "demand",
}  # fmt: skip
_HOURLY, _TOTALS = ("flowvehh",), ("volume", "total", "trips", "demand")
_NODES_OF_A_ZONE = 5

_Rows = list[tuple[int, list[str], float]]


def read_demand(path: PathLike, graph: nx.DiGraph, scale: float = 1.0) -> dict[str, Any]:
    """Keyword arguments for ``crnflow.traffic.network``: ``trips``, ``flows``, or ``demand`` and ``turns``, in veh/s.

    The file is a TNTP file of trips or flows, taken as hourly; SUMO's routes; a GMNS table of trips between zones; or a
    table with ``flow_veh_h`` and the columns ``origin`` and ``destination``, ``from`` and ``to``, or ``origin`` alone.
    """
    file, notes = Path(path), Notes()
    if suffix_of(file) == ".xml":
        return read_routes(file, graph, scale)
    is_tntp = ".tntp" in map(str.lower, file.suffixes) or tntp.is_disguised(file)
    kind, rows = _tntp_rows(file) if is_tntp else _table_rows(file, notes)
    noun = "zone" if kind == "zones" and "zones" in graph.graph else "node"
    places = _zones(graph) if noun == "zone" else {str(node): [node] for node in graph}
    # Parallel links come in the network's order, and their count so far is their key.
    keyed, listed = kind == "flows" and graph.is_multigraph(), Counter[tuple[str, ...]]()
    rates: dict[Any, float] = defaultdict(float)
    repeats = []
    for line, names, rate in rows:
        listed[*names] += 1
        if not rate > 0 or not all(name in places for name in names):
            continue
        if listed[*names] > 1 and not keyed:
            repeats.append(line)
        keys = list(itertools.product(*(places[name] for name in names)))
        if keyed:
            keys = [(*ends, listed[*names] - 1) for ends in keys]
        for key in keys:
            rates[key if len(key) > 1 else key[0]] += rate * scale / SECONDS_PER_HOUR / len(keys)
    for line in repeats[:1]:
        notes.add(
            f"{path}, line {line} repeats an earlier row's places. Added up: {counted(len(repeats), 'such row')}."
        )
    _tell_of_unused(path, rows, places, noun, notes)
    if not rates:
        raise DataError(f"{path} holds no demand.")
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return {"trips" if kind == "zones" else kind: dict(rates)}


def _tell_of_unused(path: PathLike, rows: _Rows, places: Collection[str], noun: str, notes: Notes) -> None:
    if faulty := [line for line, _, rate in rows if not rate >= 0]:
        problem = f"{path}, line {faulty[0]}: the flow must be a number of at least 0."
        if not are_few(len(faulty), len(rows)):
            raise DataError(problem)
        notes.add(f"{problem} Left out: {counted(len(faulty), 'such row')}.")
    if strangers := [row for row in rows if row[2] > 0 and not all(name in places for name in row[1])]:
        (line, names, _), lost = strangers[0], sum(rate for _, _, rate in strangers)
        name = next(name for name in names if name not in places)
        problem = f"{path}, line {line}: the network has no {noun} {name!r} that cars can reach."
        if 2 * lost > sum(rate for _, _, rate in rows if rate > 0):
            raise DataError(f"{problem} Most of the demand is like that: is it for this network?")
        notes.add(f"{problem} Left out: {counted(len(strangers), 'such row')}, with {lost:,.4g} veh/h.")


def _zones(graph: nx.DiGraph) -> dict[str, list[Hashable]]:
    """A few nodes of each zone, from which the most of the network can be reached and back."""
    connected, zones = max(nx.strongly_connected_components(graph), key=len), {}
    for zone, members in graph.graph["zones"].items():
        present = [node for node in members if node in graph]
        if nodes := [node for node in present if node in connected] or present:
            zones[str(zone)] = nodes[:: -(-len(nodes) // _NODES_OF_A_ZONE)]
    return zones


def _tntp_rows(path: Path) -> tuple[str, _Rows]:
    text = read_text(path)
    if not re.search(r"^\s*Origin\b", text, flags=re.M | re.I):
        if re.search(r"capacity", text, flags=re.I) and not re.search(r"volume", text, flags=re.I):
            raise DataError(f"{path} is a network. The demand is in its _trips or _flow file.")
        return "flows", [
            (line, [f"{row[0]:.0f}", f"{row[1]:.0f}"], row[2]) for line, row in tntp.rows(text, path, 3)
        ]
    rows, origin = [], ""
    for line, content in enumerate(text.splitlines(), 1):
        if heading := re.match(r"\s*Origin\s+(\d+)", content, flags=re.I):
            origin = heading[1]
        elif origin and not content.lstrip().startswith("~"):
            for entry in filter(str.strip, content.split(";")):
                if not (pair := re.fullmatch(r"\s*(\d+)\s*:\s*(\d+\.?\d*(?:[eE][+-]?\d\d?)?)\s*", entry)):
                    raise DataError(
                        f"{path}, line {line}: expected 'destination : trips', but found {entry.strip()[:40]!r}."
                    )
                rows.append((line, [origin, pair[1]], float(pair[2])))
    return "trips", rows


def _table_rows(path: Path, notes: Notes) -> tuple[str, _Rows]:
    def layout(cells: list[str]) -> tuple[tuple[str, ...], str] | None:
        keys = set(map(column_key, cells))
        return next(
            (
                (names, amount)
                for amount in _HOURLY + _TOTALS
                for names in _LAYOUTS
                if keys >= {*names, amount}
            ),
            None,
        )

    wanted = Wanted(
        "flow_veh_h or volume, by origin, by from and to, or by o_zone_id and d_zone_id",
        lambda cells: bool(layout(cells)),
        notes=notes,
    )
    table = read_table(path, wanted)
    keys, (names, amount) = [column_key(name) for name in table.header], layout(table.header) or ((), "")
    places = [
        [str(node_name(cell)) for cell in row]
        for row in zip(*(table.texts(keys.index(name)) for name in names), strict=True)
    ]
    rates = table.numbers(keys.index(amount))
    if amount in _TOTALS:  # tables of zones leave a pair without trips empty
        if empty := int(np.isnan(rates).sum()):
            notes.add(f"{path}: {empty:,} of {len(rates):,} rows have no {amount}, and so no trips.")
        rates = np.nan_to_num(rates) / (hours := _hours_of_demand(path.parent))
        notes.add(
            f"{path}: the trips are taken to be those of {hours:g} h, and to go on at that rate. For "
            "another period, scale them."
        )
    return _LAYOUTS[names], list(zip(table.lines.tolist(), places, rates.tolist(), strict=True))


def _hours_of_demand(folder: Path) -> float:
    """DTALite's settings give its period as 0700_0900. Without exactly one, an hour."""
    files = [file for file in (named(folder, "settings"), folder / "settings.yml") if file and file.is_file()]
    periods = {
        period
        for file in files
        for period in re.findall(r"\b([012]\d)([0-5]\d)[_-]([012]\d)([0-5]\d)\b", read_text(file))
    }
    lengths = [
        int(hour) - int(first_hour) + (int(minute) - int(first_minute)) / 60
        for first_hour, first_minute, hour, minute in periods
    ]
    return lengths[0] if len(lengths) == 1 and lengths[0] > 0 else 1.0
