import networkx as nx
import numpy as np
import pytest
from models import chain, declared

import crnflow as cf
from crnflow.codegen import Layout
from crnflow.model import declaration
from crnflow.solvers._stepping import stepper, sweep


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


@pytest.mark.parametrize("build", [road, dish])
def test_one_pass_over_a_shared_pattern_gives_the_steps_and_gradient_of_numpy(build, monkeypatch):
    monkeypatch.setattr(stepper, "WORTH_A_STENCIL", 0)
    monkeypatch.setattr(stepper, "WHOLE_TAPE", 0)
    monkeypatch.setattr(sweep, "_CACHED_TAPE", 0)
    random = np.random.default_rng(0)
    model = build(random)
    start = {name: random.uniform(0, 1, len(model.nodes)) for name in model.species}
    weights = {name: random.normal(size=(4, len(model.nodes))) for name in model.species}
    (ours, pullback), (theirs, expected) = (
        cf.adjoint(model, start, [0, 1, 8, 30], dt=1, backend=each) for each in ("numba", "numpy")
    )
    for name in model.species:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-11)
    for (key, gradient), other in zip(pullback(weights).items(), expected(weights).values(), strict=True):
        np.testing.assert_allclose(gradient, other, rtol=1e-9, atol=1e-11, err_msg=str(key))
    assert {variant.name for variant, _ in declaration(model).derived(Layout)._stencil_kernels} == {
        "advance",
        "adjoint",
    }


def test_chains_of_any_length_share_a_pattern_and_a_random_graph_has_none():
    patterns = {declaration(chain(cells)).derived(Layout).stencil.pattern for cells in (33, 5000)}
    assert len(patterns) == 1
    model = declared("A", {"A[i] -> A[j]": 1.0}, nx.random_regular_graph(4, 500, seed=0))
    assert declaration(model).derived(Layout).stencil is None
