"""Pictures of fits."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from crnflow.calibration._fitting.result import Fit, optimum_of
from crnflow.calibration._uncertainty.bands import curves_without_bands
from crnflow.drawing.axes import PALETTE, axes_or_new, line_style, plain, with_unit
from crnflow.errors import ModelError, SimulationError, suggestion

if TYPE_CHECKING:
    import pandas as pd


_MOST_IN_LEGEND, _MANY_POINTS = 14, 300


def fit_curves(
    result: "Fit",
    experiment: Hashable = 0,
    ax: Axes | None = None,
    *,
    name: str | None = None,
    level: float | None = 0.95,
) -> Axes:
    """Draw one experiment's measurements as points, and the fitted model as lines.

    Parameters
    ----------
    name
        Only this measured quantity.
    level
        That of the band about each line, within which the true curve lies. None draws no band.
    """
    label, ax = optimum_of(result).experiment(experiment), axes_or_new(ax)
    points = measured_points(result).query("experiment == @label", local_dict={"label": label})
    if name is not None and name not in (names := list(points["name"].unique())):
        raise ModelError(f"The experiment has no measurements of {name!r}. {suggestion(name, names)}")
    points = points if name is None else points[points["name"] == name]
    draw_series(
        ax,
        points,
        fitted_curves(result, level),
        ["name", "node"] if points["node"].nunique() > 1 else ["name"],
    )
    graph = optimum_of(result).estimation.declared.compartments.graph
    is_concentration = (
        points["name"].isin(optimum_of(result).estimation.declared.species).all()
        and points["since"].notna().all()
    )
    ax.set(
        xlabel=with_unit("time", graph),
        ylabel=with_unit("concentration" if is_concentration else "value", graph),
    )
    return ax


def fit_residuals(result: "Fit", ax: Axes | None = None) -> Axes:
    """Draw each residual, in units of its noise, over time. A good fit has no trend, and 95% within the two lines."""
    table, ax = result.residuals, axes_or_new(ax)
    groups = table.assign(time=_placed(table["time"], table["time"])).groupby("name", sort=False)
    lines = [
        ax.plot(rows["time"], rows["scaled"], **_marks(number, len(table)))[0]
        for number, (_, rows) in enumerate(groups)
    ]
    for height in (-1.96, 0, 1.96):
        ax.axhline(height, color="0.4", linestyle="--" if height else "-", linewidth=0.8)
    ax.set(xlabel="time", ylabel="(measured − fitted) / noise")
    _mark_rest(ax, table["time"])
    _legend(ax, lines, [name for name, _ in groups])
    return ax


def fit_starts(result: "Fit", ax: Axes | None = None) -> Axes:
    """Draw where each search ended, best first. A flat stretch is a minimum that several have found."""
    costs, ax = np.array(result.starts), axes_or_new(ax, size=(6, 4))
    above, reached = costs[np.isfinite(costs)] - costs[0], optimum_of(result).reached
    ranks = np.arange(1, len(above) + 1)
    ax.plot(ranks, above, "o-", color="0.55", markersize=4, linewidth=0.8)
    ax.plot(
        ranks[:reached], above[:reached], "o", color=PALETTE[0], markersize=5, label=f"{reached} at the best"
    )
    unit = max(1e-3 * costs[0], 1e-12 * above.max(), 1e-300) if result.criterion == "sum_of_squares" else 1.0
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(unit)))
    failed = f"; {len(costs) - len(above)} more failed" if len(costs) > len(above) else ""
    ax.set(xlabel=f"start, by rank{failed}", ylabel=f"{_in_words(result.criterion)} above the best")
    ax.set_ylim(-0.2 * unit, 2 * max(unit, above.max()))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="upper left")
    return ax


def profile_curve(result: "Fit", name: str, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw an unknown's profile likelihood, and the threshold whose crossings are its confidence limits."""
    table, ax = result.profile(name, level), axes_or_new(ax, size=(5, 4))
    ax.plot(table.value, table[result.criterion], marker="o", markersize=3, **line_style(0))
    ax.axhline(table.attrs["threshold"], color="0.4", linestyle="--", label=f"{level:.0%} threshold")
    wide = table.value.min() > 0 and table.value.max() > 30 * table.value.min()
    ax.set(
        xlabel=plain(name), ylabel=f"least {_in_words(result.criterion)}", xscale="log" if wide else "linear"
    )
    ax.legend()
    return ax


