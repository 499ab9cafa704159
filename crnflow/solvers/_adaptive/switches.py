"""The times at which a law switches, such as ``where(t < 5, ...)``, so that no step passes over one."""

import numpy as np

from crnflow.codegen import Buffers, Laws, Layout, rates_kernel
from crnflow.model import TIME, Declaration, Floats, references
from crnflow.solvers._readout import Slots
from crnflow.symbolic import conditions

_SAMPLES = 256
_MOST_SWITCHES = 100_000


class Switches:
    """Finds jumps by sampling and halving.

    Each comparison is followed on its own, so a pulse between two limits is found however short it is.
    """

    def __init__(self, declared: Declaration) -> None:
        self._slots = Slots(declared, declared.derived(Layout).sizes["state"])
        timed, read = {}, [np.zeros(0, dtype=np.int64)]
        self._by_state = False
        for flow in declared.flows.values():
            for condition in conditions(flow.rate) if flow.equation.changes else ():
                names = {reference.name for reference in references(condition)}
                law = self._slots.law(flow, condition)
                read += map(np.atleast_1d, law.slots.values())
                if any(name in declared.species or name in declared.free_spaces for name in names):
                    self._by_state = True
                elif TIME in names:
                    timed[condition, flow.sites] = law
        slots = np.concatenate(read) - self._slots.values.start
        self._values_read = slots[slots >= 0]
        self._laws = Laws(list(timed.values()), self._slots.values.stop)
        self._reads = self._laws.reads("numpy")
        self._known: tuple[bytes, Floats] = b"", np.zeros(0)

    def are_moved_by(self, direction: Buffers) -> bool:
        """Whether a change in this direction can shift a jump, which the sensitivity equations would not see."""
        by_series = len(self._values_read) and direction["table"].any()
        return bool(self._by_state or by_series or direction["values"][self._values_read].any())

    def between(self, values: Floats, times: Floats) -> Floats:
        """The first time after each jump."""
        if not self._laws.count or len(times) < 2:
            return np.zeros(0)
        z = self._slots.vector(self._laws, values)
        key = z[self._laws.slots].tobytes() + times.tobytes()
        known = self._known
        if known[0] != key:
            known = self._known = key, self._search(z, times)
        return known[1]

    def _search(self, z: Floats, times: Floats) -> Floats:
        samples = np.union1d(times, np.linspace(times[0], times[-1], _SAMPLES + 1))
        found = np.zeros(0)
        while len(found) < _MOST_SWITCHES:
            levels = self._levels(z, samples)
            changes = np.flatnonzero((levels[:, 1:] != levels[:, :-1]).any(axis=0))
            before, after, level = samples[changes], samples[changes + 1], levels[:, changes]
            for _ in range(64):
                middle = before + (after - before) / 2
                same = (self._levels(z, middle) == level).all(axis=0)
                before, after = np.where(same, middle, before), np.where(same, after, middle)
            if np.isin(after, found).all():
                break
            # An interval may hold more jumps, and one jump may reveal another, as a daily dose does.
            found, samples = np.union1d(found, after), np.union1d(samples, np.r_[before, after])
        return found

    def _levels(self, z: Floats, times: Floats) -> Floats:
        columns, levels = np.tile(z[:, None], len(times)), np.empty((self._laws.count, len(times)))
        columns[self._slots.time] = times
        rates_kernel(self._laws.shapes, False)(columns, self._reads, levels)
        return np.nan_to_num(levels)
