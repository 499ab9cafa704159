import networkx as nx
import numpy as np
import pytest
from models import declared

import crnflow as cf


def test_a_text_gives_the_model_that_is_declared_by_hand():
    graph, values = nx.path_graph(3), {"beta": 0.3, "gamma": 0.1, "travel": 0.01}
    text = """
        S + I -> 2 I, beta          # a constant gives mass action

        recovery: I -> R, law = min(gamma, 1) * I
        I[i] -> I[j], travel
    """
    model = cf.Model.from_text(text, graph, S=1, I={0: 0.1}, **values)
    by_hand = declared(
        "S I R", {"S + I -> 2 I": "beta", "I -> R": "gamma", "I[i] -> I[j]": "travel"}, graph, **values
    )
    assert (model.species, list(model.reactions)[1]) == (("S", "I", "R"), "recovery")
    expected = cf.simulate(by_hand, {"S": 1, "I": {0: 0.1}}, [0, 20])["R"]
    np.testing.assert_allclose(cf.simulate(model, {}, [0, 20])["R"], expected, rtol=1e-8)


@pytest.mark.parametrize("rates", ["3, 1", "(3, 1)", "(1 + 2), (1)", "law=3 * A - B"])
def test_sides_may_be_empty_and_arrows_reversible(rates):
    model = cf.Model.from_text(f"-> A, 2\nA <-> B, {rates}\nB ->, 1")
    assert cf.steady_state(model)["A"] == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "A -> B, 1\n\nB -> C, kk",
            r"Line 3, 'B -> C, kk'.*Unknown species or parameter 'kk'. Did you mean 'k'",
        ),
        ("A -> B", "Line 1.*one constant"),
        ("# none\nA <-> B, k", "Line 2.*two constants"),
        ("A => B, k", "Line 1.*Cannot read"),
        ("->, k", "Line 1.*no species"),
        ("  # nothing", "no reaction"),
    ],
)
def test_a_faulty_line_is_named(text, message):
    with pytest.raises(cf.ModelError, match=message):
        cf.Model.from_text(text, k=1)


def test_a_copy_changes_alone_and_a_removed_reaction_frees_no_other_name():
    model = cf.Model.from_text("A <-> B, 1, 2\nA -> 0, 1\nB -> 0, 5", A=1)
    other = model.copy()
    other.remove_reaction("reaction 1")
    other.add_reaction("A -> B", 2)
    assert list(other.reactions) == ["reaction 3", "reaction 4", "reaction 5"]
    assert len(model.reactions) == 4
    assert cf.simulate(other, {}, [0, 1])["A"][1, 0] == pytest.approx(np.exp(-3))
    with pytest.raises(cf.ModelError, match="Unknown reaction 'reaction 1'"):
        other.remove_reaction("reaction 1")


@pytest.mark.parametrize(
    ("law", "python"),
    [
        ("where(1 < t < 2 or t >= 3.5, 5, 0)", lambda t: 5 * (1 < t < 2 or t >= 3.5)),
        ("2 * (t > 1 and not (t == 2 or t > 3))", lambda t: 2 * (t > 1 and not (t == 2 or t > 3))),
        ("not t != 1 or t < 2 and t > 0.5", lambda t: t == 1 or 0.5 < t < 2),
        ("mod(t - 2, 1.5) + 2 * t mod 3 - t % 2", lambda t: (t - 2) % 1.5 + 2 * t % 3 - t % 2),
    ],
)
def test_conditions_and_remainders_mean_what_they_do_in_python_and_print_as_they_read(law, python):
    model, times = cf.Model(), np.arange(0, 4.1, 0.25)
    model.add_expression("x", law)
    model.add_expression("again", repr(model).rpartition("x = ")[2])
    run = cf.simulate(model, {}, times)
    assert run["x"][:, 0].tolist() == [python(t) for t in times.tolist()]
    run = cf.simulate(model, {}, times + 0.1)
    np.testing.assert_allclose(run["again"], run["x"])


def test_a_number_is_no_condition():
    with pytest.raises(cf.ModelError, match="'and' needs a comparison"):
        cf.Model.from_text("A -> 0, law=where(A and t > 1, 1, 0)")


def test_an_array_of_rows_and_columns_lies_on_a_grid_whatever_the_order_of_its_nodes():
    graph, table = nx.Graph(), np.arange(6.0).reshape(2, 3)
    graph.add_nodes_from(reversed(list(nx.grid_2d_graph(2, 3))))
    model = cf.Model.from_text("A -> 0, k", graph, k=table / 10)
    model.add_reaction("-> A", 7, where=table == 4)
    run, pullback = cf.adjoint(model, {"A": table}, [0, 1], dt=1)
    assert run["A"][1].tolist() == pytest.approx(
        [table[at] * (1 - table[at] / 10) + 7 * (at == (1, 1)) for at in graph]
    )
    np.testing.assert_allclose(pullback({"A": [[0], [1]]})["k"], -table)
    with pytest.raises(cf.ModelError, match=r"shape \(3, 2\), but the grid has \(2, 3\)"):
        cf.simulate(model, {"A": table.T}, [0])


def test_a_scheme_brings_its_own_parameters_to_roads_and_networks():
    law = "max_speed * O[i] * (1 - (O[j] / jam_density)^n)"
    scheme = cf.traffic.Scheme(law, "max_speed * O[i]", courant=0.3, parameters={"n": 2.0})
    road = cf.traffic.road(100, 5, max_speed=20, jam_density=0.1, scheme=scheme, ends="ring")
    assert cf.simulate(road, {"O": 0.05}, [0], parameters={"n": 3})["move"][0, 0] == pytest.approx(7 / 8)
    graph = nx.DiGraph([("a", "b", {"length": 500, "max_speed": 20, "jam_density": 0.15})])
    assert cf.traffic.network(graph, scheme, demand={"a": 0.1}).parameters["n"] == 2
