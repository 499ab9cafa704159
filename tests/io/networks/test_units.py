"""Units, placeholders and odd links. The small files here are synthetic."""

import shlex

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import crnflow as cf
from crnflow.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::crnflow.errors.DataWarning")
METRES = {"m": 1, "km": 1000, "ft": 0.3048, "mi": 1609.344}


def simulate(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["simulate", *map(str, arguments)])
    return stop.value.code


@pytest.mark.parametrize(
    ("name", "unit", "right"),
    [
        ("state_plane", None, {"length": 304.8}), ("sketch_miles", None, {"length": 16093}),
        ("no_crs", None, {"length": 1112}),
        ("no_length", None, {"length": 1112}), ("osm2gmns_like", None, {"length": 1112, "max_speed": 50 / 3.6}),
        ("per_lane_net.tntp", None, {"lanes": 3, "capacity": 3000 / 3600}),
        ("seconds_net.tntp", "m", {"max_speed": 50 / 3.6}),
        ("hours_net.tntp", "mi", {"max_speed": 26.82}), ("one_fast_net.tntp", "km", {"max_speed": 50 / 3.6}),
    ],
)  # fmt: skip
def test_a_known_fault_is_read_right(shared, name, unit, right):
    for *_, data in cf.io.read_network(shared / "faults/networks" / name, length_unit=unit).edges(data=True):
        assert {key: data[key] for key in right} == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "demand", "arrived", "told"),
    [
        ("unit_capacity_net.tntp", None, 550, "placeholder"), ("osm2gmns_like", None, 293, "demand.csv"),
        ("cut_off_net.tntp", None, 575, "from 3 to 1"), ("cut_off_net.tntp", "no_connector.csv", 575, "no node '9'"),
        ("motorway.net.xml", "motorway_demand.csv", 1770, "jams"),
    ],
)  # fmt: skip
def test_a_known_fault_runs_with_a_warning(shared, tmp_path, capsys, name, demand, arrived, told):
    folder = shared / "faults/networks"
    assert simulate(folder / name, "--out", tmp_path, *(["--demand", folder / demand] if demand else [])) == 0
    assert pd.read_csv(tmp_path / "totals.csv").arrived.iloc[-1] == pytest.approx(arrived, rel=0.02)
    assert told in capsys.readouterr().err


@pytest.mark.parametrize("name", ["tntp/EMA_net.tntp", "gmns/ASU"])
def test_an_open_unit_is_asked_for_once_with_a_command_that_works(shared, tmp_path, capsys, name):
    assert simulate(shared / "data/networks" / name, "--out", tmp_path, "--duration", 300) == 2
    assert simulate(*shlex.split(capsys.readouterr().err.splitlines()[-1])[2:]) == 0


def test_a_jam_is_told_with_a_scale_that_clears_it(shared, tmp_path, capsys):
    path = shared / "data/networks/tntp/SiouxFalls_net.tntp"
    assert simulate(path, "--out", tmp_path) == 0
    scale = capsys.readouterr().err.partition("With --scale ")[2].split()[0]
    assert simulate(path, "--out", tmp_path, "--scale", scale) == 0
    assert "jams" not in capsys.readouterr().err
    last = pd.read_csv(tmp_path / "totals.csv").iloc[-1]
    assert last.arrived > 4 * (last.on_links + last.waiting)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 999), st.sampled_from(list(METRES)), st.sampled_from([1, 60, 3600]), st.booleans())
def test_a_town_in_any_units_is_read_right_or_asked_about(tmp_path, seed, unit, second, mapped):
    random = np.random.default_rng(seed)
    places = np.cumsum(random.lognormal(np.log(random.uniform(150, 1500)), 0.5, 21))
    lengths, speeds = np.diff(places) * random.uniform(1, 1.2, 20), random.uniform(30, 70, 20) / 3.6
    rows = zip(range(1, 21), lengths / METRES[unit], lengths / speeds / second, strict=True)
    (tmp_path / "Town-Net.tntp").write_text(
        "".join(f"{n} {n + 1} 1800 {length} {time} ;\n" for n, length, time in rows)
    )
    nodes = "".join(f"{n} 10.5 {50 + y / 111_195}\n" for n, y in enumerate(places, 1))
    (tmp_path / "town_Nodes.txt").write_text(nodes * mapped)
    try:
        graph, asked = cf.io.read_network(tmp_path / "Town-Net.tntp"), ""
    except cf.DataError as error:
        graph, asked = cf.io.read_network(tmp_path / "Town-Net.tntp", length_unit=unit), str(error)
    assert not asked or ("--length-unit" in asked and not mapped)
    np.testing.assert_allclose(
        [(data["length"], data["max_speed"]) for data in graph.edges.values()], np.c_[lengths, speeds]
    )


def test_units_that_make_a_network_crawl_are_told(tmp_path):
    (tmp_path / "x_net.tntp").write_text("1 2 900 250 18 ;\n")
    with pytest.warns(cf.DataWarning, match="not those of roads.*0.833 km/h"):
        cf.io.read_network(tmp_path / "x_net.tntp", length_unit="m", time_unit="minutes")


def test_columns_are_found_by_name_and_one_bad_link_is_left_out(tmp_path):
    rows = "".join(f"{n}\t{n + 1}\t{-1 if n == 3 else 0.5}\t0.6\t2000\t2\tMain\t;\n" for n in range(1, 30))
    (tmp_path / "x_net.tntp").write_text(
        f"~\tfrom\tto\tlength (km)\tfftt (min)\tcapacity\tlanes\tname\t;\n{rows}"
    )
    graph = cf.io.read_network(tmp_path / "x_net.tntp")
    assert graph.edges[1, 2] == pytest.approx(
        {"length": 500, "max_speed": 50 / 3.6, "capacity": 2000 / 3600, "lanes": 2}
    )
    assert "line 4: the length" in graph.graph["notes"][-1]
    assert len(graph.edges) == 28


@pytest.mark.parametrize(
    ("tags", "km_h"),
    [
        ({"maxspeed": "DE:rural"}, 100), ({"maxspeed": "FR:rural"}, 80), ({"maxspeed": "DE:zone:30"}, 30),
        ({"maxspeed": "GB:nsl_dual"}, 112.65), ({"maxspeed": "none"}, 130), ({"maxspeed:type": "RU:urban"}, 60),
        ({"maxspeed": "70", "source:maxspeed": "DE:rural"}, 70), ({"maxspeed": ["BE-VLG:rural", "50"]}, 60),
    ],
)  # fmt: skip
def test_osm_implies_speed_limits(tags, km_h):
    graph = nx.MultiDiGraph([(1, 2, {"length": 500, "highway": "unclassified", "osmid": 77, **tags})])
    (data,) = cf.io.read_network(graph).edges.values()
    assert (3.6 * data["max_speed"], data["id"]) == pytest.approx((km_h, 77), rel=1e-4)


def test_repeated_rows_add_up_and_parallel_links_keep_their_order(write):
    rows = "".join(f"1,2,{flow}\n" for flow in [*[36] * 20, -1])
    with pytest.warns(cf.DataWarning, match=r"line 3 repeats|line 22: the flow"):
        demand = cf.io.read_demand(write(f"origin,destination,flow_veh_h\n{rows}"), nx.DiGraph([(1, 2)]))
    assert demand == {"trips": {(1, 2): pytest.approx(0.2)}}
    flows = write("from,to,flow_veh_h\n1,2,0\n1,2,360\n")
    assert cf.io.read_demand(flows, nx.MultiDiGraph([(1, 2), (1, 2)])) == {"flows": {(1, 2, 1): 0.1}}
