"""Working out a moment's linear maps while its events fire.

If a level h is crossed at the rate h', a change δh in it shifts the crossing by s = −δh / h'. For that long the
old rates hold in place of the new, so the state's derivative gains (old − new) × s. What an event sets is
worked out at the shifted time.
"""

from collections.abc import Callable, Iterator

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import Layout, runnable
from crnflow.model import Declaration
from crnflow.solvers._equations import Equations, evaluate
from crnflow.solvers._events import (
    EVENT,
    LOGGED,
    MOST_ROUNDS,
    NODE,
    TICKET,
    Agenda,
    Events,
    Trouble,
    settle_round,
)
from crnflow.solvers._forcing import interpolate_inputs
from crnflow.solvers.jumps.maps import Map, Moment
from crnflow.solvers.jumps.sites import (
    CLOCK,
    VALUES,
    EventParts,
    JumpingLaw,
    Level,
    Local,
    event_parts,
    jumping_laws,
    state_start,
)

_NEAR = 1e-7  # of the time since the start: a level that is further from its switch did not cause the moment
_UNMOVED = CLOCK  # as the register of a shift


def has_jumps(declared: Declaration) -> bool:
    return bool(declared.events or declared.derived(jumping_laws))


class Lineariser:
    """Follows one run, whose ``equations`` have one copy. Without ``in_state``, laws jump only in time."""

    def __init__(
        self, declared: Declaration, equations: Equations, events: Events, start: float, compiled: bool, in_state: bool
    ) -> None:  # fmt: skip
        self._layout, self._equations, self._events = declared.derived(Layout), equations, events
        self._start, self._in_state = start, in_state
        self._evaluate, self._settle_round = runnable(evaluate, compiled), runnable(settle_round, compiled)
        self._interpolate = runnable(interpolate_inputs, compiled)
        self._laws, self._parts = declared.derived(jumping_laws), declared.derived(event_parts)
        self._first = state_start(self._layout)
        self._slot_count = self._first + equations.width
        self._readings: list[list[Floats]] = []  # of each law's levels, since the last moment
        self._waiting: dict[int, list[int]] = {}  # by ticket: the registers of its shift and of its values

    def at(
        self, t: float, y: Floats, agenda: Agenda, arrival: Callable[[Floats], Floats] | None = None
    ) -> Moment:
        """Fires what is due. A fixed step's ``arrival`` turns y's rates into its slopes by the step's end."""
        self._moment, self._y = Moment(t), y
        self._point = np.concatenate([[t, self._equations.dt], self._equations.values, y])
        self._known_rates: Floats | None = None
        if len(self._equations.forcing.feeds):
            self._interpolate(self._point[VALUES : self._first], self._equations.forcing, t, t)
        self._arrival, self._flips = arrival, self._flipped()
        self._approach: Floats | None = None
        jumps = [each for law, flips in self._flips for each in self._law_jumps(law, flips)]
        causes = np.full(self._layout.node_count, -1)
        logged = agenda.logged
        if t == self._start:  # no input of this run moves what waits from the run before
            for _, event, _, ticket in agenda.queue[: agenda.queued, :LOGGED].astype(np.int64).tolist():
                parts = self._parts[event]
                self._waiting.setdefault(
                    ticket, [_UNMOVED] * (1 + len(parts.values) if parts.at_trigger else 1)
                )
        for number in range(MOST_ROUNDS + agenda.queued if self._parts else 0):
            tickets, first, held = agenda.tickets, agenda.logged, agenda.held.copy()
            self._settle_round(self._events, agenda, t, self._point[VALUES : self._first], y)
            if agenda.trouble:
                break
            fired = agenda.log[first : agenda.logged].astype(np.int64)
            if agenda.tickets > tickets:
                entries = np.vstack([fired, agenda.queue[: agenda.queued, : fired.shape[1]].astype(np.int64)])
                self._trigger(entries[entries[:, TICKET] >= tickets], causes, crossed=number == 0)
            if number == 0:
                self._arrive(jumps, fired, np.flatnonzero(held > agenda.held))
            if not len(fired):
                break
            self._fire(fired, causes)
        else:
            agenda.trouble = Trouble.CASCADE if self._parts else Trouble.NONE
        if not self._parts:
            self._moment.maps += jumps
        if agenda.logged > logged and self._laws:
            self._readings = self._read_levels()
        self._moment.slot_count = self._slot_count
        return self._moment

    def rates(self) -> Floats:
        """How fast each slot of the point changes, just after the moment and its firings so far."""
        if self._known_rates is None:
            t, first, forcing = self._moment.time, self._first, self._equations.forcing
            after, rates = t + self._instant(), np.zeros(len(self._point))
            self._evaluate(self._equations, after, after, self._point[first:].copy(), rates[first:])
            if len(forcing.feeds):
                later, span = self._equations.values.copy(), 1e-6 * (t - self._start) + 1e6 * self._instant()
                self._interpolate(later, forcing, after + span, after)
                rates[VALUES:first] = (later - self._equations.values) / span
            rates[CLOCK], rates[first + forcing.held[:, 0]] = 1.0, rates[VALUES + forcing.held[:, 1]]
            if self._laws:
                self._later = self._nudged(rates)
            if (
                self._laws and self._in_state
            ):  # the state may lie exactly on a switch, beyond which it may stop
                self._evaluate(self._equations, after, after, self._later[first:].copy(), rates[first:])
                rates[first + forcing.held[:, 0]] = rates[VALUES + forcing.held[:, 1]]
            self._known_rates = rates
        return self._known_rates

    def _instant(self) -> float:
        return 1e-14 * abs(self._moment.time) + 1e-200

    def _nudged(self, rates: Floats) -> Floats:
        """The point a little later: past any rounding, and before anything else happens."""
        y, changes = np.abs(self._point[self._first :]), np.abs(rates[self._first :])
        fastest = (changes / (y + 1e-6 * y.max(initial=0) + 1e-300)).max(initial=1e-300)
        wait = max(self._instant(), 1e-11 * min(1 / fastest, self._moment.time - self._start))
        return self._point + wait * np.nan_to_num(rates, posinf=0.0, neginf=0.0)

    def _read_levels(self) -> list[list[Floats]]:
        self.rates()  # which also finds the point a little later
        return [[level.reading.value(self._later) for level in law.levels] for law in self._laws]

    def _flipped(self) -> list[tuple[JumpingLaw, list[tuple[Level, Ints, Floats]]]]:
        """For each law, each level that switched since the last moment, where, and the old rate less the new."""
        if not self._laws:
            return []
        earlier, self._readings = self._readings, self._read_levels()
        found = []
        for law, readings, news in zip(self._laws, earlier, self._readings, strict=False):
            flips = []
            for number, level in enumerate(law.levels):
                sites = np.flatnonzero(readings[number] != news[number])
                if len(sites) and (self._in_state or not level.reading.reads_state):
                    old = law.rate.value(self._point, sites, [each[sites] for each in readings])
                    readings[number] = news[number]
                    drop = old - law.rate.value(self._point, sites, [each[sites] for each in readings])
                    flips.append((level, sites, np.where(np.isfinite(drop), drop, 0.0)))
            found += [(law, flips)] * bool(flips)
        return found

    def _approach_rates(self) -> Floats:
        """The point's rates just before the moment."""
        if self._approach is None:
            self._approach = self.rates().copy()
            for law, flips in self._flips:
                for _, sites, drop in flips:
                    np.add.at(self._approach, *self._changes(law, sites, drop))
            self._before = self._approach.copy()
            if self._arrival:
                self._approach[self._first :] = self._arrival(self._before[self._first :])
                held = self._first + self._layout.held[:, 0]
                self._approach[held] = self._before[held]
        return self._approach

    def _changes(self, law: JumpingLaw, sites: Ints, drop: Floats) -> tuple[Ints, Floats]:
        """What a change in a law's rate does to the point's rates."""
        rows = slice(None if self._equations.width > self._equations.size else -1)
        targets, gains = law.targets[rows, sites], law.gains[rows, sites] * drop
        return self._first + targets, np.where(np.isin(targets, self._layout.held[:, 0]), 0.0, gains)

    def _law_jumps(self, law: JumpingLaw, flips: list[tuple[Level, Ints, Floats]]) -> Iterator[Map]:
        """A level that is far from its switch was flipped by the one before it, which it holds."""
        shifts = np.full(law.targets.shape[1], _UNMOVED)
        for level, sites, drop in flips:
            own, waits = self._shifts(level, sites)
            shifts[sites] = np.where(np.isfinite(waits), own, shifts[sites])
            targets, gains = self._changes(law, sites, drop)
            sources = np.broadcast_to(shifts[sites], targets.shape)
            yield Map(targets.ravel(), sources.reshape(1, -1), gains.reshape(1, -1), adds=True)

    def _shifts(self, level: Level, sites: Ints) -> tuple[Ints, Floats]:
        """At each site: the register of the shift in its switch, and the time to that switch if it is now."""
        rates = self._approach_rates()
        height, slots, slopes = level.height.slopes(self._nudged(self.rates()), sites)
        with np.errstate(all="ignore"):
            speed = np.where(rates[slots] == 0, 0.0, slopes * rates[slots]).sum(axis=0)
            waits = np.abs((height - np.rint(height) if level.is_staircase else height) / speed)
        is_now = waits <= _NEAR * (self._moment.time - self._start) + 1e3 * self._instant()
        shifts = np.full(len(sites), _UNMOVED)
        if level.height.reads_inputs and is_now.any():
            shifts[is_now] = self._register(slots[:, is_now], -slopes[:, is_now] / speed[is_now])
            self._moment.shift = self._moment.shift or int(shifts[is_now][0])
        return shifts, np.where(is_now, waits, np.inf)

    def _crossing(self, parts: EventParts, nodes: Ints) -> Ints:
        """The shift in a condition's change, which is that of its nearest level."""
        if self._moment.time == self._start or not any(each.height.reads_inputs for each in parts.levels):
            return np.full(len(nodes), _UNMOVED)
        shifts, waits = map(np.array, zip(*(self._shifts(each, nodes) for each in parts.levels), strict=True))
        return shifts[waits.argmin(axis=0), np.arange(len(nodes))]

    def _trigger(self, entries: Ints, causes: Ints, crossed: bool) -> None:
        """A condition turned true by a crossing, or else by the last firing at its node."""
        for parts, rows in self._by_event(entries):
            nodes = rows[:, NODE]
            shifts = self._crossing(parts, nodes) if crossed else causes[nodes]
            rates = self._approach_rates if crossed else self.rates
            values = [self._shifted(each, nodes, shifts, rates) for each in parts.values if parts.at_trigger]
            if len(parts.delay.slots):
                delays = self._shifted(parts.delay, nodes, shifts, rates)
                shifts = self._register(np.array([shifts, delays]), np.ones((2, len(nodes))))
            self._waiting.update(
                zip(rows[:, TICKET].tolist(), np.transpose([shifts, *values]).tolist(), strict=True)
            )

    def _arrive(self, jumps: list[Map], fired: Ints, fell: Ints) -> None:
        """Once the shifts are known, the laws jump. A fixed step that ends here changes with the moment's time."""
        moment = self._moment
        if self._arrival:
            due = (self._waiting[ticket][0] for ticket in fired[:, TICKET].tolist())
            moment.shift = next((each for each in due if each != _UNMOVED), moment.shift)
            for place in fell[: moment.shift == _UNMOVED]:
                self._crossing(
                    self._parts[self._events.event_at(place)], self._events.nodes[place : place + 1]
                )
            if moment.shift != _UNMOVED:
                self._gain(self._approach_rates() - self._before, moment.shift)
        moment.maps += jumps

    def _fire(self, fired: Ints, causes: Ints) -> None:
        """Those whose time can move go one by one, since each has its own effect on its neighbours' rates."""
        for parts, rows in self._by_event(fired):
            kept = np.array([self._waiting.pop(ticket) for ticket in rows[:, TICKET].tolist()])
            causes[rows[:, NODE]], moves = kept[:, 0], kept[:, 0] != _UNMOVED
            for chosen in [*np.flatnonzero(moves)[:, None], *[np.flatnonzero(~moves)] * (not moves.all())]:
                nodes, (shifts, *values) = rows[chosen, NODE], kept[chosen].T
                values = values or [self._shifted(each, nodes, shifts, self.rates) for each in parts.values]
                slots = (parts.targets[:, None] + nodes).ravel()
                before = self.rates().copy() if shifts[0] != _UNMOVED else None
                self._point[self._first + slots], self._known_rates = self._y[slots], None
                sources = np.array(values, dtype=np.int64).reshape(1, -1)
                self._moment.maps.append(Map(self._first + slots, sources, np.ones(sources.shape)))
                if before is not None:
                    before[self._first + slots] = 0.0
                    self._gain(before - self.rates(), shifts[0])

    def _shifted(self, local: Local, nodes: Ints, shifts: Ints, rates: Callable[[], Floats]) -> Ints:
        """Registers with the change in an expression, as it is at the shifted time."""
        _, slots, slopes = local.slopes(self._point, nodes)
        if (shifts == _UNMOVED).all():
            return self._register(slots, slopes)
        speeds = rates()[slots]
        with np.errstate(invalid="ignore"):
            drift = np.where(speeds == 0, 0.0, slopes * speeds).sum(axis=0)
        return self._register(np.vstack([slots, shifts]), np.vstack([slopes, drift]))

    def _gain(self, rates: Floats, shift: int) -> None:
        targets = self._first + np.flatnonzero(rates[self._first :])
        self._moment.maps.append(
            Map(targets, np.full((1, len(targets)), shift), rates[None, targets], adds=True)
        )

    def _register(self, sources: Ints, slopes: Floats) -> Ints:
        registers = self._slot_count + np.arange(sources.shape[1])
        self._slot_count += len(registers)
        self._moment.maps.append(Map(registers, sources, slopes))
        return registers

    def _by_event(self, entries: Ints) -> Iterator[tuple[EventParts, Ints]]:
        for event in dict.fromkeys(entries[:, EVENT].tolist()):
            yield self._parts[event], entries[entries[:, EVENT] == event]
