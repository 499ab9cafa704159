import pickle

import networkx as nx
import numpy as np
import pytest
from models import BACKENDS, central_difference

import crnflow as cf


def clock(graph=None):
    model = cf.Model.from_text("-> T, 1", graph, k=1.0)
    model.add_species("A", "B")
    return model


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("stiff", [0, 1e7])
def test_doses_superpose_and_show_at_their_own_times(backend, stiff):
    model = cf.Model.from_text(f"A -> B, 0.1 \n B ->, {stiff}", nx.Graph([(0, 0)]), dose=100)
    model.add_dose("A", "dose", at=[24, 0, 12, 12, -5, 99])
    times = np.array([0, 6, 12, 24.0])
    run = cf.simulate(model, {}, times, rtol=1e-9, backend=backend)
    expected = sum(100 * np.exp(-0.1 * (times - at)) * (times >= at) for at in (0, 12, 12, 24))
    np.testing.assert_allclose(run["A"][:, 0], expected, rtol=1e-7)
    assert run.events.to_dict("list") == {"time": [0, 12, 12, 24], "name": ["dose 1"] * 4, "node": [0] * 4}


@pytest.mark.parametrize("duration", [None, 0.001, 30])
def test_a_year_of_daily_doses_is_an_amount_at_its_node(duration):
    graph = nx.empty_graph(["gut", "skin"])
    graph.nodes["gut"]["volume"] = 4
    model = cf.Model(graph)
    model.add_parameter("share", 0.5)
    model.add_species("A", size="share")
    model.add_dose("A", 2, at=24 * np.arange(365), node="gut", duration=duration)
    np.testing.assert_allclose(cf.simulate(model, {}, [0, 9000]).amount("A")[1], [730, 0], rtol=1e-8)


def test_a_bouncing_ball_lands_at_its_closed_form_times():
    model = cf.Model()
    model.add_species("h", "v", signed=True)
    model.add_reaction("-> h", law="v")
    model.add_reaction("-> v", law=-2)
    model.add_event("h < 0", {"v": "-v / 2"}, name="bounce")
    np.testing.assert_allclose(
        cf.simulate(model, {"h": 1}, [0, 2.9]).events.time, [1, 2, 2.5, 2.75, 2.875], rtol=1e-9
    )


def test_each_town_sets_its_own_parameter_and_a_transfer_reads_that_of_its_source():
    graph = nx.DiGraph({0: [2], 1: [2], 2: []})
    model = cf.Model.from_text("I -> 2 I, beta \n M[i] -> M[j], beta", graph, beta=0.5)
    model.add_event("I > 1", {"beta": 0}, where=[0, 1], name="lockdown")
    run = cf.simulate(model, {"I": [0.5, 0.25, 0.5], "M": [1, 1, 0]}, [0, 4], parameters={"beta": 1})
    np.testing.assert_allclose(
        [run["I"][1], run["M"][1], run["beta"][1]], [[1, 1, np.exp(4) / 2], [0.5, 0.25, 1.25], [0, 0, 1]]
    )
    assert (run.events.node.tolist(), run.species, model.parameters) == ([0, 1], ("I", "M"), {"beta": 0.5})
    assert "lockdown: when I > 1, beta = 0" in repr(model)


def test_all_values_come_from_before_and_priorities_order_what_is_due_at_once():
    model = clock()
    model.add_event("t >= 1", {"A": "B", "B": "A"}, name="swap")
    model.add_event("t >= 1", {"A": "A + 5"}, priority=1, name="add")
    model.add_event("B > 4", {"k": "k * B"}, name="follow")
    run = cf.simulate(model, {"B": 2}, [0, 1])
    assert (run.events.name.tolist(), run["A"][1, 0], run["B"][1, 0], run["k"][1, 0]) == (
        ["add", "swap", "follow"],
        2,
        5,
        5,
    )


@pytest.mark.parametrize(
    ("condition", "options", "expected"),
    [
        ("1 < T < 2", {"delay": 3}, 4),
        ("1 < T < 2", {"delay": "3 * k", "values_at_trigger": True}, 1),
        ("1 < T < 2", {"delay": 3, "persistent": False}, 0),
        ("T < 2", {"delay": 3}, 0),
        ("T < 2", {"delay": 3, "at_start": True}, 3),
        ("abs(T - 7) < 1e-6", {}, 7 - 1e-6),
    ],
)
def test_an_event_fires_when_and_with_what_it_was_told(condition, options, expected):
    model = clock()
    model.add_event(condition, {"A": "T"}, **options)
    assert cf.simulate(model, {}, [0, 10])["A"][1, 0] == pytest.approx(expected, rel=1e-9)


