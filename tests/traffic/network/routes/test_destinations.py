import pickle

import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from route_cases import chicago, crossing, for_an_hour, roads, unsim_world

import crnflow as cf
from crnflow import traffic

SHARED_LINK = roads(("am", 50, 1), ("bm", 50, 1), ("mn", 200, 1), ("nx", 50, 1), ("ny", 50, 1))


def passed(model, run):
    table = model.link_table(run)
    return (
        (table.flow_veh_h * np.repeat(np.diff(run.times), len(model.links)) / 3600).groupby(table.link).sum()
    )


@pytest.mark.parametrize("routing", [None, "adaptive"])
@pytest.mark.parametrize("scheme", ["trm", "ctm"])
def test_nobody_reaches_the_destination_of_a_closed_origin(scheme, routing):
    trips = {("a", "x"): 0.2, ("b", "y"): 0.2}
    model = traffic.network(SHARED_LINK, scheme, trips=trips, routing=routing, incidents={("b", "m"): 0})
    table = model.trip_table(model.simulate([0, 3600]))
    assert table.departed.tolist() == pytest.approx([720, 720])
    assert table.arrived["y"] == pytest.approx(0, abs=1e-9)
    assert table.arrived["x"] == pytest.approx(0.2 * 3300, rel=0.02)


@pytest.mark.parametrize("routing", ["shortest", "adaptive", "turns"])
def test_identical_parallel_links_share_the_trips(routing):
    graph = nx.MultiDiGraph()
    graph.add_edges_from([("a", "b"), ("a", "b")], length=1000, max_speed=20)
    model = for_an_hour(graph, {("a", "b"): 3000 / 3600}, routing=routing)
    assert passed(model, model.simulate([0, 4000])).tolist() == pytest.approx([1500, 1500])


def test_each_pair_has_its_own_time_and_nobody_overtakes():
    early, late = (cf.TimeSeries([0, start, start + 300], [0, 0.3, 0], "step") for start in (0, 300))
    model = traffic.network(SHARED_LINK, "ctm", trips={("a", "x"): early, ("a", "y"): late})
    assert model.trip_table(model.simulate([0, 600])).arrived.tolist() == pytest.approx([88.5, 0], abs=1e-6)
    run = model.simulate([0, 600, 1200])
    table = model.trip_table(run)
    assert_allclose(table, [[90, 90, 90 * (300 + model.time_step) / 3600]] * 2)
    assert table.vehicle_hours.sum() == pytest.approx(model.totals(run).time_spent_veh_h.iloc[-1])
    assert run["O"].shape == (3, len(model.nodes))
    assert model.species == ("O", "W")


@pytest.mark.parametrize("routing", ["shortest", "adaptive"])
def test_bans_and_zones_hold(routing):
    graph = roads(
        ("oa", 50, 1),
        ("az", 10, 1),
        ("zd", 10, 1),
        ("ab", 20, 1),
        ("bd", 20, 1),
        ("ac", 100, 0.3),
        ("cd", 100, 1),
    )
    graph.nodes["z"]["through"], graph.graph["banned_turns"] = False, [(("a", "b"), ("b", "d"))]
    model = for_an_hour(graph, {("o", "d"): 0.4, ("o", "z"): 0.1}, routing=routing)
    counts = passed(model, model.simulate([0, 7200]))
    assert [counts[tuple(link)] for link in ("az", "zd", "ab", "cd")] == pytest.approx(
        [360, 0, 0, 1440], abs=1e-6
    )


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(["shortest", "adaptive"]))
def test_random_grids_conserve_each_destination(seed, routing):
    random, graph = np.random.default_rng(seed), nx.grid_2d_graph(3, 3).to_directed()
    for link in graph.edges.values():
        link.update(length=random.uniform(30, 500), max_speed=15, capacity=random.uniform(0.2, 0.6))
    nodes = list(graph)
    trips = {
        (nodes[a], nodes[b]): random.uniform(0, 0.2) for a, b in random.integers(9, size=(8, 2)) if a != b
    }
    lights = {
        (((0, 1), (1, 1)), ((1, 1), end)): traffic.Signal(60, 25, offset)
        for end, offset in (((2, 1), 0), ((1, 2), 30))
    }
    model = traffic.network(
        graph, "ctm", trips=trips, routing=routing, signals=lights if seed % 2 else None, fixed_share=0.3 * (seed % 3 == 0),
        classes={"car": traffic.VehicleClass(0.8), "bus": traffic.VehicleClass(0.2, 10, 2)} if seed % 5 == 0 else None,
        profile=cf.TimeSeries([0, 600], [1, 0], "step"),
    )  # fmt: skip
    run = model.simulate([0, 600, 9000])
    table, totals = model.trip_table(run), model.totals(run)
    booked = sum(run[name][-1] for name in ("fixed", "adapting") if name in run)
    expected = [600 * sum(rate for pair, rate in trips.items() if pair[1] == end) for end in table.index]
    assert_allclose([table.departed, booked.sum(axis=0)], [expected] * 2)
    assert_allclose(totals.drop(columns="time_spent_veh_h").sum(axis=1)[1:], sum(expected))
    assert_allclose(booked[-len(table) :], np.diag(table.arrived), atol=1e-6 + totals.on_links.iloc[-1])
    assert (table.arrived <= table.departed + 1e-6).all()


