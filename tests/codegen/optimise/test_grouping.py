"""Sites on no diagonal, which a large graph takes in groups by node."""

import networkx as nx
import numpy as np
import pytest

import crnflow as cf
from crnflow.codegen import compiled_model
from crnflow.model import declaration


def test_an_epidemic_on_a_scale_free_graph_has_the_step_and_the_gradient_of_a_sparse_product():
    graph, random = nx.barabasi_albert_graph(1500, 3, seed=0), np.random.default_rng(0)
    nx.set_edge_attributes(graph, {edge: random.uniform(0, 0.01) for edge in graph.edges}, "weight")
    infected, weights = random.uniform(0, 0.1, (2, 1500))
    model, contacts = cf.Model(graph), nx.to_scipy_sparse_array(graph)
    model.add_species("S", "I")
    model.add_parameter("contact", "weight", on="edges")
    model.add_reaction("S[j] + I[i] -> I[j] + I[i]", "contact", name="infect")
    assert compiled_model(declaration(model)).layout.pattern.owners == (None, 1)
    run, pullback = cf.adjoint(model, {"S": 0.9, "I": infected}, [0, 1], dt=1)
    assert run["I"][-1] == pytest.approx(infected + 0.9 * contacts @ infected, rel=1e-12)
    assert run["infect"][0] == pytest.approx(
        [0.9 * graph[i][j]["weight"] * infected[i] for i, j in run.sites("infect")]
    )
    pulled = pullback({"I": np.array([0 * weights, weights])})
    assert pulled["I"] == pytest.approx(weights + 0.9 * contacts @ weights, rel=1e-12)
