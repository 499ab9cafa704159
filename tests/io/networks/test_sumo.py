import itertools
import subprocess
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import sumo_cases

import crnflow as cf

pytestmark = pytest.mark.filterwarnings("ignore::crnflow.errors.DataWarning")

EDGES = "".join(
    f'<edge id="{name}" from="{name[0]}" to="{name[1]}"><lane index="0" speed="10" length="100"/></edge>'
    for name in ("ab", "bc", "bd")
)
NET = f"""<net>{EDGES}
<edge id=":b_0" function="internal"><lane id=":b_0_0" index="0" length="8"/></edge>
<edge id=":b_1" function="internal"><lane id=":b_1_0" index="0" length="12"/></edge>
<tlLogic id="b" offset="5"><phase duration="20" state="Gr"/><phase duration="3" state="yr"/><phase duration="27" state="rG"/>
<phase duration="10" state="Gg"/></tlLogic>
<connection from="ab" to="bc" fromLane="0" toLane="0" via=":b_0_0" tl="b" linkIndex="0"/>
<connection from=":b_0" to="bc" fromLane="0" toLane="0" via=":b_1_0"/>
<connection from="ab" to="bd" fromLane="0" toLane="0" tl="b" linkIndex="1"/></net>"""
AB, BC, BD = ("a", "b"), ("b", "c"), ("b", "d")


@pytest.fixture
def roads(write):
    return cf.io.read_network(write(NET, "synthetic.net.xml"))


def test_a_link_gains_its_junction_and_its_turns_their_lights(roads):
    assert roads.edges[AB]["length"] == 100 + (8 + 12 + 0) / 2
    assert {turn[1]: each.windows for turn, each in roads.graph["signals"].items()} == {
        BC: ((55, 30),),
        BD: ((28, 37),),
    }


@pytest.mark.parametrize(
    ("listed", "to_c", "to_d"),
    [
        ('<flow route="c" begin="0" end="600" vehsPerHour="17"/>'
         '<flow from="ab" to="bd" begin="100" number="40" period="5"/>', 3, 40),
        ('<interval begin="0" end="0:10:00"><flow fromJunction="a" toJunction="d" probability="0.1"/></interval>', 0, 60),
        ('<flow route="c" end="900" period="exp(0.1)"/><flow from="ab" to="bd" begin="1800" end="2700" number="9"/>', 90, 9),
        ('<vehicle depart="7" route="c"/><vehicle depart="70"><route edges="ab bd"/></vehicle>'
         '<trip depart="9" from="ab" to="bc"/>', 2, 1),
        ('<routeDistribution id="both"><route refId="c" probability="3"/>'
         '<route edges="ab bd" probability="1"/></routeDistribution>'
         '<flow route="both" end="600" number="40"/><vType id="b" vClass="bicycle"/>'
         '<vehicle type="b" depart="0" route="c"/>', 30, 10),
    ],
)  # fmt: skip
def test_vehicles_flows_and_trips_arrive_where_they_are_bound(roads, write, listed, to_c, to_d):
    demand = cf.io.read_demand(
        write(f'<routes><route id="c" edges="ab bc"/>{listed}</routes>', "x.rou.xml"), roads
    )
    model = cf.traffic.network(roads, "ctm", **demand)
    assert model.link_table(model.simulate([0, 3600])).flow_veh_h.tolist() == pytest.approx(
        [to_c + to_d, to_c, to_d], abs=1e-3
    )


def test_routes_that_do_not_fit_are_listed_or_refused(roads, write):
    flows = '<flow end="600" number="{}"><route edges="ab bc"/></flow><flow end="600" number="5" from="bc" to="ab"/>'
    with pytest.warns(cf.DataWarning, match="5 of 55 vehicles are left out: no path leads from 'bc' to 'ab'"):
        cf.io.read_demand(write(f"<routes>{flows.format(50)}</routes>", "x.rou.xml"), roads)
    for text, message in [
        (flows.format(1), "no demand for this network"),
        (flows.format("many"), "not a valid SUMO file"),
    ]:
        with pytest.raises(cf.DataError, match=message):
            cf.io.read_demand(write(f"<routes>{text}</routes>", "x.rou.xml"), roads)


def test_a_synthetic_grid_with_signals_agrees_with_sumo(tmp_path, peer):
    programs = Path(peer("sumo").SUMO_HOME, "bin")
    options = (
        "--grid --grid.number 3 --grid.length 300 --grid.attach-length 300 -L 2 --tls.guess -o grid.net.xml"
    )
    subprocess.run(
        [programs / "netgenerate", *options.split()], cwd=tmp_path, check=True, capture_output=True
    )
    roads, random = cf.io.read_network(tmp_path / "grid.net.xml"), np.random.default_rng(0)
    ends = [node for node in roads if roads.out_degree(node) == 1]
    paths = [nx.shortest_path(roads, *random.choice(ends, 2, replace=False)) for _ in range(30)]
    flows = "".join(
        f'<flow id="{number}" begin="0" end="3600" period="{random.integers(25, 60)}" departLane="best">'
        f'<route edges="{" ".join(map("".join, itertools.pairwise(path)))}"/></flow>'
        for number, path in enumerate(paths)
    )
    (tmp_path / "grid.rou.xml").write_text(f"<routes>{flows}</routes>")
    files = tmp_path / "grid.net.xml", tmp_path / "grid.rou.xml", 1
    (ours, our_hours), (theirs, their_hours) = (
        sumo_cases.by_us(*files),
        sumo_cases.by_sumo(programs / "sumo", *files),
    )
    assert sumo_cases.share_of_good_counts(ours, theirs) == 1
    assert our_hours == pytest.approx(their_hours, rel=0.25)
