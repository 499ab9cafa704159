"""Varied models whose results were stored by release 3273db5. All numbers are synthetic.

With that release on the path, ``python frozen_models.py results.npz`` stores them again.
Without a file's name it prints how long each takes, so that two versions can be compared.
"""

import sys
import time

import networkx as nx
import numpy as np

import crnflow as cf
from crnflow import traffic


def with_gradient(model, times, name, **options):
    run, pullback = cf.adjoint(model, {}, times, **options)
    gradient = pullback({name: np.cos(np.arange(run[name].size)).reshape(run[name].shape)})
    parts = [[*value.values()] if isinstance(value, dict) else [value] for value in gradient.values()]
    return [run[name], *(part for listed in parts for part in listed)]


def robertson():
    text = "A -> B, k1 \n 2 B -> B + C, k2 \n B + C -> A + C, k3"
    model = cf.Model.from_text(text, k1=0.04, k2=3e7, k3=1e4, A=1.0)
    return lambda: with_gradient(model, [0, 1, 100, 1e4], "C", method="auto")


def small_epidemic():
    model = cf.Model.from_text("S + I -> 2 I, beta \n I -> R, 0.1", beta=0.3, S=0.99, I=0.01)
    return lambda: [cf.simulate(model, {}, np.arange(50.0), parameters={"beta": 0.4})["I"]]


def chain():
    model = cf.Model(nx.path_graph(1000, nx.DiGraph))
    model.add_species("O", initial=0.5 + 0.4 * np.sin(np.arange(1000) / 30))
    model.add_free_space("F", 1, ["O"])
    model.add_parameter("k", np.linspace(0.2, 0.4, 999), "edges")
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k")
    model.clamp(0, O=cf.TimeSeries([0, 500], [0.1, 0.6]))
    return lambda: with_gradient(model, [0, 5000], "O", dt=0.5)


def gray_scott():
    text = "U + 2 V -> 3 V, 1 \n <-> U, 0.04, 0.04 \n V -> , 0.1 \n U[i] -> U[j], 0.16 \n V[i] -> V[j], 0.08"
    model = cf.Model.from_text(text, nx.grid_2d_graph(24, 24), U=1.0, V=0.3 * (np.arange(576) % 37 < 5))
    return lambda: [
        cf.simulate(model, {}, [0, 300], "ssprk3", 0.2)["V"],
        cf.simulate(model, {}, [0, 300])["V"],
    ]


def random_graph():
    graph = nx.gnm_random_graph(200, 700, seed=1)
    nx.set_node_attributes(graph, {node: 1 + node % 3 for node in graph}, "volume")
    text = "A[i] -> A[j], law=D * A[i] / (1 + A[j]^2) \n A -> B, law=exp(-B) * sqrt(A) / 9"
    model = cf.Model.from_text(text, graph, D=0.2, A=1 + np.arange(200) % 7)
    return lambda: with_gradient(model, [0, 2, 4], "B", dt=0.002, method="ssprk3")


def aged_epidemic():
    model = cf.Model(nx.cycle_graph(6))
    model.add_axis("age", 16)
    model.add_species("S", over="age", initial=1.0)
    model.add_species("I", over="age", initial=0.01 * (np.arange(96).reshape(6, 16) == 3))
    model.add_parameter("contact", 0.02 + np.eye(16) / 9, over=("age", "age"))
    model.add_reaction("S{a} -> I{a}", "sum(contact{a, b} * I{b}, b)")
    model.add_reaction("I{a} ->", 0.1)
    model.add_reaction("S{a} -> S{a + 1}", 0.01)
    model.add_reaction("I{a}[i] -> I{a}[j]", 0.02)
    return lambda: with_gradient(model, [0, 30, 60], "I", method="auto")


def drug():
    model = cf.Model.from_text("G -> B, ka \n B -> , law=v * B / (2 + B)", ka=1.1, v=3.0)
    model.add_dose("G", 10, at=np.arange(0, 96, 8.0))
    model.add_event("B > 5", {"v": "1.05 * v"}, delay=0.7)
    return lambda: with_gradient(model, np.arange(0, 99, 7.0), "B", method="auto")


def stepped_events():
    model = cf.Model.from_text("-> A, k \n A[i] -> A[j], 0.1", nx.path_graph(5), k=np.linspace(1, 2, 5))
    model.add_event("A > 2", {"A": "A / 4"})
    return lambda: with_gradient(model, [0, 3, 7], "A", dt=0.013)


def switches():
    text = "-> A, law=where(mod(t, 2) < on, 1, 0) \n A -> B, law=where(A > 1.5, k * A, 0.1 * A)"
    model = cf.Model.from_text(text, on=0.8, k=0.2)
    return lambda: [cf.tangent(model, {}, [0, 5, 21], {"on": 1.0, "k": 0.3}, method="auto")[1]["B"]]


def stochastic():
    text = "S + I -> 2 I, 0.0005 \n I -> R, 0.1 \n I[i] -> I[j], 0.02"
    model = cf.Model.from_text(text, nx.cycle_graph(8), S=1000, I={0: 9})
    return lambda: [
        cf.simulate(model, {}, [0, 20, 60], each, seed=3, runs=8)["R"] for each in ("ssa", "tau-leap")
    ]


def bistable():
    model = cf.Model.from_text("2 X <-> 3 X, 6, 1 \n <-> X, 6, 11", X=0.5)
    return lambda: [[state["X"] for state in cf.steady_states(model, starts=20)]]


def road():
    model = traffic.road(2000, 100, 25, 0.15, scheme="ctm", upstream=0.03)
    return lambda: [cf.simulate(model, {"O": np.linspace(0, 0.14, 100)}, [0, 60, 600], "euler")["O"]]


def city():
    graph = nx.grid_2d_graph(4, 4).to_directed()
    nx.set_edge_attributes(graph, 15, "max_speed")
    nx.set_edge_attributes(graph, {edge: 300 + 7 * n for n, edge in enumerate(graph.edges)}, "length")
    trips = {((0, 0), (3, 3)): 0.5, ((3, 0), (0, 3)): 0.4, ((1, 0), (3, 3)): 0.3}
    model = traffic.network(graph, trips=trips, routing="adaptive")
    return lambda: [cf.simulate(model, {}, [0, 900])["O"]]


MODELS = {
    build.__name__: build
    for build in (
        *(robertson, small_epidemic, chain, gray_scott, random_graph, aged_epidemic, drug),
        *(stepped_events, switches, stochastic, bistable, road, city),
    )
}


def results(name):
    return {f"{name} {number}": np.asarray(part) for number, part in enumerate(MODELS[name]()())}


def timed(work):
    start = time.process_time()
    work()
    return time.process_time() - start


if __name__ == "__main__":
    if sys.argv[1:]:
        np.savez_compressed(
            sys.argv[1], **{key: part for name in MODELS for key, part in results(name).items()}
        )
    for name, build in () if sys.argv[1:] else MODELS.items():
        first, work = timed(lambda build=build: build()()), build()
        print(
            f"{name:16} first {1e3 * first:8.1f} ms   again {1e3 * min(timed(work) for _ in range(7)):8.3f} ms"
        )
