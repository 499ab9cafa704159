"""Road networks from files, in metres and seconds."""

import os
import warnings
from pathlib import Path

import networkx as nx

from crnflow._units import LENGTH_UNITS, SPEED_UNITS, unit_named
from crnflow.errors import DataError, DataWarning, choose
from crnflow.tables.files.text import PathLike, suffix_of
from crnflow.tables.suggestions import asking_once
from crnflow.traffic._readers.networks import gmns, osm, plain, sumo, tntp
from crnflow.traffic._readers.networks.companions import named, networks_in
from crnflow.traffic._readers.networks.draft import Draft
from crnflow.traffic._readers.networks.units import LINK_TIME_UNITS


def read_network(
    source: PathLike | nx.Graph,
    *,
    length_unit: str | None = None,
    time_unit: str | None = None,
    speed_unit: str | None = None,
) -> nx.DiGraph:
    """Read a TNTP network, a GMNS folder, a SUMO ``.net.xml``, an OSMnx graph or its GraphML, or a table of links.

    Edges get ``length`` (m), ``max_speed`` (m/s), ``lanes`` and, where the file has them, ``capacity`` (veh/s), ``id``
    and ``shape``. Roads closed to cars are left out. The graph gets ``banned_turns`` and, where the file has them,
    ``signals``, ``zones`` and ``crs``. With parallel links, or from OSMnx, the result is a MultiDiGraph.

    Parameters
    ----------
    length_unit, time_unit, speed_unit
        For a file that does not show its own: ``"m"``, ``"km"``, ``"ft"`` or ``"mi"``; ``"s"``, ``"min"`` or ``"h"``;
        and ``"km/h"``, ``"mph"`` or ``"m/s"``.

    Warns
    -----
    DataWarning
        For each default that was filled in and each unit that was corrected. The graph's attribute
        ``notes`` keeps the same sentences.
    """
    options = {}
    for name, unit, units in (
        ("length", length_unit, LENGTH_UNITS),
        ("time", time_unit, LINK_TIME_UNITS),
        ("speed", speed_unit, SPEED_UNITS),
    ):
        if unit is not None:
            options[f"{name}_unit"] = unit_named(str(unit), units) or choose(f"{name} unit", unit, units)
    graph = asking_once(lambda tried: _draft(source, tried).graph(), options)
    for note in graph.graph["notes"]:
        warnings.warn(note, DataWarning, stacklevel=2)
    return graph


def _draft(source: PathLike | nx.Graph, options: dict[str, str]) -> Draft:
    given = {name: options.get(f"{name}_unit") for name in ("length", "time", "speed")}
    if isinstance(source, nx.Graph):
        return osm.from_graph(source, "the OSMnx graph", given["length"])
    if not os.path.exists(source):
        raise DataError(f"Cannot read {source}: there is no such file.")
    path = network_file(Path(source))
    if path.is_dir():
        return gmns.read(path, given)
    readers = {
        ".tntp": lambda: tntp.read(path, given),
        ".xml": lambda: sumo.read(path),
        ".graphml": lambda: osm.read(path, given["length"]),
        **dict.fromkeys([".csv", ".tsv", ".xlsx", ".parquet"], lambda: plain.read(path, given)),
    }
    suffix = ".tntp" if tntp.is_disguised(path) else suffix_of(path)
    if suffix not in readers:
        raise DataError(
            f"{path} is not a .tntp, .net.xml or .graphml file, a table of links, or a GMNS folder."
        )
    return readers[suffix]()


def network_file(path: Path) -> Path:
    """The folder of a GMNS table, and the one network in any other folder."""
    if not path.is_dir():
        return (
            path.parent
            if path.name.lower() in ("link.csv", "node.csv", "config.csv") and named(path.parent, "node")
            else path
        )
    if named(path, "node") and named(path, "link"):
        return path
    found = networks_in(path)
    if len(found) > 1:
        raise DataError(f"{path} holds {len(found)} networks. Name one, such as {found[0]}")
    return found[0] if found else path
