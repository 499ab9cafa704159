"""Small synthetic networks with routes, and Chicago, for us and for UNsim. Shared by tests and benchmarks."""

import csv

import networkx as nx

import crnflow as cf
from crnflow import traffic

SPEED, HOUR, CHICAGO_END = 20.0, 3600.0, 12000.0


def roads(*links, both_ways=False):
    """Each link is its two ends, its free-flow seconds and its capacity."""
    graph = nx.DiGraph()
    for (tail, head), seconds, capacity in links:
        for ends in [(tail, head), (head, tail)][: 1 + both_ways]:
            graph.add_edge(
                *ends, length=SPEED * seconds, max_speed=SPEED, capacity=capacity, jam_density=0.3 * capacity
            )
    return graph


def braess(shortcut):
    """Under the TRM, the narrow links take up to twice as long as their flow nears capacity."""
    return roads(
        ("oa", 100, 1), ("ad", 210, 30), ("ob", 210, 30), ("bd", 100, 1), *[("ab", 10, 30)] * shortcut
    )


def crossing():
    """Two streams cross at m and share no link. The one to x has a bottleneck, and that to y has none."""
    graph = roads(
        ("Aa", 20, 1), ("Bb", 20, 1), ("am", 100, 1), ("bm", 100, 1), ("mx", 100, 0.1), ("my", 100, 1)
    )
    return graph, {("A", "x"): 0.5, ("B", "y"): 0.5}


def chicago(shared):
    folder, graph, trips = shared / "data" / "networks" / "chicago", nx.DiGraph(), {}
    columns = {
        "length": "length_m",
        "max_speed": "speed_m_s",
        "capacity": "capacity_veh_s",
        "jam_density": "jam_density_veh_m",
    }
    for row in csv.DictReader((folder / "links.csv").read_text().splitlines()):
        graph.add_edge(
            row["start"], row["end"], **{name: float(row[column]) for name, column in columns.items()}
        )
    for row in csv.DictReader((folder / "trips.csv").read_text().splitlines()):
        pair = row["origin"], row["destination"]
        trips[pair] = trips.get(pair, 0) + float(row["flow_veh_h"]) / HOUR
    return graph, trips


def for_an_hour(graph, trips, **options):
    return traffic.network(
        graph, "ctm", trips=trips, profile=cf.TimeSeries([0, HOUR], [1, 0], "step"), **options
    )


def unsim_world(unsim, graph, trips, end, route_choice):
    """With the same triangular diagrams, and the trips in the first hour."""
    world = unsim.World(tmax=end, print_mode=0, save_mode=0, route_choice=route_choice)
    for node in graph:
        world.addNode(node)
    for tail, head, link in graph.edges(data=True):
        speed, capacity = link["max_speed"], link["capacity"]
        wave = capacity / (link["jam_density"] - capacity / speed)
        world.addLink(
            f"{tail} {head}", tail, head, link["length"], speed, capacity=capacity, backward_wave_speed=wave
        )
    for (origin, destination), rate in trips.items():
        world.adddemand(origin, destination, 0, HOUR, rate)
    return world
