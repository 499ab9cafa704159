"""A network goes on from a run, and comes back from a file or a pickle, with all that it had."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from route_cases import roads

import crnflow as cf
from crnflow import traffic

OA, AB, AC, BD, CD, AX = (tuple(link) for link in ("oa", "ab", "ac", "bd", "cd", "ax"))
TOWN = roads(("oa", 50, 2), ("ab", 100, 1), ("bd", 50, 0.4), ("ac", 150, 1), ("cd", 100, 1), ("ax", 50, 1))
LIGHTS = {(OA, AB): traffic.Signal(60, 35), (OA, AX): traffic.Signal(60, 20, offset=38)}
TRIPS = {
    ("o", "d"): cf.TimeSeries([0, 500], [0.7, 0.2], "step"),
    ("o", "x"): cf.TimeSeries([0, 600], [0, 0.3]),
}
CLASSES = {"car": traffic.VehicleClass(0.8), "bus": traffic.VehicleClass(0.2, 12, 2)}
OPTIONS = {
    "turns": {"demand": {"o": 0.9}, "signals": LIGHTS, "classes": CLASSES, "metering": {BD: 0.2}},
    "shortest": {"trips": TRIPS, "signals": LIGHTS},
    "adaptive": {
        "trips": TRIPS,
        "routing": "adaptive",
        "fixed_share": 0.2,
        "tolls": {AB: 10},
        "signals": LIGHTS,
    },
}


@pytest.fixture(scope="module", params=list(OPTIONS))
def city(request):
    return traffic.network(TOWN, "ctm", **OPTIONS[request.param])


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(thing):
        cf.io.save(thing, tmp_path / "saved.npz")
        return cf.io.load(tmp_path / "saved.npz")

    return saved_and_loaded


def tables(city, run):
    found = [city.link_table(run).tail(len(city.links)).iloc[:, 2:], city.totals(run).tail(1)]
    if "departed" in run:
        found += [city.trip_table(run), city.travel_time(run, "o", "d", 600)]
    return found


def assert_same_tables(ours, theirs, rtol=1e-10):
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one, other, rtol=rtol, atol=1e-9)


def test_a_run_in_three_pieces_is_one_run(city, again):
    first = city.simulate([0, 210])
    last = city.simulate([420, 1800], again(city.simulate([210, 420], first)))
    whole = city.simulate([0, 210, 420, 1800])
    for name in city.species:
        assert_allclose(last[name][-1], whole[name][-1], atol=1e-12)
    assert_same_tables(tables(city, last), tables(city, whole))


def test_the_general_call_goes_on_too_and_takes_new_parameters():
    city = traffic.network(TOWN, "ctm", trips={("o", "d"): 0.2, ("o", "x"): 0.1})
    first = city.simulate([0, 300])
    later = cf.simulate(city, first, [300, 1500], "euler", city.time_step, {"demand": {("o", "d"): 0}})
    table = city.trip_table(later)
    assert table.departed.tolist() == pytest.approx([60, 150])
    assert table.vehicle_hours["d"] == pytest.approx(60 * (200 + city.time_step) / 3600)


def test_bare_arrays_get_a_warning_and_no_negative_hours(city):
    first = city.simulate([0, 420])
    arrays = {name: first[name][-1] for name in city.species if "departed" in first or name.startswith("O")}
    with pytest.warns(cf.DataWarning, match="pass the run itself") as caught:
        later = city.simulate([420, 1800], arrays)
    assert [warning.filename for warning in caught] == [__file__]
    if "departed" in later:
        assert (city.trip_table(later).vehicle_hours > 0).all()


def test_a_saved_or_pickled_network_has_all_its_abilities(city, again):
    run = city.simulate([0, 420, 1800])
    for other in (again(city), pickle.loads(pickle.dumps(city))):
        assert type(other) is traffic.Network
        assert nx.utils.graphs_equal(other.roads, city.roads)
        assert (other.links, other.time_step, other.cells(AB)) == (city.links, city.time_step, city.cells(AB))
        assert_same_tables(tables(other, other.simulate(run.times)), tables(city, run))
        assert_same_tables(tables(other, again(run)), tables(city, run))


def test_a_saved_network_keeps_what_was_declared_on_it_and_what_its_graph_holds(again):
    graph = TOWN.copy()
    graph.graph["signals"], graph.edges[OA]["geometry"] = LIGHTS, complex(1, 2)
    city = traffic.network(graph, "ctm", demand={"o": 0.3})
    city.add_reaction("O -> F", 0.01, where=city.cells(OA), name="park")
    other = again(city)
    assert (other.roads.graph["signals"], other.roads.edges[OA]["geometry"]) == (LIGHTS, "(1+2j)")
    assert_allclose(other.simulate([0, 300])["park"], city.simulate([0, 300])["park"])


def test_a_saved_network_is_optimised_and_the_result_saved(again):
    city = again(traffic.network(TOWN, "ctm", **OPTIONS["adaptive"]))
    best = traffic.optimize_controls(city, [0, 600], green_times=(5, 50), tolls=(0, 60), iterations=2)
    for other in (again(best), pickle.loads(pickle.dumps(best))):
        assert (other.values, other.history) == (best.values, best.history)
        assert city.totals(other.run).time_spent_veh_h[600] == pytest.approx(best.history[-1])
    assert isinstance(best.values["signals"][OA, AB], traffic.Signal)


def test_a_saved_network_can_still_fit_its_turns(again):
    scheme = traffic.Scheme(
        demand="min(max_speed * O[i], capacity)", supply="wave_speed * F[j]", triangular=True
    )
    city = again(traffic.network(TOWN, scheme, trips={("o", "d"): 0.2, ("o", "x"): 0.1}))
    with pytest.warns(cf.DataWarning, match="routing='turns'"):
        fit = traffic.fit_network(city, [0, 600, 1200], {AX: [np.nan, 0.15]}, free="turns", noise=0.01)
    assert again(fit).values["turns"][OA][AX] == pytest.approx(0.5, abs=0.01)


def test_the_tables_of_a_run_are_saved_as_they_are(again):
    city = traffic.network(TOWN, "ctm", **OPTIONS["shortest"])
    run = city.simulate([0, 420, 1800])
    for table in (city.link_table(run), city.totals(run), city.trip_table(run)):
        pd.testing.assert_frame_equal(again(table), table)
    assert again(city.travel_time(run, "o", "d", 600)) == city.travel_time(run, "o", "d", 600)


def test_a_road_goes_on_from_a_saved_run(again):
    road = again(traffic.road(500, 20, upstream=cf.TimeSeries([0, 20], [0.01, 0.08])))
    start = {"O": np.linspace(0.02, 0.12, 20)}
    first, whole = (cf.simulate(road, start, times, "euler", 0.25) for times in ([0, 10], [0, 10, 30]))
    assert_allclose(cf.simulate(road, again(first), [10, 30], "euler", 0.25)["O"], whole["O"][1:], rtol=1e-13)