def test_vehicles_on_the_road_at_the_start_turn_as_usual():
    model = traffic.network(SHARED_LINK, "ctm", trips={("a", "x"): 0.3, ("b", "y"): 0.1}, profile=0)
    run = model.simulate([0, 900], {"O": model.by_link({("m", "n"): 0.01})})
    assert model.trip_table(run).arrived.tolist() == pytest.approx([30, 10])


def test_a_merge_follows_the_turning_fractions_of_the_moment():
    graph = roads(("am", 100, 1), ("bm", 100, 1), ("mx", 100, 0.3), ("my", 100, 1))
    model = traffic.network(graph, "ctm", trips={("a", "x"): 0.9, ("b", "x"): 0.3, ("b", "y"): 0.6})
    table = model.link_table(model.simulate([0, 3000, 3600])).groupby("link").flow_veh_h.last() / 3600
    assert [table["a", "m"], table["b", "m"]] == pytest.approx([0.225, 0.225], rel=0.02)


def test_travel_times_follow_a_point_queue():
    model = for_an_hour(roads(("oa", 300, 1), ("ad", 100, 0.4)), {("o", "d"): 0.5})
    run, departures = model.simulate([0, 4000]), np.array([0, 600, 1800])
    assert_allclose(model.travel_time(run, "o", "d", departures), 400 + departures / 4, rtol=0.02)
    assert np.isnan(model.travel_time(run, "o", "d", 3500))
    with pytest.raises(cf.ModelError, match="No trip ends at 'a'"):
        model.travel_time(run, "o", "a", 0)


def test_a_jam_holds_up_no_stream_that_only_crosses_it_but_does_in_unsim(peer):
    graph, trips = crossing()
    model = for_an_hour(graph, trips)
    assert model.trip_table(model.simulate([0, 3600])).arrived["y"] == pytest.approx(
        0.5 * (3600 - 220), rel=0.01
    )
    world = unsim_world(peer("unsim"), graph, trips, 3600, "aon")
    in_jax = peer("unsim.unsim_diff")
    state = in_jax.simulate_aon(*in_jax.world_to_jax(world), differentiable=False)
    assert state.cum_departure[list(graph.edges).index(("m", "y")), -1] < 0.3 * 0.5 * 3600


def test_chicago_delivers_every_destination(shared):
    model = for_an_hour(*chicago(shared), routing="adaptive")
    table = model.trip_table(model.simulate([0, 12000]))
    assert table.departed.sum() == pytest.approx(998_945, abs=1)
    assert_allclose(table.arrived, table.departed, rtol=0.03)
    assert 229_495 < table.vehicle_hours.sum() < 300_000


def test_saving_pickling_and_the_numpy_back_end(tmp_path):
    model = traffic.network(SHARED_LINK, "ctm", trips={("a", "x"): 0.8, ("b", "y"): 0.4}, routing="adaptive")
    run = model.simulate([0, 300, 400])
    cf.io.save(run, tmp_path / "run.npz")
    for other in (
        cf.io.load(tmp_path / "run.npz"),
        pickle.loads(pickle.dumps(model)).simulate(run.times),
        model.simulate(run.times, backend="numpy"),
    ):
        assert_allclose(model.trip_table(other), model.trip_table(run), atol=1e-9)
    halved = model.simulate(run.times, parameters={"demand": {("a", "x"): 0.4}})
    assert model.trip_table(halved).departed.tolist() == pytest.approx([160, 160])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"routing": "adaptiv"}, "adaptive"),
        ({"tolls": {("m", "n"): 5}}, "routing='adaptive'"),
        ({"routing": "adaptive", "tolls": {("m", "x"): 5}}, "not an open link"),
        ({"routing": "shortest", "demand": {"b": 0.1}}, "Leave out demand="),
        ({"routing": "adaptive", "trips": None}, "needs trips="),
        ({"routing": "adaptive", "fixed_share": 30}, "from 0 to 1"),
        ({"routing": "turns", "trips": {("a", "x"): cf.TimeSeries([0], [1])}}, "profile="),
    ],
)
def test_what_cannot_go_together_is_refused(options, message):
    with pytest.raises(cf.ModelError, match=message):
        traffic.network(SHARED_LINK, **{"trips": {("a", "x"): 0.1}} | options)


