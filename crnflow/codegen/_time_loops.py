"""The time loops that surround a lowered step. A line with ``$name`` is filled in."""

from dataclasses import dataclass

TIME_SERIES = '''
@helper
def locate(feeds, row, knots, t, dt):
    """The table entries on both sides of t for one time series, and the weight of the later."""
    first, last, knot = feeds[row, 0], feeds[row, 1], feeds[row, 2]
    reached = t + 1e-9 * dt + 1e-15 * abs(t)  # rounding in t must not delay a jump by a step
    while knot < last and knots[knot + 1] <= reached:
        knot += 1
    while knot > first and knots[knot] > reached:
        knot -= 1
    feeds[row, 2] = knot
    before = feeds[row, 3] + (knot - first) * feeds[row, 4]
    if feeds[row, 5] or knot == last or t <= knots[knot]:
        return before, before, 0.0
    return before, before + feeds[row, 4], (t - knots[knot]) / (knots[knot + 1] - knots[knot])


@helper
def feed(values, feeds, knots, table, t, dt):
    """Bring every value that changes in time up to t."""
    for row in range(len(feeds)):
        before, after, weight = locate(feeds, row, knots, t, dt)
        blend(values, feeds[row, 6], table, before, after, weight, feeds[row, 7])


@helper
def unfeed(values_bar, feeds, knots, table_bar, t, dt):
    """The transpose of feed."""
    for row in range(len(feeds)):
        before, after, weight = locate(feeds, row, knots, t, dt)
        unblend(values_bar, feeds[row, 6], table_bar, before, after, weight, feeds[row, 7])
'''

FORWARD = '''
@kernel
def $name(window, clock, graph, series, held, limits, state, spare, values, rates, records, tape):
    """$summary Returns the first step that starts out of bounds, or -1."""
    first_step, last_step, first_interval, last_interval = window
    times, step_sizes, first_steps = clock
    size, spans, per_volume, tables = graph
    feeds, knots, table = series
    floors, ceilings = limits
    states, state_sums, fluxes, flux_sums = records
    $views
    for interval in range(first_interval, last_interval):
        dt, opening = step_sizes[interval], first_steps[interval]
        for step in range(max(opening, first_step), min(first_steps[interval + 1], last_step)):
            t = times[interval] + (step - opening) * dt
            feed(values, feeds, knots, table, t, dt)
            hold(state, values, held)
            if len(floors):
                inside = True
                $check
                if not inside:
                    return step
            if step == opening and len(states):
                copy(states[interval], state)
            $step
    return -1
'''

BACKWARD = '''
@summing_kernel
def $name(window, clock, graph, series, held, tape, spare, values, partials, weights, bars):
    """$summary A name with _bar is the derivative of the loss by that value."""
    first_step, last_step, first_interval, last_interval = window
    times, step_sizes, first_steps = clock
    size, spans, per_volume, tables = graph
    feeds, knots, table = series
    states_bar, state_sums_bar, fluxes_bar, flux_sums_bar = weights
    state_bar, values_bar, rates_bar, table_bar = bars
    $views
    for interval in range(last_interval - 1, first_interval - 1, -1):
        dt, opening = step_sizes[interval], first_steps[interval]
        clear(rates_bar)
        if len(flux_sums_bar):
            add_scaled(rates_bar, flux_sums_bar[interval], dt)
        for step in range(min(first_steps[interval + 1], last_step) - 1, max(opening, first_step) - 1, -1):
            t = times[interval] + (step - opening) * dt
            $step
            if step == opening and len(states_bar):
                add_scaled(state_bar, states_bar[interval], 1.0)
            release(state_bar, values_bar, held)
            unfeed(values_bar, feeds, knots, table_bar, t, dt)
'''


@dataclass(frozen=True)
class Method:
    """A fixed-step method: its step and that step's transpose. Each stage takes a row of the tape."""

    title: str
    stages: int
    step: str
    transpose: str


_EULER = Method(
    "explicit Euler steps",
    1,
    """\
if len(tape):
    copy(tape[step - first_step], state)
if len(state_sums):
    add_scaled(state_sums[interval], state, dt)

$site_loops

if step == opening and len(fluxes):
    copy(fluxes[interval], rates)
if len(flux_sums):
    add_scaled(flux_sums[interval], rates, dt)

# All rates come first: a fused loop would carry a dependence and not vectorise.
$node_loops""",
    """\
feed(values, feeds, knots, table, t, dt)
state = tape[step - first_step]
$state_views
if step == opening and len(fluxes_bar):
    add_scaled(rates_bar, fluxes_bar[interval], 1.0)

$site_loops

$node_loops

if len(state_sums_bar):
    add_scaled(state_bar, state_sums_bar[interval], dt)""",
)

# Shu and Osher's form: three Euler steps, each blended with the state at the start.
_STAGE = """\
    t, share = began + (0.0, 1.0, 0.5)[stage] * dt, (1.0, 1.0, 4.0)[stage] * dt / 6.0
    kept = (0.0, 0.75, 1.0 / 3.0)[stage]
    side = -dt if stage == 1 else dt  # a jump at the end of a step belongs to the next
    feed(values, feeds, knots, table, t, side)"""

_SSPRK3 = Method(
    "third-order strong-stability-preserving Runge-Kutta steps",
    3,
    f"""\
began = t
copy(spare, state)
for stage in range(3):
{_STAGE}
    hold(state, values, held)
    if len(tape):
        copy(tape[3 * (step - first_step) + stage], state)
    if len(state_sums):
        add_scaled(state_sums[interval], state, share)

    $site_loops

    if step == opening and stage == 0 and len(fluxes):
        copy(fluxes[interval], rates)
    if len(flux_sums):
        add_scaled(flux_sums[interval], rates, share)

    $node_loops
    rescale(state, 1.0 - kept)
    add_scaled(state, spare, kept)""",
    f"""\
began = t
clear(spare)
for stage in range(2, -1, -1):
{_STAGE}
    state = tape[3 * (step - first_step) + stage]
    $state_views
    add_scaled(spare, state_bar, kept)
    rescale(state_bar, 1.0 - kept)
    clear(rates_bar)
    if len(flux_sums_bar):
        add_scaled(rates_bar, flux_sums_bar[interval], share)
    if step == opening and stage == 0 and len(fluxes_bar):
        add_scaled(rates_bar, fluxes_bar[interval], 1.0)

    $site_loops

    $node_loops

    if len(state_sums_bar):
        add_scaled(state_bar, state_sums_bar[interval], share)
    release(state_bar, values_bar, held)
    unfeed(values_bar, feeds, knots, table_bar, t, side)
add_scaled(state_bar, spare, 1.0)""",
)

METHODS = {"euler": _EULER, "ssprk3": _SSPRK3}
