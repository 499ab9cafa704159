"""Whatever a reader or a call on traffic data returns comes back as the same kind of thing."""

import dataclasses
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import crnflow as cf

pytestmark = pytest.mark.filterwarnings("ignore::crnflow.errors.DataWarning")

STAMPS = pd.date_range("2024-10-27 01:58", periods=4, freq="min", tz="Europe/Berlin")


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(thing):
        cf.io.save(thing, tmp_path / "saved.npz")
        back = cf.io.load(tmp_path / "saved.npz")
        assert_same(back, thing)
        return back

    return saved_and_loaded


def assert_same(back, thing):
    assert type(back) is type(thing) or isinstance(thing, np.generic)
    if isinstance(thing, nx.Graph):
        assert_same(
            *([graph.graph, list(graph.nodes.items()), list(graph.edges.items())] for graph in (back, thing))
        )
    elif isinstance(thing, pd.DataFrame):
        pd.testing.assert_frame_equal(back, thing)
    elif isinstance(thing, pd.Series):
        pd.testing.assert_series_equal(back, thing)
    elif isinstance(thing, cf.traffic.Detectors):
        assert_same(back.to_dict(), thing.to_dict())
    elif isinstance(thing, cf.TimeSeries):
        assert_same(*([series.times, series.values, series.interpolation] for series in (back, thing)))
    elif dataclasses.is_dataclass(thing):
        assert_same(vars(back), vars(thing))
    elif isinstance(thing, dict):
        assert_same(list(back.items()), list(thing.items()))
    elif isinstance(thing, list | tuple):
        for pair in zip(back, thing, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(back, thing)


def test_detectors_and_their_ramps_come_back(again):
    table = pd.DataFrame({"time": STAMPS.repeat(2), "milepost": [12.5, 12.0] * 4, "detector": ["a", "b"] * 4})
    readings = table.assign(flow_veh_h=[1800, -5] + [1700] * 6, speed_mph=60, occupancy_percent=9, lanes=2)
    detectors = cf.io.read_detectors(readings, direction="decreasing", timezone="Europe/Berlin")
    back = again(detectors)
    assert (back.place(0), back.status_counts()) == ("milepost 12.5 (a)", detectors.status_counts())
    assert back.faults.any()
    again(cf.io.read_ramps(pd.DataFrame({"time": STAMPS, "milepost": 12.2, "flow_veh_h": -300}), detectors))
    again([detectors.to_pandas(), detectors.travel_times(), detectors.notes, detectors.select([1])])


def test_trajectories_and_their_averages_come_back(again):
    times = np.tile(np.arange(30.0), 2)
    samples = pd.DataFrame({"vehicle": np.repeat([1, 2], 30), "time_s": times, "position_km": 1 - times / 50})
    tracks = again(cf.io.read_trajectories(samples))
    again(tracks.averages(10, 200))
    again(cf.traffic.edie(tracks.vehicles, tracks.times, tracks.positions, [0, 10], [0, 100, 200]))


@pytest.mark.parametrize(
    ("network", "demand"),
    [
        ("towns/cologne1.net.xml", "towns/cologne1.rou.xml"),
        ("tntp/SiouxFalls_net.tntp", "tntp/SiouxFalls_trips.tntp"),
        ("gmns/Arlington_Signals", None),
    ],
)
def test_a_network_and_its_demand_come_back(again, shared, network, demand):
    folder = shared / "data" / "networks"
    roads = again(cf.io.read_network(folder / network))
    assert "Sioux" in network or all(
        type(light) is cf.traffic.Signal for light in roads.graph["signals"].values()
    )
    if demand:
        again(cf.io.read_demand(folder / demand, roads))


def test_a_table_keeps_its_types_and_its_index(again, write):
    again(cf.io.read_measurements(write("time,node,A\n0,a,5\ninf,b,\n")))
    table = pd.DataFrame({
        "link": [(1, 2), (2, "x"), (3, 4), (4, 5)], "timestamp": STAMPS, "since": STAMPS - STAMPS[0],
        "kind": pd.Categorical(["on", "off", None, "on"]), "count": pd.array([1, None, 3, 4], "Int64"),
        "name": ["a", None, "c", "d"], "open": [True, False, True, True],
    })  # fmt: skip
    again([table, table[:0], table.set_index(["name", "open"]), table.set_index("link")["since"]])


def synthetic_data():
    roads = nx.MultiDiGraph(signals={("a", "b", 0): cf.traffic.Signal(60, [(5, 30)], offset=4)})
    roads.add_edge("a", "b", length=120.0, shape=[(0.0, 0.0), (1.0, 2.0)])
    table = pd.DataFrame({"link": [(1, 2), (2, 3), (3, 4), (4, 5)], "timestamp": STAMPS, "flow_veh_h": 900.0})
    return {"roads": roads, "table": table, "ramps": [cf.traffic.Ramp(300.0, np.array([0.1, np.nan]))]}


def test_the_data_that_version_5_stored_opens():
    back, expected = cf.io.load(Path(__file__).parent / "stored" / "data_5.npz"), synthetic_data()
    assert_same([back["roads"], back["ramps"]], [expected["roads"], expected["ramps"]])
    assert back["table"].to_dict("list") == expected["table"].to_dict("list")


def test_a_collection_holds_anything_that_can_be_saved_and_nothing_else(tmp_path):
    model = cf.Model.from_text("A -> , 1", A=2.0)
    cf.io.save({"kind": "Model", "runs": [cf.simulate(model, {}, [0, 1])]}, tmp_path / "saved.npz")
    back = cf.io.load(tmp_path / "saved.npz")
    assert (back["kind"], back["runs"][0]["A"][-1, 0]) == ("Model", pytest.approx(2 / np.e))
    with pytest.raises(cf.DataError, match="function cannot be saved"):
        cf.io.save([lambda: None], tmp_path / "saved.npz")
