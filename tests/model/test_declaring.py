import networkx as nx
import numpy as np
import pandas as pd
import pytest
from models import chain

import crnflow as cf


def towns(kind=nx.DiGraph):
    graph = kind()
    graph.add_edge("b", "a", width=2.0)
    graph.add_edge("a", "c", width=3.0)
    graph.nodes["a"]["volume"] = 4
    model = cf.Model(graph)
    model.add_species("A", "B")
    return model


def fluxes(model, name="r"):
    run = cf.simulate(model, {"A": 1}, [0], "euler")
    return dict(zip(run.sites(name), run[name][0], strict=True))


@pytest.mark.parametrize(
    "value",
    [
        "width",
        [2, 3],
        {("a", "c"): 3, ("b", "a"): 2},
        pd.Series({("a", "c"): 3, ("b", "a"): 2}),
        cf.TimeSeries([0], [[2, 3]]),
    ],
)
def test_every_form_of_an_edge_parameter_lands_on_the_right_edges(value):
    model = towns()
    model.add_parameter("k", value)
    model.add_reaction("A[i] -> A[j]", "k", name="r")
    assert fluxes(model) == {("b", "a"): 2, ("a", "c"): 3}


def test_an_undirected_edge_runs_both_ways_also_when_chosen_by_where():
    model = towns(nx.Graph)
    model.add_parameter("k", {("c", "a"): 5}, default=1)
    model.add_reaction("A[i] -> A[j]", "k", where=[("c", "a")], name="r")
    assert fluxes(model) == {("a", "c"): 5, ("c", "a"): 5}


@pytest.mark.parametrize("where", [["a"], lambda node: node == "a", [False, True, False], {"a"}])
def test_where_takes_a_list_a_predicate_or_a_mask(where):
    model = towns()
    model.add_reaction("A -> B", "volume", where=where, name="r")
    assert fluxes(model) == {"a": 4}


def test_a_junction_reads_the_edges_that_it_names():
    model = towns()
    model.add_parameter("k", "width")
    model.add_reaction("A[i] -> A[k]", "k[i, j] + 10 * k[j, k]", where=[("b", "a", "c")], name="r")
    assert fluxes(model) == {("b", "a", "c"): 32}


def test_a_reversible_reaction_settles_at_its_equilibrium_constant():
    model = cf.Model()
    model.add_species("A", "B")
    model.add_reaction("2A <-> B", (3, 1), name="binding")
    run = cf.simulate(model, {"A": 1}, [0, 20], "euler")
    assert run["B"][-1] / run["A"][-1] ** 2 == pytest.approx(3)
    assert model.reactions == {"binding forward": "2 A -> B", "binding backward": "B -> 2 A"}


def test_the_model_keeps_its_own_copy_of_values():
    rates = np.full(19, 0.4)
    model = chain(k=rates)
    rates[:] = 9
    model.parameters["k"][:] = 9
    assert (model.parameters["k"] == 0.4).all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.add_reaction("Oo -> 0", 1), "Unknown species 'Oo'. Did you mean 'O'"),
        (lambda m: m.add_reaction("O -> F", "kk"), "Unknown species or parameter 'kk'"),
        (lambda m: m.add_reaction("O -> F", -1), "negative"),
        (lambda m: m.add_reaction("O -> F", float("nan")), "finite"),
        (lambda m: m.add_reaction("O -> F", np.ones(20)), "add_parameter"),
        (lambda m: m.add_reaction("O -> F"), "either a rate constant"),
        (lambda m: m.add_reaction("O -> F", 1, law="O"), "either a rate constant"),
        (lambda m: m.add_reaction("O <-> F", 1), "pair of constants"),
        (lambda m: m.add_reaction("O -> F", "k"), "needs two indices"),
        (lambda m: m.add_reaction("O[i] -> O[j]", 1), r"balance of the free space F\[i\]"),
        (lambda m: m.add_reaction("0 -> O", 1), "balance"),
        (lambda m: m.add_reaction("O[i] + F[j] -> F[i] + O[j]", law="O"), r"O\[i\] or O\[j\]"),
        (lambda m: m.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k[j, i]"), r"\(1, 0\) is not among"),
        (lambda m: m.add_reaction("O[i] + F[k] -> F[i] + O[k]", "O[j]"), "tuples of 3 nodes"),
        (lambda m: m.add_reaction("O -> F", 1, where=[99]), "99 is not among the graph's nodes"),
        (lambda m: m.add_reaction("O => F", 1), "expected '->'"),
        (lambda m: m.add_reaction("O -> F", 1, max_step="O"), "only parameters"),
        (lambda m: m.add_parameter("p", np.ones(7), on="edges"), "7 values, but the graph has 19 edges"),
        (lambda m: m.add_parameter("p", np.ones(7)), "7 values, but the graph has 20 nodes and 19 edges"),
        (lambda m: m.add_parameter("p", {0: 1}), "No value for parameter 'p' at node 1"),
        (lambda m: m.add_parameter("p", "colour"), "no node or edge has the attribute 'colour'"),
        (lambda m: m.add_parameter("p", 1j), "real numbers"),
        (lambda m: m.add_parameter("O", 1), "already declared"),
        (lambda m: m.add_species("A", "A"), "already declared"),
        (lambda m: m.add_species("a b"), "not a valid name"),
        (lambda m: m.add_free_space("G", 1, ["O"]), "before the reaction"),
        (lambda m: m.clamp(0, F=1), "is free space"),
        (lambda m: m.clamp("x", O=1), "not among the graph's nodes"),
        (lambda m: cf.TimeSeries([1, 0], [0, 0]), "never decrease"),
        (lambda m: cf.TimeSeries([0, 1], [0]), "needs 2 values"),
        (lambda m: cf.Model(nx.Graph()), "no nodes"),
        (lambda m: cf.Model(nx.cycle_graph(3)).add_parameter("p", [1, 2, 3]), "fits both nodes and edges"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(mistake, message):
    model = chain()
    before = repr(model), list(model.parameters)
    with pytest.raises(cf.ModelError, match=message):
        mistake(model)
    assert (repr(model), list(model.parameters)) == before


def test_a_volume_must_be_positive():
    graph = nx.path_graph(2)
    graph.nodes[1]["volume"] = 0
    with pytest.raises(cf.ModelError, match="Node 1 has volume 0"):
        cf.Model(graph)
