"""An estimate's figures, and one self-contained page of them."""

import io
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.figure import Figure

from crnflow.io._text import PathLike
from crnflow.plot._pages import write_page
from crnflow.plot._traffic import detector_fit, fundamental_diagram, traffic_map
from crnflow.traffic import Estimate, Field
from crnflow.traffic._field import COLUMNS


def report(estimate: Estimate, path: PathLike, title: str = "Traffic estimate") -> None:
    """Write one HTML page that needs no other file: the maps, each detector's fit and the validation."""
    maps = {"Density": "density", "Speed": "speed"}
    if estimate.density_sd is not None:
        maps["Uncertainty"] = "density_sd"
    figures = {name: map_png(estimate, quantity) for name, quantity in maps.items()}
    figures["Fundamental diagram"] = diagram_png(estimate)
    detectors = [
        (position, estimate.suspects.get(position), _detector_png(estimate, number))
        for number, position in enumerate(estimate.detectors.positions.tolist())
    ]
    write_page(
        path,
        "report.html",
        title=title,
        estimate=estimate,
        figures=figures,
        detectors=detectors,
        columns=COLUMNS,
    )


def map_png(field: Field, quantity: str) -> bytes:
    return _png([lambda ax: traffic_map(field, quantity, ax)], (9, 3.4))


def diagram_png(estimate: Estimate) -> bytes:
    return _png([lambda ax: fundamental_diagram(estimate, ax=ax)], (6.5, 4.2))


def comparison_png(truth: Field, estimate: Estimate) -> bytes:
    """A known truth beside its estimate, in the same colours."""
    most = float(truth.density.max() * 1000)

    def panel(field: Field, title: str) -> Callable[[Any], object]:
        return lambda ax: traffic_map(field, "density", ax, vmin=0, vmax=most).set_title(title)

    count = len(estimate.detectors.positions)
    return _png(
        [panel(truth, "Synthetic truth"), panel(estimate, f"Estimate from {count} detectors (◀)")], (11, 3.6)
    )


def _detector_png(estimate: Estimate, number: int) -> bytes:
    def panel(quantity: str) -> Callable[[Any], object]:
        return lambda ax: detector_fit(estimate, number, quantity, ax)

    return _png([panel(quantity) for quantity in COLUMNS], (12, 2.4))


def _png(panels: Sequence[Callable[[Any], object]], size: tuple[float, float]) -> bytes:
    figure = Figure(figsize=size, layout="constrained")  # not pyplot, which may want a screen
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
