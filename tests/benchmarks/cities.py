"""Road networks against UXsim's compiled engine, from the same links and trips to the vehicles that arrived.

We move densities through cells by fixed shortest paths. UXsim moves platoons of five vehicles,
which choose their routes as they go.
"""

import warnings

import networkx as nx
import numpy as np
import uxsim
from optional import SHARED
from timing import Race, fastest

import crnflow as cf

TNTP = SHARED / "data" / "networks" / "tntp"
HOUR, END = 3600, 7200  # trips begin within the first hour


def sioux_falls():
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        roads = cf.io.read_network(TNTP / "SiouxFalls_net.tntp")
    return roads, cf.io.read_demand(TNTP / "SiouxFalls_trips.tntp", roads, 0.1)["trips"]


def grid(side=26):
    roads = nx.DiGraph(nx.grid_2d_graph(side, side))
    random = np.random.default_rng(0)
    for *_, data in roads.edges(data=True):
        data.update(length=random.uniform(400, 600), max_speed=15.0, lanes=2)
    nodes = list(roads)
    return roads, {
        (nodes[a], nodes[b]): 100 / HOUR for a, b in random.integers(len(nodes), size=(500, 2)) if a != b
    }


def by_us(roads, trips, routing):
    model = cf.traffic.network(
        roads, "ctm", trips=trips, routing=routing, profile=cf.TimeSeries([0, HOUR], [1, 0], "step")
    )
    run = model.simulate(np.arange(0, END + 1, 300))
    return model.totals(run).arrived.iloc[-1]


def by_uxsim(roads, trips):
    world = uxsim.World(
        tmax=END,
        print_mode=0,
        save_mode=0,
        show_mode=0,
        random_seed=0,
        cpp=True,
        vehicle_logging_timestep_interval=-1,
    )
    for number, node in enumerate(roads):
        world.addNode(str(node), number, 0)
    for tail, head, data in roads.edges(data=True):
        world.addLink(
            str((tail, head)),
            str(tail),
            str(head),
            data["length"],
            data["max_speed"],
            number_of_lanes=int(data["lanes"]),
        )
    owed = 0.0
    for (origin, destination), rate in trips.items():
        # Whole platoons, with the remainder passed on, so that the total is the same.
        platoons, owed = divmod(owed + rate * HOUR + 1e-9, world.DELTAN)
        if platoons:
            world.adddemand(str(origin), str(destination), 0, HOUR, volume=(platoons + 0.5) * world.DELTAN)
    world.exec_simulation()
    return world.DELTAN * sum(each.arrival_time >= 0 for each in world.VEHICLES.values())


def _race(name, roads, trips, routing):
    arrived, seconds = fastest(lambda: by_us(roads, trips, routing), lambda: by_uxsim(roads, trips))
    np.testing.assert_allclose(*arrived, rtol=0.05)
    return Race(
        f"{name}, {len(roads.edges):,} links and {arrived[0]:,.0f} trips, {routing}", "UXsim", *seconds, 1
    )


def cities():
    for routing in ("turns", "shortest"):
        yield _race("Sioux Falls", *sioux_falls(), routing)
        yield _race("grid", *grid(), routing)
