import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy
from axis_models import clusters, epidemic
from numpy.testing import assert_allclose

import crnflow as cf
from crnflow.calibration import Objective, Observation, Unknown

AGES = ["young", "middle", "old"]


@pytest.fixture
def model():
    made = cf.Model(nx.path_graph(["x", "y"]))
    made.add_axis("age", AGES)
    made.add_axis("kind", 4)
    made.add_species("S", "I", over="age")
    made.add_species("K", over="kind")
    made.add_species("P")
    return made


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.add_reaction("S{yuong} -> 0", 1), "'yuong' is not a label of the axis 'age'.*young"),
        (lambda m: m.add_reaction("K{4} -> 0", 1), "4 is not a label of the axis 'kind'"),
        (lambda m: m.add_reaction("S -> I", 1), r"'S' is over 'age'.*S\{a\}"),
        (lambda m: m.add_reaction("P{a} -> 0", 1), "'P' is over no axis"),
        (lambda m: m.add_reaction("S{a} -> K{a}", 1), "both 'age' and 'kind'"),
        (lambda m: m.add_reaction("S{a} + S{b} -> S{a + b}", 1), "whole numbers in a row"),
        (lambda m: m.add_reaction("K{a} -> K{a - b}", 1), "Cannot read the label"),
        (lambda m: m.add_reaction("S{a -> 0", 1), "Cannot read"),
        (lambda m: m.add_expression("all", "sum(S{a}, b)"), "runs over 'b'"),
        (lambda m: m.add_species("R", over="aeg"), "Unknown axis 'aeg'.*age"),
        (lambda m: m.add_axis("age", 2), "new name"),
        (lambda m: m.add_axis("dose", [1, 2, 1]), "label 1 twice"),
        (lambda m: m.add_axis("dose", []), "at least one"),
        (
            lambda m: m.add_parameter("c", np.ones((3, 2)), over=("age", "age")),
            r"'c'.*\(3, 2\).*3 labels of 'age'",
        ),
        (lambda m: m.add_parameter("c", [1, 2, 3], over=("age", "age")), "Wrong shape for parameter 'c'"),
        (lambda m: m.add_parameter("c", {"young": 1}, over="age"), "No value for parameter 'c' at 'middle'"),
        (lambda m: cf.simulate(m, {"S": [1, 2]}, [0, 1]), r"'S'.*shape \(2, 1\)"),
        (lambda m: cf.simulate(m, {"S": {"odl": 2}}, [0, 1]), "'S'.*'odl' is not a label"),
        (lambda m: cf.simulate(m, {}, [0, 1])["S{odl}"], "'odl' is not a label"),
        (lambda m: m.add_event("P > 1", {"P": "S{a}"}), "Sum over it"),
    ],
)
def test_mistakes_are_refused_by_name(model, mistake, message):
    with pytest.raises(cf.ModelError, match=message):
        mistake(model)


def test_what_is_too_large_for_memory_is_refused_before_it_is_allocated(model):
    with pytest.raises(cf.ModelError, match="axis 'huge' is too large for memory"):
        model.add_axis("huge", 10**13)
    model.add_axis("size", 10**6)
    with pytest.raises(cf.ModelError, match="too large for memory"):
        model.add_species("C", over=("size", "size"))
    model.add_species("C", over="size")
    with pytest.raises(cf.ModelError, match="Ask for fewer times"):
        cf.simulate(model, {}, np.arange(1e6), "euler", dt=1)


@pytest.mark.parametrize(
    "value",
    [
        [[0, 0, 5], [0, 0, 0]],
        {"x": [0, 0, 5]},
        {"x": {"old": 5}},
        {"old": {"x": 5}},
        {"old": [5, 0]},
        {("x", "old"): 5},
        pd.DataFrame({"old": [0, 5]}, index=["y", "x"]),
    ],
)
def test_ways_to_give_values(model, value):
    assert cf.simulate(model, {"S": value}, [0])["S"][0].tolist() == [[0, 0, 5], [0, 0, 0]]


