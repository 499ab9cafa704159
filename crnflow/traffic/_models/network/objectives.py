"""What fitting a network and optimising its controls share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from crnflow import TimeSeries
from crnflow._arrays import Floats, Ints, finite_array
from crnflow._units import SECONDS_PER_HOUR
from crnflow.calibration import Cost, Linear
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.network.layout import NetworkLayout


def time_spent(layout: NetworkLayout, times: ArrayLike, weight: float = 1.0) -> Cost:
    """The total time spent in vehicle hours, origin queues included."""
    cells = layout.cells
    travelling = np.arange(cells.travelling_count)
    everyone = scipy.sparse.csr_array(cells.placed(travelling, cells.volumes[travelling])[None])
    hours = np.diff(finite_array(times, "the times")) / SECONDS_PER_HOUR
    return Cost(" + ".join(layout.variants("O")), weight * hours, everyone, average=True)


def copies(sources: Ints | list[int], factors: Floats | None = None) -> Linear:
    """The stage whose result n is its argument ``sources[n]``, times any factor."""
    weights = np.ones(len(sources)) if factors is None else factors
    return Linear(scipy.sparse.csr_array((weights, (np.arange(len(sources)), sources))))


def numbers_in(rates: Iterable[Any]) -> tuple[Floats, Ints]:
    """All the numbers of some rates in a row, and for each the place of its rate among them."""
    parts = [np.ravel(rate.values if isinstance(rate, TimeSeries) else rate) for rate in rates]
    return np.concatenate([[], *parts]), np.repeat(np.arange(len(parts)), [len(part) for part in parts])


def by_link(layout: NetworkLayout, by_cell: Mapping[int, Any]) -> dict[Link, Any]:
    """A parameter that is given at some cells or queues, under their links."""
    return {layout.links.labels[layout.cells.link_at(cell)]: value for cell, value in by_cell.items()}
