"""Counts, totals, steady states and volumes, on synthetic data from closed forms."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from models import declared

import crnflow as cf


def two_rooms(volumes=(2.0, 5.0)):
    graph = nx.Graph()
    graph.add_nodes_from((node, {"volume": volume}) for node, volume in zip("ab", volumes, strict=True))
    graph.add_edge("a", "b")
    model = cf.Model.from_text("A[i] -> A[j], flow \n loss: A -> B, k", graph, flow=1.0, k=1.0)
    model.add_dose("A", 10, at=0, node="a")
    return model


def concentrations(times, flow=0.7, k=0.3, volumes=(2.0, 5.0)):
    rates = flow * np.array([[-1, 1], [1, -1]]) / np.array(volumes)[:, None] - k * np.eye(2)
    return np.array([scipy.linalg.expm(rates * time) @ [10 / volumes[0], 0] for time in times])


@pytest.mark.parametrize("source", ["loss", "B"])
@pytest.mark.parametrize("node", ["all", ["a", "b"]])
def test_counts_are_amounts_since_the_row_before(source, node):
    times = np.array([3, 4, 6, 7, 10.0])
    counts = -np.diff(10 * np.exp(-0.3 * np.r_[2, times]))
    counts[3] = np.nan
    data = pd.DataFrame({"time": times, "node": [node] * 5, "lost": counts}).iloc[::-1]
    result = cf.fit(two_rooms(), data, free=["k"], parameters={"k": 0.25}, counts={"lost": source})
    assert result.parameters["k"] == pytest.approx(0.3)
    assert result.residuals.residual.abs().max() < 1e-6
    assert result.bands().time.tolist() == [3, 4, 6, 10]


def test_a_count_at_the_start_is_left_out_with_a_cure_that_works():
    model, data = cf.Model.from_text("made: -> A, k", k=1.0), {"time": [0, 1, 2], "made": [3, 5, 4]}
    with pytest.warns(cf.DataWarning, match="earlier start_time"):
        assert cf.fit(model, data, free="k", counts=["made"], likelihood="poisson").parameters[
            "k"
        ] == pytest.approx(4.5, rel=1e-4)
    result = cf.fit(model, data, free="k", counts=["made"], likelihood="poisson", start_time=-1)
    assert result.parameters["k"] == pytest.approx(4, rel=1e-4)


def test_totals_and_single_nodes_share_a_table():
    times = np.arange(1.0, 5)
    values = [*concentrations(times)[:, 1], *10 * np.exp(-0.3 * times)]
    data = {"time": [*times, *times], "node": ["b"] * 4 + ["all"] * 4, "A": values}
    assert cf.fit(two_rooms(), data, free=["k", "flow"]).parameters == pytest.approx({"k": 0.3, "flow": 0.7})


@pytest.mark.parametrize("method", ["auto", "ssprk3"])
@pytest.mark.parametrize(
    ("start", "free", "expected"),
    [((1, 3), "volume", [2, 5]), ((2, 9), ("volume", "b"), 5), ((1, 5), ("volume", "a"), 2)],
)
def test_volumes_are_fitted(start, free, expected, method):
    times = np.arange(1.0, 7)
    data = {"time": times.repeat(2), "node": ["a", "b"] * 6, "A": concentrations(times).ravel()}
    model = two_rooms(start)
    result = cf.fit(model, data, free=[free, "flow"], parameters={"k": 0.3}, method=method, dt=0.02)
    np.testing.assert_allclose(result.parameters[free], expected, rtol=1e-5)
    np.testing.assert_allclose(result.run([0, 2]).amount("A").sum(axis=1), [10, 10 * np.exp(-0.6)], rtol=1e-5)
    assert cf.simulate(model, {}, [0, 1])["A"][0, 0] == 10 / start[0]


def test_a_volume_of_distribution_is_fitted_without_a_graph():
    model = declared("A", {"A -> 0": "k"}, k=1.0)
    model.add_dose("A", 100, at=0)
    data = {"time": [1, 2, 4], "A": 100 / 40 * np.exp(-0.2 * np.array([1, 2, 4]))}
    assert cf.fit(model, data, free=["volume", "k"]).parameters == pytest.approx({"volume": 40, "k": 0.2})


def test_steady_states_alone_give_a_dose_response():
    model = cf.Model.from_text("R -> RL, on * L \n RL -> R, 1", on=1.0, L=0.0, R=1.0)
    experiments = [
        cf.Experiment({"time": [np.inf], "RL": [3 * dose / (dose + 2)]}, parameters={"L": dose})
        for dose in (0.5, 2, 8)
    ]
    result = cf.fit(model, experiments, free=["on", "R"])
    assert result.parameters == pytest.approx({"on": 0.5, "R": 3})


STEP = cf.TimeSeries([-1, 0], [0, 1], "step")


@pytest.mark.parametrize(
    ("law", "stimulus", "steady_start"),
    [("stimulus", 1.0, {"stimulus": 0}), ("stimulus", STEP, True), ("where(t >= 0, 1, 0)", 0.0, True)],
)
def test_a_run_starts_from_the_rest_before_its_stimulus(law, stimulus, steady_start):
    model = cf.Model.from_text(f"-> A, basal + 2 * {law} \n A -> , k", basal=1.0, k=1.0, stimulus=stimulus)
    model.add_dose("A", 1, at=0)
    times = np.array([0, 1, 2, 4, np.inf])
    values = 3 / 0.5 + 2 / 0.5 * (1 - np.exp(-0.5 * times)) + np.exp(-0.5 * times)
    result = cf.fit(model, {"time": times, "A": values}, free=["basal", "k"], steady_start=steady_start)
    assert result.parameters == pytest.approx({"basal": 3, "k": 0.5})
    np.testing.assert_allclose(result.run([0, 1])["A"][:, 0], values[:2], rtol=1e-6)


def test_a_total_that_is_conserved_at_rest_is_fitted_on_a_graph():
    model = cf.Model.from_text("A[i] -> A[j], 1 \n A -> , k", nx.path_graph(3), k=1.0)
    data = {"time": [1, 2], "node": [2, 1], "A": 4 * np.exp([-0.3, -0.6])}
    result = cf.fit(model, data, {"A": {0: 5.0}}, ["A", "k"], steady_start={"k": 0})
    assert result.parameters == pytest.approx({"A": 12, "k": 0.3})


def aged():
    model = cf.Model()
    model.add_axis("age", ["young", "old"])
    model.add_species("R", over="age")
    model.add_parameter("k", [1.0, 1.0], over="age")
    model.add_reaction("-> R{a}", "k{a}", name="onset")
    return model


def by_age(**columns):
    return pd.DataFrame({"time": np.repeat([1, 2, 3], 2), "age": ["young", "old"] * 3, **columns})


@pytest.mark.parametrize(("column", "source"), [("R", "R"), ("cases", "R"), ("cases", "onset")])
def test_counts_and_likelihoods_go_by_column_beside_a_column_of_labels(column, source):
    data = by_age(**{column: [9, 3, 12, 5, 9, 4]})
    result = cf.fit(aged(), data, free="k", likelihood={column: "poisson"}, counts={column: source})
    assert result.parameters["k"] == pytest.approx([10, 4], rel=1e-4)
    assert result.criterion == "negative_log_likelihood"


@pytest.mark.parametrize("noise", ["0.1 * R", {"R": 2.0}, {"R": 2.0, "R{old}": "0.1 * R"}])
def test_noise_goes_by_column_beside_a_column_of_labels(noise):
    result = cf.fit(aged(), by_age(R=[10, 4, 20, 8, 30, 12]), free="k", noise=noise)
    # Noise in proportion to the prediction pulls an estimate down by its relative variance.
    assert result.parameters["k"] == pytest.approx([10, 4], rel=0.011)


@pytest.mark.parametrize(
    ("expression", "counted"),
    [
        ("I + R", lambda t: -np.diff(100 * np.exp(-0.3 * t))),
        ("0.5 * C", lambda t: -np.diff(50 * np.exp(-0.3 * t))),
        ("k * S", lambda t: -np.diff(100 * np.exp(-0.3 * t))),
    ],
)
def test_a_counted_expression_is_a_stock_or_a_rate_as_it_reads(expression, counted):
    model = cf.Model.from_text("S -> I + C, k \n I -> R, 0.2", k=0.2, S=100)
    model.add_expression("seen", expression)
    data = {"time": [1, 2, 3, 4], "new": counted(np.arange(5))}
    assert cf.fit(model, data, free="k", counts={"new": "seen"}).parameters["k"] == pytest.approx(0.3)


def test_a_sum_over_labels_is_counted_by_its_growth():
    model = aged()
    model.add_expression("all_ages", "sum(R{a}, a)")
    data = {"time": [1, 2, 3], "new": [14, 14, 14]}
    result = cf.fit(model, data, free="k", parameters={"k": 1.0}, counts={"new": "all_ages"})
    assert result.parameters["k"] == pytest.approx(7)
