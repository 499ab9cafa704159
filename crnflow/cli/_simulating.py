"""What ``crnflow simulate`` does."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

from crnflow import io, plot, traffic
from crnflow._arrays import positive
from crnflow._units import KM_H_PER_M_S, SECONDS_PER_HOUR
from crnflow._words import counted
from crnflow.cli import _terminal
from crnflow.errors import DataError, choose
from crnflow.model import TimeSeries
from crnflow.tables.files.writing import spreadsheet_text, staged
from crnflow.traffic._models.network.loads import overload
from crnflow.traffic._models.routing.routes import ROUTINGS
from crnflow.traffic._readers.networks import network_file
from crnflow.traffic._readers.networks.companions import companion

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 50_000_000
_SYNTHETIC_INFLOW, _SYNTHETIC_ENDS = 300 / SECONDS_PER_HOUR, 20
_ROOMY = 0.85  # of a link's capacity
_JAMMED = 0.4  # of the speed in an empty network


def run_network(
    file: Path, out: Path, demand: Path | None, scale: float, duration: float | None, interval: float, scheme: str,
    routing: str | None, units: dict[str, str | None],
) -> None:  # fmt: skip
    with _terminal.telling_warnings():
        roads = io.read_network(file, **units)
    with _terminal.telling_warnings():
        given = _demand(network_file(file), demand, roads, positive(scale, "--scale"))
    if routing is not None:
        choose("--routing", routing, dict.fromkeys(ROUTINGS))
        if "trips" in given:
            given["routing"] = routing
        elif routing != "turns":
            raise DataError(
                f"--routing {routing} needs a table of trips, with origins and destinations. "
                "Give one as --demand, or leave --routing out."
            )
    times = _times(given, duration, positive(interval, "--interval"), len(roads.edges))
    mapped = any({"x", "y"} <= data.keys() for data in roads.nodes.values())
    written = ["links.csv", "totals.csv", "links.geojson", "map.png", "map.html"]
    if not mapped:
        written.remove("links.geojson")
    with _terminal.telling_warnings(), _terminal.progress() as progress:
        progress("Building the network", 0)
        model = traffic.network(roads, scheme, **given)
        if "destinations" in given:  # the demand is ours, and should not jam the network
            model = _with_synthetic_demand(model, given, scheme, scale)
    if model._layout.routes:
        written.append("destinations.csv")
    with staged(out, written) as scratch, _terminal.telling_warnings(), _terminal.progress() as progress:
        progress("Simulating", 0.4)
        run = model.simulate(times)
        progress("Writing", 0.8)
        table, totals = model.link_table(run), model.totals(run)
        figure = Figure(figsize=(9, 7), layout="constrained")
        plot.network_map(roads, table, ax=figure.subplots())
        figure.savefig(scratch / "map.png", dpi=150)
        plot.network_page(roads, table, scratch / "map.html", f"Traffic on {file.name}")
        if model._layout.routes:
            model.trip_table(run).rename(index=spreadsheet_text).round(4).to_csv(scratch / "destinations.csv")
        if mapped:
            io.write_geojson(roads, table, scratch / "links.geojson")
        speed = _mean_speed(model, table, totals, scale)
        links = table.pop("link")
        for position, name in enumerate(["from", "to", "key"][: len(model.links[0])]):
            table.insert(1 + position, name, [spreadsheet_text(link[position]) for link in links])
        if "link_id" in table:
            table["link_id"] = table["link_id"].map(spreadsheet_text)
        table.round(4).to_csv(scratch / "links.csv", index=False)
        totals.round(4).to_csv(scratch / "totals.csv")
    last = totals.iloc[-1]
    _terminal.say(
        f"{counted(len(model.links), 'link')} in steps of {model.time_step:g} s, with "
        f"{counted(len(model.short_links), 'short one')} lengthened to one cell.\n"
        f"After {times[-1] - times[0]:g} s: {last.arrived:,.0f} vehicles arrived, {last.on_links:,.0f} on the links "
        f"and {last.waiting:,.0f} waiting to enter. Their mean speed on the links was {speed:.0f} km/h.\n"
        f"Wrote {', '.join(written[:-1])} and {written[-1]} to {out}"
    )


def _times(given: dict[str, Any], duration: float | None, interval: float, links: int) -> np.ndarray:
    """Demand that changes in time is run from its first departure, by default to its last, and for an hour at least."""
    series = [rate for rate in given.get("demand", {}).values() if isinstance(rate, TimeSeries)]
    knots = [time for rate in series for time in rate.times[[0, -1]]]
    start = min(knots, default=0.0) // interval * interval
    length = (
        max(SECONDS_PER_HOUR, max(knots, default=0.0) - start)
        if duration is None
        else positive(duration, "--duration")
    )
    if length / interval * links > _MOST_ROWS:
        raise DataError(f"The results would have over {_MOST_ROWS:,} rows. Use a longer --interval.")
    return start + np.append(np.arange(0, length * (1 - 1e-9), interval), length)


def _mean_speed(model: traffic.Network, table: "pd.DataFrame", totals: "pd.DataFrame", scale: float) -> float:
    """The mean speed in km/h, with a warning if the network has jammed or few have arrived."""
    spans, last = np.diff(totals.index), totals.iloc[-1]
    flows, densities = (
        spans @ table[name].to_numpy().reshape(len(spans), -1) for name in ("flow_veh_h", "density_veh_km")
    )
    layout = model._layout
    lengths, free_speeds = layout.links.length, KM_H_PER_M_S * layout.links.speed
    present, vehicles = max(densities @ lengths, 1e-300), last.arrived + last.on_links + last.waiting
    is_slow = (flows / free_speeds) @ lengths < _JAMMED * present
    saturation, link = overload(layout)
    if saturation > 1 and (is_slow or last.waiting > 0.2 * vehicles):
        adapts = layout.routes is not None and layout.routes.choice.is_adaptive
        roomy_scale = float(f"{_ROOMY * scale / saturation:.2g}")
        message = (
            f"The network jams: on {'the quickest' if adapts else 'these fixed'} routes, link {link} would get "
            f"{saturation:.3g} times its capacity. Check that the demand is hourly, and the capacities. "
            f"With --scale {roomy_scale:g} every link has room."
        )
        if layout.routes and not adapts:
            message += " With --routing adaptive, drivers go round jams."
        warnings.warn(message, stacklevel=1)
    elif last.arrived < 0.2 * vehicles:
        warnings.warn(
            f"Only {last.arrived / vehicles:.0%} have arrived, since trips outlast the run. Use a longer --duration.",
            stacklevel=1,
        )
    return flows @ lengths / present


def _demand(file: Path, demand: Path | None, roads: nx.DiGraph, scale: float) -> dict[str, Any]:
    if path := demand or companion(file, "trips") or companion(file, "flows"):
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
        nodes = [node for node in roads if roads.out_degree(node)]
        edge = nodes[:: -(-len(nodes) // _SYNTHETIC_ENDS)]
    return {"demand": dict.fromkeys(edge, _SYNTHETIC_INFLOW), "destinations": edge}


def _with_synthetic_demand(
    model: traffic.Network, given: dict[str, Any], scheme: str, scale: float
) -> traffic.Network:
    inflow = scale * _SYNTHETIC_INFLOW * min(1.0, _ROOMY / overload(model._layout)[0])
    warnings.warn(
        f"No --demand, so a synthetic {SECONDS_PER_HOUR * inflow:.3g} veh/h enters at each of {len(given['demand'])} ends.",
        stacklevel=1,
    )
    given["demand"] = dict.fromkeys(given["demand"], inflow)
    return model if inflow == _SYNTHETIC_INFLOW else traffic.network(model.roads, scheme, **given)
