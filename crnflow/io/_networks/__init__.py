"""Road networks from files, in metres and seconds."""

import os
import warnings
from pathlib import Path

import networkx as nx

from crnflow.errors import DataError, DataWarning, choose
from crnflow.io._files.text import PathLike, suffix_of
from crnflow.io._meaning.units import LENGTH_UNITS
from crnflow.io._networks import gmns, osm, sumo, tntp


def read_network(source: PathLike | nx.Graph, *, length_unit: str | None = None) -> nx.DiGraph:
    """Read a TNTP network, a GMNS folder, a SUMO ``.net.xml``, or an OSMnx graph or its GraphML.

    Edges get ``length`` (m), ``max_speed`` (m/s), ``lanes`` and, where the file has one, ``capacity``
    (veh/s). Roads closed to cars are left out, and banned turns are listed in the graph's attribute
    ``banned_turns``. With parallel links, or from OSMnx, the result is a MultiDiGraph.

    Parameters
    ----------
    length_unit
        ``"m"``, ``"km"``, ``"ft"`` or ``"mi"``, for a TNTP or GMNS file that does not show its own.

    Warns
    -----
    DataWarning
        For each default that was filled in and each unit that was corrected. The graph's attribute
        ``notes`` keeps the same sentences.
    """
    if length_unit is not None:
        choose("length unit", length_unit, LENGTH_UNITS)
    if isinstance(source, nx.Graph):
        draft = osm.from_graph(source, "the OSMnx graph")
    elif not os.path.exists(source):
        raise DataError(f"Cannot read {source}: there is no such file.")
    elif (path := Path(source)).is_dir() or path.name.lower() in ("link.csv", "node.csv", "config.csv"):
        draft = gmns.read(path if path.is_dir() else path.parent, length_unit)
    else:
        readers = {
            ".tntp": lambda: tntp.read(path, length_unit),
            ".xml": lambda: sumo.read(path),
            ".graphml": lambda: osm.read(path),
        }
        suffix = suffix_of(path)
        if suffix not in readers:
            raise DataError(f"{path} is not a .tntp, .net.xml or .graphml file, or a GMNS folder.")
        draft = readers[suffix]()
    graph = draft.graph()
    for note in graph.graph["notes"]:
        warnings.warn(note, DataWarning, stacklevel=2)
    return graph
