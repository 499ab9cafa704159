import networkx as nx
import numpy as np
import pytest
from models import chain

import crnflow as cf
from crnflow.codegen import compiled_model
from crnflow.codegen.schedule import tiles
from crnflow.model import declaration
from crnflow.solvers import _checkpoints
from crnflow.solvers.fixed import pieces

GRAPHS = {
    "ring": lambda: nx.cycle_graph(12_000, create_using=nx.DiGraph),
    "strip": lambda: nx.convert_node_labels_to_integers(nx.grid_2d_graph(600, 9)),
}


def mixed_model(graph, random):
    nx.set_node_attributes(graph, {node: 1 + node // 700 % 2 for node in graph}, "volume")
    model = cf.Model(graph)
    model.add_species("O", "B")
    model.add_free_space("F", 1.0, ["O"])
    model.add_parameter("k", cf.TimeSeries([0, 90], random.uniform(0.1, 0.2, (2, len(model.edges)))), "edges")
    model.add_parameter("g", cf.TimeSeries([0, 50], [0.1, 0.2], "step"))
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k", name="move")
    model.add_reaction("O -> F + B", "g * B / (20 + 20 * B)", where=lambda node: node % 5 > 0, name="turn")
    for node in range(0, len(graph), 450):
        model.clamp(node, O=cf.TimeSeries([0, 100], random.uniform(0, 1, 2)))
    return model


@pytest.mark.parametrize(("shape", "method"), [("ring", "euler"), ("strip", "euler"), ("strip", "ssprk3")])
def test_tiles_give_the_run_and_gradient_of_the_whole_graph(shape, method, monkeypatch):
    monkeypatch.setattr(pieces, "WORTH_TILING", 0)
    monkeypatch.setattr(tiles, "_LEAST_WORK", 0)
    monkeypatch.setattr(pieces.FixedRun, "_whole", _only_for_numpy(pieces.FixedRun._whole))
    random = np.random.default_rng(0)
    model = mixed_model(GRAPHS[shape](), random)
    start = {name: random.uniform(0, 1, len(model.nodes)) for name in "OB"}
    (tiled, tiled_pullback), (whole, whole_pullback) = (
        cf.adjoint(model, start, [0, 7, 8, 200, 300], dt=1, backend=backend, method=method)
        for backend in ("numba", "numpy")
    )
    keys = ["O", "B", "turn", cf.Average("move"), cf.Average("F")]
    for key in keys:
        np.testing.assert_allclose(tiled[key], whole[key], rtol=1e-10, atol=1e-14)
    weights = {key: random.normal(size=whole[key].shape) for key in keys}
    expected = whole_pullback(weights)
    for key, gradient in tiled_pullback(weights).items():
        np.testing.assert_allclose(gradient, expected[key], rtol=1e-9, atol=1e-10, err_msg=str(key))


def _only_for_numpy(whole):
    def guarded(self, *arguments):
        assert not self._plan.native
        return whole(self, *arguments)

    return guarded


def test_a_tiled_run_names_where_it_left_its_bounds(monkeypatch):
    monkeypatch.setattr(pieces, "WORTH_TILING", 0)
    monkeypatch.setattr(tiles, "_LEAST_WORK", 0)
    model = chain(40_000)
    model.add_species("A")
    model.add_reaction("A -> 0", law=0.3, where=[31_234])
    assert compiled_model(declaration(model)).tiling
    with pytest.raises(cf.SimulationError, match=r"At time 34, species 'A' is negative .* node 31234"):
        cf.simulate(model, {"A": 10}, [0, 100], "euler", dt=1, backend="numba")


def test_a_densely_linked_graph_is_not_tiled():
    model = cf.Model(nx.random_regular_graph(4, 20_000, seed=0))
    model.add_species("A")
    model.add_reaction("A[i] -> A[j]", 1.0)
    assert compiled_model(declaration(model)).tiling is None


def test_levels_of_checkpoints_give_the_gradient_of_a_whole_tape(monkeypatch):
    def gradient():
        start = np.linspace(0, 1, 20_000) ** 2
        return cf.adjoint(chain(20_000), {"O": start}, [0, 30, 90], dt=1, backend="numpy")[1]({"O": start})[
            "k"
        ]

    expected = gradient()
    monkeypatch.setattr(pieces, "WHOLE_TAPE", 0)
    monkeypatch.setattr(_checkpoints, "LEVEL_FLOATS", 40_000)
    np.testing.assert_array_equal(gradient(), expected)
