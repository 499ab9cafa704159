"""Small models on which two features meet, or a solver is at its limit."""

import multiprocessing
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest

import crnflow as cf

E5 = "a -> b + c, 7.89e-10 \n a + c -> d, 1.1e7 \n b + c -> , 1.13e9 \n d -> c, 1.13e3"


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}, {"rtol": 1e-6, "atol": 1e-24}])
def test_the_trace_species_of_e5_end_at_their_published_values(options):
    run = cf.simulate(cf.Model.from_text(E5, a=1.76e-3), {}, [0, 1e5, 1e7, 1e9, 1e11, 1e13], **options)
    assert run["b"][-1, 0] == pytest.approx(8.8677e-23, rel=0.01, abs=0)


def test_a_keyword_that_nothing_reads_is_warned_of():
    with pytest.warns(UserWarning, match="reads the keyword 'I0'.*Did you mean 'I'"):
        cf.Model.from_text("S + I -> 2 I, 0.3", S=0.99, I0=0.01)
    model = cf.Model.from_text("gut ->, 1", tablet=250, delay=2)
    model.add_dose("gut", "tablet", at=[0])
    with pytest.warns(UserWarning, match="reads the keyword 'delay'") as caught:
        cf.simulate(model, {}, [0, 1])
    assert len(caught) == 1


def test_a_rate_without_a_value_is_named_with_its_node():
    model = cf.Model(nx.DiGraph([("a", "b")]))
    model.add_species("A", "B", initial=1.0)
    model.add_reduction("count", 1, into="i")
    model.add_reduction("ahead", "A[j]", into="i")
    model.add_reaction("-> B", law="ahead / count")
    with pytest.raises(cf.SimulationError, match="rate of change of 'B' has no finite value at node 'b'"):
        cf.simulate(model, {}, [0, 1])


def test_species_named_like_the_first_columns_have_columns_of_their_own():
    table = cf.simulate(cf.Model.from_text("time -> node, 1", time=5.0), {}, [0, 1]).to_pandas()
    assert table.columns.is_unique
    assert (list(table["time"]), table["time_"][0]) == ([0, 1], 5)


@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_an_event_that_never_fires_changes_nothing(method):
    model = cf.Model.from_text("-> A, law=where(t < 0.6, 1, 0) \n B -> , 0")
    without = cf.simulate(model, {}, [0, 1], method, 0.25)["A"]
    model.add_event("t > 5", {"B": 1})
    np.testing.assert_array_equal(cf.simulate(model, {}, [0, 1], method, 0.25)["A"], without)


@pytest.mark.parametrize("method", ["auto", "euler", "ssprk3"])
def test_an_infusion_gives_its_whole_amount_wherever_the_steps_fall(method):
    model = cf.Model.from_text("A -> , 0")
    model.add_dose("A", 3, at=[0.13], duration=0.31, name="drip-1")
    run = cf.simulate(model, {}, [0, 1], method, None if method == "auto" else 0.25)
    assert run["A"][-1, 0] == pytest.approx(3)


@pytest.mark.parametrize("interpolation", ["step", "linear"])
@pytest.mark.parametrize("options", [{}, {"dt": 0.05}, {"dt": 0.05, "method": "ssprk3"}])
def test_an_event_on_a_series_fires_once_in_derivatives(options, interpolation):
    model = cf.Model.from_text("A -> , 0", A=1.0)
    model.add_parameter("p", 1.0)
    model.add_parameter("s", cf.TimeSeries([0, 0.33], [0, 1], interpolation))
    model.add_event("s > 0.42", {"A": "A + 1"})
    model.add_expression("x", "p * A")
    assert cf.tangent(model, {}, [0, 1], {"p": 1.0}, **options)[1]["x"][-1, 0] == pytest.approx(2)
    assert cf.adjoint(model, {}, [0, 1], **options)[1]({"x": [[0], [1]]})["p"] == pytest.approx(2)


@pytest.mark.parametrize("seed", range(5))
def test_conditions_that_turn_within_rounding_of_each_other_fire_once_each(seed):
    starts = np.random.default_rng(seed).uniform(0.1, 0.9, 40).round(3)
    model = cf.Model(nx.empty_graph(40))
    model.add_species("A", initial=starts)
    model.add_species("count")
    model.add_parameter("level", starts + 0.7 * 0.6, "nodes")
    model.add_reaction("-> A", 0.7)
    model.add_event("A > level", {"count": "count + 1"})
    run = cf.simulate(model, {}, [0, 1])
    np.testing.assert_array_equal(run["count"][-1], 1)
    np.testing.assert_allclose(run.events.time, 0.6)


