"""The result of fitting a network, or of optimising its controls."""

from dataclasses import dataclass, field
from typing import Any

from crnflow import Run
from crnflow.traffic._models.layout.links import Link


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
        On a corridor, ``"ramps"`` has the net share of the traffic that joins where each link starts.
    history
        The objective at the start and after each iteration: the misfit, or the vehicle hours.
    warnings
        What the fit warned of.
    """

    run: Run
    values: dict[str, dict[Link, Any]] = field(repr=False)
    history: tuple[float, ...] = field(repr=False)
    warnings: tuple[str, ...] = ()
