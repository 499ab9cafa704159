"""Reductions, and names that exist at only some nodes."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp

import crnflow as cf

GRAPH = nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 3), (3, 1)])
START = np.array([0.4, 0.1, 0.7, 0.2])


def town(graph=GRAPH):
    model = cf.Model(graph)
    model.add_species("I", initial=START)
    model.add_parameter("contact", {edge: 1.0 + number for number, edge in enumerate(graph.edges)})
    return model


def first(model, name, **options):
    return cf.simulate(model, {}, [0], **options)[name][0]


@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.parametrize("into", ["i", "j"])
@pytest.mark.parametrize(("how", "empty"), [(sum, 0), (min, np.inf), (max, -np.inf)])
def test_a_reduction_combines_the_edges_at_each_node(how, empty, into, backend):
    model = town()
    model.add_reduction("r", "contact * I[i] - I[j]", into=into, how=how.__name__)
    terms = {(i, j): (1 + n) * START[i] - START[j] for n, (i, j) in enumerate(GRAPH.edges)}
    expected = [
        how([term for edge, term in terms.items() if edge["ij".index(into)] == node] or [empty])
        for node in GRAPH
    ]
    np.testing.assert_allclose(first(model, "r", backend=backend), expected)


def test_an_undirected_edge_counts_both_ways_and_a_constant_counts_edges():
    model = town(nx.path_graph(4))
    model.add_reduction("degree", 1)
    model.add_reduction("mean", "I[i] / degree[j]")
    np.testing.assert_allclose(first(model, "degree"), [1, 2, 2, 1])
    np.testing.assert_allclose(first(model, "mean"), [0.1, 0.55, 0.15, 0.7])


def test_sites_may_be_tuples_columns_or_pairs_that_are_no_edges():
    model = town()
    model.add_reduction("triple", "I[i] * I[k]", where=[(0, 1, 2), (3, 1, 2), (0, 3, 0)])
    model.add_reduction("total", "I[i]", where={"i": [0, 1, 2, 3], "j": [3] * 4}, nodes=[3])
    model.add_reduction("far", "I[i]", how="min", where=[(3, 0)], default=-1)
    np.testing.assert_allclose(first(model, "triple"), [0, 0.42, 0, 0.16])
    np.testing.assert_allclose(first(model, "total"), [1.4])
    np.testing.assert_allclose(first(model, "far"), [0.2, -1, -1, -1])


def test_an_epidemic_driven_by_a_reduction_follows_its_equations():
    model = town()
    model.add_species("S", initial=1 - START)
    model.add_reduction("pressure", "contact * I[i]", into="j")
    model.add_reaction("S -> I", "0.3 * pressure")
    contact = np.zeros((4, 4))
    contact[tuple(zip(*GRAPH.edges, strict=True))] = 1.0 + np.arange(5)
    exact = solve_ivp(lambda _, x: 0.3 * (x @ contact) * (1 - x), (0, 2), START, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(cf.simulate(model, {}, [0, 2])["I"][-1], exact.y[:, -1], rtol=1e-8)


def test_a_species_at_some_nodes_has_their_columns_in_order_and_confines_what_names_it():
    model = town()
    model.add_species("queue", where=[3, 0], initial={3: 1.0, 0: 2.0})
    model.add_parameter("service", [0.5, 0.25], where=[3, 0])
    model.add_reaction("queue -> I", "service", name="enter")
    model.add_expression("both", "queue + I")
    run = cf.simulate(model, {}, [0, 2])
    assert run.sites("queue") == run.sites("enter") == model.sites("both") == [3, 0]
    np.testing.assert_allclose(run["queue"][-1], [np.exp(-1), 2 * np.exp(-0.5)])
    np.testing.assert_allclose(run["both"][-1], [1.2, 2.4])
    with pytest.raises(cf.ModelError, match="'queue' does not exist at node 1"):
        model.add_reaction("queue -> 0", 1, where=[1])


def test_a_parameter_keeps_keys_of_its_own_in_runs_and_gradients():
    model = cf.Model(GRAPH)
    model.add_axis("goal", ["x", "y"])
    model.add_species("A", over="goal")
    keys = {"0 to x": (0, "x"), "2 to y": (2, "y"), "3 to y": (3, "y")}
    model.add_parameter("trips", {"0 to x": 1.0, "2 to y": 2.0}, over="goal", keys=keys)
    model.add_reaction("0 -> A{a}", "trips{a}")
    more = {"trips": {"3 to y": cf.TimeSeries([0, 1], [0, 8])}}
    run, pullback = cf.adjoint(model, {}, [0, 1], parameters=more, method="auto")
    np.testing.assert_allclose(run["A"][-1], [[1, 0], [0, 0], [0, 2], [0, 4]], atol=1e-9)
    gradient = pullback({"A": 1.0})["trips"]
    np.testing.assert_allclose(np.hstack([*gradient.values()]), [1, 1, 0.5, 0.5])
    assert list(gradient) == list(keys)


def test_a_sparse_matrix_stands_for_its_graph():
    model = cf.Model(scipy.sparse.coo_array(([1, 1], ([1, 0], [2, 1])), shape=(3, 3)), volumes=[1, 2, 4])
    assert model.edges == ((0, 1), (1, 2))
    assert model.graph.nodes[2]["volume"] == 4


def sis():
    model = town()
    model.add_species("S", initial=1 - START)
    model.add_reduction("force", "contact * I[i]")
    model.add_reaction("S -> I", "force")
    model.add_reaction("I -> S", 0.5)
    return model


def test_the_equations_define_each_reduction_that_they_read():
    equations = {str(equation.lhs): str(equation.rhs) for equation in cf.rate_equations(sis())}
    assert "force[2]" in equations["Derivative(I[2], t)"]
    assert equations["force[2]"] == "I[0]*contact[1] + I[1]*contact[2]"


def test_a_reduction_leaves_the_conservation_laws_and_the_steady_state_right():
    model = sis()
    assert len(cf.structure(model).conservation_laws) == 4
    rest, late = cf.steady_state(model), cf.simulate(model, {}, [0, 200], rtol=1e-10)
    np.testing.assert_allclose(rest["I"], late["I"][-1], atol=1e-7)


@pytest.mark.parametrize("options", [{"rtol": 1e-10}, {"dt": 0.01}])
def test_a_condition_in_a_term_has_the_derivative_of_the_run(options):
    model = cf.Model(GRAPH)
    model.add_species("A", initial=START)
    model.add_species("B")
    model.add_parameter("k", 0.9)
    model.add_reduction("above", "where(A[i] > 0.3, A[i], 0)")
    model.add_reaction("A ->", "k")
    model.add_reaction("-> B", law="above")
    method = {"method": "euler"} if "dt" in options else {}
    ahead, behind = (
        cf.simulate(model, {}, [0, 1], parameters={"k": 0.9 + step}, **method, **options)["B"].sum()
        for step in (1e-5, -1e-5)
    )
    expected = pytest.approx((ahead - behind) / 2e-5, rel=1e-4)
    assert cf.adjoint(model, {}, [0, 1], **options)[1]({"B": 1.0})["k"] == expected
    assert cf.tangent(model, {}, [0, 1], {"k": 1.0}, **options)[1]["B"].sum() == expected


def test_pairs_on_an_undirected_graph_may_lead_into_one_node_alone():
    model = town(nx.path_graph(4))
    model.add_reduction("total", "I[i]", where=[(node, 0) for node in range(4)], nodes=[0])
    assert first(model, "total") == pytest.approx([START.sum()])
    with pytest.raises(cf.ModelError, match="not among its 'nodes'"):
        model.add_reduction("elsewhere", "I[i]", where=[(1, 3)], nodes=[0])


def test_a_transfer_between_nodes_that_no_edge_joins_is_refused_with_a_cure_that_works():
    model = town()
    with pytest.raises(cf.ModelError, match="give columns"):
        model.add_reaction("I[i] -> I[j]", 1, where=[(0, 3)])
    model.add_reaction("I[i] -> I[j]", 1, where={"i": [0], "j": [3]})
    assert cf.simulate(model, {}, [0, 1])["I"][-1, 0] == pytest.approx(0.4 / np.e)
