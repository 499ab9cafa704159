"""One synthetic road in many layouts, and a check that it was read right."""

import itertools

import numpy as np
import pandas as pd

MILE, ROWS = 1609.344, 30
POSTS, NAMES = np.array([10.25, 10.75, 11.5]), ["S1", "S2", "S3"]
_random = np.random.default_rng(0)
#: Times × detectors × lanes.
COUNTS, MPH = _random.integers(60, 140, (ROWS, 3, 2)), _random.integers(100, 280, (ROWS, 3, 2)) / 4
FLOW, DENSITY = COUNTS.sum(axis=2) / 300, (COUNTS / 300 / (MPH * MILE / 3600)).sum(axis=2)


def table(start="2024-11-25 07:00", zone=None):
    row, column = np.divmod(np.arange(3 * ROWS), 3)
    return pd.DataFrame(
        {
            "s": 300 * row, "when": pd.date_range(start, periods=ROWS, freq="5min", tz=zone)[row],
            "name": np.take(NAMES, column), "post": POSTS[column], "m": (POSTS[column] - POSTS[0]) * MILE,
            "count": COUNTS.sum(axis=2).ravel(), "vph": 12 * COUNTS.sum(axis=2).ravel(), "vpkm": 1000 * DENSITY.ravel(),
            "mph": (FLOW / DENSITY).ravel() * 3600 / MILE, "kmh": 3.6 * (FLOW / DENSITY).ravel(),
        }
    )  # fmt: skip


def named(frame=None, **names):
    return (table() if frame is None else frame)[list(names)].rename(columns=names)


def by_lane():
    frame = table().loc[np.repeat(np.arange(3 * ROWS), 2)]
    return frame.assign(lane=[1, 2] * 3 * ROWS, count=COUNTS.ravel(), mph=MPH.ravel())


def clean():
    return named(s="time_s", m="position_m", vph="flow_veh_h", kmh="speed_km_h")


def dated(form, frame=None):
    frame = table() if frame is None else frame
    return named(
        frame.assign(when=frame.when.dt.strftime(form)),
        when="Timestamp",
        m="position_m",
        vph="flow_veh_h",
        kmh="speed_km_h",
    )


def wide(**patterns):
    frame = table()
    columns = {"time_s": 300 * np.arange(ROWS)}
    for (key, pattern), (_, rows) in itertools.product(patterns.items(), frame.groupby("name")):
        columns[pattern.format(**rows.iloc[0])] = rows[key].to_numpy()
    return pd.DataFrame(columns)


def check(detectors):
    np.testing.assert_allclose(detectors.times - detectors.times[0], 300 * np.arange(ROWS))
    np.testing.assert_allclose(
        detectors.positions - detectors.positions[0], (POSTS - POSTS[0]) * MILE, atol=1e-6
    )
    np.testing.assert_allclose([detectors.flow, detectors.density], [FLOW, DENSITY], rtol=1e-9)


def with_cell(frame, row, column, text):
    changed = frame.astype(object)
    changed.loc[row, column] = text
    return changed
