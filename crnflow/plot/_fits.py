"""Pictures of fits."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from crnflow.plot._axes import axes_or_new, line_style, plain, with_unit

if TYPE_CHECKING:
    from crnflow.calibration._fitting.result import Fit


def fit_curves(result: "Fit", experiment: int = 0, ax: Axes | None = None) -> Axes:
    """Draw one experiment's measurements as points, and the fitted model as lines."""
    run, table, ax = result.run(experiment=experiment), result.residuals, axes_or_new(ax)
    columns = {node: column for column, node in enumerate(run.nodes)}
    groups = table[table.experiment == experiment].groupby(["name", "node"], sort=False)
    lines, labels = [], []
    for number, ((name, node), rows) in enumerate(groups):
        lines += ax.plot(run.times, run[name][:, columns[node]], **line_style(number))
        labels.append(plain(name if len(columns) == 1 else f"{name} at {node}"))
        ax.plot(rows.time, rows.measured, "osD^v"[number % 5], color=lines[-1].get_color(), markersize=4)
    ax.set(xlabel=with_unit("time", run.graph), ylabel=with_unit("concentration", run.graph))
    ax.legend(lines, labels)
    return ax


def profile_curve(result: "Fit", name: str, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw an unknown's profile likelihood, and the threshold whose crossings are its confidence limits."""
    table, ax = result.profile(name, level), axes_or_new(ax, size=(5, 4))
    ax.plot(table.value, table.sum_of_squares, marker="o", markersize=3, **line_style(0))
    ax.axhline(table.attrs["threshold"], color="0.4", linestyle="--", label=f"{level:.0%} threshold")
    wide = table.value.min() > 0 and table.value.max() > 30 * table.value.min()
    ax.set(xlabel=plain(name), ylabel="least sum of squares", xscale="log" if wide else "linear")
    ax.legend()
    return ax