def test_a_table_of_contacts_is_read_by_its_labels(model):
    matrix = np.arange(9.0).reshape(3, 3)
    model.add_parameter(
        "contact", pd.DataFrame(matrix, AGES, AGES).iloc[::-1, [1, 0, 2]], over=("age", "age")
    )
    model.add_parameter("local", {"x": [1, 2, 3], "y": 4}, over="age")
    run = cf.simulate(model, {}, [0])
    assert_allclose(run["contact"][0, 1], matrix)
    assert run["local"][0].tolist() == [[1, 2, 3], [4, 4, 4]]


def test_tables_plots_and_text():
    model, start = epidemic(3, 4)
    run = cf.simulate(model, start, [0, 1, 2])
    table = run.to_pandas().set_index(["time", "node", "age"])
    assert table.I[1, 3, 2] == run["I"][1, 3, 2]
    assert table.infected[2, 1, 0] == run["infected"][2, 1]
    lines = cf.plot.time_course(run, "I").lines
    assert_allclose(lines[2].get_ydata(), run.amount("I")[..., 2].sum(axis=1))
    assert cf.plot.space_time(run, "I{1}").collections[0].get_array().max() == run["I"][..., 1].max()
    assert "S{a} -> S{a+1}" in repr(model)
    assert "sum(I{a}, a)" in repr(model)
    assert "labels" in repr(run)
    assert "C{1} + C{a} -> C{a+1}" in repr(clusters(5))
    assert "|" not in repr(clusters(5))


def test_equations_and_conservation_laws():
    rates = {str(each.lhs.expr): each.rhs for each in cf.rate_equations(clusters(3, pairs=True))}
    one, two = sympy.symbols("C_1 C_2")
    assert sympy.expand(rates["C_2"] - one**2 / 2 + one * two) == 0
    assert cf.jacobian(clusters(3, pairs=True), "C").shape == (3, 3)
    assert "Sum(" in str(cf.rate_equations(epidemic(16, 1000)[0]))
    assert len(cf.structure(clusters(4)).conservation_laws) == 1


def test_saving_and_sbml(tmp_path, peer):
    peer("libsbml")
    model = clusters(6)
    run = cf.simulate(model, {}, [0, 1, 3])
    cf.io.save(run, tmp_path / "run.npz")
    cf.io.save(model, tmp_path / "model.npz")
    assert_allclose(cf.io.load(tmp_path / "run.npz")["mass"], 1)
    assert_allclose(cf.simulate(cf.io.load(tmp_path / "model.npz"), {}, run.times)["C"], run["C"])
    cf.io.write_sbml(model, tmp_path / "model.xml", {"C": {2: 0.5}})
    expected = cf.simulate(model, {"C": {2: 0.5}}, run.times)["C{4}"]
    assert_allclose(
        cf.simulate(cf.io.read_sbml(tmp_path / "model.xml"), {}, run.times)["C_4"], expected, rtol=1e-7
    )


@pytest.mark.parametrize("wide", [False, True])
def test_a_fit_recovers_a_rate_for_each_age(wide):
    model, start = epidemic(3, 4)
    run = cf.simulate(model, start, np.arange(1.0, 12))
    data = cf.simulate(model, start, np.arange(12.0)).to_pandas()[["time", "node", "age", "I"]]
    if wide:
        data = (
            data.pivot(index=["time", "node"], columns="age", values="I")
            .rename(columns="I{{{}}}".format)
            .reset_index()
        )
    fit = cf.fit(model, data, start, ["gamma"], parameters={"gamma": [0.5] * 3})
    assert_allclose(fit.parameters["gamma"], model.parameters["gamma"], rtol=1e-5)
    assert fit.run(run.times)["I"].shape[1:] == (4, 3)


def test_an_objective_observes_all_labels_or_one():
    model, start = epidemic(3, 4)
    run = cf.simulate(model, start, [0, 1, 2], "euler", dt=0.5)
    seen = [
        Observation("I", run["I"][:, [2]], at=[2]),
        Observation("R{1} / infected", run["R{1}"] / run["infected"]),
    ]
    objective = Objective(
        model, start, run.times, seen, [Unknown("gamma", model.parameters["gamma"])], dt=0.5
    )
    assert objective.value(objective.start) < 1e-25 < objective.value(1.1 * objective.start)
