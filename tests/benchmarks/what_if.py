"""Corridors and forecasts: the shared scorer's tests, changes against SUMO's, and the cost.

usage: python tests/benchmarks/what_if.py [PART ...]        (needs ../shared and the bench extra)
"""

import resource
import sys
import tempfile
import time
import warnings

import numpy as np
from corridors import DATA, SCORER

import crnflow as cf


def _scores(test, names):
    for name in names or SCORER["TESTS"][SCORER[test]]:
        yield name, {key: round(float(each), 3) for key, each in SCORER[test](SCORER["CASES"][name]).items()}


def corridor(names=()):
    for name, scores in _scores("corridor", names):
        read, began = cf.io.read_detectors(SCORER["CASES"][name].table()), time.process_time()
        cf.traffic.fit_corridor(read)
        print(name, scores, f"{time.process_time() - began:.1f} core-seconds", flush=True)


def other_days():
    corridor(["i405_9", "i210_5", "i24_11"])


def forecast():
    for name, scores in _scores("forecast", ()):
        print(name, scores, flush=True)


def bands():
    """The share of readings within the 90% band, after the first three quarters of an hour."""
    for name in SCORER["TESTS"][SCORER["forecast"]]:
        table = SCORER["CASES"][name].table()
        ours = SCORER["crnflow"]("forecast", table, "forecast.csv", "--ahead=5", "--ahead=15")
        both = ours.merge(table[table.time_s >= table.time_s.min() + 2700], on=["time_s", "position_m"])
        both = both.dropna(subset="speed_km_h_y")
        within = (both.speed_km_h_x - both.speed_km_h_y).abs() < 1.645 * both.speed_sd_km_h
        print(name, within.groupby(both.ahead_s).mean().round(3).to_dict(), flush=True)


def sumo():
    import sumo_ramps

    def truth(**change):
        with tempfile.TemporaryDirectory() as folder:
            return sumo_ramps.simulate(folder, **change)

    read, before = truth()
    model = cf.traffic.fit_corridor(read)
    changes = {"demand +10%": ({"factor": 1.1}, model.scale_demand(1.1))}
    for first, last, begin in ((27, 28, 900), (12, 14, 3600), (12, 14, 900)):
        between, during = (sumo_ramps.EDGE * first, sumo_ramps.EDGE * (last + 1)), (begin, begin + 1800)
        changes[f"closed {between} {during}"] = (
            {"closure": (first, last, *during)},
            model.close_lanes(between, during),
        )
    for name, (change, changed) in changes.items():
        ours = changed.measures()["delay_veh_h"] - model.measures()["delay_veh_h"]
        print(f"{name}: {ours:.0f} veh h more, and in SUMO {truth(**change)[1] - before:.0f}", flush=True)


def tracking(days=7):
    """All of I-24, with its four hours repeated."""
    read = cf.io.read_detectors(DATA / "i24_20240709.csv.gz")
    tracker = cf.traffic.Tracker(read.positions, read.interval, ahead=[120, 300, 900])
    for day in range(days):
        times = np.zeros(2880)
        for row in range(2880):
            began, own = time.process_time(), row % len(read.times)
            tracker.update(86400 * day + 30 * row, read.flow[own], read.speed[own])
            tracker.forecast()
            times[row] = time.process_time() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        print(
            f"Day {day + 1}: {np.median(times):.3f} s, at most {times[5:].max():.3f} s; peak {peak:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.FitWarning)
    for part in sys.argv[1:] or ["corridor", "other_days", "forecast", "bands", "sumo", "tracking"]:
        globals()[part]()
