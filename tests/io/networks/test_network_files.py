import subprocess
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import crnflow as cf
from crnflow.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::crnflow.errors.DataWarning")

TNTP = "<NUMBER OF LINKS> 2\n<FIRST THRU NODE> 2\n~ from to capacity length (km) time (min)\n"
TNTP += "1 2 3600 1.5 1 ;\n2 3 1800 1 0 ;\n"


def write(folder, **files):
    for name, text in files.items():
        (folder / name.replace("__", ".")).write_text(text)
    return folder


def test_tntp_is_converted_to_si_and_says_what_it_filled_in(tmp_path):
    with pytest.warns(cf.DataWarning) as caught:
        graph = cf.io.read_network(write(tmp_path, x_net__tntp=TNTP) / "x_net.tntp")
    assert graph.edges[1, 2] == {"length": 1500, "max_speed": 25, "capacity": 1, "lanes": 2}
    assert graph.nodes[1] == {"through": False}
    assert "1 link: no free-flow time" in str(caught[-1].message)


def test_a_unit_is_corrected_by_the_coordinates_or_refused(tmp_path):
    path = write(tmp_path, x_net__tntp=TNTP.replace("(km)", "")) / "x_net.tntp"
    with pytest.raises(cf.DataError, match="have no unit"):
        cf.io.read_network(path)
    assert cf.io.read_network(path, length_unit="mi").edges[2, 3]["length"] == 1609.344
    write(
        tmp_path,
        x_net__tntp=TNTP.replace("(km)", "(ft)"),
        x_node__tntp="node x y\n1 10 50\n2 10 50.013\n3 10 50.022\n",
    )
    assert "declared in ft, but the coordinates show km" in cf.io.read_network(path).graph["notes"][0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.tntp", TNTP.replace("LINKS> 2", "LINKS> 3"), "declares 3 links but lists 2"),
        ("x.tntp", TNTP.replace("1.5", "far"), "line 4: expected 5 or more numbers"),
        ("x.tntp", TNTP.replace("1.5", "-1"), "line 4: the length"),
        ("x.xml", "<sbml/>", "not a SUMO network"),
        ("x.xml", "<net><edge>", "not well-formed XML"),
        ("x.xml", '<!DOCTYPE x [<!ENTITY a "b">]><net/>', "entities"),
        ("x.graphml", "<graphml/>", "not valid GraphML"),
        ("x.txt", "", "not a .tntp"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(cf.DataError, match=message):
        cf.io.read_network(tmp_path / name)


def test_osm_tags_read_the_same_in_memory_and_from_osmnx_graphml(tmp_path, peer):
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from((node, {"x": 10.0, "y": 50 + node / 1000}) for node in range(5))
    graph.add_edge(0, 1, length=115.0, highway="primary", maxspeed="30 mph", lanes=["2", "3"], oneway=True)
    graph.add_edge(1, 2, length=115.0, highway="primary", maxspeed=["36", "72"], lanes="4", oneway=False)
    graph.add_edge(1, 2, length=150.0, highway="residential", maxspeed="signals", oneway=False)
    graph.add_edge(2, 3, length=115.0, highway="footway", oneway=False)
    graph.add_edge(2, 4, length=230.0, highway="service", access="no", oneway=False)
    peer("osmnx").save_graphml(graph, tmp_path / "map.graphml")
    for source in (graph, tmp_path / "map.graphml"):
        roads = cf.io.read_network(source)
        assert list(roads.edges) == [(0, 1, 0), (1, 2, 0), (1, 2, 1)]
        found = [(data["max_speed"], data["lanes"]) for *_, data in roads.edges(data=True)]
        np.testing.assert_allclose(found, [(13.4112, 2), (15, 2), (30 / 3.6, 1)])


def test_a_sumo_network_keeps_its_banned_turns_and_car_lanes(tmp_path, peer):
    places = {"a": (0, 0), "b": (200, 0), "c": (400, 0), "d": (200, 200), "e": (200, -200)}
    edges = {"ab": 'numLanes="2" sidewalkWidth="2"', "bc": "", "bd": "", "be": 'allow="bicycle"'}
    write(
        tmp_path,
        n__xml="<nodes>"
        + "".join(f'<node id="{n}" x="{x}" y="{y}"/>' for n, (x, y) in places.items())
        + "</nodes>",
        e__xml="<edges>"
        + "".join(
            f'<edge id="{e}" from="{e[0]}" to="{e[1]}" speed="12" {more}/>' for e, more in edges.items()
        )
        + "</edges>",
        c__xml='<connections><delete from="ab" to="bd"/></connections>',
    )
    program = Path(peer("sumo").SUMO_HOME, "bin", "netconvert")
    subprocess.run(
        [program, *["-n", "n.xml", "-e", "e.xml", "-x", "c.xml", "-o", "x.net.xml", "-X", "never"]],
        cwd=tmp_path,
        check=True,
    )
    roads = cf.io.read_network(tmp_path / "x.net.xml")
    assert {edge: data["lanes"] for edge, data in roads.edges.items()} == {
        ("a", "b"): 2,
        ("b", "c"): 1,
        ("b", "d"): 1,
    }
    assert roads.graph["banned_turns"] == [(("a", "b"), ("b", "d"))]


def test_whole_numbers_saved_with_a_point_name_the_same_nodes(tmp_path):
    write(tmp_path, trips__csv="origin,destination,flow_veh_h\n1.0,2.0,360\n")
    assert cf.io.read_demand(tmp_path / "trips.csv", nx.DiGraph([(1, 2)])) == {"trips": {(1, 2): 0.1}}


def test_a_zone_on_one_connector_starts_and_ends_its_flows():
    roads = nx.DiGraph()
    roads.add_edges_from(
        [("zone", "hub"), ("hub", "zone"), ("hub", "town"), ("town", "hub")], length=500, max_speed=10
    )
    model = cf.traffic.network(roads, flows=dict.fromkeys(roads.edges, 0.1))
    assert list(model.parameters["demand"].values()) == [0.1, 0.1]


def test_the_traps_in_the_gmns_examples_are_avoided(shared):
    freeway, streets = (
        cf.io.read_network(shared / "data/networks/gmns" / name)
        for name in ("Freeway_Interchange", "Arlington_Signals")
    )
    assert freeway.edges[12, 3]["length"] == pytest.approx(2973 * 0.3048)
    assert (len(streets.edges), streets.edges[2, 6]["capacity"]) == (10, pytest.approx(1000 / 3600))
    assert ((2, 6), (6, 2)) in streets.graph["banned_turns"]
    assert ((2, 6), (6, 7)) not in streets.graph["banned_turns"]


@pytest.mark.parametrize(
    ("name", "links", "typical"),
    [
        ("tntp/SiouxFalls_net.tntp", 76, 1700),
        ("tntp/Anaheim_net.tntp", 914, 580),
        ("tntp/ChicagoSketch_net.tntp", 2950, 4400),
        ("tntp/ChicagoRegional_net.tntp", 39018, 800),
        ("gmns/Freeway_Interchange", 12, 320),
        ("gmns/Arlington_Signals", 10, 140),
        ("tntp/Barcelona_net.tntp", 2522, 330),
        ("tntp/Goldcoast_network_2016_01.tntp", 11140, 170),
        ("tntp/Terrassa-Asym_net.tntp", 3264, 100),
        ("tntp/munich_net.tntp", 1853, 450),
        ("tntp/berlin-mitte-center_net.tntp", 871, 80),
        ("gmns/Lima", 6095, 400),
        ("gmns/Two_Corridor", 4, 20_000),
        ("sumo/roosevelt.net.xml", 72, 130),
        ("chicago", 2557, 4400),
    ],
)
def test_every_public_network_loads_and_runs(shared, tmp_path, name, links, typical):
    path = shared / "data" / "networks" / name
    assert np.median(
        [length for *_, length in cf.io.read_network(path).edges(data="length")]
    ) == pytest.approx(typical, rel=0.3)
    with pytest.raises(SystemExit, match="0"):
        main(["simulate", str(path), "--out", str(tmp_path), "--duration", "300", "--scheme", "ctm"])
    table = pd.read_csv(tmp_path / "links.csv")
    assert len(table) == links
    assert table.flow_veh_h.max() > 0


def test_simulate_takes_demand_from_a_table_and_keeps_names_from_becoming_formulas(tmp_path):
    write(
        tmp_path,
        node__csv="node_id,x_coord,y_coord\n=a,500000,0\nb,501000,0\n",
        link__csv="link_id,from_node_id,to_node_id,directed,length,free_speed,allowed_uses\n1,=a,b,false,1,72,Auto.\n",
        config__csv="long_length,speed,crs\nkilometer,kph,32619\n",
        trips__csv="origin,destination,flow_veh_h\n=a,b,600\n",
    )
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "simulate",
                str(tmp_path),
                "--demand",
                str(tmp_path / "trips.csv"),
                "--out",
                str(tmp_path / "out"),
                "--scheme",
                "ctm",
            ]
        )
    assert pd.read_csv(tmp_path / "out" / "links.csv").iloc[-2].tolist() == pytest.approx(
        [3300, "'=a", "b", 8.3333, 600, 72, 0, 50, 1]
    )
    write(tmp_path, trips__csv="origin,flow_veh_h\nz,600\n")
    with pytest.raises(cf.DataError, match="line 2: the network has no node 'z'"):
        cf.io.read_demand(tmp_path / "trips.csv", cf.io.read_network(tmp_path))
