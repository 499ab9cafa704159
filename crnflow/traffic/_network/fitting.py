"""Fitting a network to measurements on some links, and optimising its controls."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from crnflow.calibration import (
    Cost,
    Exponential,
    Gaussian,
    Linear,
    Logistic,
    Objective,
    Observation,
    Shares,
    Unknown,
    minimize,
)
from crnflow.errors import DataError, ModelError, choose
from crnflow.model import Floats, TimeSeries, declaration, finite_array
from crnflow.solvers import Run
from crnflow.traffic._network.links import Link
from crnflow.traffic._network.network import Network
from crnflow.traffic._network.results import link_means
from crnflow.traffic._network.routing import EXIT

_DEMAND_SD, _TURN_SD = 0.5, 0.3  # of the logarithms
_SPEED_HEADROOM = 1.5


@dataclass(frozen=True)
class NetworkFit:
    """The result of ``fit_network`` or ``optimize_controls``.

    Attributes
    ----------
    run
        The run with the values that were found, for ``link_table`` and ``totals``.
    values
        Those values by link, under ``"demand"``, ``"turns"``, ``"max_speed"``, ``"metering"`` or
        ``"speed_limits"``, in the form that ``network`` takes.
    history
        The objective at the start and after each iteration: the misfit, or the vehicle hours.
    """

    run: Run
    values: dict[str, dict[Link, Any]] = field(repr=False)
    history: tuple[float, ...] = field(repr=False)


def fit_network(
    model: Network,
    times: ArrayLike,
    flows: Mapping[Link, ArrayLike] | None = None,
    speeds: Mapping[Link, ArrayLike] | None = None,
    *,
    free: Iterable[str] = ("demand", "turns"),
    noise: float = 0.05,
    initial: Mapping[str, Any] | None = None,
    iterations: int = 100,
) -> NetworkFit:
    """Adjust a network, from its own values as the prior, to flows and speeds measured on some links.

    Parameters
    ----------
    flows, speeds
        For a link, the mean in each interval between ``times``, in veh/s and m/s. NaN is a gap.
    free
        Any of ``"demand"`` (a factor for each origin), ``"turns"`` and ``"max_speed"``.
    noise
        The measurements' relative error.
    """
    flow = " + ".join(f"move{key} + turn{key}" for key in model._classes)
    density = " + ".join(f"O{key}" for key in model._classes)
    quantities = {flow: flows, f"({flow} + 1e-12) / ({density} + 1e-12)": speeds}
    observations = [
        _measured(model, quantity, given, noise) for quantity, given in quantities.items() if given
    ]
    if not observations:
        raise DataError("Give flows or speeds for at least one link.")
    names = [free] if isinstance(free, str) else list(free)
    makers = {"demand": _demand, "turns": _turns, "max_speed": _speeds}
    unknowns = [choose("free quantity", name, makers)(model) for name in names]
    step = model.time_step / (_SPEED_HEADROOM if "max_speed" in names else 1)
    objective = Objective(model, initial, times, observations, unknowns, dt=step)
    found = minimize(objective, iterations=iterations, tolerance=1e-5)
    inputs, cells, labels = objective.inputs(found.variables), model._cells, model.links
    values: dict[str, dict[Link, Any]] = {}
    if "demand" in names:
        values["demand"] = _by_link(
            model,
            "demand",
            inputs["demand"],
            {labels[link]: cell for link, cell in zip(cells.entries, cells.queues.tolist(), strict=True)},
        )
    if "turns" in names:
        values["turns"] = {}
        for before, after, share in zip(
            cells.before, cells.after, inputs["fraction"][cells.pockets].tolist(), strict=True
        ):
            values["turns"].setdefault(labels[before], {})[None if after == EXIT else labels[after]] = share
    if "max_speed" in names:
        values["max_speed"] = dict(zip(labels, inputs["max_speed"][cells.first].tolist(), strict=True))
    return NetworkFit(objective.run(found.variables), values, found.history)


def optimize_controls(
    model: Network,
    times: ArrayLike,
    *,
    metering: tuple[float, float] | None = None,
    speed_limits: tuple[float, float] | None = None,
    initial: Mapping[str, Any] | None = None,
    iterations: int = 100,
) -> NetworkFit:
    """Choose metering rates and speed limits for the least total time spent, origin queues included.

    Every value of the series that the network was made with is a variable, and starts there. A control
    that restricts nothing has no gradient, so start from ones that do, and prefer ``scheme="ctm-smooth"``.

    Parameters
    ----------
    metering, speed_limits
        The least and the most allowed. A kind of control without bounds stays as it is.
    """
    cells, kinds = (
        model._cells,
        {"metering": ("metering", metering), "speed_limits": ("speed_limit", speed_limits)},
    )
    chosen = {kind: (name, bounds) for kind, (name, bounds) in kinds.items() if bounds is not None}
    if not chosen:
        raise ModelError("Give bounds for metering or speed_limits.")
    volumes = np.r_[cells.cell_length[cells.link_of], np.ones(len(cells.queues))]
    everyone = scipy.sparse.csr_array(np.pad(volumes, (0, cells.count - len(volumes)))[None])
    hours = np.diff(finite_array(times, "the times")) / 3600
    cost = Cost(" + ".join(f"O{key}" for key in model._classes), hours, everyone, average=True)
    unknowns = [_control(model, name, bounds) for name, bounds in chosen.values()]
    objective = Objective(model, initial, times, [cost], unknowns, dt=model.time_step)
    found = minimize(objective, iterations=iterations, tolerance=1e-6)
    inputs = objective.inputs(found.variables)
    values = {
        kind: _by_link(
            model,
            name,
            inputs[name],
            {model.links[cells.link_of[cell]]: cell for cell in model.parameters[name]},
        )
        for kind, (name, _) in chosen.items()
    }
    return NetworkFit(objective.run(found.variables), values, found.history)


def _measured(model: Network, quantity: str, given: Mapping[Link, ArrayLike], noise: float) -> Observation:
    rows = [model._links.number(link) for link in given]
    at = {
        name + key: weights[rows]
        for name, weights in link_means(model._cells).items()
        for key in model._classes
    }
    try:
        values = np.column_stack([np.asarray(each, dtype=float) for each in given.values()])
    except (TypeError, ValueError):
        raise DataError("Each measured link needs a number for each interval, or NaN.") from None
    return Observation(
        quantity, values, at, average=True, noise=noise * np.fmax(values, 0.1 * np.nanmean(values)), robust=3
    )


def _copies(sources: Sequence[int] | Any, rows: int, targets: Any = None) -> Linear:
    """Copies entry ``sources[n]`` to row ``targets[n]``, by default n."""
    targets = np.arange(len(sources)) if targets is None else targets
    return Linear(
        scipy.sparse.csr_array((np.ones(len(sources)), (targets, sources)), shape=(rows, max(sources) + 1))
    )


def _demand(model: Network) -> Unknown:
    rates = [np.ravel(rate) for rate in model.parameters["demand"].values()]
    if not rates:
        raise ModelError("The network has no demand to adjust. Give it a first guess.")
    owners = np.repeat(np.arange(len(rates)), [len(rate) for rate in rates])
    stages = [Gaussian(0, _DEMAND_SD), _copies(owners, len(owners)), Exponential(np.concatenate(rates))]
    return Unknown("demand", np.zeros(len(rates)), stages)


def _turns(model: Network) -> Unknown:
    cells = model._cells
    count = len(cells.pockets)
    stages = [
        Gaussian(np.log(cells.fractions), _TURN_SD),
        Shares(cells.before),
        _copies(range(count), cells.count, cells.pockets),
    ]
    return Unknown("fraction", np.zeros(count), stages)


def _speeds(model: Network) -> Unknown:
    cells, link = model._cells, Logistic(0, _SPEED_HEADROOM * model._links.speed)
    stages = [Gaussian(link.invert(model._links.speed), 1.0), link, _copies(cells.link_of, cells.count)]
    return Unknown("max_speed", np.zeros(len(model.links)), stages)


def _control(model: Network, name: str, bounds: tuple[float, float]) -> Unknown:
    """One variable for each value of a link's series, which all of the link's cells follow."""
    if name not in model.parameters:
        raise ModelError(
            f"The network has no {name.replace('_', ' ')} to optimise. Make it with a first guess."
        )
    offsets: dict[int, int] = {}
    start: list[float] = []
    sources: list[int] = []
    for cell, values in model.parameters[name].items():
        link = int(model._cells.link_of[cell])
        if link not in offsets:
            offsets[link] = len(start)
            start += np.ravel(values).tolist()
        sources += range(offsets[link], offsets[link] + np.size(values))
    bounded = Logistic(*bounds)
    inside = np.clip(start, bounded.low + 0.02 * bounded.range, bounded.low + 0.98 * bounded.range)
    return Unknown(name, bounded.invert(inside), [bounded, _copies(sources, len(sources))])


def _by_link(model: Network, name: str, flat: Floats, cell_of: Mapping[Link, int]) -> dict[Link, Any]:
    """A parameter's new numbers, as the numbers or time series of some cells."""
    given = declaration(model).parameters[name]
    shaped, series = given.shaped(flat), {int(each.sites[0]): each for each in given.varying}
    return {
        link: TimeSeries(series[cell].times, shaped[cell], "step" if series[cell].stepwise else "linear")
        if cell in series
        else shaped[cell]
        for link, cell in cell_of.items()
    }
