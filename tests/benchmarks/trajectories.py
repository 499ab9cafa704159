"""The time and memory of ``crnflow grid`` on synthetic trajectories, beside pandas reading the same file.

usage: python tests/benchmarks/trajectories.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

SAMPLES = 500  # of each vehicle


def write(path, rows, ngsim):
    vehicle, sample = np.divmod(np.random.default_rng(0).permutation(rows), SAMPLES)
    frame, metres = 5 * vehicle + sample, sample * (1.2 + 0.2 * np.sin(vehicle)).round(2)
    columns = {"vehicle": vehicle, "time_s": frame / 10, "position_m": metres.round(2)}
    if ngsim:
        columns = {
            "id": vehicle,
            "frame": frame,
            "frames": 0 * frame + SAMPLES,
            "time": 1_113_433_135_300 + 100 * frame,
        }
        columns |= {f"other {n}": (metres / 0.3048).round(3) for n in range(14)}
    options = pyarrow.csv.WriteOptions(include_header=not ngsim, delimiter=" " if ngsim else ",")
    pyarrow.csv.write_csv(pa.table(columns), path, options)


def cost(*arguments):
    """Seconds and GB of a new Python process."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1e6


def main():
    for ngsim in (False, True):
        for rows in (1_000_000, 10_000_000):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "tracks.txt")
                # In a process of its own, since a child's peak memory starts from its parent's.
                subprocess.run([sys.executable, __file__, path, str(rows), str(int(ngsim))], check=True)
                ours = cost("-m", "crnflow", "grid", path, "--out", folder)
                peer = cost("-c", f"import pandas; pandas.read_csv({str(path)!r}, sep={', '[ngsim]!r})")
            print(
                f"{'NGSIM text' if ngsim else 'plain CSV'}, {rows:,} rows in random order: {ours[0]:.1f} s "
                f"and {ours[1]:.2f} GB, "
                f"{ours[0] / peer[0]:.1f} and {ours[1] / peer[1]:.1f} times what pandas needs to read it",
                flush=True,
            )


if __name__ == "__main__":
    write(sys.argv[1], *map(int, sys.argv[2:])) if len(sys.argv) > 1 else main()
