"""Working out a saltation matrix while the events of a moment fire.

If a level h is crossed at the rate h′, a change δh in it shifts the crossing by s = −δh / h′. For that long the old
rates f⁻ hold in place of the new f⁺, and what an event sets, x⁺ = g(x⁻), is worked out at the shifted time:

    δx⁺ = g′ δx⁻ + (g′ f⁻ − f⁺) s

See Kong, Payne, Zhu and Johnson, Saltation matrices: the essential tool for linearizing hybrid dynamical systems (2024).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import CompiledModel, runnable
from crnflow.solvers._equations import RateEquations, evaluate
from crnflow.solvers._forcing import interpolate_inputs
from crnflow.solvers.events.levels import (
    ALL,
    CLOCK,
    VALUES,
    EventParts,
    JumpingLaw,
    Level,
    Readings,
    SiteExpression,
    event_parts,
    jumping_laws,
    state_start,
)
from crnflow.solvers.events.maps import SaltationMatrix, SparseMap
from crnflow.solvers.events.queue import (
    EVENT,
    LOGGED,
    MOST_ROUNDS,
    NODE,
    TICKET,
    EventQueue,
    EventStatus,
    EventTable,
    fire_round,
)

_NEAR = 1e-7  # of the time since the start: a level that is further from its switch did not cause the moment
_UNMOVED = CLOCK  # as the register of a shift

_Rates = Callable[[], Floats]
_Arrival = Callable[[Floats], Floats]


class _Flip(NamedTuple):
    """A level has switched at some sites. Each has a column of slots of the point, and of their old rates less the new."""

    level: Level
    sites: Ints
    targets: Ints
    drops: Floats
    law: JumpingLaw | None  # None for a level within a reduction


def has_jumps(model: CompiledModel) -> bool:
    return bool(model.declared.events or model.cached(jumping_laws))


class Saltation:
    """Follows one run, whose ``equations`` have one copy. One that is ``stepped`` passes over the jumps of laws."""

    def __init__(
        self,
        model: CompiledModel,
        equations: RateEquations,
        events: EventTable,
        start: float,
        native: bool,
        stepped: bool,
    ) -> None:
        self._layout, self._equations, self._events, self._start = model.layout, equations, events, start
        self._evaluate, self._fire_round = runnable(evaluate, native), runnable(fire_round, native)
        self._interpolate = runnable(interpolate_inputs, native)
        self._laws, self._parts = [] if stepped else model.cached(jumping_laws), model.cached(event_parts)
        self._reduced_levels = [*{level: None for law in self._laws for level in law.rate.reduced_levels}]
        self._first = state_start(self._layout)
        self._slot_count = self._first + equations.width
        self._readings: dict[Level, Floats] = {}  # since the last moment
        self._waiting: dict[int, list[int]] = {}  # by ticket: the registers of its shift and of its values

    def at(self, t: float, y: Floats, queue: EventQueue, arrival: _Arrival | None = None) -> SaltationMatrix:
        """Fires what is due. A fixed step's ``arrival`` turns y's rates into its slopes by the step's end."""
        self._matrix, self._y, self._arrival = SaltationMatrix(t), y, arrival
        self._point = np.concatenate([[t, self._equations.dt], self._equations.values, y])
        self._known_rates: Floats | None = None
        self._approach: Floats | None = None
        if len(self._equations.forcing.feeds):
            self._interpolate(self._point[VALUES : self._first], self._equations.forcing, t, t)
        self._flips = self._flipped() if self._laws else []
        jumps, logged = [*self._law_jumps()], queue.logged
        if self._parts:
            self._fire_rounds(queue, jumps)
        else:
            self._matrix.maps += jumps
        if queue.logged > logged and self._laws:
            self._readings = self._read_levels()
        self._matrix.slot_count = self._slot_count
        return self._matrix

    def _fire_rounds(self, queue: EventQueue, jumps: list[SparseMap]) -> None:
        t, causes = self._matrix.time, np.full(self._layout.node_count, _UNMOVED)
        if t == self._start:  # no input of this run moves what waits from the run before
            for _, event, _, ticket in queue.waiting[: queue.queued, :LOGGED].astype(np.int64).tolist():
                parts = self._parts[event]
                count = 1 + len(parts.values) if parts.at_trigger else 1
                self._waiting.setdefault(ticket, [_UNMOVED] * count)
        for number in range(MOST_ROUNDS + queue.queued):
            tickets, first = queue.tickets, queue.logged
            self._fire_round(self._events, queue, t, self._point[VALUES : self._first], self._y)
            if queue.status:
                return
            fired = queue.log[first : queue.logged].astype(np.int64)
            if queue.tickets > tickets:
                entries = np.vstack([fired, queue.waiting[: queue.queued, :LOGGED].astype(np.int64)])
                self._trigger(entries[entries[:, TICKET] >= tickets], causes, crossed=number == 0)
            if number == 0:
                self._arrive(fired)
                self._matrix.maps += jumps
            if not len(fired):
                return
            self._fire(fired, causes)
        queue.status = EventStatus.CASCADE

    def _rates(self) -> Floats:
        """How fast each slot of the point changes, just after the moment and its firings so far."""
        if self._known_rates is None:
            t, first, forcing = self._matrix.time, self._first, self._equations.forcing
            after, rates = t + self._instant(), np.zeros(len(self._point))
            self._evaluate(self._equations, after, after, self._point[first:].copy(), rates[first:])
            if len(forcing.feeds):
                later, span = self._equations.values.copy(), 1e-6 * (t - self._start) + 1e6 * self._instant()
                self._interpolate(later, forcing, after + span, after)
                rates[VALUES:first] = (later - self._equations.values) / span
            rates[CLOCK], rates[first + forcing.held[:, 0]] = 1.0, rates[VALUES + forcing.held[:, 1]]
            if self._laws:  # the state may lie exactly on a switch, beyond which it may stop
                self._later = self._nudged(rates)
                self._evaluate(self._equations, after, after, self._later[first:].copy(), rates[first:])
                rates[first + forcing.held[:, 0]] = rates[VALUES + forcing.held[:, 1]]
            self._known_rates = rates
        return self._known_rates

    def _instant(self) -> float:
        return 1e-14 * abs(self._matrix.time) + 1e-200

    def _nudged(self, rates: Floats) -> Floats:
        """The point a little later: past any rounding, and before anything else happens."""
        y, changes = np.abs(self._point[self._first :]), np.abs(rates[self._first :])
        fastest = (changes / (y + 1e-6 * y.max(initial=0) + 1e-300)).max(initial=1e-300)
        wait = max(self._instant(), 1e-11 * min(1 / fastest, self._matrix.time - self._start))
        return self._point + wait * np.nan_to_num(rates, posinf=0.0, neginf=0.0)

    def _read_levels(self) -> dict[Level, Floats]:
        self._rates()  # which also finds the point a little later
        levels = (*self._reduced_levels, *(level for law in self._laws for level in law.rate.levels))
        return {level: level.reading.value(self._later).copy() for level in levels}

    def _flipped(self) -> list[_Flip]:
        """The levels that switched since the last moment. They are taken from their old readings one after another."""
        readings, self._readings = self._readings, self._read_levels()
        flips = []
        for level in self._reduced_levels if readings else ():
            laws = [law for law in self._laws if level in law.rate.reduced_levels]
            for site in np.flatnonzero(readings[level] != self._readings[level]):
                olds = [law.rate.value(self._point, readings=readings) for law in laws]
                readings[level][site] = self._readings[level][site]
                drops = [self._drops(law, ALL, old, readings) for law, old in zip(laws, olds, strict=True)]
                targets, changes = (np.concatenate(parts, axis=None) for parts in zip(*drops, strict=True))
                kept = np.flatnonzero(changes)[:, None]
                flips.append(_Flip(level, np.array([site]), targets[kept], changes[kept], None))
        for law in self._laws if readings else ():
            for level in law.rate.levels:
                if len(sites := np.flatnonzero(readings[level] != self._readings[level])):
                    old = law.rate.value(self._point, sites, readings)
                    readings[level] = self._readings[level]
                    flips.append(_Flip(level, sites, *self._drops(law, sites, old, readings), law))
        return flips

    def _drops(self, law: JumpingLaw, sites: Any, old: Floats, readings: Readings) -> tuple[Ints, Floats]:
        """What a law's change from its ``old`` rate takes from the point's rates."""
        drop = old - law.rate.value(self._point, sites, readings)
        rows = slice(None if self._equations.width > self._equations.size else -1)
        targets = law.targets[rows, sites]
        gains = law.gains[rows, sites] * np.where(np.isfinite(drop), drop, 0.0)
        return self._first + targets, np.where(np.isin(targets, self._layout.held[:, 0]), 0.0, gains)

    def _approach_rates(self) -> Floats:
        """The point's rates just before the moment."""
        if self._approach is None:
            self._approach = self._rates().copy()
            for flip in self._flips:
                np.add.at(self._approach, flip.targets, flip.drops)
            self._before = self._approach.copy()
            if self._arrival:
                self._approach[self._first :] = self._arrival(self._before[self._first :])
                held = self._first + self._layout.held[:, 0]
                self._approach[held] = self._before[held]
        return self._approach

    def _law_jumps(self) -> Iterator[SparseMap]:
        """A level that is far from its switch was flipped by one before it, which it holds or reads."""
        within_reductions, by_law = _UNMOVED, dict[int, Ints]()
        for level, sites, targets, drops, law in self._flips:
            shifts = by_law.setdefault(id(law or level), np.full(level.site_count, within_reductions))
            own, waits = self._shifts(level, sites)
            shifts[sites] = np.where(np.isfinite(waits), own, shifts[sites])
            within_reductions = within_reductions if law else int(shifts[sites[0]])
            sources = np.broadcast_to(shifts[sites], targets.shape)
            yield SparseMap(targets.ravel(), sources.reshape(1, -1), drops.reshape(1, -1), adds=True)

    def _shifts(self, level: Level, sites: Ints) -> tuple[Ints, Floats]:
        """At each site: the register of the shift in its switch, and the time to that switch if it is now."""
        rates = self._approach_rates()
        height, slots, partials = level.height.partials(self._nudged(self._rates()), sites)
        with np.errstate(all="ignore"):
            speed = np.where(rates[slots] == 0, 0.0, partials * rates[slots]).sum(axis=0)
            waits = np.abs((height - np.rint(height) if level.is_staircase else height) / speed)
        is_now = waits <= _NEAR * (self._matrix.time - self._start) + 1e3 * self._instant()
        shifts = np.full(len(sites), _UNMOVED)
        if level.height.reads_inputs and is_now.any():
            shifts[is_now] = self._register(slots[:, is_now], -partials[:, is_now] / speed[is_now])
            self._matrix.shift = self._matrix.shift or int(shifts[is_now][0])
        return shifts, np.where(is_now, waits, np.inf)

    def _crossing(self, condition: SiteExpression, nodes: Ints) -> Ints:
        """The shift in a condition's change, which is that of its nearest level, wherever in a reduction that is."""
        levels = [*condition.levels, *condition.reduced_levels]
        if self._matrix.time == self._start or not any(level.height.reads_inputs for level in levels):
            return np.full(len(nodes), _UNMOVED)
        found = [self._shifts(level, nodes) for level in condition.levels]
        for level in (level for level in condition.reduced_levels if level.site_count):
            shifts, waits = self._shifts(level, np.arange(level.site_count))
            found.append((np.full(len(nodes), shifts[waits.argmin()]), np.full(len(nodes), waits.min())))
        shifts, waits = map(np.array, zip(*found, strict=True))
        return shifts[waits.argmin(axis=0), np.arange(len(nodes))]

    def _trigger(self, entries: Ints, causes: Ints, crossed: bool) -> None:
        """A condition turned true by a crossing, or else by the firing that ``causes`` has for its node."""
        for parts, rows in self._by_event(entries):
            nodes = rows[:, NODE]
            shifts = self._crossing(parts.condition, nodes) if crossed else causes[nodes]
            rates = self._approach_rates if crossed else self._rates
            values = [self._shifted(new, nodes, shifts, rates) for new in parts.values if parts.at_trigger]
            if not parts.delay.is_constant:
                delays = self._shifted(parts.delay, nodes, shifts, rates)
                shifts = self._register(np.array([shifts, delays]), np.ones((2, len(nodes))))
            registers = np.transpose([shifts, *values]).tolist()
            self._waiting.update(zip(rows[:, TICKET].tolist(), registers, strict=True))

    def _arrive(self, fired: Ints) -> None:
        """A fixed step that ends here changes with the moment's time."""
        if self._arrival:
            due = (self._waiting[ticket][0] for ticket in fired[:, TICKET].tolist())
            self._matrix.shift = next((shift for shift in due if shift != _UNMOVED), self._matrix.shift)
            if self._matrix.shift != _UNMOVED:
                self._gain(self._approach_rates() - self._before, self._matrix.shift)

    def _fire(self, fired: Ints, causes: Ints) -> None:
        """All new values come from the old state. Then those whose time can move are set one by one, since each has
        its own effect on its neighbours' rates.
        """
        firings = []
        for parts, rows in self._by_event(fired):
            nodes = rows[:, NODE]
            shifts, *values = np.array([self._waiting.pop(ticket) for ticket in rows[:, TICKET].tolist()]).T
            values = values or [self._shifted(value, nodes, shifts, self._rates) for value in parts.values]
            registers = np.array(values, dtype=np.int64).reshape(-1, len(nodes))
            firings.append((parts.targets, nodes, shifts, registers))
        causes[:] = firings[-1][2][-1]  # through a reduction, a firing reaches other nodes too
        for targets, nodes, shifts, registers in firings:
            causes[nodes], still = shifts, np.flatnonzero(shifts == _UNMOVED)
            for chosen in filter(len, (*np.flatnonzero(shifts != _UNMOVED)[:, None], still)):
                slots, shift = (targets[:, None] + nodes[chosen]).ravel(), shifts[chosen[0]]
                before = self._rates().copy() if shift != _UNMOVED else None
                self._point[self._first + slots], self._known_rates = self._y[slots], None
                sources = registers[:, chosen].reshape(1, -1)
                self._matrix.maps.append(SparseMap(self._first + slots, sources, np.ones(sources.shape)))
                if before is not None:
                    before[self._first + slots] = 0.0
                    self._gain(before - self._rates(), shift)

    def _shifted(self, expression: SiteExpression, nodes: Ints, shifts: Ints, rates: _Rates) -> Ints:
        """Registers with the change in an expression, as it is at the shifted time."""
        _, slots, partials = expression.partials(self._point, nodes)
        if (shifts == _UNMOVED).all():
            return self._register(slots, partials)
        speeds = rates()[slots]
        with np.errstate(invalid="ignore"):
            drift = np.where(speeds == 0, 0.0, partials * speeds).sum(axis=0)
        return self._register(np.vstack([slots, shifts]), np.vstack([partials, drift]))

    def _gain(self, rates: Floats, shift: int) -> None:
        targets = self._first + np.flatnonzero(rates[self._first :])
        sources = np.full((1, len(targets)), shift)
        self._matrix.maps.append(SparseMap(targets, sources, rates[None, targets], adds=True))

    def _register(self, sources: Ints, partials: Floats) -> Ints:
        registers = self._slot_count + np.arange(sources.shape[1])
        self._slot_count += len(registers)
        self._matrix.maps.append(SparseMap(registers, sources, partials))
        return registers

    def _by_event(self, entries: Ints) -> Iterator[tuple[EventParts, Ints]]:
        for event in dict.fromkeys(entries[:, EVENT].tolist()):
            yield self._parts[event], entries[entries[:, EVENT] == event]
