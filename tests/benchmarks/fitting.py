"""PEtab beside AMICI and pyPESTO, and how often a fit's intervals hold the truth.

The peers are in no extra: pip install amici pypesto fides, with swig, OpenBLAS and Boost's headers on the machine.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

ARCHIVE = Path(__file__).resolve().parents[3] / "shared/data/petab/benchmarks.zip"
PROBLEMS = "Boehm Zheng Crauste Elowitz Fujita Brannmark Bachmann Lucarelli".split()  # noqa: SIM905
RTOL, ATOL = 1e-8, 1e-12
ONE_CORE = dict.fromkeys(
    ["CRNFLOW_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "AMICI_PARALLEL_COMPILE"], "1"
)


def _our_gradient(file):
    import petab  # noqa: F401 - both sides import it, before the clock starts

    import crnflow as cf

    read = cf.io.read_petab
    began = time.perf_counter()
    problem = read(file, rtol=RTOL, atol=ATOL)
    problem.gradient()
    first = time.perf_counter() - began
    return first, problem.log_likelihood(), [problem.gradient]


def _their_gradient(file):
    import petab.v1
    from amici.importers.petab.v1 import import_petab_problem
    from amici.sim import sundials
    from amici.sim.sundials.petab.v1 import simulate_petab

    began = time.perf_counter()
    problem = petab.v1.Problem.from_yaml(file)
    model = import_petab_problem(problem, verbose=False)
    solvers = model.create_solver(), model.create_solver()
    for solver, method in zip(solvers, ("forward", "adjoint"), strict=True):
        solver.set_sensitivity_order(sundials.SensitivityOrder.first)
        solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
        solver.set_relative_tolerance(RTOL)
        solver.set_absolute_tolerance(ATOL)
        solver.set_max_steps(1_000_000)
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
    found = simulate_petab(problem, amici_model=model, solver=solvers[0])
    first = time.perf_counter() - began

    # Its solver alone, on conditions that are already filled in.
    def run(solver):
        return all(each.status == 0 for each in sundials.run_simulations(model, solver, found["edatas"]))

    return first, found["llh"], [lambda each=each: run(each) for each in solvers if run(each)]


def _timed_gradient(side, file):
    from timing import fastest

    first, value, calls = (_our_gradient if side == "ours" else _their_gradient)(file)
    return {
        "first": first,
        "again": min(fastest(*calls, seconds=2)[1]),
        "value": value,
    }


def _timed_starts(side, file):
    """With each side's own defaults. The clock starts once the model is built."""
    import numpy as np

    if side == "ours":
        import crnflow as cf

        problem, began = cf.io.read_petab(file), time.perf_counter()
        costs = problem.fit(50, from_nominal=False).starts
    else:
        import pypesto.optimize
        import pypesto.petab

        np.random.seed(0)  # noqa: NPY002 - which pyPESTO draws from
        problem, began = pypesto.petab.PetabImporter.from_yaml(file).create_problem(), time.perf_counter()
        found = pypesto.optimize.minimize(
            problem, pypesto.optimize.FidesOptimizer(verbose=0), 50, progress_bar=False
        )
        costs = found.optimize_result.fval
    return {"seconds": time.perf_counter() - began, "costs": sorted(map(float, costs))}


def _on_both_sides(work, name):
    """Each in a new process on one core, with nothing built or cached."""
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(ARCHIVE).extractall(folder)
        (file,) = Path(folder).glob(f"{name}*/*.yaml")
        settings = os.environ | ONE_CORE | {"CRNFLOW_CACHE_DIR": folder}
        runs = [
            subprocess.run(
                [sys.executable, __file__, work, side, file],
                capture_output=True,
                text=True,
                cwd=folder,
                env=settings,
            )
            for side in ("ours", "theirs")
        ]
    assert not any(each.returncode for each in runs), [each.stderr[-2000:] for each in runs]
    return [json.loads(each.stdout.splitlines()[-1]) for each in runs]


def amici():
    import numpy as np
    from timing import Race

    ratios = []
    for name in PROBLEMS:
        ours, theirs = _on_both_sides("gradient", name)
        np.testing.assert_allclose(ours["value"], theirs["value"], rtol=1e-4)
        yield Race(f"{name}, value and gradient", "AMICI", ours["again"], theirs["again"], 1)
        yield Race(f"{name}, files to the first gradient", "AMICI", ours["first"], theirs["first"], 20)
        ratios.append([theirs[part] / ours[part] for part in ("again", "first")])
    yield "Geometric means: {:.3g} (target 2) and {:.3g}".format(*np.exp(np.log(ratios).mean(axis=0)))


def multistart():
    from timing import Race

    sides = _on_both_sides("starts", "Boehm")
    yield Race("Boehm, 50 random starts", "pyPESTO with Fides", *(each["seconds"] for each in sides), 1)
    for who, each in zip(("We", "They"), sides, strict=True):
        yield f"{who} reach {each['costs'][0]:.4f}, and 138.23 from {sum(cost <= 138.23 for cost in each['costs'])} starts"


def coverage():
    from models import fitted_to_daily_counts

    for likelihood in ("poisson", "negative-binomial"):
        held = sum(fitted_to_daily_counts(likelihood, seed) for seed in range(100))
        yield f"SEIR, {likelihood}: of 100 seeds, the 95% intervals hold the truth in {held.to_dict()}; target 90"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({"gradient": _timed_gradient, "starts": _timed_starts}[sys.argv[1]](*sys.argv[2:])))
