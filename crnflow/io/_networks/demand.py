"""A network's demand from a file."""

import re
from pathlib import Path
from typing import Any

import networkx as nx

from crnflow.errors import DataError
from crnflow.io._files.text import PathLike, read_text
from crnflow.io._networks import tntp
from crnflow.io._networks.draft import node_name
from crnflow.io._tables import Wanted, column_key, read_table

#: The columns that name a row's place, and the argument of ``traffic.network`` that they make.
_LAYOUTS = {("origin", "destination"): "trips", ("from", "to"): "flows", ("origin",): "demand"}

_Rows = list[tuple[int, list[str], float]]


def read_demand(path: PathLike, graph: nx.DiGraph, scale: float = 1.0) -> dict[str, Any]:
    """Keyword arguments for ``crnflow.traffic.network``: ``trips``, ``flows`` or ``demand``, in veh/s.

    The file is a TNTP ``_trips`` or ``_flow`` file, taken as hourly, or a table with ``flow_veh_h`` and
    the columns ``origin`` and ``destination``, ``from`` and ``to``, or ``origin`` alone.
    """
    kind, rows = _tntp_rows(Path(path)) if ".tntp" in Path(path).suffixes else _table_rows(path)
    nodes = {str(node): node for node in graph}
    rates: dict[Any, float] = {}
    parallel: dict[Any, int] = {}
    for line, names, rate in rows:
        if not rate >= 0:
            raise DataError(f"{path}, line {line}: the flow must be a number of at least 0.")
        if rate and (unknown := [name for name in names if name not in nodes]):
            raise DataError(
                f"{path}, line {line}: the network has no node {unknown[0]!r} that cars can reach."
            )
        key: Any = tuple(nodes.get(name) for name in names) if len(names) > 1 else nodes.get(names[0])
        if kind == "flows" and graph.is_multigraph():  # parallel links come in the network's order
            parallel[key] = parallel.get(key, -1) + 1
            key = (*key, parallel[key])
        if rate and key in rates:
            raise DataError(f"{path}, line {line}: {' to '.join(names)} is listed twice.")
        if rate:
            rates[key] = rate * scale / 3600
    if not rates:
        raise DataError(f"{path} holds no demand.")
    return {kind: rates}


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


def _table_rows(path: PathLike) -> tuple[str, _Rows]:
    def layout(cells: list[str]) -> tuple[str, ...] | None:
        keys = set(map(column_key, cells))
        return next((names for names in _LAYOUTS if keys >= {*names, "flowvehh"}), None)

    table = read_table(
        path, Wanted("flow_veh_h and origin, or from and to", lambda cells: bool(layout(cells)))
    )
    keys, names = [column_key(name) for name in table.header], layout(table.header) or ()
    places = [
        [str(node_name(cell)) for cell in row]
        for row in zip(*(table.texts(keys.index(name)) for name in names), strict=True)
    ]
    return _LAYOUTS[names], list(
        zip(table.lines.tolist(), places, table.numbers(keys.index("flowvehh")).tolist(), strict=True)
    )
