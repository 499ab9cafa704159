"""The fused vector loop, against the loops as they were lowered, which NumPy runs."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import BACKENDS, chain, declared

import crnflow as cf
from crnflow.codegen import compiled_model
from crnflow.model import declaration
from crnflow.solvers.fixed import passes, pieces


def road(random):
    graph = nx.cycle_graph(700, create_using=nx.DiGraph)
    nx.set_node_attributes(graph, {node: 1 + node // 300 for node in graph}, "volume")
    model = cf.Model(graph)
    model.add_species("O")
    model.add_free_space("F", 1.0, ["O"])
    model.add_parameter("k", cf.TimeSeries([0, 9], random.uniform(0.1, 0.4, (2, 700))), "edges")
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k")
    model.clamp(0, O=cf.TimeSeries([0, 20], [0.1, 0.9]))
    model.clamp(100, O="initial")
    return model


def dish(random):
    reactions = {
        "U + V -> 2 V": "a",
        "0 -> U": "source",
        "U[i] -> U[j]": "D",
        "U[i] + V[j] -> V[i] + V[j]": "0.1 * a",
    }
    model = declared(
        "U V", reactions, nx.grid_2d_graph(30, 40), a=0.1, D=0.1, source=random.uniform(0, 0.01, 1200)
    )
    model.clamp((5, 5), U=0.5)
    return model


def agree(model, random, times, keys):
    start = {name: random.uniform(0, 1, len(model.nodes)) for name in model.species}
    (theirs, expected), (ours, pullback) = (
        cf.adjoint(model, start, times, dt=1, backend=each) for each in BACKENDS
    )
    for key in keys:
        np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-11, atol=1e-14)
    weights = {key: random.normal(size=ours[key].shape) for key in keys}
    for (key, gradient), other in zip(pullback(weights).items(), expected(weights).values(), strict=True):
        np.testing.assert_allclose(gradient, other, rtol=1e-9, atol=1e-11, err_msg=str(key))


@pytest.mark.parametrize("threads", ["1", "2"])
@pytest.mark.parametrize("build", [road, dish])
def test_stretches_and_checkpoints_give_the_steps_and_gradient_of_numpy(build, threads, monkeypatch):
    monkeypatch.setattr(pieces, "WHOLE_TAPE", 0)
    monkeypatch.setattr(passes, "_CACHED_TAPE", 0)
    monkeypatch.setenv("CRNFLOW_THREADS", threads)
    random = np.random.default_rng(0)
    model = build(random)
    agree(model, random, [0, 1, 8, 30], model.species)


@given(
    nodes=st.integers(20, 300),
    far=st.integers(2, 9),
    gaps=st.sampled_from([0, 0.01, 0.3]),
    seed=st.integers(0, 999),
)
def test_diagonals_with_gaps_and_loose_edges_give_what_numpy_does(nodes, far, gaps, seed):
    """The law has no value where a parameter is zero, as it is in the margins."""
    random, graph = np.random.default_rng(seed), nx.empty_graph(nodes, create_using=nx.MultiDiGraph)
    edges = [
        edge for n in range(nodes - far) for edge in ((n, n + 1), (n + far, n)) if random.random() >= gaps
    ]
    graph.add_edges_from([*edges, edges[0], *random.integers(nodes, size=(3, 2)).tolist()])
    nx.set_node_attributes(graph, dict(enumerate(random.uniform(1, 2, nodes))), "volume")
    model = declared("A", {"0 -> A": 0.01}, graph)
    model.add_parameter("slow", random.uniform(9, 20, len(model.edges)), "edges")
    model.add_reaction("A[i] -> A[j]", law="A[i] / (slow * (1 + A[j]))", name="move")
    model.clamp(int(random.integers(nodes)), A=0.5)
    agree(model, random, [0, 1, 4], ["A", "move", cf.Average("move")])


def test_long_chains_share_a_kernel_and_so_do_grids():
    def pattern(model):
        return compiled_model(declaration(model)).layout.pattern

    def diffusing(graph):
        return pattern(declared("A", {"A[i] -> A[j]": 1.0}, graph))

    assert pattern(chain(33)) == pattern(chain(200))
    assert pattern(chain(300)) == pattern(chain(5000))
    assert diffusing(nx.grid_2d_graph(15, 20)) == diffusing(nx.grid_2d_graph(90, 64))
    assert diffusing(nx.grid_2d_graph(5, 7)).loose == (False, False)
    assert diffusing(nx.random_regular_graph(4, 500, seed=0)).diagonals[1] == ()
