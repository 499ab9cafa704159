"""Ramps and their counts, on the clock and the scale of a road's detectors."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crnflow._arrays import Floats
from crnflow._words import counted
from crnflow.errors import DataError, DataWarning
from crnflow.tables.notes import Notes
from crnflow.tables.suggestions import asking_once
from crnflow.traffic import Detectors, Ramp
from crnflow.traffic._readers.columns.headers import label_of
from crnflow.traffic._readers.columns.hints import Hints
from crnflow.traffic._readers.detectors.colocated import with_one_name
from crnflow.traffic._readers.detectors.layouts import read_layout
from crnflow.traffic._readers.detectors.placing import gather_files, joined_rows, place_rows
from crnflow.traffic._readers.detectors.readings import PER_LANE, TableShape
from crnflow.traffic._readers.detectors.tabling import SeriesTables


def read_ramps(source: Any, detectors: Detectors, positions: Any = None, **hints: Any) -> list[Ramp]:
    """Read ramps' counts, for ``traffic.estimate``. A ``DataWarning`` says what was understood and dropped.

    Parameters
    ----------
    source
        Tables in any of the detectors' layouts, with a flow that is negative where vehicles leave, or with a column
        that says on or off. Of a PeMS station file, the ramps are kept. The interval may differ from the detectors'.
    detectors
        Of the main line. Ramps beyond its end stations are dropped.
    positions, hints
        As in ``read_detectors``. Units hold only where the table states none.
    """
    ramps, notes = asking_once(
        lambda options: noted_ramps(source, detectors, **options), {"positions": positions, **hints}
    )
    warnings.warn("\n".join(notes), DataWarning, stacklevel=2)
    return ramps


def noted_ramps(
    source: Any, detectors: Detectors, positions: Any = None, **given: Any
) -> tuple[list[Ramp], Notes]:
    hints, notes = replace(Hints.from_keywords(given), between=None).for_another_file(), Notes()
    files, listed = gather_files(source, positions)
    parts = [read_layout(file, hints, TableShape("flow", ramps=True), notes) for file in files]
    rows = joined_rows(parts)
    rows, places = place_rows(
        rows, parts, listed if rows.position.isna().any() else None, None, hints, notes, ramps=True
    )
    amounts = [name for name in rows if name.removesuffix(PER_LANE) in ("flow", "count")]
    if not amounts:
        raise DataError(
            f"{parts[0].source} has no column of the ramps' flows. Name one (--column flow=NAME)."
        )
    signs = rows.pop("sign") if "sign" in rows else rows.label.map(label_of).map(places.signs)
    for name in amounts:  # beside a stated sign, a negative count is a code for a gap
        rows[name] = rows[name].where(signs.isna(), rows[name].where(rows[name] >= 0) * signs)
    keys = ["position", "label", "lane"]
    rows = with_one_name(rows.assign(sign=signs.fillna(0)), ["position", "lane", "sign"])
    rows = rows[[*keys, "seconds", "line", "source", *amounts]].assign(label=rows.label + rows.sign.map(str))
    tables = SeriesTables(rows, parts, keys, notes)
    flows = np.full(tables.faults.shape, np.nan)
    for name in amounts:
        np.copyto(
            flows, tables.values[name] / (tables.interval if "count" in name else 1), where=np.isnan(flows)
        )

    clock = parts[0].times
    start = clock.text(tables.times[0]) if clock.dated else clock.day
    times = detectors.clock.aligned(tables.times - tables.times[0] if clock.dated else tables.times, start)
    flows = _resampled(flows, times, tables.interval, detectors)
    metres = detectors.chainage.positions(tables.series.position / detectors.chainage.unit)
    inside = (metres > detectors.positions[0]) & (metres < detectors.positions[-1])
    if not inside.any() or np.isnan(flows[:, inside]).all():
        raise DataError(
            f"{parts[0].source} has no count within the detectors' record, which runs from {detectors.place(0)} and "
            f"{detectors.clock.text(detectors.times[0])}. Give both the same clock and positions, or leave out the ramps."
        )
    ramps = [
        Ramp(float(metres[columns[0]]), flows[:, columns].sum(axis=1))
        for columns in pd.Series(metres).groupby([metres, tables.series.label.to_numpy()]).indices.values()
        if inside[columns[0]]
    ]
    notes.dropped(len(np.unique(metres[~inside])), "ramp", "beyond the end stations")
    leaving = sum(np.nansum(ramp.flow) < 0 for ramp in ramps)
    notes.add(
        f"{counted(len(ramps), 'ramp')}, of which {leaving} leave the road: those whose flows are negative."
    )
    return ramps, notes


def _resampled(flows: Floats, times: Floats, interval: float, detectors: Detectors) -> Floats:
    """Means over the detectors' intervals, or gaps where less than half of one was counted."""
    edges = np.append(times, times[-1] + interval)
    wanted = np.append(detectors.times, detectors.times[-1] + detectors.interval)

    def totals(table: Floats) -> Floats:
        running = np.pad(np.cumsum(table, axis=0) * interval, [(1, 0), (0, 0)])
        return np.diff([np.interp(wanted, edges, column) for column in running.T]).T

    covered = totals(~np.isnan(flows) * 1.0)
    means = totals(np.nan_to_num(flows)) / np.maximum(covered, 1e-9)
    return np.where(covered >= detectors.interval / 2, np.round(means, 9), np.nan)
