"""Filling a template, with users' text kept as text."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any

import jinja2
from matplotlib.figure import Figure

from crnflow.tables.files.text import PathLike
from crnflow.tables.files.writing import staged_file


class Templates:
    """The templates in the folders ``templates`` of some packages. They may extend this package's own."""

    def __init__(self, *packages: str) -> None:
        self._packages = (*packages, "crnflow.drawing")

    def write_page(self, path: PathLike, template: str, **parts: Any) -> None:
        loader = jinja2.ChoiceLoader([jinja2.PackageLoader(package) for package in self._packages])
        pages = jinja2.Environment(loader=loader, autoescape=True)
        pages.filters["base64"] = lambda data: base64.b64encode(data).decode()
        page = pages.get_template(template).render(**parts)
        with staged_file(path) as draft:
            draft.write_text(page, encoding="utf-8", errors="replace")


def png_of(
    panels: Sequence[Callable[[Any], object]],
    size: tuple[float, float],
    margins: dict[str, float] | None = None,
) -> bytes:
    """Fixed margins halve the time, which counts for fifty stations."""
    # A bare figure, since pyplot may want a screen.
    figure = Figure(figsize=size, layout=None if margins else "constrained")
    if margins:
        figure.subplots_adjust(**margins)
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
