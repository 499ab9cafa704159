"""The estimator on real corridors: the shared scorer's tests, faults put into real days, and the cost.

usage: python tests/benchmarks/corridors.py [PART ...]        (needs ../shared)
"""

import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import crnflow as cf

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import faults
import scoring
from optional import SHARED

DATA = SHARED / "data" / "corridors"
TUNED_ON = {"i24_9", "i880_am", "i405_8", "i210_4"}
OTHER_DAYS = ["i24_20240710", "i24_20240711", "i880_20080208", "i405_0409", "i210_20140205"]

os.environ["PATH"] = (
    str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]
)  # the scorer runs `crnflow`
SCORER = runpy.run_path(SHARED / "score_corridors.py")


def scored(test):
    names = SCORER["TESTS"][SCORER[test]]
    with ThreadPoolExecutor(2) as pool:
        table = pd.DataFrame(pool.map(lambda name: SCORER[test](SCORER["CASES"][name]), names), names)
    quick = table.index.str.match("i24|i880")
    groups = {
        "30 s": quick,
        "5 min": ~quick,
        "not tuned on": ~table.index.isin(TUNED_ON),
        "all": quick | ~quick,
    }
    means = {name: np.exp(np.log(table[rows]).mean()) for name, rows in groups.items() if rows.any()}
    print(test, pd.concat([table, pd.DataFrame(means).T]).round(3), "", sep="\n", flush=True)


def hidden():
    scored("hidden")


def camera():
    scored("camera")


def probes():
    scored("probes")


def outage():
    scored("outage")


def camera_lag():
    """The camera test with the radars' times moved earlier, for the estimate and the baselines alike."""
    for name in SCORER["TESTS"][SCORER["camera"]]:
        case, ratios = SCORER["CASES"][name], {}
        table, out = SCORER["split"](case)
        truth = SCORER["grid"](case.table("_camera"), "speed_km_h")
        estimate = scoring.quiet_estimate(cf.io.read_detectors(table[~out])).to_pandas()
        fields = SCORER["candidates"](table[~out], estimate, "speed_km_h", truth.columns)
        for lag in (0, 30, 60, 90):
            moved = [
                each.groupby((each.index - lag) // 60 * 60).mean().reindex(truth.index).ffill()
                for each in fields
            ]
            errors = [SCORER["rmse"](each, truth) for each in moved]
            ratios[lag] = f"{errors[0]:.1f} km/h, {SCORER['ratio'](errors):.2f}"
        print(name, ratios, flush=True)


def screening():
    rows = {}
    for day in OTHER_DAYS:
        read = cf.io.read_detectors(DATA / f"{day}.csv.gz")
        rows[day] = {kind: faults.share_flagged(read, kind, 30) for kind in faults.KINDS}
        rows[day] |= {"flagged as it is": np.mean(faults.faults_of(read) > 0), "readings": read.flow.size}
    table = pd.DataFrame(rows).T
    print(table.round(4).T.to_string(), table.drop(columns="readings").mean().round(3), sep="\n")
    print(
        f"Flagged of all readings as they are: {np.average(table['flagged as it is'], weights=table.readings):.2%}"
    )
    print("A lane of zeros: {:.1%} flagged, and {:.2%} of the others".format(
        *faults.share_of_lost_lanes_flagged(SHARED, 30)
    ))  # fmt: skip


def ramps():
    """I-210's hidden test, without and with its ramps' counts."""
    for name in ("i210_4", "i210_5"):
        case = SCORER["CASES"][name]
        table, out = SCORER["split"](case)
        read, truth = cf.io.read_detectors(table[~out]), SCORER["grid"](table[out], "flow_veh_h")
        with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
            counted = cf.io.read_ramps(DATA / f"{case.day}_ramps.csv.gz", read)
        flows = (
            SCORER["grid"](scoring.quiet_estimate(read, ramps=each).to_pandas(), "flow_veh_h")
            for each in ([], counted)
        )
        print(
            name,
            [round(SCORER["rmse"](SCORER["across"](each, truth.columns), truth)) for each in flows],
            "veh/h",
        )


def _command(*arguments):
    """Seconds, core-seconds and the peak memory in MB, of one `crnflow estimate`; and its summary."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        child = subprocess.Popen(
            ["crnflow", "estimate", *map(str, arguments), "--out", out],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        usage = os.wait4(child.pid, 0)[2]
        summary = json.loads(Path(out, "summary.json").read_text())
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000, summary


def cost():
    flags = (
        "--speed-unit",
        "mph",
        "--flow-unit",
        "count",
        "--direction",
        "decreasing",
        "--timezone",
        "America/Chicago",
    )
    seconds, cores, memory, summary = _command(DATA / "published" / "i24_2024-07-09.csv.gz", *flags)
    each = cores / (np.ptp(summary["detectors_m"]) / 1000 / 6)
    print(
        f"I-24 as published: {seconds:.0f} s, {each:.1f} core-seconds for a km and day, {memory:.0f} MB",
        flush=True,
    )
    seconds, cores, memory, summary = _command(DATA / "i210_20140204.csv.gz")
    each = cores / (np.ptp(summary["detectors_m"]) / 1000)
    print(
        f"I-210, a day of 5 min: {seconds:.0f} s, {each:.1f} core-seconds for a km and day, {memory:.0f} MB",
        flush=True,
    )


def growth():
    """Five stations of I-880, with their eight hours repeated. Memory is traced on one thread."""
    os.environ["CRNFLOW_THREADS"] = "1"
    day = cf.io.read_detectors(DATA / "i880_20080208.csv.gz", between=(2000, 5200))
    scoring.quiet_estimate(day.select(slice(None), slice(40)))  # so that imports and kernels are not counted
    for copies in (3, 12):
        tables = {
            name: np.tile(getattr(day, name)[:960], (copies, 1)) for name in ("flow", "speed", "occupancy")
        }
        read = cf.traffic.Detectors(30 * np.arange(960 * copies), day.positions, lanes=day.lanes, **tables)
        tracemalloc.start()
        began, state = time.perf_counter(), scoring.quiet_estimate(read)
        kept, peak = (each / 1e6 for each in tracemalloc.get_traced_memory())
        tracemalloc.stop()
        seconds, hours = time.perf_counter() - began, len(state.times) / 120
        print(
            f"{hours:.0f} hours: {seconds:.0f} s, a result of {kept:.0f} MB and {peak - kept:.0f} MB more",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or [
        "hidden",
        "camera",
        "camera_lag",
        "probes",
        "outage",
        "screening",
        "ramps",
        "cost",
        "growth",
    ]:
        globals()[part]()
