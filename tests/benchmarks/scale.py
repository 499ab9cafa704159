"""Start-up, memory, growth with size, and the share of the machine's peak. Each probe runs in a new process."""

import os
import resource
import subprocess
import sys
import tempfile
import time

import networkx as nx
import numpy as np
from timing import fastest

import crnflow as cf

ROAD = """
import crnflow as cf
road = cf.traffic.road(10_000, 1000, max_speed=25, jam_density=0.15, upstream=0.03)
cf.simulate(road, {"O": 0.1}, [0, 20_000], "euler", dt=0.2)["O"]
"""
PATTERN = """
import resource, numpy as np, crnflow as cf, scale
cf.simulate(*scale.gray_scott(200), np.linspace(0, 2000, 11))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)
"""


def chain(cells, graph=None):
    generator = np.random.default_rng(cells)
    start, rates = generator.uniform(0.1, 0.9, cells), generator.uniform(0.3, 0.5, cells - 1)
    model = cf.Model(graph or nx.path_graph(cells, create_using=nx.DiGraph))
    model.add_species("O")
    model.add_free_space("F", capacity=1.0, occupied_by=["O"])
    model.add_parameter("k", rates, on="edges")
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k")
    model.clamp(0, O=start[0])
    model.clamp(cells - 1, O=start[-1])
    return model, start, rates


def gray_scott(side):
    """With a seeded square in the middle, from which spots spread."""
    model = cf.Model(nx.grid_2d_graph(side, side))
    model.add_species("U", "V")
    local = {"U + 2 V -> 3 V": 1.0, "0 -> U": 0.04, "U -> 0": 0.04, "V -> 0": 0.1}
    for equation, constant in (local | {"U[i] -> U[j]": 0.2, "V[i] -> V[j]": 0.1}).items():
        model.add_reaction(equation, constant)
    inside = np.abs(np.arange(side) - side / 2) < side / 20
    seeded = np.outer(inside, inside).ravel() * np.random.default_rng(0).uniform(0.9, 1.1, side * side)
    return model, {"U": 1 - 0.5 * seeded, "V": 0.25 * seeded}


def our_state(model, start, steps):
    return cf.simulate(model, {"O": start}, [0, steps], "euler", dt=1.0)["O"][-1]


def our_gradient(model, start, steps):
    run, pullback = cf.adjoint(model, {"O": start}, [0, steps], dt=1.0, wrt=["k"])
    return pullback({"O": run["O"] * [[0], [1]]})["k"]


WORK = {
    "forward": our_state,
    "gradient": our_gradient,
    "error-controlled": lambda model, start, span: cf.simulate(model, {"O": start}, [0, span]),
    "stochastic": lambda model, start, span: cf.simulate(
        model, {"O": np.rint(start)}, [0, span], "ssa", seed=0
    ),
}


def probe(kind, cells, steps):
    """Prints the seconds to the first result once the graph exists, those of a later one, and the peak MB."""
    graph = nx.path_graph(cells, create_using=nx.DiGraph)
    began = time.perf_counter()
    model, start, _ = chain(cells, graph)
    WORK[kind](model, start, steps)
    first = time.perf_counter() - began
    later = fastest(lambda: WORK[kind](model, start, steps), seconds=0)[1][0]
    print(first, later, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def _run_python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, check=True
    ).stdout


def _probed(*arguments, **environment):
    return [*map(float, _run_python(__file__, *map(str, arguments), **environment).split())]


def _command_seconds(*arguments):
    return fastest(lambda: _run_python(*arguments), seconds=1)[1][0]


def start_up():
    yield f"import crnflow: {_command_seconds('-c', 'import crnflow'):.2f} s"
    yield f"crnflow --help: {_command_seconds('-m', 'crnflow', '--help'):.2f} s"
    with tempfile.TemporaryDirectory() as caches:
        _, (road, imports) = fastest(
            lambda: _run_python("-c", ROAD, CRNFLOW_CACHE_DIR=tempfile.mkdtemp(dir=caches)),
            lambda: _run_python("-c", "import numpy, sympy, networkx, scipy.sparse"),
        )
    yield f"new process, empty cache, 1,000 cells by 100,000 steps: {road:.2f} s, {road / imports:.2f} times the imports"
    for cells in (33, 30_000, 1_000_000):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (_probed("forward", cells, 1, CRNFLOW_CACHE_DIR=cache)[0] for _ in range(2))
        yield f"graph of {cells:,} to first result: {cold:.1f} s cold, {warm:.1f} s warm"


def memory():
    peak = int(_run_python("-c", PATTERN, PYTHONPATH=os.path.dirname(__file__)))
    yield f"Gray-Scott on 200 by 200, error-controlled: {peak} MB"
    (_, short, _), (_, long, peak) = (_probed("gradient", 30_000, steps) for steps in (2_000, 40_000))
    yield f"gradient of 30,000 by 40,000 steps: {peak:.0f} MB, {long / short / 20:.2f} times the cost per step"


def growth():
    for kind, cells, steps in [
        ("forward", 30_000, 5000),
        ("gradient", 30_000, 2000),
        ("error-controlled", 1000, 100),
        ("stochastic", 1000, 300),
        ("stochastic", 10_000, 30),
    ]:
        (_, time_1, peak_1), (_, time_10, peak_10) = (
            _probed(kind, size, steps) for size in (cells, 10 * cells)
        )
        factors = f"{time_10 / time_1:.1f} times the time and {peak_10 / peak_1:.1f} times the memory"
        yield f"{kind}, from {cells:,} to {10 * cells:,} cells: {factors}"


def peak_share():
    import numba

    @numba.njit(fastmath=True)
    def arithmetic(x, rounds):
        for _ in range(rounds):
            for n in range(len(x)):
                y = x[n]
                x[n] = ((((((y * 0.1 + 0.1) * y + 0.2) * y + 0.1) * y + 0.3) * y + 0.1) * y + 0.2) * y + 0.1

    small, large = np.full(1024, 0.5), np.ones((2, 40_000_000))
    (model, start, _), (long_model, long_start, _) = chain(1000), chain(1_000_000)
    _, (multiply_adds, copying, ours, long) = fastest(
        lambda: arithmetic(small, 50_000), lambda: np.copyto(*large), lambda: our_state(model, start, 100_000),
        lambda: our_state(long_model, long_start, 1000),
    )  # fmt: skip
    peak, bandwidth = 14 * 1024 * 50_000 / multiply_adds, large.nbytes / copying
    # A cell's step is 6 operations, and reads its density and rate and writes its density.
    yield f"1,000 cells: {6e8 / ours / peak:.0%} of one core's {peak / 1e9:.0f} Gflop/s"
    yield f"1,000,000 cells: as if {24e9 / long / bandwidth:.1f} times one core's {bandwidth / 1e9:.0f} GB/s from memory"


if __name__ == "__main__":
    probe(sys.argv[1], *map(int, sys.argv[2:]))
