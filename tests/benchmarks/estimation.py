"""The estimator's accuracy beside both baselines, and its coverage, where the whole field is known.

usage: python tests/benchmarks/estimation.py [PART ...]        (needs ../shared and the bench extra)
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from crnflow import traffic

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import scoring
import sumo_corridor
from optional import SHARED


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


if __name__ == "__main__":
    for part in sys.argv[1:] or ["command_line", "accuracy"]:
        globals()[part]()