def test_thousands_of_firings_are_all_listed():
    model = clock()
    model.add_event("T >= 0.01", {"T": "T - 0.01", "A": "A + 1"})
    run = cf.simulate(model, {}, [0, 30.005])
    assert run["A"][1, 0] == len(run.events) == 3000


@pytest.mark.parametrize("name", ["dose", "start", "limit", "k"])
def test_a_tangent_passes_through_dose_sizes_event_times_and_thresholds(name):
    values = {"dose": 8.0, "start": 1.0, "limit": 2.0, "k": 0.7}
    model = cf.Model.from_text("A ->, k", **values)
    model.add_event("t >= start", {"A": "A + dose"})
    model.add_event("A < limit", {"k": "k / 2"})

    def exact(value):
        dose, start, limit, k = (values | {name: value}).values()
        return limit * np.exp(-k / 2 * (6 - start - np.log(dose / limit) / k))

    derivative = cf.tangent(model, {}, [0, 6], {name: 1}, method="auto")[1]
    assert derivative["A"][1, 0] == pytest.approx(central_difference(exact, values[name], 1), rel=1e-5)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (
            [("A > 1", {"A": 0}), ("A < 1", {"A": 2}), ("t > 1", {"A": 2})],
            "At time 1, the event 'event [12]' fires again and again",
        ),
        ([("T > 1", {"T": "T - 1e-13"})], "'event 1' fires again and again"),
        ([("T > 1", {"A": "1 / B"})], "'event 1' sets a value that is not finite"),
    ],
)
def test_an_endless_cascade_or_a_bad_value_is_stopped_by_name(events, message):
    model = clock()
    for event in events:
        model.add_event(*event)
    with pytest.raises(cf.SimulationError, match=message):
        cf.simulate(model, {}, [0, 2])


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda model: model.add_event("A", {"B": 1}), "is a number. Compare it"),
        (lambda model: model.add_event("A > 1", {"kk": 1}), "'kk' is unknown. Did you mean 'k'"),
        (lambda model: model.add_event("A[i] > 1", {}), "takes no index"),
        (lambda model: model.add_event("A > 1", {}, delay=-1), "negative"),
        (lambda model: model.add_dose("A", 1, at=[0]), "Say where it is given"),
        (lambda model: model.add_dose("A", 1, at=[np.nan], node=0), "finite"),
        (lambda model: model.add_dose("A", 1, at=[0], node=0, duration=0), "positive"),
    ],
)
def test_a_faulty_declaration_is_named_and_changes_nothing(declare, message):
    model = clock(nx.path_graph(2))
    before = repr(model)
    with pytest.raises(cf.ModelError, match=message):
        declare(model)
    assert repr(model) == before


def test_events_survive_saving_pickling_and_sbml_and_roadrunner_agrees(tmp_path, peer):
    model = cf.Model.from_text("A ->, k \n A[i] -> A[j], 0.2", nx.path_graph(2), k=0.3)
    model.add_dose("A", 10, at=[0, 4.5], node=0)
    model.add_dose("A", 3, at=[1.25], node=1, duration=2)
    model.add_event("A > 4", {"k": "2 * k", "A": "A / 2"}, delay=0.4, priority=2, name="halve")
    times = np.arange(9.0)
    run = cf.simulate(model, {}, times)
    cf.io.save(run, tmp_path / "run.npz")
    cf.io.write_sbml(model, tmp_path / "model.xml")
    for again in (cf.io.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(run))):
        np.testing.assert_allclose(again.events.time, run.events.time)
    assert run.events.name.tolist().count("halve") > 1
    np.testing.assert_allclose(
        cf.simulate(cf.io.read_sbml(tmp_path / "model.xml"), {}, times)["A_1"][:, 0],
        run["A"][:, 1],
        rtol=1e-8,
    )
    runner = peer("roadrunner").RoadRunner(str(tmp_path / "model.xml"))
    runner.integrator.relative_tolerance = 1e-10
    np.testing.assert_allclose(runner.simulate(0, 8, 9, ["[A_0]", "[A_1]"]), run["A"], rtol=1e-6)