@pytest.mark.parametrize("method", ["ssa", "tau-leap", "langevin"])
def test_an_expression_has_an_average_in_a_stochastic_run(method):
    model = cf.Model.from_text("A -> , 1", A=100)
    model.add_expression("twice", "2 * A")
    run = cf.simulate(model, {}, [0, 1], method, seed=1)
    assert run[cf.Average("A")][0, 0] == pytest.approx(100 * (1 - np.exp(-1)), rel=0.2)
    np.testing.assert_allclose(run[cf.Average("twice")], 2 * run[cf.Average("A")])


def test_tangent_takes_the_shape_that_adjoint_gives_and_a_parameter_is_read_by_label():
    model = cf.Model(nx.path_graph(3))
    model.add_axis("x", ["slow", "fast"])
    model.add_species("A", over="x", initial=1)
    model.add_parameter("c", [1.0, 2.0], over="x")
    model.add_parameter("k", [0.1, 0.2], over="x")
    model.add_reaction("A{a} ->", "c{a} * k{a}")
    model.add_event("t > 0.5", {"k{a}": 0})
    run, pullback = cf.adjoint(model, {}, [0, 1], 0.1)
    gradient = pullback({"A": 1.0})["k"]
    along = cf.tangent(model, {}, [0, 1], {"k": gradient}, 0.1)[1]
    assert along["A"].sum() == pytest.approx((gradient**2).sum())
    np.testing.assert_array_equal(run["c{fast}"], 2)


def test_absurd_sizes_are_refused_at_once():
    model = cf.Model.from_text("A -> , 1", A=10.0)
    with pytest.raises(cf.SimulationError, match="leaps"):
        cf.simulate(model, {}, [0, 1], "tau-leap", dt=1e-300)
    with pytest.raises(cf.ModelError, match="too large to change one by one"):
        cf.simulate(model, {"A": 1e30}, [0, 1], "ssa")
    with pytest.raises(cf.ModelError, match="Use fewer cells"):
        cf.traffic.road(1, 10**11, 1, 1)


def test_one_pullback_serves_several_threads():
    road = cf.traffic.road(1000, 30, 25, 0.15, upstream=0.03)
    _, pullback = cf.adjoint(road, {"O": 0.1}, [0, 25, 100])
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda weight: pullback({"O": weight})["max_speed"] / weight, range(1, 17)))
    np.testing.assert_allclose(found, pullback({"O": 1.0})["max_speed"], rtol=1e-9)


def run_a_new_model():
    cf.simulate(cf.Model.from_text(f"A -> , law=A**{1 + random.random()}", A=1.0), {}, [0, 1], "euler")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning", "ignore:.*fork:RuntimeWarning")
def test_a_child_that_is_forked_during_a_compilation_can_compile():
    def compile_on():
        while not done.is_set():
            run_a_new_model()

    run_a_new_model()
    done, children = threading.Event(), []
    thread = threading.Thread(target=compile_on)
    thread.start()
    for _ in range(3):
        time.sleep(0.1)
        children.append(multiprocessing.get_context("fork").Process(target=run_a_new_model, daemon=True))
        children[-1].start()
    done.set()
    for worker in (thread, *children):
        worker.join(60)
    assert [child.exitcode for child in children] == [0, 0, 0]


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="This system cannot signal a thread.")
@pytest.mark.parametrize(("count", "end"), [(2, 4e6), (5000, 50)])
def test_an_interrupt_stops_the_cases_of_a_sweep_that_would_take_minutes(count, end, monkeypatch):
    monkeypatch.setenv("CRNFLOW_THREADS", "2")
    road = cf.traffic.road(1000, 2000, 25, 0.15, ends="ring")
    cf.simulate(road, {"O": 0.1}, [0, 1], "euler")
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            cf.sweep(road, {"O": 0.1}, [0, end], {"O": np.linspace(0.05, 0.1, count)}, method="euler")
    finally:
        signal.signal(signal.SIGINT, earlier)
