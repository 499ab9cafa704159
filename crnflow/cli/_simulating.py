"""What ``crnflow simulate`` does."""

import warnings
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

from crnflow import io, plot, traffic
from crnflow._words import counted
from crnflow.cli import _terminal
from crnflow.errors import DataError, DataWarning
from crnflow.io._files.writing import spreadsheet_text, staged
from crnflow.io._networks.tntp import sibling
from crnflow.model import positive

_MOST_ROWS = 50_000_000
_SYNTHETIC_INFLOW = 300 / 3600


def run_network(
    file: Path,
    out: Path,
    demand: Path | None,
    scale: float,
    duration: float,
    interval: float,
    scheme: str,
    length_unit: str | None,
) -> None:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        roads = io.read_network(file, length_unit=length_unit)
    for note in roads.graph["notes"]:
        _terminal.say(note, warning=True)
    if positive(duration, "--duration") / positive(interval, "--interval") * len(roads.edges) > _MOST_ROWS:
        raise DataError(f"The results would have over {_MOST_ROWS:,} rows. Use a longer --interval.")
    with staged(out, ["links.csv", "totals.csv", "map.png"]) as scratch, _terminal.progress() as progress:
        progress("Building the network", 0)
        model = traffic.network(roads, scheme, **_demand(file, demand, roads, positive(scale, "--scale")))
        progress("Simulating", 0.4)
        run = model.simulate(np.append(np.arange(0, duration * (1 - 1e-9), interval), duration))
        progress("Writing", 0.8)
        table, totals = model.link_table(run), model.totals(run)
        figure = Figure(figsize=(9, 7), layout="constrained")
        plot.network_map(roads, table, ax=figure.subplots())
        figure.savefig(scratch / "map.png", dpi=150)
        links = table.pop("link")
        for position, name in enumerate(["from", "to", "key"][: len(model.links[0])]):
            table.insert(1 + position, name, [spreadsheet_text(link[position]) for link in links])
        table.round(4).to_csv(scratch / "links.csv", index=False)
        totals.round(4).to_csv(scratch / "totals.csv")
    last = totals.iloc[-1]
    _terminal.say(
        f"{counted(len(model.links), 'link')} in steps of {model.time_step:g} s, with "
        f"{counted(len(model.short_links), 'short one')} lengthened to one cell.\n"
        f"After {duration:g} s: {last.arrived:,.0f} vehicles arrived, {last.on_links:,.0f} on the links "
        f"and {last.waiting:,.0f} waiting to enter.\n"
        f"Wrote links.csv, totals.csv and map.png to {out}"
    )


def _demand(file: Path, demand: Path | None, roads: nx.DiGraph, scale: float) -> dict[str, Any]:
    if path := demand or sibling(file, "trips") or sibling(file, "flow"):
        _terminal.say(f"Demand from {path}")
        return io.read_demand(path, roads, scale)
    edge = [
        node
        for node in roads
        if roads.out_degree(node)
        and len(set(roads.pred[node]) - set(roads.succ[node])) == 0
        and len(roads.pred[node]) <= 1
    ]
    if not edge:
        raise DataError(f"{file} has no dead ends to feed. Pass --demand.")
    _terminal.say(
        f"No --demand, so a synthetic {_SYNTHETIC_INFLOW * scale * 3600:g} veh/h enters at each of {len(edge)} ends.",
        warning=True,
    )
    return {"demand": dict.fromkeys(edge, _SYNTHETIC_INFLOW * scale)}
