import pickle
import re

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import BACKENDS, chain, decay, epidemic

import crnflow as cf


def test_euler_decay_is_the_geometric_sequence():
    run = cf.simulate(decay(), {"A": 8}, [0, 1, 3], "euler", dt=0.5)
    np.testing.assert_allclose(run["A"], 8 * 0.75 ** np.array([[0], [2], [6]]))
    np.testing.assert_allclose(run["loss"], 0.5 * run["A"])
    np.testing.assert_allclose(run[cf.Average("loss")] * [[1], [2]], -np.diff(run["A"], axis=0))


def test_intervals_are_cut_into_the_fewest_equal_steps():
    assert cf.simulate(decay(), {}, [0, 0.3], "euler", dt=0.1).dt == pytest.approx(0.1)
    assert cf.simulate(decay(), {}, [0, 1], "euler", dt=0.3).dt == 0.25
    assert cf.simulate(decay(), {}, [1.7e9, 1.7e9 + 0.3], "euler", dt=0.1).dt == pytest.approx(0.1, rel=1e-5)
    assert cf.simulate(decay(), {"A": 2}, [5], "euler")["A"].tolist() == [[2]]


@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=st.integers(0, 10_000), nodes=st.integers(2, 60), extra=st.integers(0, 30))
def test_transport_conserves_mass_and_stays_in_bounds_on_any_graph(backend, seed, nodes, extra):
    random = np.random.default_rng(seed)
    graph = nx.path_graph(nodes, create_using=nx.MultiDiGraph)
    graph.add_edges_from(random.integers(nodes, size=(extra, 2)).tolist())
    nx.set_node_attributes(graph, dict(enumerate(np.repeat(random.uniform(0.2, 5, 8), 8))), "volume")
    model = cf.Model(graph)
    model.add_species("O")
    model.add_free_space("F", 1.0, ["O"])
    model.add_parameter("k", random.uniform(0, 2, len(graph.edges)), on="edges")
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k", name="move")
    run = cf.simulate(
        model, {"O": random.choice([0, 0.3, 1], nodes)}, np.linspace(0, 5, 6), "euler", backend=backend
    )
    np.testing.assert_allclose(run.amount("O").sum(axis=1), run.amount("O")[0].sum(), rtol=1e-13)
    assert run["O"].min() >= 0
    assert run["O"].max() <= 1 + 1e-15


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "series", [cf.TimeSeries([0, 0.7], [1, 3], "step"), cf.TimeSeries([0.7, 0.7], [1, 3])]
)
def test_a_jump_acts_from_the_step_that_starts_on_it(backend, series):
    model = cf.Model()
    model.add_species("A")
    model.add_parameter("k", series)
    model.add_reaction("0 -> A", "k")
    assert cf.simulate(model, {}, [0, 2.1], "euler", dt=0.1, backend=backend)["A"][-1] == pytest.approx(
        0.7 + 3 * 1.4
    )


def test_each_edge_can_follow_a_series_of_its_own():
    k = {
        (0, 1): cf.TimeSeries([0, 1], [0.5, 0], "step"),
        (1, 2): cf.TimeSeries([0, 2], [0, 0.25], "step"),
        (2, 3): 0.0,
    }
    run = cf.simulate(chain(4, k), {"O": {0: 1}}, [0, 1, 2, 3], "euler", dt=1)
    np.testing.assert_allclose(run["O"][-1], [0.5, 0.375, 0.125, 0])


def test_overrides_leave_the_model_alone():
    model = chain(3)
    model.clamp(0, O=0.5)
    run = cf.simulate(model, {}, [0, 1], "euler", dt=1, parameters={"k": 0.1, ("O", 0): 1.0})
    np.testing.assert_allclose(run["O"], [[1, 0, 0], [1, 0.1, 0]])
    assert cf.simulate(model, {}, [0, 1], "euler", dt=1)["O"][1, 1] == pytest.approx(0.2)


def test_a_model_that_has_run_can_be_extended_and_pickled():
    model = decay()
    cf.simulate(model, {}, [0, 1], "euler")
    model.add_species("B", initial=3)
    model.add_reaction("B -> A", 0.5)
    run = cf.simulate(pickle.loads(pickle.dumps(model)), {}, [0, 1], "euler", dt=1)
    assert run["A"][1] == 1.5


