import keyword
import re

import networkx as nx
import numpy as np
import pytest
from models import BACKENDS, chain, epidemic

import crnflow as cf
from crnflow.codegen._tables import LOOSE_SITES, RUNS, loop_tables, site_order


@pytest.mark.parametrize("backend", BACKENDS)
def test_source_depends_on_neither_graph_nor_values(backend):
    text = cf.source(chain(5), backend)
    assert text == cf.source(chain(50_000, cf.TimeSeries([0, 1], [0.1, 0.2])), backend)
    module = {}
    exec(text, module)
    assert all(callable(module[name]) for name in ("advance", "tangent", "adjoint"))


def test_no_name_of_the_generated_code_can_be_captured_by_a_user():
    words = {
        word for backend in BACKENDS for word in re.findall(r"\b[A-Za-z_]\w*", cf.source(epidemic(), backend))
    }
    names = sorted((words | set(keyword.kwlist) | {"β", "ﬁ", "fi", "_", "é", "e"}) - {"X"})
    for as_species in (True, False):
        model = cf.Model(nx.DiGraph([(0, 1)]))
        model.add_species("X")
        for number, name in enumerate(names):
            if as_species:
                model.add_species(name, initial=number)
            else:
                model.add_parameter(name, number)
        law = " + ".join(f"{name}[state]" if as_species else name for name in names)
        model.add_reaction("0 -> X[step]", law=f"{law} + X[state]")
        run, pullback = cf.adjoint(model, {}, [0, 1], dt=1, backend="numpy")
        assert run["X"][1, 1] == sum(range(len(names)))
        gradient = pullback({"X": 1})
        assert all(gradient[name] == 1 for name in names)
        assert cf.source(model).isascii()


def test_numba_loops_keep_their_own_variables():
    model = cf.Model(nx.path_graph(12, create_using=nx.DiGraph))
    model.add_species("node", "n")
    model.add_parameter("firsts", 0.5)
    model.add_reaction("node[row] -> n[site]", "firsts")
    run = cf.simulate(model, {"node": 1}, [0, 1], "euler", dt=1, backend="numba")
    assert run["n"][1].tolist() == [0] + [0.5] * 11


@pytest.mark.parametrize(("graph", "runs"), [(nx.path_graph(100), 1), (nx.grid_2d_graph(10, 20), 11)])
def test_chains_and_grids_become_contiguous_runs(graph, runs):
    nodes = np.array(nx.convert_node_labels_to_integers(graph).edges).T
    tables = loop_tables(nodes[:, site_order(nodes)], np.ones(len(graph)))
    assert (len(tables[RUNS]), len(tables[LOOSE_SITES])) == (runs, 0)
