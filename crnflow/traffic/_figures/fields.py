"""Pictures of traffic."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from crnflow._units import METRES_PER_KM, SECONDS_PER_HOUR, SECONDS_PER_MINUTE
from crnflow.drawing.axes import axes_or_new, draw_map
from crnflow.errors import DataError, choose
from crnflow.traffic import Estimate, Field
from crnflow.traffic._data.field import COLUMNS

#: For each quantity: its label, the quantity whose unit it has, and its colours.
_MAPS = {
    "density": ("density", "density", "viridis"),
    "flow": ("flow", "flow", "cividis"),
    "speed": ("speed", "speed", "magma"),
    "density_sd": ("sd of density", "density", "cividis"),
    "max_speed": ("fitted top speed", "speed", "magma"),
}
_MOST_POINTS = 20_000


def traffic_map(field: Field, quantity: str = "density", ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a quantity over time and position; an estimate's detectors are marked at the edge.

    Parameters
    ----------
    quantity
        ``"density"``, ``"flow"`` or ``"speed"``; of an estimate also ``"density_sd"`` or ``"max_speed"``.
    style
        For ``pcolormesh``, such as ``vmax`` or ``cmap``.
    """
    _require_fields(field)
    label, like, colours = choose("quantity", quantity, _MAPS)
    if (values := getattr(field, quantity, None)) is None:
        raise DataError(f"This field has no {quantity}.")
    _, unit, scale = COLUMNS[like]
    ax = axes_or_new(ax)
    draw_map(
        ax,
        _minutes(field, ax),
        field.positions,
        values,
        f"{label} ({unit})",
        scale,
        **{"cmap": colours, **style},
    )
    if isinstance(field, Estimate):
        places = field.detectors.positions
        ax.plot(
            np.ones(len(places)), places, "<", color="C3", clip_on=False, transform=ax.get_yaxis_transform()
        )
    ax.set(ylabel="position (m)")
    return ax


def fundamental_diagram(
    estimated: Field | None, measured: Field | None = None, ax: Axes | None = None
) -> Axes:
    """Draw flow against density, as estimated and as measured; an estimate brings its own detectors."""
    _require_fields(estimated, measured)
    ax = axes_or_new(ax)
    measured = estimated.detectors if measured is None and isinstance(estimated, Estimate) else measured
    for label, field, colour in (("estimated", estimated, "C0"), ("measured", measured, "C1")):
        if field is not None and not np.isnan(field.flow).all():
            every = field.density.size // _MOST_POINTS + 1
            density = field.density[::every].ravel() * METRES_PER_KM
            flow = field.flow[::every].ravel() * SECONDS_PER_HOUR
            ax.plot(density, flow, ".", markersize=2, alpha=0.5, color=colour, label=label, rasterized=True)
    ax.set(xlabel="density (veh/km)", ylabel="flow (veh/h)", xlim=(0, None), ylim=(0, None))
    ax.legend(markerscale=5, loc="upper right")
    return ax


def _require_fields(*fields: Field | None) -> None:
    for field in fields:
        if not isinstance(field, Field | None):
            raise DataError(
                f"This picture is of a traffic.Field, such as detectors or an estimate, not of a {type(field).__name__}. "
                "For a run, see plot.space_time."
            )


def detector_fit(
    estimate: Estimate, detector: int, quantity: str = "density", ax: Axes | None = None
) -> Axes:
    """Draw one detector's readings against the estimate there. Detectors count from 0, upstream."""
    _, unit, scale = choose("quantity", quantity, COLUMNS)
    ax = axes_or_new(ax)
    minutes = _minutes(estimate, ax)
    ax.plot(
        minutes,
        getattr(estimate.detectors, quantity)[:, detector] * scale,
        ".",
        markersize=3,
        color="C1",
        label="measured",
    )
    ax.plot(
        minutes,
        getattr(estimate.fitted, quantity)[:, detector] * scale,
        linewidth=0.9,
        color="C0",
        label="estimated",
    )
    ax.set(ylabel=f"{quantity} ({unit})")
    return ax


def _minutes(field: Field, ax: Axes) -> Any:
    """The middle of each interval, with the axis labelled for it."""
    start = field.times[0]
    ax.set_xlabel("time (min)" if start == 0 else f"minutes after {start:.12g} s")
    return (field.times - start + field.interval / 2) / SECONDS_PER_MINUTE
