"""Synthetic GMNS folders."""

import json

import pandas as pd
import pytest

import crnflow as cf
from crnflow.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::crnflow.errors.DataWarning")


def folder_of(path, **tables):
    for name, text in tables.items():
        (path / f"{name}.csv").write_text(text)
    return path


def test_zones_demand_ids_and_shapes_reach_the_results(tmp_path):
    folder_of(
        tmp_path, config="crs\nEPSG:32632\n", settings="time_period\n0700_0900\n",
        Node="node_id,x_coord,y_coord,zone_id\n1,500000,0,7\n2,500000,100,7\n3,501000,0,8\n",
        Link='link_id,from_node_id,to_node_id,dir_flag,geometry\n'
        '=a,1,3,0,"LINESTRING (501000 0, 500500 1200, 500000 0)"\nb,2,3,0,\n',
        demand="o_zone_id,d_zone_id,volume\n7,8,800\n8,7,\n",
    )  # fmt: skip
    with pytest.raises(SystemExit, match="0"):
        main(["simulate", str(tmp_path), "--out", str(tmp_path / "out")])
    table = pd.read_csv(tmp_path / "out/links.csv").query("time_s == 3300 and to == 3")
    assert dict(zip(table.link_id, table.flow_veh_h, strict=True)) == pytest.approx({"'=a": 200, "b": 200})
    first = json.loads((tmp_path / "out/links.geojson").read_text())["features"][0]
    assert (first["properties"]["link_id"], first["properties"]["length_m"]) == (
        "=a",
        pytest.approx(2600, rel=0.01),
    )
    assert first["geometry"]["coordinates"][0] == [9, 0]  # the zone's central meridian
    assert len(first["geometry"]["coordinates"]) == 3


def test_a_plan_of_two_rings_becomes_signals(tmp_path):
    folder_of(
        tmp_path, config="long_length,speed\nm,kph\n", node="node_id\n1\n2\n3\n4\n5\n",
        link="link_id,from_node_id,to_node_id,length,lanes\n1,1,2,300,3\n2,2,3,300,2\n3,2,4,300,1\n4,5,2,300,1\n",
        movement="mvmt_id,node_id,ib_link_id,start_ib_lane,end_ib_lane,ob_link_id\n1,2,1,1,2,2\n2,2,1,-1,,3\n3,2,4,1,,3\n",
        signal_timing_plan="timing_plan_id,cycle_length\n1,80\n",
        signal_timing_phase="timing_phase_id,timing_plan_id,signal_phase_num,min_green,clearance,ring,barrier,position\n"
        "1,1,1,10,4,1,1,1\n2,1,2,32,4,1,1,2\n6,1,6,30,4,2,1,1\n4,1,4,26,4,1,2,1\n",
        signal_phase_mvmt="timing_phase_id,mvmt_id\n6,1\n1,2\n4,3\n",
        signal_coordination="timing_plan_id,coord_phase,offset\n1,2,20\n",
    )  # fmt: skip
    roads = cf.io.read_network(tmp_path)
    assert {turn: (each.cycle, each.windows, each.lanes) for turn, each in roads.graph["signals"].items()} == {
        ((1, 2), (2, 3)): (80, ((6, 46),), 2), ((1, 2), (2, 4)): (80, ((6, 10),), 1), ((5, 2), (2, 4)): (80, ((56, 26),), 1),
    }  # fmt: skip
    for signals, right in [(None, 1800 * 26 / 80), ({(5, 2): 1}, 1800)]:
        model = cf.traffic.network(roads, "ctm", demand={5: 0.5}, signals=signals)
        assert model.link_table(model.simulate([0, 800, 1600])).flow_veh_h.iloc[-1] == pytest.approx(
            right, rel=1e-3
        )


def test_a_plain_table_of_links_states_its_units(tmp_path):
    folder_of(
        tmp_path,
        links="ID;From;To;Length (km);Speed (mph);capacity_veh_h\nx;a;b;1,5;45;900\nTotal;3;3;1,5;45;900\n",
    )
    (data,) = cf.io.read_network(tmp_path).edges.values()
    assert data == pytest.approx(
        {"id": "x", "length": 1500, "max_speed": 20.1168, "capacity": 0.25, "lanes": 1}
    )


def test_plane_coordinates_give_the_lengths_once_their_unit_is_told(tmp_path):
    folder_of(
        tmp_path, node="node_id,x_coord,y_coord\n1,0,0\n2,3000,4000\n", link="from_node_id,to_node_id\n1,2\n"
    )
    with pytest.raises(cf.DataError, match="add: --length-unit m"):
        cf.io.read_network(tmp_path)
    assert cf.io.read_network(tmp_path, length_unit="ft").size("length") == pytest.approx(1524)
