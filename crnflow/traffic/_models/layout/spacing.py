"""The time step, and the length that each link's cells take up.

A cell takes at least one *crossing* to pass, so a shorter link is lengthened. The links that lead to it are
shortened by as much, on average, as if the junction had moved.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse

from crnflow._arrays import Floats
from crnflow.errors import DataWarning
from crnflow.traffic._models.layout.flows import FlowPattern
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.turns import Turns
from crnflow.traffic._models.rates import mean_of

_STEPS = (10.0, 5.0, 3.0, 2.0, 1.0, 0.5, 0.25, 0.2, 0.1, 0.05)  # s; each divides a minute
_STEPS_PER_LINK = 10
_LONG_STEPS, _LONG_STEPS_PER_LINK = (30.0, 20.0, 15.0), 6  # where each step is costly
_MOST_SHORTENED = 0.2  # of a link
_TOLERATED = 1.5  # crossings, by which the mean trip may be too long
_AFFORDABLE_CELLS = 2_000_000
_ROUNDS = 3000


class Spacing(NamedTuple):
    step: float
    crossing: float
    lengths: Floats  # without the bays


def spacing_for(
    links: Links, turns: Turns, pattern: FlowPattern, courant: float, given: float | None, is_costly: bool
) -> Spacing:
    """Unless it is given, the step is a tenth of the median link's time, or less if short links would slow the trips."""
    times = links.length / links.speed
    steps = [given] if given else _candidate_steps(float(np.median(times)), is_costly)
    onward = turns.onward(len(links))
    has_bays = np.isin(np.arange(len(links)), [bay.link for bay in turns.bays])
    inflows = np.zeros(len(links))
    inflows[list(pattern.demand)] = [mean_of(rate) for rate in pattern.demand.values()]
    for step in steps:
        crossing = step / courant
        spare = np.minimum(times - crossing * (1 + has_bays), _MOST_SHORTENED * times)
        delays = _downstream_delays(onward, spare)
        delay = inflows @ delays / (inflows.sum() or 1)
        if delay <= _TOLERATED * crossing or 2 * times.sum() / crossing > _AFFORDABLE_CELLS:
            break
    if delay > max(2 * _TOLERATED * crossing, 5.0):
        warnings.warn(
            f"Links that are crossed in under {crossing:g} s add {delay:.0f} s to the mean trip. Use a shorter time_step.",
            DataWarning, stacklevel=3,
        )  # fmt: skip
    shortened = np.clip(onward @ delays, 0, np.maximum(spare, 0)) + crossing * has_bays
    return Spacing(step, crossing, np.maximum(links.length - shortened * links.speed, crossing * links.speed))


def _candidate_steps(median_time: float, is_costly: bool) -> list[float]:
    """The longest first."""
    steps = [step for step in _STEPS if step <= max(1.0, median_time / _STEPS_PER_LINK)]
    if is_costly:
        return [step for step in _LONG_STEPS if step <= median_time / _LONG_STEPS_PER_LINK] + steps
    return steps


def _downstream_delays(onward: scipy.sparse.csr_array, spare: Floats) -> Floats:
    """For a vehicle that enters each link: the mean time that short links will cost it, beyond what others give back."""
    delays = np.maximum(-spare, 0)
    for _ in range(_ROUNDS):
        earlier, delays = delays, np.maximum(onward @ delays - spare, 0)
        if (delays - earlier).max() < 1e-4:
            break
    return delays
