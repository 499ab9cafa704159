"""The times at which a law switches, such as ``where(t < 5, ...)``, so that no step passes over one."""

import numpy as np
import sympy

from crnflow.codegen import NOTHING, Buffers, Layout, evaluated
from crnflow.model import (
    TIME,
    Declaration,
    Floats,
    Ints,
    Max,
    Min,
    Reference,
    Staircase,
    parts_of,
    references,
)
from crnflow.symbolic import conditions

_SAMPLES = 256
_MOST_SWITCHES = 100_000


class Switches:
    """Finds jumps by sampling and closing in.

    Each comparison is followed on its own, so a pulse between two limits is found however short it is.
    """

    def __init__(self, declared: Declaration) -> None:
        layout, read = declared.derived(Layout), [np.zeros(0, dtype=np.int64)]
        #: Each condition on time, with the slots in ``values`` of its parameters.
        self._timed: list[tuple[sympy.Basic, dict[sympy.Symbol, Ints | int]]] = []
        self._by_state = False
        flows = [flow for flow in declared.flows.values() if flow.equation.changes]
        parts = parts_of(*(flow.rate for flow in flows))
        #: Whether a law may have a corner or a jump that a step has to pass over.
        self.has_corners = any(isinstance(each, (Min, Max, sympy.Abs)) for each in parts)
        jumping = flows if any(each.is_Relational or isinstance(each, Staircase) for each in parts) else []
        found = {(each, flow.sites): flow for flow in jumping for each in conditions(flow.rate)}
        for (condition, _), flow in found.items():
            read_by = references(condition)
            if any(each.name in declared.species or each.name in declared.free_spaces for each in read_by):
                self._by_state = self.has_corners = True
                continue
            slots = {
                each.symbol: layout.value_slots(flow.name, each) for each in read_by if each.name != TIME
            }
            read += map(np.atleast_1d, slots.values())
            if len(slots) < len(read_by):
                self._timed.append((condition, slots))
        self._values_read = np.concatenate(read)
        self._known: tuple[bytes, Floats] = b"", NOTHING

    def are_moved_by(self, direction: Buffers) -> bool:
        """Whether a change in this direction can shift a jump, which the sensitivity equations would not see."""
        by_series = len(self._values_read) and direction["table"].any()
        return bool(self._by_state or by_series or direction["values"][self._values_read].any())

    def between(self, values: Floats, times: Floats) -> Floats:
        """The first time after each jump."""
        if not self._timed or len(times) < 2:
            return NOTHING
        key = values[self._values_read].tobytes() + times.tobytes()
        known = self._known
        if known[0] != key:
            known = self._known = key, self._search(values, times)
        return known[1]

    def _search(self, values: Floats, times: Floats) -> Floats:
        samples = np.union1d(times, np.linspace(times[0], times[-1], _SAMPLES + 1))
        found = np.zeros(0)
        finest = 1e-20 * (times[-1] - times[0])  # floats crowd at zero, where t > 0 turns true
        while len(found) < _MOST_SWITCHES:
            levels = self._levels(values, samples)
            changes = np.flatnonzero((levels[:, 1:] != levels[:, :-1]).any(axis=0))
            before, after, level = samples[changes], samples[changes + 1], levels[:, changes]
            if (after - before <= np.maximum(finest, np.spacing(np.abs(after)))).all():
                return after
            # Few jumps are closed in on by many cuts at once, since a call costs more than its numbers.
            cuts = np.linspace(0, 1, 2 + max(1, _SAMPLES // len(changes)))
            while (after - before > np.maximum(finest, np.spacing(np.abs(after)))).any():
                inner = np.column_stack([before[:, None] + (after - before)[:, None] * cuts[:-1], after])
                same = (
                    self._levels(values, inner.ravel()).reshape(-1, *inner.shape) == level[..., None]
                ).all(axis=0)
                before, after = np.take_along_axis(inner, same.argmin(axis=1)[:, None] + [-1, 0], axis=1).T
            # An interval may hold more jumps, and one jump may reveal another, as a daily dose does.
            found, samples = np.union1d(found, after), np.union1d(samples, np.r_[before, after])
        return found

    def _levels(self, values: Floats, times: Floats) -> Floats:
        """Conditions at their sites × times."""
        levels = [
            evaluated(
                condition,
                {
                    Reference(TIME).symbol: times[None],
                    **{symbol: values[at, None] for symbol, at in slots.items()},
                },
            )
            for condition, slots in self._timed
        ]
        return np.nan_to_num(np.vstack(levels).astype(float))
