"""An epidemic on a large synthetic graph without any regular pattern, against SciPy's sparse product."""

import networkx as nx
import numpy as np
from scipy.integrate import solve_ivp
from timing import Race, fastest, on_one_core

import crnflow as cf

BETA, GAMMA, END = 0.05, 0.1, 20.0


def epidemic(nodes):
    graph = nx.barabasi_albert_graph(nodes, 3, seed=0)
    infected = 0.01 * (np.random.default_rng(0).random(nodes) < 0.05)
    text = "S[j] + I[i] -> I[j] + I[i], beta \n I -> R, gamma"
    return cf.Model.from_text(text, graph, beta=BETA, gamma=GAMMA, S=1 - infected, I=infected), infected


@on_one_core
def scale_free(nodes=100_000, steps=800):
    (model, infected), times = epidemic(nodes), np.linspace(0, END, 11)
    contacts = nx.to_scipy_sparse_array(model.graph, dtype=float, format="csr")
    contacts.indices, contacts.indptr = (
        part.astype(np.int32) for part in (contacts.indices, contacts.indptr)
    )

    def by_hand():
        s, i, r, dt = 1 - infected, infected.copy(), np.zeros(nodes), END / steps
        for _ in range(steps):
            caught, recovered = dt * BETA * s * (contacts @ i), dt * GAMMA * i
            s -= caught
            i += caught - recovered
            r += recovered
        return i

    found, seconds = fastest(
        lambda: cf.simulate(model, {}, times, "euler", END / steps)["I"][-1], by_hand, seconds=2
    )
    np.testing.assert_allclose(*found, atol=1e-10)
    yield Race(f"epidemic on {nodes:,} nodes, {steps} Euler steps", "SciPy's sparse product", *seconds, 1.2)

    def change(t, y):
        s, i, _ = y.reshape(3, -1)
        caught = BETA * s * (contacts @ i)
        return np.concatenate([-caught, caught - GAMMA * i, GAMMA * i])

    start, tolerances = np.concatenate([1 - infected, infected, 0 * infected]), {"rtol": 1e-6, "atol": 1e-9}
    found, seconds = fastest(
        lambda: cf.simulate(model, {}, times, **tolerances)["I"][-1],
        lambda: solve_ivp(change, (0, END), start, t_eval=times, **tolerances).y[nodes : 2 * nodes, -1],
        seconds=2,
    )
    np.testing.assert_allclose(*found, atol=1e-4)
    yield Race("the same with error control", "SciPy's RK45", *seconds, 1.2)
