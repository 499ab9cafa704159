"""One self-contained page on a fit."""

import functools
from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from crnflow.calibration._fitting.result import Fit, estimates_table, headline, optimum_of
from crnflow.drawing.axes import plain
from crnflow.drawing.pages import Templates, png_of
from crnflow.plot._fits import draw_series, fit_residuals, fit_starts, fitted_curves, measured_points
from crnflow.tables.files.text import PathLike

if TYPE_CHECKING:
    import pandas as pd


_MOST_PICTURES, _MOST_ROWS = 80, 1000


def fit_report(result: "Fit", path: PathLike, title: str = "Fit", *, profile: bool | None = None) -> None:
    """Write one HTML page that needs no other file: the estimates, each quantity's curves, the residuals and the starts.

    ``profile`` is as in ``Fit.confidence_intervals``.
    """
    points, curves = measured_points(result), fitted_curves(result, 0.95)
    quantities = list(points.groupby("name", sort=False))
    pictures = [
        (name, png_of([functools.partial(_draw_quantity, name, rows, curves)], (5.2, 3.6)))
        for name, rows in quantities[:_MOST_PICTURES]
    ]
    figures = {"residuals": png_of([functools.partial(fit_residuals, result)], (10.5, 3.6))}
    if len(result.starts) > 1:
        figures["starts"] = png_of([functools.partial(fit_starts, result)], (6, 3.8))
    Templates("crnflow.plot").write_page(
        path, "fit.html", title=title, result=result, headline=headline(result), figures=figures,
        profile=optimum_of(result).needs_profiles if profile is None else profile,
        estimates=estimates_table(result, profile).head(_MOST_ROWS),
        pictures=pictures, left_out=len(quantities) - len(pictures),
        within=(points["scaled"].abs() <= 1.96).mean(),
    )  # fmt: skip


def _draw_quantity(name: str, points: "pd.DataFrame", curves: "pd.DataFrame", ax: Axes) -> None:
    draw_series(
        ax,
        points,
        curves,
        [column for column in ("experiment", "node") if points[column].nunique() > 1] or ["name"],
    )
    ax.set(xlabel="time", title=plain(name)[:60])
