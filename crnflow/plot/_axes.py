"""What all figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from crnflow.model import Floats

_MOST_COLUMNS = 4000  # more than a figure has pixels


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(8, 4), layout="constrained")[1]


def plain(text: object) -> str:
    """A user's text as a label, with no part of it taken for mathematics."""
    return str(text).replace("$", r"\$")


def draw_map(ax: Axes, times: Floats, places: Floats, values: Floats, label: str, **style: Any) -> None:
    """Times × places as colours, each value in a box around its time and place."""
    every, each = (max(1, length // _MOST_COLUMNS) for length in np.shape(values))
    mesh = ax.pcolormesh(
        times[::every], places[::each], values[::every, ::each].T, shading="nearest", rasterized=True, **style
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
