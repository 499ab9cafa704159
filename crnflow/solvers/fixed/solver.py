"""Euler and SSPRK3 as solvers: choosing the step, and refusing one that breaks the CFL condition."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats, positive
from crnflow.codegen import Buffers
from crnflow.errors import SimulationError
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._outputs import SUMS, Records
from crnflow.solvers._solver import Result, Setup, Solver
from crnflow.solvers.fixed.grid import StepGrid
from crnflow.solvers.fixed.passes import OutOfBounds, Plan
from crnflow.solvers.fixed.pieces import FixedRun, Trace
from crnflow.solvers.fixed.time_loop import METHODS
from crnflow.symbolic import StepLimit, StepLimiter

_STEPS_WHEN_UNLIMITED = 1000
_HALVINGS = 10
_MOST_STEPS, _MOST_DEFAULT_STEPS = 10**11, 5 * 10**8  # about an hour of the smallest model, and ten seconds


class FixedSteps(Solver):
    takes, narrows = ("dt",), True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.times = _with_infusions(setup)
        limit, dt = choose_step(setup, setup.step_limiter(), setup.bounds)
        self._proven = bool(limit.proven)
        self._halvings = _HALVINGS if setup.options.dt is None and not self._proven else 0
        self._use(float(dt))
        _refuse_unstable(self.run.grid, limit)

    def forward(self, buffers: Buffers, wanted: set[str], bounds: Bounds | None, traced: bool) -> Result:
        # Changed values are not covered by the proof, so their runs are checked at each step.
        checked, applying = bounds is not None or not self._proven, bounds or self.setup.bounds
        while True:
            try:
                result = self.run.forward(buffers, wanted, applying.limits if checked else None, traced)
            except OutOfBounds as failure:
                if bounds is not None or not self._halvings:
                    raise _left_bounds(failure, self.run.grid, applying) from None
                self._halvings -= 1
                self._use(float(self.run.grid.step_sizes.max()) / 2)
                continue
            if checked or "states" not in result.records or np.isfinite(result.records["states"][-1]).all():
                result.records = self.at_requested_times(result.records)
                return result
            checked = True  # an overflow: run again to find where it began

    def tangents(self, buffers: Buffers, directions: Buffers, wanted: Collection[str]) -> Records:
        found = [*map(self.at_requested_times, self.run.tangents(buffers, directions, wanted))]
        if len(found) == 1:  # which needs no copy
            return {name: found[0][name][None] for name in wanted}
        return {name: np.stack([records[name] for records in found]) for name in wanted}

    def backward(self, buffers: Buffers, trace: Trace, weights: Records, wrt: frozenset[str]) -> Buffers:
        return self.run.backward(buffers, trace, self.at_all_times(weights), wrt)

    def at_requested_times(self, records: Records) -> Records:
        if len(self.times) == len(self.setup.times):
            return records
        rows = self.times.searchsorted(self.setup.times)
        return {
            key: np.add.reduceat(found, rows, axis=-2) if key in SUMS else found[..., rows, :]
            for key, found in records.items()
        }

    def at_all_times(self, weights: Records) -> Records:
        """The transpose of ``at_requested_times``."""
        if len(self.times) == len(self.setup.times):
            return weights
        intervals = self.setup.times.searchsorted(self.times, "right") - 1
        is_requested = np.isin(self.times, self.setup.times)[:, None]
        return {
            key: rows[..., intervals, :] * (is_requested | (key in SUMS)) for key, rows in weights.items()
        }

    def _use(self, dt: float) -> None:
        setup = self.setup
        grid = StepGrid.of(self.times, dt, _MOST_STEPS if setup.options.dt else _MOST_DEFAULT_STEPS)
        self.dt = float(grid.step_sizes.max())
        self.run = FixedRun(
            setup, grid, Plan(setup.model, self.native, METHODS[setup.options.method], grid.steps)
        )


def choose_step(setup: Setup, limiter: StepLimiter, bounds: Bounds) -> tuple[StepLimit, Any]:
    """The limit, and the longest step to take. For many cases, those of each.

    By default that is half the limit, which also keeps transport monotone; from today's state where none is proven.
    """
    limit = limiter.proven_limit(bounds.most)
    if setup.model.declared.events:  # which may leave the states that the proof covers
        limit = replace(limit, proven=False)
    if setup.options.dt is not None:
        return limit, positive(setup.options.dt, "dt")
    largest = limit.largest
    if not np.all(limit.proven):
        typical = bounds.scales.sum(axis=-1, keepdims=True)
        most = {name: np.where(np.isinf(values), typical, values) for name, values in bounds.most.items()}
        largest = np.where(
            limit.proven, largest, np.minimum(largest, limiter.limit(most, sharp=False).largest)
        )
    unlimited = float(np.ptp(setup.times)) / _STEPS_WHEN_UNLIMITED or 1.0
    return limit, np.where(np.isfinite(largest), largest / 2, unlimited)


def is_unstable(longest: Any, limit: StepLimit) -> Any:
    return longest > limit.largest * (1 + 1e-9)


def _with_infusions(setup: Setup) -> Floats:
    """The requested times, and those between them at which an infusion begins or ends."""
    times, infusions = setup.times, setup.model.declared.infusions
    for knots in (series.times for name in infusions for series in setup.inputs[name].varying):
        knots = knots[(knots > times[0]) & (knots < times[-1])]
        after = times.searchsorted(knots)
        is_new = np.minimum(times[after] - knots, knots - times[after - 1]) > 1e-12 * np.abs(knots)
        times = np.union1d(times, knots[is_new])
    return times


def _refuse_unstable(grid: StepGrid, limit: StepLimit) -> None:
    longest = float(grid.step_sizes.max())
    if len(grid.times) > 1 and is_unstable(longest, limit):
        # Rounded down, so that the advice can be typed back in.
        unit = 10.0 ** (math.floor(math.log10(limit.largest)) - 5)
        safe = math.floor(limit.largest * (1 + 1e-12) / unit) * unit
        raise SimulationError(
            f"The step dt={longest:g} is unstable: {limit.cause}. The largest safe step is {safe:g}"
            f"{'' if limit.proven else ' or less'}. Pass a smaller dt, or leave it out."
        )


def _left_bounds(failure: OutOfBounds, grid: StepGrid, bounds: Bounds) -> SimulationError:
    problem = bounds.violation(failure.state) or "the state is out of bounds"
    return SimulationError(
        f"At time {grid.time_of(failure.step):.9g}, {problem}. Either the step dt={grid.step_sizes.max():g} "
        "is unstable and must be smaller, or a rate law takes what is not there or has no finite value."
    )