def measured_points(result: "Fit") -> "pd.DataFrame":
    return result.residuals.join(optimum_of(result).estimation.rows[["series", "since"]])


def fitted_curves(result: "Fit", level: float | None) -> "pd.DataFrame":
    """The fitted curves, with bands if the fit has errors. One that cannot be run between the data keeps their times."""
    try:
        optimum = optimum_of(result)
        if level and optimum.root is not None:
            return result.bands(level)
        return curves_without_bands(optimum.estimation, optimum.variables)
    except SimulationError:
        return measured_points(result).sort_values("time")


def draw_series(ax: Axes, points: "pd.DataFrame", curves: "pd.DataFrame", told_by: list[str]) -> None:
    """A colour for each value of the columns ``told_by``."""
    lines, labels, by_series = [], [], curves.groupby("series")
    for number, (label, rows) in enumerate(points.groupby(told_by, sort=False)):
        for series in rows["series"].unique():
            curve = by_series.get_group(series)
            finite, resting = curve[np.isfinite(curve["time"])], curve[np.isinf(curve["time"])]
            (line,) = ax.plot(
                finite["time"], finite["fitted"], marker="_" if len(finite) == 1 else "", **line_style(number)
            )
            ax.plot(
                _placed(resting["time"], points["time"]),
                resting["fitted"],
                "_",
                color=line.get_color(),
                markersize=16,
            )
            if "low" in finite:
                shown = ax.dataLim.frozen()
                ax.fill_between(
                    finite["time"],
                    finite["low"],
                    finite["high"],
                    color=line.get_color(),
                    alpha=0.18,
                    linewidth=0,
                )
                ax.dataLim.set(shown)  # a wide band must not squeeze the data flat
        ax.plot(_placed(rows["time"], points["time"]), rows["measured"], **_marks(number, len(points)))
        lines.append(line)
        labels.append(" at ".join(map(str, label)))
    _mark_rest(ax, points["time"])
    _legend(ax, lines, labels)


def _placed(times: Any, among: Any) -> Any:
    """The steady state is drawn a little after the last time."""
    finite = among[np.isfinite(among)]
    last, span = (finite.max(), np.ptp(finite) or 1.0) if len(finite) else (0.0, 1.0)
    return np.where(np.isinf(times), last + 0.15 * span, times)


def _mark_rest(ax: Axes, times: Any) -> None:
    if np.isinf(times).any():
        place = float(_placed(np.inf, times))
        ticks = [
            tick
            for tick in ax.get_xticks()
            if np.isfinite(times).any() and ax.get_xlim()[0] <= tick <= times[np.isfinite(times)].max()
        ]
        ax.set_xticks([*ticks, place], [*(f"{tick:g}" for tick in ticks), "∞"])


def _marks(number: int, count: int) -> dict[str, Any]:
    size = 4 if count < _MANY_POINTS else 1.5
    return {
        "marker": "osD^v"[number % 5],
        "linestyle": "",
        "color": line_style(number)["color"],
        "markersize": size,
    }


def _legend(ax: Axes, lines: list[Any], labels: list[Any]) -> None:
    if len(lines) <= _MOST_IN_LEGEND:
        ax.legend(lines, [plain(label)[:60] for label in labels], fontsize="small")


def _in_words(criterion: str) -> str:
    return criterion.replace("log_", "log-").replace("_", " ")
