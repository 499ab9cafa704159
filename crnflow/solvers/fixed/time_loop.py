"""The time loop of every fixed-step run, of its tangent and of its adjoint, as a routine.

A method is in Shu and Osher's form (J. Comput. Phys. 77, 1988): each stage is an Euler step, blended with the state at
the step's start.

    y[s + 1] = kept[s] y[0] + (1 − kept[s]) (y[s] + dt f(y[s]))
"""

from dataclasses import dataclass

from crnflow._arrays import Floats
from crnflow.codegen import Kernel, Rows
from crnflow.solvers._forcing import (
    Forcing,
    apply_clamps,
    apply_clamps_adjoint,
    interpolate_inputs,
    interpolate_inputs_adjoint,
)
from crnflow.solvers.fixed.grid import StepGrid

#: Each method's stages.
METHODS = {"euler": 1, "ssprk3": 3}

# For each stage of SSPRK3: its time in the step, its share in the step's change, and the weight of the start.
_LATER, _SHARE, _KEPT = (0.0, 1.0, 0.5), (1 / 6, 1 / 6, 4 / 6), (0.0, 0.75, 1 / 3)


@dataclass(frozen=True)
class Workspace:
    """A kernel and its buffers. With a tangent, each buffer's second half holds the derivative."""

    kernel: Kernel
    tangent: Kernel
    forcing: Forcing
    values: Floats
    rates: Floats
    limits: Floats
    values_bar: Floats
    table_bar: Floats


@dataclass(frozen=True)
class Recorded:
    """A row for each of the grid's times, or none. Going backward, these are their weights in a loss.

    A row may end before the labels.
    """

    states: Rows
    state_sums: Rows
    fluxes: Rows
    flux_sums: Rows


def march(
    grid: StepGrid,
    work: Workspace,
    recorded: Recorded,
    first: int,
    last: int,
    interval: int,
    state: Floats,
    tape: Rows,
    bars: Rows,
    *,
    stages: int,
    backward: bool,
    doubled: bool,
    plain: bool,
) -> int:
    """Take the steps from ``first`` to before ``last``, beginning in ``interval``.

    Going forward, each stage writes the next row of ``tape``, round and round. Going ``backward`` from the last step,
    the tape has every stage, ``state`` is the derivative of the loss by the state, and ``bars`` has three spare rows.
    A ``plain`` run records only states. Returns the step that starts out of bounds, or -1.
    """
    forcing, values = work.forcing, work.values
    row, bar = stages * (last - first) if backward else 0, 0
    if backward:
        bars[0][:] = state
    else:
        tape[0][:] = state
    done = 0
    while done < last - first:
        dt, opening, began = grid.step_sizes[interval], grid.first_steps[interval], grid.times[interval]
        start, stop = max(first, opening), min(last, grid.first_steps[interval + 1])
        for count in range(stop - start):
            step = stop - 1 - count if backward else start + count
            origin = row
            for turn in range(stages):
                stage = stages - 1 - turn if backward else turn
                t, share = began + (step - opening) * dt, dt
                if stages > 1:
                    t, share = t + _LATER[stage] * dt, _SHARE[stage] * dt
                # Rounding in t must not delay a jump by a step, and a jump at a step's end belongs to the next.
                reached = t + (-1e-9 if stage == 1 else 1e-9) * dt + 1e-15 * abs(t)
                interpolate_inputs(values, forcing, t, reached)
                opens = step == opening and stage == 0
                if backward:
                    row -= 1
                    later, earlier = bars[bar], bars[1 - bar]
                    if stages > 1:
                        _blend_adjoint(later, bars[2], stage)
                    if not plain:
                        _weigh_rates(work.rates, recorded, interval, share, opens)
                    rates, limits = work.rates, work.limits
                    work.kernel(t, dt, values, tape[row], earlier, rates, work.values_bar, later, limits)
                    if stages > 1 and stage == 0:
                        earlier[:] += bars[2]
                    if opens and len(recorded.states):
                        earlier[: len(recorded.states[0])] += recorded.states[interval]
                    if not plain and len(recorded.state_sums):
                        earlier[: len(recorded.state_sums[0])] += share * recorded.state_sums[interval]
                    apply_clamps_adjoint(earlier, work.values_bar, forcing.held)
                    interpolate_inputs_adjoint(work.values_bar, work.table_bar, forcing, t, reached)
                    bar = 1 - bar
                else:
                    earlier = tape[row]
                    row = row + 1 if row + 1 < len(tape) else 0
                    later = tape[row]
                    # With cases in lanes, each holds so many slots.
                    if len(forcing.held) and len(forcing.held[0]) > 2:
                        for clamp in range(len(forcing.held)):
                            held = forcing.held[clamp]
                            earlier[held[0] : held[0] + held[2]] = values[held[1] : held[1] + held[2]]
                    else:
                        apply_clamps(earlier, values, forcing.held)
                    broken = work.kernel(
                        t, dt, values, earlier, later, work.rates, values, earlier, work.limits
                    )
                    if broken and stage == 0:
                        state[:] = earlier
                        return step
                    if doubled:
                        _step_tangent(work, t, dt, earlier, later)
                    if opens and len(recorded.states):
                        recorded.states[interval][:] = earlier[: len(recorded.states[0])]
                    if not plain:
                        _record(recorded, interval, share, opens, earlier, work.rates)
                    if stages > 1 and stage:
                        later[:] = (1.0 - _KEPT[stage]) * later + _KEPT[stage] * tape[origin]
        done += stop - start
        interval += -1 if backward else 1
    state[:] = bars[bar] if backward else tape[row]
    return -1


def _step_tangent(work: Workspace, t: float, dt: float, earlier: Floats, later: Floats) -> None:
    values, half = work.values, len(earlier) // 2
    values_dot, rates_dot = values[len(values) // 2 :], work.rates[len(work.rates) // 2 :]
    work.tangent(t, dt, values, earlier, later[half:], rates_dot, values_dot, earlier[half:], work.limits)


def _record(into: Recorded, interval: int, share: float, opens: bool, state: Floats, rates: Floats) -> None:
    if len(into.state_sums):
        into.state_sums[interval][:] += share * state[: len(into.state_sums[0])]
    if opens and len(into.fluxes):
        into.fluxes[interval][:] = rates
    if len(into.flux_sums):
        into.flux_sums[interval][:] += share * rates


def _weigh_rates(rates_bar: Floats, weights: Recorded, interval: int, share: float, opens: bool) -> None:
    if len(weights.flux_sums):
        rates_bar[:] = share * weights.flux_sums[interval]
    else:
        rates_bar[:] = 0.0
    if opens and len(weights.fluxes):
        rates_bar[:] += weights.fluxes[interval]


def _blend_adjoint(later_bar: Floats, start_bar: Floats, stage: int) -> None:
    if stage == 2:
        start_bar[:] = 0.0
    if stage:
        start_bar[:] += _KEPT[stage] * later_bar
        later_bar[:] *= 1.0 - _KEPT[stage]
