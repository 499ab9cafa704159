"""What fitting a network and optimising its controls share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, finite_array
from crnflow.calibration import (
    Cost,
    Linear,
)
from crnflow.model import TimeSeries, declaration
from crnflow.solvers import Run
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.network.network import Network


@dataclass(frozen=True)
class NetworkFit:
    """The result of ``fit_network`` or ``optimize_controls``.

    Attributes
    ----------
    run
        The run with the values that were found, for ``link_table`` and ``totals``.
    values
        Those values by link, under ``"demand"``, ``"turns"``, ``"max_speed"``, ``"metering"``,
        ``"speed_limits"``, ``"tolls"`` or ``"signals"``, and ``"trips"`` by pair, in the form that ``network`` takes.
    history
        The objective at the start and after each iteration: the misfit, or the vehicle hours.
    warnings
        What the fit warned of.
    """

    run: Run
    values: dict[str, dict[Link, Any]] = field(repr=False)
    history: tuple[float, ...] = field(repr=False)
    warnings: tuple[str, ...] = ()


def copies(sources: Sequence[int] | Any, rows: int, targets: Any = None) -> Linear:
    """Copies entry ``sources[n]`` to row ``targets[n]``, by default n."""
    targets = np.arange(len(sources)) if targets is None else targets
    return Linear(
        scipy.sparse.csr_array((np.ones(len(sources)), (targets, sources)), shape=(rows, max(sources) + 1))
    )


def by_link(model: Network, name: str, flat: Floats, cell_of: Mapping[Link, int]) -> dict[Link, Any]:
    """A parameter's new numbers, as the numbers or time series of some cells."""
    given = declaration(model).parameters[name]
    shaped, series = given.shaped(flat), {int(each.sites[0]): each for each in given.varying}
    return {
        link: TimeSeries(series[cell].times, shaped[cell], "step" if series[cell].stepwise else "linear")
        if cell in series
        else shaped[cell]
        for link, cell in cell_of.items()
    }


def like(given: Mapping[Any, float | TimeSeries], flat: Floats) -> dict[Any, Any]:
    """The same keys and times, with these numbers in a row."""
    found, start = dict[Any, Any](), 0
    for key, each in given.items():
        if isinstance(each, TimeSeries):
            found[key] = TimeSeries(each.times, flat[start : start + len(each.times)], each.interpolation)
        else:
            found[key] = float(flat[start])
        start += len(each.times) if isinstance(each, TimeSeries) else 1
    return found


def time_spent(model: Network, times: ArrayLike, weight: float = 1.0) -> Cost:
    """In vehicle hours, origin queues included."""
    cells = model._cells
    volumes = cells.volumes[: cells.road_count + len(cells.queues)]
    everyone = scipy.sparse.csr_array(np.pad(volumes, (0, cells.count - len(volumes)))[None])
    hours = np.diff(finite_array(times, "the times")) / 3600
    return Cost(" + ".join(f"O{key}" for key in model._classes), weight * hours, everyone, average=True)
