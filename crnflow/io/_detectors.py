"""Detector readings from a table with a row for each time and detector."""

import numpy as np

from crnflow.errors import DataError
from crnflow.io._tables import PathLike, Table, column_key, read_table
from crnflow.io._units import LENGTH_UNITS
from crnflow.model import Floats, Ints
from crnflow.traffic import Detectors

MILE = LENGTH_UNITS["mi"]

#: For each quantity, the units that its column's name may end with, each as a multiple of the SI unit.
_UNITS = {
    "time": {"s": 1.0, "min": 60.0, "h": 3600.0},
    "position": LENGTH_UNITS,
    "density": {"veh_km": 1e-3, "veh_m": 1.0, "veh_mi": 1 / MILE},
    "flow": {"veh_h": 1 / 3600, "veh_min": 1 / 60, "veh_s": 1.0},
    "speed": {"km_h": 1 / 3.6, "m_s": 1.0, "mph": MILE / 3600},
    "lanes": {"": 1.0},
}
_MEASURED = ("density", "flow", "speed")
_MOST_EMPTY = 50  # intervals for each one that has a reading
_CLOCK_JITTER = 0.05  # of an interval


def read_detectors(path: PathLike) -> Detectors:
    """Read a table with a row for each interval and detector.

    The columns are ``time_s`` (the interval's start), ``position_m``, and any of ``density_veh_km``,
    ``flow_veh_h`` and ``speed_km_h``, over all lanes; ``lanes`` is optional. A column's name
    must state its unit. An empty cell, ``NaN``, ``NA``, ``-1`` or a missing row is a gap.
    """
    table = read_table(path, _is_header, "the columns time_s and position_m")
    columns = _read_columns(table)
    if not any(name in columns for name in _MEASURED):
        raise DataError(f"{table.source} has none of the columns density_veh_km, flow_veh_h and speed_km_h.")
    for name in ("time", "position"):
        if np.isnan(columns[name]).any():
            raise DataError(
                f"{table.source}, line {table.lines[np.isnan(columns[name]).argmax()]}: the {name} is missing."
            )
    times, row = _intervals(columns["time"], table)
    positions, column = np.unique(columns["position"], return_inverse=True)
    if len(times) * len(positions) > 4 * _MOST_EMPTY * len(row):
        raise DataError(
            f"{table.source} has {len(positions):,} positions, most with few readings. Are these trajectories?"
        )
    lines = np.zeros((len(times), len(positions)), dtype=int)
    lines[row, column] = table.lines
    tables = {}
    for name in columns.keys() & {*_MEASURED, "lanes"}:
        tables[name] = np.full(lines.shape, np.nan)
        tables[name][row, column] = columns[name]
        agrees = np.isclose(tables[name][row, column], columns[name], rtol=1e-12, atol=0, equal_nan=True)
        if not agrees.all():
            first = int(agrees.argmin())
            raise DataError(
                f"{table.source}, lines {table.lines[first]} and {lines[row[first], column[first]]}: two different "
                f"values of {name} for one time and position. Keep one, or add up the lanes."
            )
    if "lanes" in tables:
        tables["lanes"] = _lane_counts(tables["lanes"], positions, table)
    return Detectors(times, positions, **tables, source=table.source, lines=lines)


def _is_header(cells: list[str]) -> bool:
    keys = [column_key(cell) for cell in cells]
    return all(any(key.startswith(name) for key in keys) for name in ("time", "position"))


def _read_columns(table: Table) -> dict[str, Floats]:
    keys = [column_key(name) for name in table.header]
    columns = {}
    for quantity, units in _UNITS.items():
        scales = {column_key(quantity + unit): scale for unit, scale in units.items()}
        found = [number for number, key in enumerate(keys) if key in scales]
        if len(found) > 1:
            names = " and ".join(repr(table.header[number]) for number in found)
            raise DataError(f"{table.source}: the columns {names} both give the {quantity}. Keep one.")
        if found:
            values = table.numbers(found[0])
            is_gap = (values == -1) & (quantity not in ("time", "position"))
            columns[quantity] = np.where(is_gap, np.nan, values) * scales[keys[found[0]]]
        elif quantity != "lanes" and (
            unclear := [
                name for name, key in zip(table.header, keys, strict=True) if key.startswith(quantity)
            ]
        ):
            choices = " or ".join(f"{quantity}_{unit}" for unit in units)
            raise DataError(
                f"{table.source}: the column {unclear[0]!r} has no unit that we know. Name it {choices}."
            )
    return columns


def _intervals(times: Floats, table: Table) -> tuple[Floats, Ints]:
    """Evenly spaced starts that cover the readings, and the one that each reading belongs to."""
    distinct = np.unique(times)
    if len(distinct) < 2:
        raise DataError(f"{table.source} has only one time, so the length of its interval is unknown.")
    steps = np.diff(distinct)
    usual = float(np.quantile(steps, 0.25, method="lower"))
    if np.ptp(distinct) / usual > _MOST_EMPTY * len(distinct):
        widest = int(steps.argmax())
        odd = distinct[widest + (widest >= len(steps) / 2)]
        raise DataError(
            f"{table.source}, line {table.lines[int((times == odd).argmax())]}: the time {odd:.12g} s lies "
            f"{steps[widest]:.6g} s from the rest. Correct it, or split the file."
        )
    counts = np.rint(steps / usual)
    if (uneven := (np.abs(steps / usual - counts) > _CLOCK_JITTER * counts) | (counts == 0)).any():
        odd = distinct[int(uneven.argmax()) + 1]
        raise DataError(
            f"{table.source}, line {table.lines[int((times == odd).argmax())]}: the time {odd:.12g} s does not fit "
            f"intervals of {usual:g} s. All detectors must share one clock and one interval."
        )
    numbers = np.r_[0, np.cumsum(counts)].astype(np.int64)
    starts = np.linspace(distinct[0], distinct[-1], numbers[-1] + 1)
    exact = np.abs(starts[numbers] - distinct) < 1e-6 * usual
    starts[numbers[exact]] = distinct[exact]  # the user's own numbers, without rounding noise
    return starts, numbers[np.searchsorted(distinct, times)]


def _lane_counts(lanes: Floats, positions: Floats, table: Table) -> Floats:
    least, most = np.fmin.reduce(lanes), np.fmax.reduce(lanes)
    if (unclear := least != most).any():
        raise DataError(
            f"{table.source}: the detector at {positions[unclear.argmax()]:g} m needs one number of lanes."
        )
    return most
