"""The errors that a run allows, and judging its result by them. A step may err by atol + rtol |y| in each unknown."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from crnflow._arrays import Floats, positive
from crnflow.codegen import CompiledModel
from crnflow.errors import ModelError, SimulationError
from crnflow.solvers._bounds import Bounds, Limits
from crnflow.solvers._equations import RateEquations
from crnflow.solvers._solver import Setup
from crnflow.solvers.adaptive.control import ErrorControl
from crnflow.symbolic import vanishes_with

SLACK = 1000  # tolerances by which a result may pass its bounds, since errors add up over the steps

_SMALL, _SMALL_RTOL, _RTOL = 100, 1e-11, 1e-8  # accuracy is cheap in a small model
_TIGHTEST = 1e-13
_ATOL_SHARE = 1e-3  # of rtol times a species' scale
_DEEPEST = 1e-100
_BELOW_ROUNDING = 1e-18  # of the largest species
_MOST_TO_SETTLE = 300_000  # steps
_FEW_NODES, _IMPLICIT_COST = 8, 8.0  # on a larger graph explicit steps are vectors, and implicit ones are not


class Tolerances:
    """States have a row for each time. With the bounds of many cases, they and the errors have a first axis for those."""

    def __init__(self, setup: Setup, model: CompiledModel, unknowns: int, times: Floats) -> None:
        self._times = times
        options, self._setup, self._model, self._layout = setup.options, setup, model, model.layout
        default = _SMALL_RTOL if unknowns <= _SMALL else _RTOL
        self.rtol = default if options.rtol is None else positive(options.rtol, "rtol")
        if not _TIGHTEST <= self.rtol < 1:
            raise ModelError(f"rtol must be between {_TIGHTEST:g} and 1, not {self.rtol:g}.")
        self._longest = math.inf if options.dt is None else positive(options.dt, "dt")
        self._atol = None if options.atol is None else positive(options.atol, "atol")

    def is_below_rounding(self, bounds: Bounds) -> Any:
        """Whether the rounding of a plain sum of rates could pass the absolute error."""
        return self._atol is not None and self._atol < _BELOW_ROUNDING * bounds.scales.max(axis=-1, initial=0)

    def absolute_errors(self, bounds: Bounds, first_slope: Callable[[], Floats]) -> Floats:
        """For each species. One that starts at zero is taken to be as scarce as the scarcest that does not.

        If all start at zero, the ``first_slope`` of the state tells their size.
        """
        scales = bounds.given_scales
        if self._atol is not None or not scales.size:
            return np.full(scales.shape, self._atol or 0.0)
        is_given = scales > 0
        least = scales.min(axis=-1, initial=np.inf, where=is_given, keepdims=True)
        if least.max() == np.inf:
            span = np.ptp(self._times[: len(self._setup.times)])
            gain = np.abs(first_slope()).max(axis=-1, keepdims=True) * span
            least = np.where(least < np.inf, least, np.where((gain > 0) & (gain < 1), gain, 1.0))
        return _ATOL_SHARE * self.rtol * np.where(is_given, scales, least)

    def control(self, equations: RateEquations, errors: Floats, rests: bool) -> ErrorControl:
        setup = self._setup
        return ErrorControl(
            relative=self._share * self.rtol,
            absolute=self.by_unknown(equations, errors),
            longest_step=self._longest,
            most_steps=min(setup.options.most_steps, _MOST_TO_SETTLE) if rests else setup.options.most_steps,
            implicit_cost=1.0 if self._layout.node_count <= _FEW_NODES else _IMPLICIT_COST,
            has_corners=self._model.switches.has_corners,
            settles_from=len(setup.times) - 1 if rests else 0,
        )

    def by_unknown(self, equations: RateEquations, errors: Floats) -> Floats:
        """The absolute error of each entry of y, from those of the species."""
        cases = errors.shape[:-1]
        absolute = np.empty((*cases, equations.copies, equations.width))
        absolute[:] = self._atol or errors.min(axis=-1, initial=self.rtol)[..., None, None]
        if self._atol is None:
            if equations.copies > 1:
                self._layout.spread(errors[..., None, :], absolute)
            self._layout.spread(errors * self._model.cached(_regrowth), absolute[..., 0, :])
        return self._share * absolute.reshape(*cases, -1)

    @property
    def _share(self) -> float:
        """The error of a step over a corner is about ten times its estimate."""
        return max(0.1, _TIGHTEST / self.rtol) if self._model.switches.has_corners else 1.0

    def went_negative(self, states: Floats) -> Any:
        """Whether, under the default absolute errors, a species that cannot be negative is at some time."""
        if self._atol is not None or states.min(initial=0) >= 0:
            return False
        return (self._layout.peaks(-states.min(axis=-2))[..., ~self._setup.bounds.signed] > 0).any(axis=-1)

    def drowns_a_species(self, states: Floats, errors: Floats) -> Any:
        """Whether the noise of the default absolute errors shows, and some species never rises above it."""
        if (is_noisy := self.went_negative(states)) is False:
            return False
        peaks = self._layout.peaks(np.abs(states).max(axis=-2))
        return is_noisy & ((peaks > errors / SLACK) & (peaks < errors * SLACK)).any(axis=-1)

    def limits(self, states: Floats, bounds: Bounds, errors: Floats) -> Limits | None:
        """The bounds, widened by the errors of a result. None if it plainly keeps within them."""
        if not bounds.capacities and states.max() < np.inf:
            least = states.min()
            if least >= 0 or least >= -SLACK * errors.min() or (least > -np.inf and bounds.signed.all()):
                return None
        peaks = self._layout.peaks(np.nan_to_num(states, posinf=0).max(axis=-2))
        return bounds.limits_within(SLACK * (errors + self.rtol * np.abs(peaks)), SLACK * self.rtol)

    def check(self, states: Floats, bounds: Bounds, errors: Floats) -> None:
        """Refuses a result that is out of bounds by more than its errors."""
        limits = self.limits(states, bounds, errors)
        for row in np.flatnonzero(~bounds.hold(states, limits))[:1] if limits else ():
            raise SimulationError(
                f"By time {self._setup.times[row]:.9g}, {bounds.violation(states[row], limits)}. A rate law takes what is "
                "not there or has no finite value. If the species may be negative, declare it with signed=True."
            )


def _regrowth(model: CompiledModel) -> Floats:
    """For each species, the share of the usual absolute error that it may have.

    One that comes only from itself may grow back from any depth, so its error stays relative far down.
    """
    makers: dict[str, list[bool]] = {name: [] for name in model.layout.species}
    for flow in model.declared.flows.values():
        for term, gain in flow.equation.changes.items():
            if term.name in makers and gain > 0:
                makers[term.name].append(not flow.indices and vanishes_with(flow.rate, term.symbol))
    return np.array([_DEEPEST if found and all(found) else 1.0 for found in makers.values()])
