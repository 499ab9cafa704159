"""The errors that a run allows, and judging its result by them. A step may err by atol + rtol |y| in each unknown."""

import math

import numpy as np

from crnflow._arrays import Floats, positive
from crnflow.codegen import CompiledModel, runnable
from crnflow.errors import ModelError, SimulationError
from crnflow.solvers._bounds import Bounds
from crnflow.solvers._equations import RateEquations, evaluate_each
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
    def __init__(self, setup: Setup, model: CompiledModel, unknowns: int) -> None:
        options, self._setup, self._model, self._layout = setup.options, setup, model, model.layout
        default = _SMALL_RTOL if unknowns <= _SMALL else _RTOL
        self.rtol = default if options.rtol is None else positive(options.rtol, "rtol")
        if not _TIGHTEST <= self.rtol < 1:
            raise ModelError(f"rtol must be between {_TIGHTEST:g} and 1, not {self.rtol:g}.")
        self._longest = math.inf if options.dt is None else positive(options.dt, "dt")
        self._atol = None if options.atol is None else positive(options.atol, "atol")

    @property
    def is_below_rounding(self) -> bool:
        """Whether the rounding of a plain sum of rates could pass the absolute error."""
        largest = self._setup.bounds.scales.max(initial=0) if self._atol else 0.0
        return self._atol is not None and self._atol < _BELOW_ROUNDING * largest

    def absolute_errors(self, equations: RateEquations, start: Floats, times: Floats, native: bool) -> Floats:
        """For each species. One that starts at zero is taken to be as scarce as the scarcest that does not."""
        scales = self._setup.bounds.given_scales
        if self._atol is not None or not len(scales):
            return np.full(len(scales), self._atol or 0.0)
        if scales.any():
            least = scales[scales > 0].min()
        else:
            slope = np.zeros((1, len(start)))
            runnable(evaluate_each, native)(equations, times[:1], start[None], slope)
            least = np.abs(slope[0, : equations.size]).max() * np.ptp(times[: len(self._setup.times)])
            least = least if 0 < least < 1 else 1.0
        return _ATOL_SHARE * self.rtol * np.where(scales > 0, scales, least)

    def control(self, equations: RateEquations, errors: Floats, rests: bool) -> ErrorControl:
        setup = self._setup
        absolute = np.full((equations.copies, equations.width), self._atol or errors.min(initial=self.rtol))
        if self._atol is None:
            self._layout.spread(errors, absolute)
            self._layout.spread(errors * self._model.cached(_regrowth), absolute[0])
        has_corners = self._model.switches.has_corners
        # The error of a step over a corner is about ten times its estimate.
        share = max(0.1, _TIGHTEST / self.rtol) if has_corners else 1.0
        return ErrorControl(
            relative=share * self.rtol,
            absolute=share * absolute.ravel(),
            longest_step=self._longest,
            most_steps=min(setup.options.most_steps, _MOST_TO_SETTLE) if rests else setup.options.most_steps,
            implicit_cost=1.0 if self._layout.node_count <= _FEW_NODES else _IMPLICIT_COST,
            has_corners=has_corners,
            settles_from=len(setup.times) - 1 if rests else 0,
        )

    def went_negative(self, states: Floats) -> bool:
        """Whether, under the default absolute errors, a species that cannot be negative is."""
        if self._atol is not None or states.min(initial=0) >= 0:
            return False
        return bool((self._layout.peaks(-states)[~self._setup.bounds.signed] > 0).any())

    def drowns_a_species(self, states: Floats, errors: Floats) -> bool:
        """Whether the noise of the default absolute errors shows, and some species never rises above it."""
        if not self.went_negative(states):
            return False
        peaks = self._layout.peaks(np.abs(states))
        return bool(((peaks > errors / SLACK) & (peaks < errors * SLACK)).any())

    def check(self, states: Floats, bounds: Bounds, errors: Floats) -> None:
        """Refuses a result that is out of bounds by more than its errors."""
        if not bounds.capacities and np.isfinite(states).all() and (states.min() >= 0 or bounds.signed.all()):
            return
        peaks = self._layout.peaks(np.nan_to_num(states, posinf=0))
        limits = bounds.limits_within(SLACK * (errors + self.rtol * np.abs(peaks)), SLACK * self.rtol)
        for row in np.flatnonzero(~bounds.hold(states, limits))[:1]:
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