def test_classes_keep_their_own_names():
    classes = {"car": traffic.VehicleClass(0.5), "b": traffic.VehicleClass(0.5, size=2)}
    model = traffic.network(roads(("ab", 50, 1)), "ctm", demand={"a": 0.2}, classes=classes)
    assert model.species == ("O_car", "O_b", "W_car", "W_b")
    assert {"move_car", "turn_b"} <= model.reactions.keys()
    model.add_reaction("O_b -> 2 F", 0.0)
    start = {"O_b": model.by_link({("a", "b"): 0.01})}
    run, pullback = cf.adjoint(model, start, [0, 100], dt=model.time_step)
    assert run.amount("O_b")[-1].sum() - run.amount("O_car")[-1].sum() == pytest.approx(10)
    assert_allclose(run["F"], run["jam_density"] - run["O_car"] - 2 * run["O_b"])
    assert_allclose(pullback({"O_b": [0 * start["O_b"], run["O_b"][0] * 0 + 1]})["O_b"][-2], 1)
    assert list(run.to_pandas())[2:] == list(model.species)
    model.remove_reaction("arrive_b")
    assert model.simulate([0, 100]).amount("O_b").sum() == 0


def test_the_demand_of_trips_may_be_given_by_cell():
    trips, times = {("a", "x"): 0.3, ("a", "y"): 0.1, ("b", "y"): 0.1}, [0, 100, 600]
    model = traffic.network(SHARED_LINK, "ctm", trips=trips)
    queue_a, queue_b = model.sites("arrive")
    by_cell = np.zeros(len(model.nodes))
    by_cell[[queue_a, queue_b]] = 0.2, 0.3
    halved = cf.TimeSeries([0, 300], [by_cell, by_cell / 2], "step")
    for demand, departed in [
        (by_cell, [90, 210]),
        (dict(enumerate(by_cell)), [90, 210]),
        ({queue_a: 0.2}, [90, 90]),
        (halved, [67.5, 157.5]),
        ({("b", "y"): cf.TimeSeries([0, 300], [0.2, 0], "step")}, [180, 120]),
    ]:
        run = cf.simulate(model, {}, times, "euler", model.time_step, {"demand": demand})
        assert model.trip_table(run).departed.tolist() == pytest.approx(departed)
    by_turns = traffic.network(SHARED_LINK, "ctm", trips=trips, routing="turns")
    assert by_turns.sites("arrive") == [queue_a, queue_b]


def test_the_equations_of_trips_define_all_that_they_read():
    graph = roads(("ab", 10, 1), ("bc", 5, 1), ("bd", 5, 1))
    model = traffic.network(graph, "ctm", trips={("a", "c"): 0.3, ("a", "d"): 0.1}, time_step=5)
    equations = cf.rate_equations(model)
    defined = {place for equation in equations for place in equation.lhs.atoms(sympy.Indexed)}
    read = {place for equation in equations for place in equation.rhs.atoms(sympy.Indexed)}
    given = {f"{name}{suffix}" for name in model.parameters for suffix in ("", "_c", "_d")}
    assert {str(place.base) for place in read - defined} <= given
    rates = sum(isinstance(equation.lhs, sympy.Derivative) for equation in equations)
    assert cf.jacobian(model).shape == (rates, rates)


@pytest.mark.parametrize("seed", range(3))
def test_listed_loads_give_the_run_and_the_gradient_of_whole_tables(seed, monkeypatch, tmp_path):
    graph, random = nx.grid_2d_graph(4, 3).to_directed(), np.random.default_rng(seed)
    for link in graph.edges.values():  # equal lengths make ties
        link.update(length=300 + 100 * seed * random.random(), max_speed=15, lanes=1)
    nodes = list(graph)
    trips = {(nodes[a], nodes[b]): random.uniform(0, 0.3) for a, b in random.integers(12, size=(9, 2))}
    lights = {(((0, 1), (1, 1)), ((1, 1), (2, 1))): traffic.Signal(60, 25)} if seed else None
    rush, times, found = cf.TimeSeries([0, 300], [1, 0.2], "step"), [0, 200, 500], []
    for few in (np.inf, 0):
        monkeypatch.setattr("crnflow.traffic._models.routing.commodities._FEW_ENTRIES", few)
        city = traffic.network(graph, "ctm", trips=trips, profile=rush, signals=lights)
        assert ("split" in city.parameters) == (not few)
        cf.io.save(city, tmp_path / "city.npz")
        city = cf.io.load(tmp_path / "city.npz")
        start = {"O": city.by_link({city.links[0]: 0.02 * (seed == 2)})}
        later = city.simulate(times[1:], city.simulate(times[:2], start))
        run, pullback = cf.adjoint(city, start, times, dt=city.time_step, wrt="demand")
        gradient = pullback({cf.Average("O"): city.by_link(dict.fromkeys(city.links, 1.0))})["demand"]
        pair = next(pair for pair in trips if pair[0] != pair[1])
        tables = city.trip_table(later), city.totals(run), city.link_table(run).drop(columns="link")
        found.append([*tables, [*gradient.values()], city.travel_time(run, *pair, 10)])
    for tabled, listed in zip(*found, strict=True):
        assert_allclose(listed, tabled, rtol=1e-6, atol=1e-6)
