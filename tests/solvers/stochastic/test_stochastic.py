import networkx as nx
import numpy as np
import pytest
from models import decay, declared, ring

import crnflow as cf


def within(samples, expected):
    return abs(np.mean(samples) - expected) < 4 * np.std(samples) / np.sqrt(len(samples))


@pytest.mark.parametrize(("cells", "vehicles"), [(4, 2), (30, 11)])
def test_a_ring_of_single_cells_is_the_exclusion_process(cells, vehicles):
    start = {"O": 1.0 * (np.arange(cells) < vehicles)}
    run = cf.simulate(ring(cells, 0.7), start, [0, 500, 3000], "ssa", runs=40, seed=0)
    assert set(np.unique(run["O"])) == {0, 1}
    current = run[cf.Average("move")][:, 1].mean(axis=1)
    assert within(current, 0.7 * vehicles * (cells - vehicles) / (cells * (cells - 1)))
    assert not within(current, 0.7 * vehicles * (cells - vehicles) / cells**2)  # the mean field's
    assert within(run[cf.Average("O")][:, 1, 0], vehicles / cells)


def test_two_molecules_meet_at_the_falling_factorial_rate():
    graph = nx.empty_graph(2)
    nx.set_node_attributes(graph, {0: 4.0, 1: 1e4}, "volume")
    run = cf.simulate(declared("A", {"2 A -> 0": 1.5}, graph), {"A": 0.5}, [0, 1], "ssa", runs=3000, seed=1)
    assert within(run.amount("A")[:, 1, 0] == 2, np.exp(-1.5 * 2 * 1 / 4))
    assert run["A"][:, 1, 1].mean() == pytest.approx(0.5 / (1 + 2 * 1.5 * 0.5), rel=1e-3)


def test_stepped_rates_and_reservoirs_are_exact():
    model = declared("R A", {"2 R -> 2 R + A": "k"}, k=cf.TimeSeries([0, 1, 1.5], [0, 40, 8], "step"))
    model.clamp(0, R=cf.TimeSeries([0, 2], [0.5, 1.5], "step"))
    run = cf.simulate(model, {}, [0, 1, 2, 3], "ssa", runs=2000, seed=2)
    assert not run["A"][:, 1].any()
    assert run["R"][0, :, 0].tolist() == [0.5, 0.5, 1.5, 1.5]
    np.testing.assert_allclose(run[cf.Average("R")][0, :, 0], [0.5, 0.5, 1.5])
    assert within(run["A"][:, 3, 0], 0.25 * (20 + 4) + 2.25 * 8)
    assert run["A"][:, 3, 0].var() == pytest.approx(24, rel=0.1)


def test_a_seed_gives_the_same_runs_on_any_threads_and_back_end(monkeypatch):
    def runs(threads, count=7, **options):
        monkeypatch.setenv("CRNFLOW_THREADS", threads)
        return cf.simulate(decay(), {"A": 50}, [0, 1, 2], "ssa", runs=count, **options)

    first = runs("1")
    assert len(np.unique(first["A"], axis=0)) > 3
    np.testing.assert_array_equal(first["A"], runs("3", seed=first.seed)["A"])
    np.testing.assert_array_equal(first["A"], runs("2", seed=first.seed, backend="numpy")["A"])
    np.testing.assert_array_equal(first["A"][0], runs("2", None, seed=first.seed)["A"])
    np.testing.assert_array_equal(-np.diff(first["A"], axis=1), first[cf.Average("loss")])
    assert first.to_pandas().columns.tolist() == ["run", "time", "A"]


@pytest.mark.parametrize(
    ("equation", "options", "start", "message"),
    [
        ("A -> B", {"law": "A - B"}, 2, r"'reaction 1' \(A -> B\) has a signed law"),
        ("0 <-> B", {"law": "1 - B"}, 2, "has a signed law"),
        ("0 -> B", {"law": "1 - A"}, 2, r"'reaction 1' \(0 -> B\) at node 0 has the rate -1.*signed"),
        ("A -> B", {"constant": 1}, 2.5, "'A' has the fractional or negative count 2.5 at node 0"),
        ("A -> 0.5 B", {"constant": 1}, 2, "fractional coefficient"),
        ("A -> B", {"constant": "1 + t"}, 2, "reads t"),
        ("A -> B", {"constant": "ramp"}, 2, "'ramp' changes linearly"),
        ("A -> B", {"law": 5}, 2, "fired without enough 'A'"),
    ],
)
def test_what_would_not_be_exact_is_refused_by_name(equation, options, start, message):
    model = declared("A B", {}, ramp=cf.TimeSeries([0, 1], [0, 1]))
    model.add_reaction(equation, **options)
    with pytest.raises(cf.CrnflowError, match=message):
        cf.simulate(model, {"A": start, "B": 2}, [0, 10], "ssa", seed=0, backend="numpy")


@pytest.mark.parametrize("nodes", [17, 64, 65, 513, 700])
def test_each_channel_of_a_large_graph_fires_at_its_own_rate(nodes):
    generator = np.random.default_rng(nodes)
    rates = generator.uniform(0.5, 2, nodes) * (generator.random(nodes) < 0.7)
    model = cf.Model(nx.empty_graph(nodes))
    model.add_species("A")
    model.add_parameter("k", rates, on="nodes")
    model.add_reaction("0 -> A", "k")
    model.add_reaction("A -> 0", 1.0)
    made = cf.simulate(model, {}, [0, 300], "ssa", seed=0)[cf.Average("reaction 1")][0] * 300
    assert not made[rates == 0].any()
    deviations = (made - 300 * rates)[rates > 0] / np.sqrt(300 * rates[rates > 0])
    assert np.abs(deviations).max() < 4.5
    assert abs(np.mean(deviations**2) - 1) < 4 * np.sqrt(2 / len(deviations))
