"""Comparisons of networks with published flows and with UXsim. Shared by tests and benchmarks."""

import warnings

import networkx as nx
import numpy as np

import crnflow as cf
from crnflow import traffic


def read_tntp(shared, name, scale):
    folder = shared / "data" / "networks" / "tntp"
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        roads = cf.io.read_network(folder / f"{name}_net.tntp")
    return roads, cf.io.read_demand(folder / f"{name}_flow.tntp", roads, scale)["flows"]


def last_flows(model, run):
    return model.link_table(run).flow_veh_h.to_numpy()[-len(model.links) :] / 3600


def anaheim_steady_error(shared, scheme):
    """The largest relative error of a link's flow, and the most flow on a link that should have none."""
    roads, flows = read_tntp(shared, "Anaheim", 0.2)
    model = traffic.network(roads, scheme, flows=flows)
    ours, published = (
        last_flows(model, model.simulate([0, 6 * 3600, 6.1 * 3600])),
        np.array([flows.get(link, 0) for link in model.links]),
    )
    used = published > 0
    return np.abs(ours[used] / published[used] - 1).max(), ours[~used].max(initial=0)


def anaheim_calibration(shared, seed=0):
    """The flow error (veh/h) on unmeasured links before and after fitting to synthetic counts on a third."""
    random, times = np.random.default_rng(seed), np.arange(0, 3601, 900.0)
    roads, _ = read_tntp(shared, "Anaheim", 0.2)
    trips = cf.io.read_demand(shared / "data" / "networks" / "tntp" / "Anaheim_trips.tntp", roads, 0.2)[
        "trips"
    ]
    # The first guess knows the wrong trips: each origin's total and each pair are off by about 40%.
    factors = {origin: random.lognormal(0, 0.4) for origin in roads}
    guess = {pair: rate * factors[pair[0]] * random.lognormal(0, 0.4) for pair, rate in trips.items()}
    truth, model = (traffic.network(roads, "ctm-smooth", trips=each, time_step=5) for each in (trips, guess))

    def flows(network, run):
        return network.link_table(run).flow_veh_h.to_numpy().reshape(len(times) - 1, -1)

    true = flows(truth, truth.simulate(times))
    measured = random.permutation(len(model.links)) < len(model.links) / 3
    counts = {
        model.links[n]: true[:, n] / 3600 * random.normal(1, 0.05, len(true))
        for n in np.flatnonzero(measured)
    }
    runs = model.simulate(times), traffic.fit_network(model, times, counts, iterations=30).run
    return [np.sqrt(np.mean((flows(model, run) - true)[:, ~measured] ** 2)) for run in runs]


#: From, to, metres and lanes; then each origin's veh/s for the first 1,500 s.
CORRIDOR = [
    ("main", "merge", 2000, 2),
    ("ramp", "merge", 1000, 1),
    ("merge", "drop", 2000, 2),
    ("drop", "end", 1000, 1),
]
INFLOWS = {"main": 0.7, "ramp": 0.3}


def corridor_by_us():
    """Vehicles arrived after 1,500 s, and the total travel time in hours."""
    roads = nx.DiGraph()
    for tail, head, length, lanes in CORRIDOR:  # UXsim's diagram for a reaction time of 1 s
        roads.add_edge(
            tail,
            head,
            length=length,
            lanes=lanes,
            max_speed=20,
            jam_density=0.2 * lanes,
            capacity=0.8 * lanes,
        )
    model = traffic.network(
        roads,
        "ctm",
        demand={node: cf.TimeSeries([0, 1500], [rate, 0], "step") for node, rate in INFLOWS.items()},
    )
    totals = model.totals(model.simulate([0, 1500, 4000]))
    return totals.arrived[1500], totals.time_spent_veh_h[4000]


def corridor_by_uxsim(uxsim):
    world = uxsim.World(
        deltan=1, reaction_time=1, tmax=4000, print_mode=0, save_mode=0, show_mode=0, random_seed=0
    )
    for number, node in enumerate(["main", "ramp", "merge", "drop", "end"]):
        world.addNode(node, number, 0)
    for tail, head, length, lanes in CORRIDOR:
        world.addLink(
            tail, tail, head, length, free_flow_speed=20, jam_density_per_lane=0.2, number_of_lanes=lanes
        )
    for node, rate in INFLOWS.items():
        world.adddemand(node, "end", 0, 1500, rate)
    world.exec_simulation()
    vehicles = list(world.VEHICLES.values())
    return sum(0 <= each.arrival_time <= 1500 for each in vehicles), sum(
        each.travel_time for each in vehicles
    ) / 3600
