"""Going on from less than a whole run of today: from its bare arrays, or from one that an older release stored."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from crnflow import Run
from crnflow._arrays import Floats, finite_array
from crnflow.errors import DataWarning
from crnflow.traffic._models.network.layout import NetworkLayout

#: The species of route choice, by their names in files of format 4.
_RENAMED = {"ahead": "cost_to_go", "habit": "route_share"}
_UNLISTED = ("adapting", "departed", "held_up", "served", *_RENAMED)


def with_current_names(run: Run) -> Any:
    """The run, or its last values if its species had other names."""
    if not all(name in run for name in _RENAMED):
        return run
    return {_RENAMED.get(name, name): run[name][-1] for name in (*run.species, *_UNLISTED) if name in run}


def warn_of_restart(layout: NetworkLayout, initial: Mapping[str, Any], start: float) -> None:
    """Warn at the user's own line, whichever call has led here."""
    if lost := _lost(layout, initial, start):
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith("crnflow."):
            frame, level = frame.f_back, level + 1
        cure = "To go on from a run, pass the run itself in place of its arrays."
        warnings.warn(f"These initial values do not say {lost}. {cure}", DataWarning, stacklevel=level)


def _lost(layout: NetworkLayout, initial: Mapping[str, Any], start: float) -> str | None:
    """What these values leave out, in words. None if nothing, or if they only put vehicles on the links of a new run."""
    cells, routes = layout.cells, layout.routes
    density = _given(layout, initial, "O")
    if not density.any():
        return None
    if routes:
        from_a_run = start > 0 or density[cells.road_count :].any() or _given(layout, initial, "W").any()
        if from_a_run and not all(name in initial for name in routes.choice.drivers):
            return "where the vehicles are going, so they turn as the usual traffic does"
        if from_a_run and routes.choice.is_adaptive and "route_share" not in initial:
            return "which routes the drivers have come to take, so they start as in an empty network"
    has_diverges = len(np.unique(cells.sources)) < len(cells.sources)
    has_arrivals = density[list(cells.sinks.values())].any()
    if has_diverges and has_arrivals and not all(name in initial for name in layout.variants("W")):
        return "which turns the vehicles at junctions have chosen (W), so they choose again"
    return None


def _given(layout: NetworkLayout, initial: Mapping[str, Any], species: str) -> Floats:
    """A species' density over the classes that are given as an array over all compartments."""
    total = np.zeros(layout.cells.count)
    for name in layout.variants(species):
        if isinstance(initial.get(name), np.ndarray | list):
            values = finite_array(initial[name], f"the initial value of {name!r}")
            if values.shape == total.shape:
                total += values
    return total
