"""The TNTP format of the Transportation Networks for Research collection."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from crnflow.errors import DataError
from crnflow.io._files.text import read_text
from crnflow.io._meaning.units import LENGTH_UNITS
from crnflow.io._networks.draft import DEFAULT_SPEED, Draft
from crnflow.traffic._network.links import LANE_CAPACITY

_UNIT_WORDS = {
    "ft": "ft",
    "feet": "ft",
    "mi": "mi",
    "mile": "mi",
    "miles": "mi",
    "km": "km",
    "m": "m",
    "meters": "m",
}
_TIME_WORDS = {
    "h": 3600.0,
    "hr": 3600.0,
    "hour": 3600.0,
    "hours": 3600.0,
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
}
_PLAUSIBLE_SPEEDS = 3.0, 45.0  # m/s, for the median link


def rows(text: str, path: Path, least: int) -> Iterator[tuple[int, list[float]]]:
    """The line number and the numbers of each line that starts with one."""
    for line, content in enumerate(text.splitlines(), 1):
        cells = content.replace(";", " ").split()
        if cells and cells[0][0].isdigit():
            try:
                numbers = [float(cell) for cell in cells]
            except ValueError:
                numbers = []
            if len(numbers) < least or not all(map(math.isfinite, numbers[:least])):
                raise DataError(
                    f"{path}, line {line}: expected {least} or more numbers, but found {content.strip()[:60]!r}."
                )
            yield line, numbers


def sibling(path: Path, kind: str) -> Path | None:
    """``X_node.tntp`` for ``X_net.tntp``, if it exists."""
    other = path.with_name(re.sub(r"_net(?=\.)", f"_{kind}", path.name, flags=re.I))
    return other if other != path and other.exists() else None


def read(path: Path, length_unit: str | None) -> Draft:
    text, draft = read_text(path), Draft(str(path))
    metadata = {
        key.upper(): int(value) for key, value in re.findall(r"<([A-Za-z ]+)>[ \t]*(\d{1,12})\b", text)
    }
    listed = list(rows(text, path, 5))
    if len(listed) != metadata.get("NUMBER OF LINKS", len(listed)) or not listed:
        raise DataError(
            f"{path} declares {metadata.get('NUMBER OF LINKS', 'no')} links but lists {len(listed)}. "
            "Is it a whole _net file?"
        )
    if coordinates := sibling(path, "node"):
        draft.nodes = {
            int(row[0]): {"x": row[1], "y": row[2]} for _, row in rows(read_text(coordinates), coordinates, 3)
        }
        points = np.array([[node["x"], node["y"]] for node in draft.nodes.values()]).reshape(-1, 2)
        draft.geographic = bool(
            len(points)
            and (np.abs(points) <= [180, 90]).all()
            and np.ptp(points, axis=0).max() < 5
            and (points % 1).any()
        )
    open_rows = [(line, row) for line, row in listed if row[2] != 0]
    draft.remarks.update(["left out, since its capacity is 0"] * (len(listed) - len(open_rows)))
    for line, (tail, head, capacity, length, *_) in open_rows:
        lanes = max(1, round(capacity / 3600 / LANE_CAPACITY))
        draft.add(
            line,
            int(tail),
            int(head),
            f"{path}, line {line}",
            length=length,
            capacity=capacity / 3600,
            lanes=lanes,
        )
        for node in (int(tail), int(head)):
            if node < metadata.get("FIRST THRU NODE", 1):
                draft.nodes.setdefault(node, {})["through"] = False
    draft.remarks["lanes follow from the capacity, at 1,800 veh/h each"] = len(open_rows)

    lengths, times, stated = (
        np.array([[row[3], row[4], row[7] if len(row) > 7 else 0] for _, row in open_rows]).reshape(-1, 3).T
    )
    word = re.search(r"(?:time|fftt)\s*\((\w+)\)", text, flags=re.I)
    times = times * _TIME_WORDS.get(word[1].lower() if word else "", 60.0)
    lengths = _metres(draft, text, lengths, times, length_unit)
    timed = (times > 0) & (lengths > 0)
    speeds = np.divide(lengths, times, out=np.full(len(times), DEFAULT_SPEED), where=timed)
    if (both := timed & (stated > 0)).any():  # these show the unit of the speed column
        speeds = np.where(~timed & (stated > 0), stated * np.median(speeds[both] / stated[both]), speeds)
    draft.remarks.update(
        ["no free-flow time, so the stated speed was used, or else 50 km/h"] * int((~timed).sum())
    )
    for (_, _, attributes), length, speed in zip(
        draft.links.values(), lengths.tolist(), speeds.tolist(), strict=True
    ):
        attributes.update(length=length, max_speed=speed)
    return draft


def _metres(
    draft: Draft, text: str, lengths: np.ndarray, times: np.ndarray, length_unit: str | None
) -> np.ndarray:
    if length_unit:
        return lengths * LENGTH_UNITS[length_unit]
    word = re.search(r"length\s*\((\w+)\)", text, flags=re.I)
    declared = _UNIT_WORDS.get(word[1].lower()) if word else None
    if declared is None and np.allclose(lengths * 60, times):
        lines = draft.straight_lines()
        mapped = draft.geographic and bool((lines > 0).all())
        draft.notes.append(
            f"The lengths only repeat the times, so they come from {'the coordinates' if mapped else 'a speed of 50 km/h'}."
        )
        return lines if mapped else times * DEFAULT_SPEED
    timed = (times > 0) & (lengths > 0)
    pace = float(np.median(lengths[timed] / times[timed])) if timed.any() else math.nan
    plausible = [
        unit
        for unit, size in LENGTH_UNITS.items()
        if not (pace * size < _PLAUSIBLE_SPEEDS[0] or pace * size > _PLAUSIBLE_SPEEDS[1])
    ]
    fitting = draft.units_that_fit()
    if fitting is not None and not draft.geographic:
        # Plane coordinates are in metres or in feet; if neither fits, they are only a drawing.
        either = [*fitting, *(draft.units_that_fit(LENGTH_UNITS["ft"]) or [])]
        fitting = [unit for unit in dict.fromkeys(either) if unit in plausible] or None
    if fitting is None and declared is None and len(plausible) == 1:
        draft.notes.append(
            f"The lengths have no unit. Only {plausible[0]} gives plausible speeds, and was used."
        )
        declared = plausible[0]
    return lengths * draft.settle_unit(declared, fitting)
