"""What all figures share."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes

from crnflow._arrays import Floats

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ["#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#000000"]

_MOST_COLUMNS = 4000  # more than a figure has pixels


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (8, 4)) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plain(text: object) -> str:
    """A user's text as a label, with no part of it taken for mathematics."""
    return str(text).replace("$", r"\$")


def with_unit(name: str, graph: nx.Graph) -> str:
    """A label with its unit from the graph's attribute ``units``, if that has one."""
    units = graph.graph.get("units")
    return plain(f"{name} ({units[name]})" if isinstance(units, dict) and name in units else name)


def line_style(number: int) -> dict[str, Any]:
    dashes, colour = divmod(number, len(PALETTE))
    return {"color": PALETTE[colour], "linestyle": ["-", "--", ":", "-."][dashes % 4]}


def draw_map(
    ax: Axes, times: Floats, places: Floats, values: Floats, label: str, scale: float = 1.0, **style: Any
) -> None:
    """Times × places as colours, each value in a box around its time and place."""
    every, each = (max(1, length // _MOST_COLUMNS) for length in np.shape(values))
    mesh = ax.pcolormesh(
        times[::every],
        places[::each],
        scale * values[::every, ::each].T,
        shading="nearest",
        rasterized=True,
        **style,
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
