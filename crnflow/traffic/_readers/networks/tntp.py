"""The TNTP format of Transportation Networks for Research (github.com/bstabler/TransportationNetworks).

Lines such as ``<NUMBER OF LINKS> 76`` come first, a line with ``~`` is a comment or the header, and each link is a line:

    init_node  term_node  capacity  length  free_flow_time  b  power  speed  toll  link_type ;

Its travel time is free_flow_time × (1 + b × (flow / capacity) ^ power). The format states no units.
"""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._units import LENGTH_UNITS, SECONDS_PER_HOUR, SPEED_UNITS, unit_named
from crnflow.errors import DataError
from crnflow.tables.files.text import read_text, suffix_of
from crnflow.tables.formats import column_key
from crnflow.traffic._models.layout.links import LANE_CAPACITY
from crnflow.traffic._readers.networks.companions import companion
from crnflow.traffic._readers.networks.draft import DEFAULT_SPEED, LEAST_CAPACITY, Draft, number_or_nan
from crnflow.traffic._readers.networks.units import LINK_TIME_UNITS, Quantity, infer_units

#: Each column's usual place, and its names.
_COLUMNS = {
    "capacity": (2, "capacity cap"), "length": (3, "length len distance"), "time": (4, "freeflowtime fftt ftime fft time"),
    "b": (5, "b alpha"), "power": (6, "power beta"), "speed": (7, "speed speedlimit freeflowspeed ffspeed"),
    "lanes": (None, "lanes numlanes nlanes"),
}  # fmt: skip
_USUAL_B = 0.15  # of the delay function, time × (1 + b × (flow / capacity) ^ power)
_CAPACITIES = 100, 30_000  # veh/h, that such a function may show
_BOUNDLESS_LANES = 10


def rows(text: str, path: Path, least: int) -> Iterator[tuple[int, list[float]]]:
    """The line number and the numbers of each line that starts with one."""
    for line, content in enumerate(text.splitlines(), 1):
        cells = content.replace(";", " ").split()
        if cells and cells[0][0].isdigit():
            numbers = [*map(number_or_nan, cells)]  # a further column may hold a street's name
            if (
                len(numbers) < least
                or not all(map(math.isfinite, numbers[: min(least, 4)]))
                or math.isnan(numbers[least - 1])
            ):
                raise DataError(
                    f"{path}, line {line}: expected {least} or more numbers, but found {content.strip()[:60]!r}."
                )
            yield line, numbers


def is_disguised(path: Path) -> bool:
    """Whether a file that is named as plain text is TNTP."""
    return suffix_of(path) in (".txt", ".dat") and "<END OF METADATA>" in read_text(path)


def read(path: Path, given: Mapping[str, str | None]) -> Draft:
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
    if nodes := companion(path, "nodes"):
        draft.nodes = {int(row[0]): {"x": row[1], "y": row[2]} for _, row in rows(read_text(nodes), nodes, 3)}
        draft.place()
    headers = [line for line in text.splitlines()[: listed[0][0]] if "~" in line]
    table = _by_name(headers, [row for _, row in listed])
    capacities, lanes = _capacities(draft, table, " ".join(headers))
    for number, (line, (tail, head, *_)) in enumerate(listed):
        if capacities[number] == 0:
            draft.remark("left out, since its capacity is 0")
            continue
        attributes = {
            "length": table["length"][number].item(),
            "capacity": capacities[number].item() / SECONDS_PER_HOUR,
        }
        draft.add(
            number, int(tail), int(head), f"{path}, line {line}", **attributes, lanes=int(lanes[number])
        )
        for node in (int(tail), int(head)):
            if node < metadata.get("FIRST THRU NODE", 1):
                draft.nodes.setdefault(node, {})["through"] = False
    draft.check()
    kept = np.array(list(draft.links))
    _set_speeds(draft, {name: values[kept] for name, values in table.items()}, " ".join(headers), given)
    return draft


def _by_name(headers: list[str], listed: list[list[float]]) -> dict[str, Floats]:
    """The columns, by the header's names where there is one for each column, and else by the usual order."""
    width = max(map(len, listed))
    table = np.array([row + [math.nan] * (width + 1 - len(row)) for row in listed]).T
    line = re.sub(r"\([^)]*\)|;", "", headers[-1].partition("~")[2]) if headers else ""
    names = [
        column_key(cell)
        for cell in (line.split("\t") if "\t" in line.strip() else line.split())
        if cell.strip()
    ]
    named = len(names) == width
    columns = {}
    known = {spelling for _, spellings in _COLUMNS.values() for spelling in spellings.split()}
    for column, (usual, spellings) in _COLUMNS.items():
        stated = [names.index(spelling) for spelling in spellings.split() if named and spelling in names]
        if stated:
            columns[column] = table[stated[0]]
        elif usual is None or usual >= width or (named and names[usual] in known):
            columns[column] = table[width]  # all NaN
        else:
            columns[column] = table[usual]
    return columns


