import networkx as nx
import numpy as np
import pytest
from models import brusselator, declared, ring, robertson

import crnflow as cf
from crnflow.steady import search


@pytest.mark.parametrize("b", [1.5, 3.0])
def test_the_brusselator_turns_unstable_at_its_hopf_point(b):
    found = cf.steady_state(brusselator(b))
    assert (found["X"].item(), found["Y"].item(), found.stable) == (pytest.approx(1), pytest.approx(b), b < 2)
    np.testing.assert_allclose(np.sort_complex(found.eigenvalues), np.sort_complex(np.roots([1, 2 - b, 1])))


def test_all_three_states_of_schlogls_model_are_found():
    model = declared("X", {"0 <-> X": (6.0, 11.0), "2 X <-> 3 X": (6.0, 1.0)})
    found = cf.steady_states(model)
    assert [(round(each["X"].item(), 9), each.stable) for each in found] == [(1, True), (2, False), (3, True)]
    assert [cf.steady_state(model, {"X": x})["X"].item() for x in (1.9, 2.1)] == pytest.approx([1, 3])


def test_binding_settles_within_its_conservation_class():
    found = cf.steady_state(declared("A B C", {"A + B <-> C": (1.0, 1.0)}), {"A": 3, "B": 4})
    assert [found[name].item() for name in "ABC"] == pytest.approx([1, 2, 2])
    assert found.eigenvalues == pytest.approx([-4])


@pytest.mark.parametrize("dense", [True, False])
def test_a_ring_road_evens_out(dense, monkeypatch):
    monkeypatch.setattr(search, "_ALL_EIGENVALUES", 2000 * dense)
    found = cf.steady_state(ring(80), {"O": np.linspace(0.2, 0.8, 80)})
    np.testing.assert_allclose(found["F"], 0.5)
    assert found.stable
    assert found.eigenvalues[0].real == pytest.approx(np.cos(2 * np.pi / 80) - 1)


def test_volumes_and_clamps_count():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: 1.0, 1: 2.0, 2: 5.0}, "volume")
    model = declared("A", {"A[i] -> A[j]": 1.0}, graph)
    np.testing.assert_allclose(cf.steady_state(model, {"A": {0: 16}})["A"], 2)
    model.clamp(0, A=1.0)
    model.clamp(2, A=3.0)
    np.testing.assert_allclose(cf.steady_state(model)["A"], [1, 2, 3])


def test_states_on_the_boundary_are_reached():
    after = cf.steady_state(declared("S I R", {"S + I -> 2 I": 2.0, "I -> R": 1.0}), {"S": 0.99, "I": 0.01})
    assert after["S"].item() == pytest.approx(0.99 * np.exp(-2 * after["R"].item()), rel=1e-4)
    assert not after.stable
    assert cf.steady_state(robertson(), {"A": 1})["C"].item() == pytest.approx(1)


def test_growth_without_end_has_no_steady_state():
    with pytest.raises(cf.SimulationError, match="No steady state"):
        cf.steady_state(declared("A", {"0 -> A": 1.0}))
