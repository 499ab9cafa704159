"""Which of an input's numbers an unknown sets, and the input in the form that the user gave it."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.errors import ModelError
from crnflow.model import Declaration, Input, TimeSeries, Varying


@dataclass(frozen=True, eq=False)
class Entries:
    """The input's number ``numbers[n]`` takes entry ``sources[n]`` of a value of this ``shape``."""

    numbers: Ints
    sources: Ints
    shape: tuple[int, ...]


def chosen_entries(declared: Declaration, key: Hashable, given: Input, at: Any) -> Entries:
    """The entries that ``Unknown(key, at=at)`` sets."""
    if _is_mask(at):
        numbers = np.flatnonzero(given.flattened(at, f"the mask 'at' of {key!r}"))
        return Entries(numbers, np.arange(len(numbers)), numbers.shape)
    tables = _site_tables(declared, key, given, at)
    if _are_shared(given, tables):
        raise ModelError(
            f"{key!r} has one value for several {given.on}, so it cannot be unknown at only some of them. "
            f"Give it a value, or a column of its time series, for each of the {given.on}."
        )
    if isinstance(given.shape, dict):
        ends = np.cumsum([table[0].size for table in tables])
        shape: tuple[int, ...] = (int(ends[-1]),)
        parts = np.split(np.arange(ends[-1]), ends[:-1])
    else:
        rows = tables[0].shape[1]
        shape = (rows, len(tables), *given.over) if given.varying else (len(tables), *given.over)
        parts = list(np.arange(math.prod(shape)).reshape(rows, len(tables), -1).swapaxes(0, 1))
    numbers = np.concatenate([table.ravel() for table in tables])
    sources = np.concatenate(
        [np.tile(part.ravel(), len(table)) for part, table in zip(parts, tables, strict=True)]
    )
    return Entries(numbers, sources, shape)


def needs_own_numbers(declared: Declaration, key: Hashable, given: Input, at: Any) -> bool:
    """Whether a site in ``at`` shares a number with another site, as when one value was given for all."""
    return not _is_mask(at) and _are_shared(given, _site_tables(declared, key, given, at))


def as_given(given: Input, numbers: Floats) -> Any:
    """Other numbers for an input, as the number, array, ``TimeSeries`` or dict that it was given as."""
    if isinstance(given.shape, dict):
        return replace(given, numbers=np.r_[numbers, given.numbers[len(numbers) :]]).by_key()
    if not given.varying:
        return given.shaped(numbers)
    series = given.varying[0]
    return TimeSeries(series.times, given.shaped(numbers), "step" if series.stepwise else "linear")


def _is_mask(at: Any) -> bool:
    if isinstance(at, Mapping):
        return True
    if isinstance(at, np.ndarray):
        return at.dtype == bool
    return isinstance(at, bool | np.bool_) or (isinstance(at, list) and bool(at) and _is_mask(at[0]))


def _site_tables(declared: Declaration, key: Hashable, given: Input, at: Any) -> list[Ints]:
    """For each node or edge in ``at``, its positions among the numbers: parallel edges × times × labels."""
    if given.on is None:
        raise ModelError(
            f"{key!r} is the same everywhere, so 'at' cannot list nodes or edges. "
            "Declare it with on='nodes' or on='edges', or pass a mask of its entries."
        )
    if isinstance(at, str) or not hasattr(at, "__len__") or not len(at):
        raise ModelError(f"'at' of {key!r} must be a list of {given.on} or a mask, not {at!r:.60}.")
    width = math.prod(given.over)
    series_of = {int(cell): series for series in given.varying for cell in series.sites}
    support = declared.supports.get(str(key))
    row_of = None if support is None else {int(site): row for row, site in enumerate(support)}
    tables, seen = [], set[int]()
    for site in at:
        rows = declared.compartments.require(given.on, site)
        if row_of is not None:
            if rows[0] not in row_of:
                raise ModelError(f"{key!r} does not exist at {site!r}.")
            rows = [row_of[row] for row in rows]
        if seen.intersection(rows):
            raise ModelError(f"'at' of {key!r} lists {site!r} twice.")
        seen.update(rows)
        tables.append(np.array([_table(given, series_of, row * width + np.arange(width)) for row in rows]))
    return tables


def _table(given: Input, series_of: Mapping[int, Varying], cells: Ints) -> Ints:
    """Times × labels at one site. Labels that follow different series lie one after another, in one row."""
    series = [series_of.get(int(cell)) for cell in cells]
    if all(other is series[0] for other in series):
        return given.table(series[0], cells) if series[0] else given.positions[cells][None]
    return np.hstack([_table(given, series_of, cells[[label]]).T for label in range(len(cells))])


def _are_shared(given: Input, tables: list[Ints]) -> bool:
    numbers = np.concatenate([np.unique(table) for table in tables])
    cells_reading = np.isin(given.positions, numbers).sum()
    cells_chosen = sum(len(table) for table in tables) * math.prod(given.over)
    distinct = sum(table[0].size for table in tables) <= len(np.unique(numbers))
    return bool(cells_reading > cells_chosen or not distinct or numbers.max() >= given.given)