def _capacities(draft: Draft, table: Mapping[str, Floats], headers: str) -> tuple[Floats, Floats]:
    """Each link's capacity in veh/h, and its lanes."""
    capacities, has_lanes = table["capacity"], table["lanes"] >= 1
    if re.search(r"capacity\W*(\([^)]*)?(per\W*lane|/\s*(lane|ln)|pl\b)", headers, flags=re.I):
        capacities = capacities * np.where(has_lanes, table["lanes"], 1)
        ending = "." if has_lanes.any() else ", but no column has the lanes."
        draft.notes.append(f"The capacities are for each lane{ending}")
    if (unset := (capacities > 0) & (capacities < SECONDS_PER_HOUR * LEAST_CAPACITY)).sum() > len(
        capacities
    ) / 2:
        with np.errstate(all="ignore"):  # such files fold the capacity into the delay function's b
            shown = capacities * (_USUAL_B / table["b"]) ** (1 / table["power"])
        is_shown, is_free = (_CAPACITIES[0] < shown) & (shown < _CAPACITIES[1]), table["b"] == 0
        usual = (
            SECONDS_PER_HOUR
            * LANE_CAPACITY
            * np.where(has_lanes, table["lanes"], np.where(is_free, _BOUNDLESS_LANES, 1))
        )
        capacities = np.where(unset, np.where(is_shown, shown, usual), capacities)
        placeholder = "the capacity is only a placeholder"
        draft.remark(
            f"{placeholder}, so it was worked out from b and power, for the usual b of {_USUAL_B}",
            (unset & is_shown).sum(),
        )
        draft.remark(
            f"{placeholder}, so 1,800 veh/h was used, or {_BOUNDLESS_LANES} times that where b is 0",
            (unset & ~is_shown).sum(),
        )
    draft.remark(
        "lanes follow from the capacity, at 1,800 veh/h each", (~has_lanes & (capacities != 0)).sum()
    )
    return capacities, np.where(
        has_lanes, table["lanes"], np.maximum(1, np.rint(capacities / SECONDS_PER_HOUR / LANE_CAPACITY))
    )


def _set_speeds(
    draft: Draft, table: Mapping[str, Floats], headers: str, given: Mapping[str, str | None]
) -> None:
    def column(name: str, words: str, units: Mapping[str, float], **more: Any) -> Quantity:
        found = (
            unit_named(text, units)
            for text in re.findall(rf"(?:{words})\s*[(\[]([^)\]]*)", headers, flags=re.I)
        )
        return Quantity(table[name], given[name], next(filter(None, found), None), **more)

    lengths = column("length", "length", LENGTH_UNITS, penalties={"ft": 0.5})
    stated = column("speed", "speed|limit", SPEED_UNITS)
    times = column("time", "time|fftt", LINK_TIME_UNITS, penalties={"s": 1.5, "h": 1.5})
    timed = (times.values > 0) & np.isfinite(times.values) & (lengths.values > 0)
    is_unit = lengths.given or lengths.declared
    if not is_unit and (
        np.allclose(lengths.values, times.values)
        or (len(timed) > 2 and np.ptp(lengths.values) == 0 < np.ptp(times.values))
    ):
        seconds = times.values * LINK_TIME_UNITS[times.given or times.declared or "min"]
        lines = draft.straight_lines()
        mapped = draft.is_on_earth and bool((lines > 0).all())
        draft.notes.append(
            "The lengths only repeat "
            f"{'the times' if np.ptp(lengths.values) or len(timed) < 3 else 'one number'}, so they come from "
            f"{'the coordinates' if mapped else 'a speed of 50 km/h'}."
        )
        metres = lines if mapped else np.maximum(seconds, 0) * DEFAULT_SPEED
    elif not times.given and _are_not_times(
        lengths.values[timed] / times.values[timed], stated.values[timed]
    ):
        draft.notes.append(
            "The free-flow times do not go with the lengths, so the column of speeds was used."
        )
        metre, speed = infer_units(draft, lengths, speeds=stated)
        draft.set_column("length", lengths.values * metre)
        draft.set_column("max_speed", np.where(stated.values > 0, stated.values * speed, DEFAULT_SPEED))
        draft.remark("no speed, so 50 km/h was used", (~(stated.values > 0)).sum())
        return
    else:
        metre, second = infer_units(draft, lengths, times)
        metres, seconds = lengths.values * metre, times.values * second
    speeds = np.divide(metres, seconds, out=np.full(len(timed), DEFAULT_SPEED), where=timed)
    if (both := timed & (stated.values > 0)).any():  # these show the unit of the speed column
        speeds = np.where(
            ~timed & (stated.values > 0),
            stated.values * np.median(speeds[both] / stated.values[both]),
            speeds,
        )
    draft.remark("no free-flow time, so the stated speed was used, or else 50 km/h", (~timed).sum())
    draft.set_column("length", metres)
    draft.set_column("max_speed", speeds)


def _are_not_times(speeds: Floats, stated: Floats) -> bool:
    """Whether the speeds that they give scatter far more than those that the file states."""
    if (known := stated > 0).sum() < max(10, len(stated) / 2):
        return False
    scatter, own = (
        np.ptp(np.quantile(np.log(rates[known]), [0.1, 0.9]))
        for rates in (speeds / np.where(known, stated, 1), stated)
    )
    return bool(scatter > max(math.log(5), own))
