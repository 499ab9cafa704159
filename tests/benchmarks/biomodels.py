"""The curated BioModels against libRoadRunner: from the file to a result, and solved again. Both use one core."""

import functools
import gc
import importlib
import os
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import roadrunner
from timing import fastest

import crnflow as cf

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))
from optional import SHARED

SBML = SHARED / "data" / "sbml"
TIMES = np.linspace(0, 100, 101)
SHOWN = 5


def load_runner(path, rtol, atol):
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
    runner.integrator.maximum_num_steps = 1_000_000
    return runner


def _columns(runner):
    return ["time", *(f"[{each}]" for each in runner.model.getFloatingSpeciesIds())]


def _once(work):
    gc.collect()  # so that neither side pays for the other's garbage
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def race(path, rtol=None):
    """The peer's time over ours, from the file and again; and the largest difference as a share of a species' peak.

    Without ``rtol`` we take our default tolerances, and the peer is given those.
    """
    tolerances = {"rtol": rtol, "atol": 1e-3 * rtol} if rtol else {}

    def ours():
        model = cf.io.read_sbml(path)
        return model, cf.simulate(model, {}, TIMES, **tolerances)

    (model, run), our_first = _once(ours)
    rtol = rtol or (1e-11 if len(model.species) <= 100 else 1e-8)

    def theirs():
        runner = load_runner(path, rtol, 1e-3 * rtol)  # it too scales atol by each species' initial size
        return runner, np.array(runner.simulate(0, 100, len(TIMES), _columns(runner)))[:, 1:]

    (runner, states), their_first = _once(theirs)
    columns = _columns(runner)
    _, (our_again, their_again) = fastest(
        functools.partial(cf.simulate, model, {}, TIMES, **tolerances),
        lambda: (runner.reset(), runner.simulate(0, 100, len(TIMES), columns)),
        seconds=0.03,
    )
    found = np.hstack([states[:, :0], *(run[each] for each in runner.model.getFloatingSpeciesIds())])
    apart = np.abs(found - states) / (np.abs(states).max(axis=0) + 1e-6)
    return their_first / our_first, their_again / our_again, apart.max(initial=0)


def _curated(rtol):
    roadrunner.Logger.disableLogging()
    roadrunner.Config.setValue(roadrunner.Config.LOADSBMLOPTIONS_RECOMPILE, True)
    races = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        os.environ["CRNFLOW_CACHE_DIR"] = folder
        zipfile.ZipFile(SBML / "biomodels.zip").extractall(folder)
        for library in ("crnflow.io", "crnflow.solvers", "libsbml", "llvmlite.binding"):
            importlib.import_module(library)
        for path in sorted(Path(folder).glob("BIOMD*.xml")):
            try:
                races[int(path.stem[5:])] = race(path, rtol)
            except cf.DataError:
                continue
            except (cf.SimulationError, RuntimeError) as error:
                yield f"{path.stem}, {'ours' if isinstance(error, cf.SimulationError) else 'the peer'}: {error!s:.100}"
    yield f"{len(races)} models at rtol={rtol or 'our default'}. The first ones also pay for compiling the integrators."
    for column, (what, target) in enumerate([("file to result", "1.0, 0.1"), ("solved again", "1.5, 0.5")]):
        ratios = sorted((each[column], number) for number, each in races.items())
        least = ", ".join(f"{ratio:.2f} (model {number})" for ratio, number in ratios[:SHOWN])
        yield f"  {what}: median {np.median([ratio for ratio, _ in ratios]):.2f}, least {least}; target {target}"
    yield f"  apart by over 1e-3 of a peak: {[number for number, each in races.items() if not each[2] <= 1e-3]}"


def curated():
    """At our default tolerances, and at the peer's default rtol. Each has a new process, in which nothing is compiled."""
    for rtol in ("0", "1e-6"):
        yield subprocess.run(
            [sys.executable, __file__, rtol], capture_output=True, text=True, check=True
        ).stdout.rstrip()


if __name__ == "__main__":
    print(*_curated(float(sys.argv[1])), sep="\n")
