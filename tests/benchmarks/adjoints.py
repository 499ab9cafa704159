"""The cost of error-controlled adjoints."""

import resource
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

import networkx as nx
import numpy as np
from models import robertson
from timing import fastest

import crnflow as cf

GRAPHS = {"chain": lambda: nx.path_graph(10_000), "grid": lambda: nx.grid_2d_graph(100, 100)}


def _stiff_graph(name):
    """Robertson's kinetics with diffusion, and a rate of its own at each node."""
    graph, random = GRAPHS[name](), np.random.default_rng(0)
    rates = 0.04 * random.lognormal(0, 0.5, len(graph))
    model = cf.Model.from_text(
        "A -> B, k \n 2 B -> B + C, 3e7 \n B + C -> A + C, 1e4 \n A[i] -> A[j], 1", graph, k=rates
    )
    start, times = {"A": random.uniform(0.5, 1, len(graph))}, np.linspace(0, 40, 5)
    weights = {"A": np.outer(times > 0, random.random(len(graph)))}
    (_, gradient), (forward, both) = fastest(
        lambda: cf.simulate(model, start, times),
        lambda: cf.adjoint(model, start, times, method="auto", wrt="k")[1](weights)["k"],
        seconds=0,
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    move = 1e-3 * rates * random.random(len(rates))
    ahead, behind = (
        cf.simulate(model, start, times, parameters={"k": rates + each})["A"] for each in (move, -move)
    )
    np.testing.assert_allclose(gradient @ move, np.sum(weights["A"] * (ahead - behind)) / 2, rtol=1e-4)
    return (
        f"Stiff {name} of {len(graph):,} nodes: a run takes {forward:.2f} s, and one with its gradient "
        f"{both / forward:.2f} times that, in {peak:.0f} MB; target 5 and 1,000 MB"
    )


def _first_gradient(_):
    began = time.perf_counter()
    gradient = cf.adjoint(robertson(), {"A": 1}, [0, 40], method="auto")[1]({"A": [0, 1]})["k1"]
    first = time.perf_counter() - began
    model = robertson()
    _, (again,) = fastest(
        lambda: cf.adjoint(model, {"A": 1}, [0, 40], method="auto")[1]({"A": [0, 1]}), seconds=1
    )
    return (
        f"Robertson's gradient, {gradient:.6g}: {first:.2f} s in a new process, "
        f"and {1e3 * again:.2g} ms again; target 1 s"
    )


def stiff_gradients():
    """Each in a new process."""
    for name in ("robertson", *GRAPHS):
        yield subprocess.run(
            [sys.executable, __file__, name], capture_output=True, text=True, check=True
        ).stdout.rstrip()


if __name__ == "__main__":
    cf.adjoint  # noqa: B018 - loads the libraries
    print((_stiff_graph if sys.argv[1] in GRAPHS else _first_gradient)(sys.argv[1]))
