"""Signal plans of rings and barriers, run at fixed times."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from crnflow.traffic._models.layout.signals import Signal

Span = tuple[float, float]

_LEAST_GREEN = 5.0


class Phase(NamedTuple):
    name: Hashable
    ring: Hashable
    barrier: float
    green: float | None
    clearance: float


def lay_out(phases: Sequence[Phase], cycle: float | None) -> tuple[float, dict[Hashable, Span]]:
    """The cycle, and each phase's green in it. A ring's phases are in their order.

    The rings cross a barrier together, so a ring's last phase before it stays green until then. Phases without a green
    share what their ring has left. A stated cycle that is longer lengthens the first barrier.
    """
    barriers: dict[float, dict[Hashable, list[Phase]]] = {}
    for phase in sorted(phases, key=lambda phase: phase.barrier):
        barriers.setdefault(phase.barrier, {}).setdefault(phase.ring, []).append(phase)
    lengths = {name: max(map(_length, rings.values())) for name, rings in barriers.items()}
    open_ended = [
        name
        for name, rings in barriers.items()
        if all(any(phase.green is None for phase in ring) for ring in rings.values())
    ]
    spare, takers = max(0.0, (cycle or 0.0) - sum(lengths.values())), open_ended or list(barriers)[:1]
    begin, spans = 0.0, {}
    for name, rings in barriers.items():
        length = lengths[name] + (spare / len(takers) if name in takers else 0)
        for ring in rings.values():
            flexible, start = [phase for phase in ring if phase.green is None] or ring[-1:], begin
            for phase in ring:
                green = _LEAST_GREEN if phase.green is None else phase.green
                if phase in flexible:
                    green += (length - _length(ring)) / len(flexible)
                spans[phase.name] = start, start + green
                start = start + green + phase.clearance
        begin += length
    return begin, spans


def signals_of(
    greens: Mapping[tuple[Hashable, Hashable], Iterable[Span]],
    lanes: Mapping[tuple[Hashable, Hashable], set[int]],
    cycle: float,
    offset: float,
) -> dict[tuple[Hashable, Hashable], Signal]:
    """The signal of each turn. It gets the lanes of all the turns from its link that are green with it."""
    joined = {turn: _joined(spans, cycle) for turn, spans in greens.items()}
    together: dict[Hashable, set[int]] = {}
    for turn, spans in joined.items():
        together.setdefault((turn[0], spans), set()).update(lanes.get(turn, ()))
    return {
        turn: Signal(cycle, spans, offset, lanes=len(together[turn[0], spans]) or None)
        for turn, spans in joined.items()
    }


def _length(ring: list[Phase]) -> float:
    return sum((_LEAST_GREEN if phase.green is None else phase.green) + phase.clearance for phase in ring)


def _joined(spans: Iterable[Span], cycle: float) -> tuple[Span, ...]:
    """Greens that touch as one, also round the end of the cycle."""
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1] + 1e-9:
            start, end = joined[-1][0], max(joined.pop()[1], end)
        joined.append((start, end))
    if len(joined) > 1 and joined[0][0] + cycle <= joined[-1][1] + 1e-9:
        joined[-1] = joined[-1][0], joined[0][1] + cycle
        del joined[0]
    return tuple(joined)
