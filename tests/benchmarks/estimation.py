"""The estimator's accuracy beside both baselines, its coverage, and how its cost grows.

usage: python tests/benchmarks/estimation.py [PART ...]        (needs ../shared and the bench extra)
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from crnflow import traffic

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import scoring
import sumo_corridor

SHARED = Path(__file__).resolve().parents[3] / "shared"


def cases():
    for name, (lanes, *_) in scoring.NGSIM.items():
        detectors, truth = scoring.read_ngsim(SHARED, name)
        yield name, truth, detectors, lanes
    for name, seed, headway in [("synthetic jam", 11, 1.9), ("synthetic heavy jam", 12, 1.4)]:
        truth = traffic.synthetic_jam(seed, headway=headway)
        yield name, truth, scoring.sensors(truth, [0, 5, 14, 18, 24]), 3
    for name, demand in [("rush hour", sumo_corridor.RUSH_HOUR), ("free flow", sumo_corridor.FREE_FLOW)]:
        with tempfile.TemporaryDirectory() as folder:
            corridor = sumo_corridor.simulate_corridor(folder, demand, seed=2)
        mismatch = np.abs(corridor.truth(300).density / corridor.edge_density - 1)[:, 1:-1]
        print(
            f"Edie against SUMO's edge densities, {name}: mean {mismatch.mean():.2%}, most {mismatch.max():.2%}"
        )
        for interval in (30, 300):
            yield f"SUMO {name}, {interval} s", *corridor.case(interval)


def accuracy():
    print("case | estimate | adaptive smoothing | linear | coverage | worst rise with a fifth missing")
    for name, truth, detectors, lanes in cases():
        state = scoring.quiet_estimate(detectors, lanes)
        ours = scoring.errors(state, truth, detectors)
        rise = (
            scoring.errors(scoring.quiet_estimate(scoring.thinned(detectors, 0.2), lanes), truth, detectors)
            / ours
            - 1
        )
        rows = [
            "{:.1f} / {:.0f} / {:.1f}".format(*row)
            for row in (ours, *scoring.baseline_errors(truth, detectors)[::-1])
        ]
        print(
            name, *rows, f"{scoring.coverage(state, truth):.0%}", f"{rise.max():.0%}", sep=" | ", flush=True
        )


def command_line():
    for method in ("default", "published"):
        for _ in range(2):  # the first run warms the cache
            with tempfile.TemporaryDirectory() as out:
                table = SHARED / "data" / "ngsim" / "us101_5_detectors.csv"
                options = ["--lanes", "5", "--cell-length", "36.5", "--method", method, "--out", out]
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "crnflow", "estimate", table, *options],
                    check=True,
                    capture_output=True,
                )
        print(
            f"crnflow estimate on US-101 with 5 detectors, {method} method: {time.perf_counter() - began:.1f} s"
        )


def growth():
    detectors, _ = scoring.read_ngsim(SHARED, "i80_3")
    scoring.quiet_estimate(detectors, 6)  # so that imports and kernels are not counted
    for copies in (8, 32):
        density, flow = (
            np.tile(np.vstack([each, each[::-1]]), (copies // 2, 1))
            for each in (detectors.density, detectors.flow)
        )
        tracemalloc.start()
        began = time.perf_counter()
        scoring.quiet_estimate(
            traffic.Detectors(5.0 * np.arange(len(flow)), detectors.positions, density, flow), 6
        )
        print(
            f"{len(flow):,} intervals: {time.perf_counter() - began:.0f} s while traced, "
            f"peak {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()


def long_road():
    """The SUMO rush hour, mirrored in time and space until it takes several windows and stretches."""
    with tempfile.TemporaryDirectory() as folder:
        corridor = sumo_corridor.simulate_corridor(folder, seed=2)
    os.environ["CRNFLOW_THREADS"] = "1"
    for interval, rows in [(30, 680), (300, 180)]:
        loops = corridor.case(interval)[1]
        flow, speed = (
            np.pad(each[:, :8], [(0, rows - len(each)), (0, 13)], "reflect")
            for each in (loops.flow, loops.speed)
        )
        began = time.process_time()
        scoring.quiet_estimate(
            traffic.Detectors(interval * np.arange(rows), 500 * np.arange(21), flow=flow, speed=speed), 3
        )
        cost = (time.process_time() - began) / (10 * rows * interval / 86400)
        print(
            f"10 km for {rows * interval / 3600:.1f} h in {interval} s intervals: {cost:.1f} core seconds a km and day"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["command_line", "accuracy", "growth", "long_road"]:
        globals()[part]()
