"""Faults of each kind, put into a day's readings. Shared by tests and benchmarks."""

import numpy as np
import pandas as pd

import crnflow as cf
from crnflow import traffic
from crnflow.traffic._data.lanes import read_lanes
from crnflow.traffic._data.screening import screen

#: From a station's flows, speeds and occupancies during the fault, and the interval, to what it sends.
KINDS = {
    "impossible": lambda flow, speed, occupancy, _: (flow, 0 * speed + 70, occupancy),
    "count of 255": lambda flow, speed, occupancy, interval: (0 * flow + 255 / interval, speed, occupancy),
    "stuck": lambda *readings: [np.full(len(each), each[~np.isnan(each)][0]) for each in readings[:3]],
    "dead": lambda flow, speed, occupancy, _: (0 * flow, 0 * speed, 0 * occupancy),
    "half the speed": lambda flow, speed, occupancy, _: (flow, speed / 2, occupancy),
    "half the flow": lambda flow, speed, occupancy, _: (flow / 2, speed, occupancy / 2),
    "a lane less in the total": lambda flow, speed, occupancy, _: (flow * 0.75, speed, occupancy),
}


def faults_of(detectors, lanes=None):
    return screen(detectors, read_lanes(lanes, detectors))[0].faults


def episode(detectors, random):
    """An interior station that works, and 20 to 90 minutes."""
    while True:
        rows, count = detectors.flow.shape
        column, length = random.integers(1, count - 1), int(random.uniform(1200, 5400) / detectors.interval)
        start = random.integers(rows - length)
        if not np.isnan(detectors.speed[start : start + length, column]).all():
            return slice(start, start + length), column


def share_flagged(detectors, kind, trials, seed=0):
    random, flagged = np.random.default_rng(seed), []
    for _ in range(trials):
        rows, column = episode(detectors, random)
        first = max(column - 3, 0)
        near, column = detectors.select(slice(first, column + 4)), column - first
        known, tables = ~np.isnan(near.flow[rows, column]), (near.flow, near.speed, near.occupancy)
        for table, sent in zip(
            tables, KINDS[kind](*(each[rows, column] for each in tables), near.interval), strict=True
        ):
            table[rows, column] = sent
        broken = traffic.Detectors(
            near.times,
            near.positions,
            flow=near.flow,
            speed=near.speed,
            occupancy=near.occupancy,
            lanes=near.lanes,
        )
        flagged.append(faults_of(broken)[rows, column][known] > 0)
    return np.concatenate(flagged).mean()


def share_of_lost_lanes_flagged(shared, trials, seed=0):
    """In I-24's published file, which has a column for each lane. All faults are put in at once, at different stations."""
    table = pd.read_csv(shared / "data" / "corridors" / "published" / "i24_2024-07-09.csv.gz")
    random, posts = np.random.default_rng(seed), np.unique(table.milemarker)[::-1]
    lost = np.zeros((table.time_unix_fix.nunique(), len(posts)), dtype=bool)
    row = ((table.time_unix_fix - table.time_unix_fix.min()) // 30).astype(int)
    for column in random.choice(len(posts), trials, replace=False):
        length, lane = random.integers(40, 180), random.integers(1, 5)
        start = random.integers(len(lost) - length)
        lost[start : start + length, column] = True
        during = (table.milemarker == posts[column]) & row.between(start, start + length - 1)
        table.loc[during, [f"lane{lane}_{name}" for name in ("volume", "speed", "occ")]] = 0
    read = cf.io.read_detectors(table, units={"speed": "mph", "flow": "count"}, direction="decreasing")
    return (read.faults[lost] > 0).mean(), (read.faults[~lost] > 0).mean()
