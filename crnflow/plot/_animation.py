"""Runs and networks as animated GIFs."""

import io
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from crnflow._arrays import positive
from crnflow._progress import meter, tick
from crnflow.drawing.axes import PALETTE, with_unit
from crnflow.drawing.places import stated_places
from crnflow.errors import choose
from crnflow.plot._graphs import compartment_graph, node_values
from crnflow.solvers import Run
from crnflow.tables.files.text import PathLike
from crnflow.tables.files.writing import staged_file
from crnflow.traffic._figures.networks import LABELS, network_map

if TYPE_CHECKING:
    import pandas as pd

_MOST_FRAMES = 200


def animate(run: Run, species: str, path: PathLike, *, fps: float = 15.0) -> None:
    """Write a GIF of a species: as a profile along a road, or else as colours on the graph.

    It has a frame for each of the run's times, thinned to at most 200.
    """
    values, graph = node_values(run, species), run.graph
    low, high = float(np.nanmin(values, initial=0)), float(np.nanmax(values, initial=0)) or 1.0
    places = stated_places(graph, list(run.nodes))

    def draw(ax: Axes, row: int) -> None:
        if places is None or np.ptp(places[:, 1]) > 0:
            compartment_graph(run, species, run.times[row], ax, vmin=low, vmax=high)
            return
        order = np.argsort(places[:, 0])
        ax.fill_between(places[order, 0], np.nan_to_num(values[row, order]), step="mid", color=PALETTE[0])
        ax.set(xlabel=with_unit("position", graph), ylabel=with_unit(species, graph), ylim=(low, 1.05 * high))
        ax.set_title(f"{with_unit('time', graph)} = {run.times[row]:g}")

    _write_gif(path, draw, range(len(run.times)), fps)


def animate_network(
    roads: nx.DiGraph,
    table: "pd.DataFrame",
    path: PathLike,
    column: str = "density_veh_km",
    *,
    fps: float = 5.0,
) -> None:
    """Write a GIF of ``network_map``, with a frame for each interval of a ``link_table`` and one scale for all."""
    choose("column", column, LABELS)
    values = table[column].to_numpy()
    limits = 0, np.max(values, where=np.isfinite(values), initial=0) or 1.0
    _write_gif(
        path,
        lambda ax, time: network_map(roads, table, column, time, ax, clim=limits),
        table.time_s.unique(),
        fps,
    )


def _write_gif(
    path: PathLike, draw: Callable[[Axes, Any], object], moments: Iterable[Any], fps: float
) -> None:
    listed, frames, milliseconds = list(moments), [], 1000 / positive(fps, "fps")
    listed = listed[:: -(-len(listed) // _MOST_FRAMES)]
    with meter("Drawing", "frames"):
        for number, moment in enumerate(listed):
            tick("frames", number / len(listed))
            figure, pixels = Figure(figsize=(7, 4.4), dpi=90), io.BytesIO()
            draw(figure.subplots(), moment)
            figure.savefig(pixels, format="png")
            frames.append(Image.open(pixels).convert("RGB").quantize())
    with staged_file(path) as draft:
        frames[0].save(draft, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