def test_a_run_as_a_table_keeps_nodes_that_are_tuples():
    run = cf.simulate(epidemic(2), {"S": 1, "I": {(1, 0): 0.1}}, [0, 1], "euler")
    table = run.to_pandas()
    assert list(table) == ["time", "node", "S", "I", "R"]
    assert table.iloc[2].tolist() == [0, (1, 0), 1, 0.1, 0]
    assert list(cf.simulate(decay(), {}, [0, 1], "euler").to_pandas()) == ["time", "A"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_model_without_reactions_or_sites_stands_still(backend):
    model = cf.Model(nx.empty_graph(2))
    model.add_species("A")
    assert cf.simulate(model, {"A": 2}, [0, 1], "euler", backend=backend)["A"].tolist() == [[2, 2], [2, 2]]
    model.add_reaction("A[i] -> A[j]", 1)
    assert cf.simulate(model, {"A": 2}, [0, 1], "euler", backend=backend)["A"].tolist() == [[2, 2], [2, 2]]


@pytest.mark.parametrize("method", ["auto", "euler", "ssa"])
def test_the_default_is_compiled_however_little_the_work(method):
    assert cf.simulate(decay(), {"A": 3}, [0, 1], method).backend == "numba"


def test_an_unstable_step_is_refused_with_one_that_is_safe():
    with pytest.raises(cf.SimulationError, match="dt=4 is unstable") as refusal:
        cf.simulate(chain(k=0.3), {"O": 0.5}, [0, 4], "euler", dt=4)
    safe = float(re.search(r"largest safe step is ([\d.]+\d)", str(refusal.value))[1])
    assert safe == pytest.approx(1 / 0.3, rel=1e-5)
    run = cf.simulate(chain(k=0.3), {"O": np.arange(20) % 2}, safe * np.arange(30), "euler", dt=safe)
    assert 0 <= run["O"].min() <= run["O"].max() <= 1


def test_the_limit_of_diffusion_on_a_grid_is_the_textbook_one():
    model = cf.Model(nx.grid_2d_graph(4, 4))
    model.add_species("A")
    model.add_reaction("A[i] -> A[j]", 1)
    with pytest.raises(cf.SimulationError, match=r"safe step is 0\.25\."):
        cf.simulate(model, {}, [0, 3], "euler", dt=0.3)


def test_the_default_step_shrinks_until_the_run_stays_positive():
    model = cf.Model()
    model.add_species("A", "B")
    model.add_reaction("0 -> B", 30)
    model.add_reaction("A + B -> B", 1)
    run = cf.simulate(model, {"A": 1}, [0, 5], "euler")
    assert abs(run["A"][-1]) < 1e-10


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_dip_below_zero_between_outputs_is_reported_with_time_node_and_species(backend):
    model = cf.Model(nx.path_graph(["here", "there"]))
    model.add_species("A")
    model.add_reaction("A -> 0", law="3 - 2 * t", where=["there"])
    with pytest.raises(cf.SimulationError, match=r"time 0\.5, species 'A' is negative .* node 'there'"):
        cf.simulate(model, {"A": 1}, [0, 5], "euler", dt=0.5, backend=backend)


def test_an_overflow_is_reported_when_it_happens():
    model = cf.Model()
    model.add_species("A")
    model.add_reaction("A -> 2 A", 1)
    with pytest.raises(cf.SimulationError, match="time 1024, species 'A' is not finite"):
        cf.simulate(model, {"A": 1}, [0, 2000], "euler", dt=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial": {"X": 1}}, "Unknown species 'X'"),
        ({"initial": {"F": 1}}, "'F' is free space"),
        ({"initial": {"O": [0.1, 0.2]}}, "2 values, but the graph has 20 nodes"),
        ({"initial": {"O": {3: -0.1}}}, "'O' is negative .* node 3"),
        ({"initial": {"O": {4: 1.2}}}, "1.2 at node 4, above the capacity"),
        ({"initial": {"O": np.nan}}, "finite"),
        ({"initial": {"O": cf.TimeSeries([0], [0])}}, "cannot be a TimeSeries"),
        ({"initial": [0.1]}, "must be a dict"),
        ({"parameters": {"K": 1}}, "Unknown parameter 'K'"),
        ({"parameters": {"k": np.r_[np.ones(18), -1]}}, r"negative \(-1\) at edge \(18, 19\)"),
        ({"parameters": {"k": cf.TimeSeries([0, 1], [1, -2])}}, r"negative \(-2\)"),
        ({"times": [0, 2, 1]}, "must increase"),
        ({"dt": 0}, "dt must be a positive number"),
        ({"dt": 1e-15}, "over the limit"),
        ({"method": "leapfrog"}, "Unknown method"),
        ({"backend": "cuda"}, "Unknown backend"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(cf.CrnflowError, match=message):
        cf.simulate(chain(), **{"initial": {}, "times": [0, 1], "method": "euler", **arguments})


def test_a_clamp_that_will_exceed_the_capacity_is_refused_at_once():
    model = chain()
    model.clamp(0, O=cf.TimeSeries([0, 100], [0.5, 1.5]))
    with pytest.raises(cf.ModelError, match=r"clamp, O is 1\.5 at node 0"):
        cf.simulate(model, {}, [0, 1], "euler")


@pytest.mark.parametrize("backend", BACKENDS)
def test_ssprk3_is_of_third_order_with_a_rate_that_ramps_and_jumps(backend):
    model = decay(cf.TimeSeries([0, 1, 1, 2], [0.2, 1.0, 0.4, 0.4]))
    runs = [cf.simulate(model, {"A": 1}, [0, 2], "ssprk3", dt=dt, backend=backend) for dt in (0.1, 0.05)]
    coarse, fine = (abs(run["A"][-1, 0] - np.exp(-1.0)) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.15)
    assert 2 * runs[0][cf.Average("loss")][0, 0] == pytest.approx(1 - runs[0]["A"][-1, 0], rel=1e-13)
