"""GMNS's signal plans."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

from crnflow._words import counted
from crnflow.traffic._readers.networks.companions import named
from crnflow.traffic._readers.networks.draft import Draft
from crnflow.traffic._readers.networks.records import records
from crnflow.traffic._readers.networks.rings import Phase, Span, lay_out, signals_of

_NUMBERS = {
    "mingreen",
    "maxgreen",
    "clearance",
    "barrier",
    "position",
    "signalphasenum",
    "cyclelength",
    "offset",
    "coordphase",
}


def add_signals(draft: Draft, folder: Path, movements: Mapping[Hashable, dict[str, Any]]) -> None:
    """Give each node the first plan that has phases for its movements, preferring one with a fixed cycle."""

    def rows(name: str, *required: str) -> list[dict[str, Any]]:
        found = records(draft, named(folder, name), required, _NUMBERS)
        return [row for row in found if all(key.replace("_", "") in row for key in required)]

    phases = {row["timingphaseid"]: row for row in rows("signal_timing_phase", "timing_phase_id")}
    cycles = {
        row["timingplanid"]: row.get("cyclelength") for row in rows("signal_timing_plan", "timing_plan_id")
    }
    served: dict[Hashable, dict[Hashable, list[tuple[Hashable, dict[str, Any]]]]] = {}
    nodes_of: dict[Hashable, set[Hashable]] = {}
    for row in rows("signal_phase_mvmt", "timing_phase_id") if phases else ():
        if (phase := phases.get(row["timingphaseid"])) and (movement := movements.get(row.get("mvmtid"))):
            served.setdefault(movement["nodeid"], {}).setdefault(phase.get("timingplanid"), []).append(
                (row["timingphaseid"], movement)
            )
            nodes_of.setdefault(row["timingphaseid"], set()).add(movement["nodeid"])
    coordination = rows("signal_coordination", "timing_plan_id") if served else []
    used = set()
    for node, plans in served.items():
        plan = min(plans, key=lambda candidate: not cycles.get(candidate))
        own = _phases_at(
            node, {name: row for name, row in phases.items() if row.get("timingplanid") == plan}, nodes_of
        )
        cycle, spans = lay_out(own, cycles.get(plan))
        if cycle <= 0:
            continue
        greens: dict[Any, list[Span]] = {}
        lanes: dict[Any, set[int]] = {}
        for name, movement in plans[plan]:
            before, after = movement["turn"]
            if before in draft.links and after in draft.links and movement["for cars"]:
                greens.setdefault((before, after), []).append(spans[name])
                first = int(movement.get("startiblane", 0))
                last = min(int(movement.get("endiblane", first)), first + 20)
                lanes.setdefault((before, after), set()).update(set(range(first, last + 1)) - {0})
        timing = next((row for row in coordination if row["timingplanid"] == plan), {})
        lead = next(
            (
                spans[phase.name]
                for phase in own
                if phases[phase.name].get("signalphasenum") == timing.get("coordphase", -1)
            ),
            (0, 0),
        )
        at_end = timing.get("coordrefto", "begin_of_green").lower() != "begin_of_green"
        draft.signals |= signals_of(greens, lanes, cycle, timing.get("offset", 0.0) - lead[at_end])
        used.add(str(plan))
    if draft.signals:
        draft.notes.append(
            f"The signals at {counted(len(served), 'node')} follow the timing plan "
            f"{', '.join(sorted(used)[:10])}, at fixed times: "
            "an actuated phase gets its longest green."
        )


def _phases_at(
    node: Hashable, rows: Mapping[Hashable, dict[str, Any]], nodes_of: Mapping[Hashable, set[Hashable]]
) -> list[Phase]:
    """A plan's phases. If it numbers two alike, it holds several controllers, and only the node's own count."""
    numbers = [row.get("signalphasenum", name) for name, row in rows.items()]
    kept = (
        rows
        if len(set(numbers)) == len(numbers)
        else {name: row for name, row in rows.items() if node in nodes_of.get(name, ())}
    )
    return [
        Phase(
            name,
            row.get("ring"),
            row.get("barrier", 1),
            _seconds(row.get("maxgreen", row.get("mingreen"))),
            _seconds(row.get("clearance")) or 0.0,
        )
        for name, row in sorted(kept.items(), key=lambda pair: pair[1].get("position", 0))
    ]


def _seconds(value: float | None) -> float | None:
    return None if value is None else max(value, 0.0)
