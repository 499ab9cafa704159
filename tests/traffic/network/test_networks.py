import collections
import itertools

import network_cases
import networkx as nx
import numpy as np
import pytest

import crnflow as cf
from crnflow import traffic
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.routing.assignment import assign

AB, BC, BD, CD, EB = ("a", "b"), ("b", "c"), ("b", "d"), ("c", "d"), ("e", "b")


def roads(*links, **by_link):
    """Links of 1 km and one lane at 20 m/s. In the CTM each carries 0.5 veh/s, and jams move at 4 m/s."""
    graph = nx.DiGraph()
    for link in links:
        graph.add_edge(
            *link, **{"length": 1000, "lanes": 1, "max_speed": 20, **by_link.get("".join(link), {})}
        )
    return graph


def build(graph, scheme="ctm", **options):
    return traffic.network(graph, scheme, **{"time_step": 2, **options})


def steady(model, **options):
    table = model.link_table(model.simulate([0, 4000, 4100]), **options)
    return {row.link: row for row in table[table.time_s == 4000].itertuples()}


def flows(model, *links):
    table = steady(model)
    return [table[link].flow_veh_h / 3600 for link in links]


@pytest.mark.parametrize(
    ("scheme", "inflow", "capacity", "free", "queued"),
    [("ctm", 0.8, 0.5, 0.04, 0.3 - 0.5 / 4), ("trm", 1.125, 0.75, 0.075, 0.15 * (1 + 0.5**0.5))],
)
def test_a_lane_drop_discharges_at_capacity_and_its_queue_grows_at_the_shock_speed(
    scheme, inflow, capacity, free, queued
):
    graph = roads(AB, BC, ab={"lanes": 2, "length": 6000, "jam_density": 0.3}, bc={"jam_density": 0.15})
    model = build(graph, scheme, demand={"a": inflow})
    table = model.link_table(model.simulate([0, 1000, 1002, 2000, 2002], {"O": model.by_link({AB: free})}))
    assert table.flow_veh_h.iloc[-1] / 3600 == pytest.approx(capacity, rel=0.01)
    assert (table.queue_m[6] - table.queue_m[2]) / 1000 == pytest.approx(
        (inflow - capacity) / (queued - free), rel=0.04
    )


def test_a_signal_has_the_queue_and_delay_of_deterministic_queueing():
    light = cf.TimeSeries(np.arange(0, 1200, 40), np.arange(30) % 2, "step")
    model = build(roads(AB, BC), demand={"a": 0.2}, signals={AB: light}, time_step=0.25)
    run = model.simulate(np.arange(0, 561.0))
    spent = model.totals(run).time_spent_veh_h
    delay = (spent[560] - spent[480]) * 3600 / (0.2 * 80) - 100 - 0.25
    assert delay == pytest.approx(40**2 / (2 * 80 * (1 - 0.2 / 0.5)), rel=0.02)
    table = model.link_table(run).query("time_s == 519")
    assert table.queue_m.iloc[0] == pytest.approx(40 * 0.2 / (0.15 - 0.01), abs=6)


@pytest.mark.parametrize("scheme", ["ctm", "trm"])
@pytest.mark.parametrize(("side", "shares"), [(1.0, [0.75, 0.25]), (0.1, [0.9, 0.1]), (0.0, [1, 0])])
def test_a_merge_shares_capacity_by_priority_and_passes_on_what_one_does_not_use(scheme, side, shares):
    capacity = 0.5
    model = build(
        roads(AB, EB, BC, ab={"priority": 3}, eb={"priority": 1}),
        scheme,
        demand={"a": capacity, "e": side * capacity},
    )
    np.testing.assert_allclose(flows(model, AB, EB), capacity * np.array(shares), rtol=0.01)


@pytest.mark.parametrize("scheme", ["ctm", "ctm-smooth", "trm", "godunov"])
def test_a_diverge_splits_by_its_fractions(scheme):
    model = build(roads(AB, BC, BD), scheme, demand={"a": 0.3}, turns={AB: {BC: 0.5, BD: 0.3, None: 0.2}})
    np.testing.assert_allclose(flows(model, AB, BC, BD), [0.3, 0.15, 0.09], rtol=1e-6)


def test_a_blocked_exit_holds_up_the_other_and_the_origin_keeps_its_queue():
    model = build(
        roads(AB, BC, BD),
        demand={"a": 0.4},
        turns={AB: {BC: 0.25, BD: 0.75}},
        metering={BC: 0.05},
        time_step=4,
    )
    run = model.simulate([0, 8000, 8100])
    np.testing.assert_allclose(network_cases.last_flows(model, run), [0.2, 0.05, 0.15], rtol=1e-3)
    assert model.totals(run).waiting.diff().iloc[-1] == pytest.approx(0.2 * 100, rel=1e-3)


def test_speed_limits_and_incidents_act_when_they_begin():
    later = [0, 1000]
    model = build(roads(AB, BC), demand={"a": 0.2}, speed_limits={AB: cf.TimeSeries(later, [30, 10], "step")})
    table = model.link_table(model.simulate([0, 900, 1000, 1500, 1600]))
    np.testing.assert_allclose(table.travel_time_s[[2, 6]], [50, 100], rtol=1e-4)
    assert flows(
        build(roads(AB, BC), demand={"a": 0.4}, incidents={BC: cf.TimeSeries(later, [1, 0.5])}), AB
    ) == pytest.approx([0.25])


def test_classes_keep_their_own_speeds_and_share_capacity_by_size():
    classes = {"car": traffic.VehicleClass(0.75), "truck": traffic.VehicleClass(0.25, max_speed=10, size=2)}
    light = build(roads(AB), demand={"a": 0.1}, classes=classes)
    assert [steady(light, vehicle_class=name)[AB].speed_km_h for name in classes] == pytest.approx([72, 36])
    classes["truck"] = traffic.VehicleClass(0.25, size=2)
    assert flows(
        build(roads(AB, BC, ab={"lanes": 2}), demand={"a": 0.5}, classes=classes), BC
    ) == pytest.approx([0.5 / 1.25], rel=0.01)


def test_a_link_of_one_metre_costs_neither_capacity_nor_the_time_step():
    model = traffic.network(roads(AB, BC, CD, bc={"length": 1}), "ctm", demand={"a": 0.5})
    assert (model.time_step, model.short_links) == (5, (BC,))
    assert flows(model, CD) == pytest.approx([0.5])


def test_trips_take_the_quickest_path_that_is_open():
    graph = roads(AB, BC, CD, BD)
    assert flows(build(graph, trips={("a", "d"): 0.1, ("a", "c"): 0.2}), BD, BC, CD) == pytest.approx(
        [0.1, 0.2, 0]
    )
    graph.graph["banned_turns"] = [(AB, BD)]
    assert flows(build(graph, trips={("a", "d"): 0.1}), BD, CD) == pytest.approx([0, 0.1])
    assert flows(build(graph, demand={"a": 0.1}), BD, CD) == pytest.approx([0, 0.1])
    graph.edges[CD]["closed"] = True
    with pytest.raises(cf.ModelError, match="No open path leads from 'a' to 'd'"):
        build(graph, trips={("a", "d"): 0.1})


@pytest.mark.parametrize("seed", range(4))
def test_trips_load_the_turns_that_networkx_finds_among_bans_and_parallel_links(seed):
    random, graph = np.random.default_rng(seed), nx.MultiDiGraph()
    for ends in random.integers(40, size=(200, 2)).tolist():
        graph.add_edge(*ends, length=random.uniform(100, 900), max_speed=10)
    turns = [(a, b) for a in graph.edges for b in graph.out_edges(a[1], keys=True)]
    graph.graph["banned_turns"] = [turn for turn in turns if random.random() < 0.1]
    graph.nodes[3]["through"] = False
    peer = nx.DiGraph(turn for turn in turns if turn not in graph.graph["banned_turns"] and turn[0][1] != 3)
    for link in graph.edges:
        peer.add_edges_from([(("from", link[0]), link), (link, ("to", link[1]))])
    trips, expected = {}, collections.Counter()
    for origin in (node for node in graph if graph.out_degree(node)):
        paths = nx.shortest_path(
            peer, ("from", origin), weight=lambda _, b, __: 0 if b[0] == "to" else graph.edges[b]["length"]
        )
        for end, path in paths.items():
            if end[0] == "to" and end[1] != origin:
                trips[origin, end[1]] = rate = random.random()
                expected.update(dict.fromkeys(itertools.pairwise([None, *path[1:-1], None]), rate))
    links = Links.of(graph, triangular=True)
    routing, labels = assign(links, trips).pattern, [*links.labels, None]
    found = {(None, labels[link]): load for link, load in routing.demand.items()}
    found |= {(labels[a], labels[b]): load for a, row in routing.turns.items() for b, load in row.items()}
    assert found == pytest.approx(dict(expected))


def test_link_flows_are_reproduced_around_a_banned_turn():
    graph, given = roads(AB, EB, BC, BD), {AB: 0.1, EB: 0.3, BC: 0.25, BD: 0.15}
    graph.graph["banned_turns"] = [(AB, BD)]
    assert flows(build(graph, flows=given), *given) == pytest.approx(list(given.values()))


def random_network(seed, scheme):
    random = np.random.default_rng(seed)
    graph = nx.MultiDiGraph(nx.cycle_graph(7, create_using=nx.DiGraph))
    graph.add_edges_from(random.integers(7, size=(9, 2)).tolist())
    for *_, data in graph.edges(data=True):
        data.update(
            length=random.lognormal(4.5, 1.5),
            lanes=int(random.integers(1, 4)),
            max_speed=random.uniform(5, 30),
        )
    links = list(graph.edges)
    two = {"car": traffic.VehicleClass(0.8), "bus": traffic.VehicleClass(0.2, 12, 2.5)}
    return traffic.network(
        graph,
        scheme,
        demand={0: 1.5, 3: cf.TimeSeries([0, 100], [2.0, 0.2])},
        destinations=[5],
        classes=two if seed % 2 else None,
        signals={links[0]: cf.TimeSeries([0, 50, 150], [1, 0, 1], "step")},
        incidents={links[3]: 0.2},
        metering={links[5]: 0.1},
    )


@pytest.mark.parametrize("scheme", ["trm", "ctm", "ctm-smooth"])
@pytest.mark.parametrize("seed", range(6))
def test_random_networks_conserve_vehicles_and_keep_their_bounds(scheme, seed):
    model = random_network(seed, scheme)
    run = model.simulate(np.arange(0, 601, 30), backend="numba" if (scheme, seed) == ("ctm", 0) else "numpy")
    totals = model.totals(run)
    np.testing.assert_allclose(
        totals.iloc[:, :3].sum(axis=1),
        np.r_[
            0,
            np.cumsum(
                30
                * sum(
                    run[cf.Average(name)].sum(axis=1) for name in model.reactions if name.startswith("arrive")
                )
            ),
        ],
        rtol=1e-10,
    )
    assert totals.waiting.iloc[-1] > 10
    assert min(run[name].min() for name in (*model.species, "F")) > -1e-14


@pytest.mark.parametrize(("scheme", "seed"), [("trm", 0), ("ctm-smooth", 2), ("ctm", 3)])
def test_network_adjoints_match_finite_differences(scheme, seed):
    """Over a short time, since a link that runs at capacity settles on a corner of its law."""
    model, random = random_network(seed, scheme), np.random.default_rng(0)
    name, times, options = model.species[0], [0, 6, 12], {"dt": model.time_step / 2, "method": "euler"}
    weights = random.normal(size=(3, len(model.nodes)))
    initial = {name: model.by_link(dict.fromkeys(model.links, 0.05)) * random.uniform(size=len(model.nodes))}
    gradient = cf.adjoint(model, initial, times, **options)[1]({name: weights})
    for key in ("max_speed", "priority", "fraction"):
        value = model.parameters[key]
        change = value * random.normal(size=len(value))
        ahead, behind = (
            cf.simulate(model, initial, times, parameters={key: value + h * change}, **options)[name]
            for h in (1e-7, -1e-7)
        )
        assert gradient[key] @ change == pytest.approx(
            np.sum(weights * (ahead - behind)) / 2e-7, rel=2e-4, abs=1e-5
        )


def test_demand_turns_and_speed_are_recovered_from_two_links():
    times = np.arange(0, 901, 300)
    true = build(roads(AB, BC, BD, bc={"max_speed": 15}), demand={"a": 0.3}, turns={AB: {BC: 0.7, BD: 0.3}})
    table = true.link_table(true.simulate(times))
    measured = {link: table[table.link == link] for link in (AB, BC)}
    fit = traffic.fit_network(
        build(roads(AB, BC, BD), demand={"a": 0.2}),
        times,
        {link: rows.flow_veh_h / 3600 for link, rows in measured.items()},
        {BC: measured[BC].speed_km_h / 3.6},
        free=["demand", "turns", "max_speed"],
        noise=0.01,
    )
    found = fit.values["demand"][AB], fit.values["turns"][AB][BD], fit.values["max_speed"][BC]
    assert found == pytest.approx((0.3, 0.3, 15), rel=0.02)


def test_a_pointless_speed_limit_is_optimised_away():
    model = build(roads(AB), demand={"a": 0.1}, speed_limits={AB: cf.TimeSeries([0, 300], [10, 12], "step")})
    best = traffic.optimize_controls(model, [0, 600], speed_limits=(8, 18))
    np.testing.assert_allclose(best.values["speed_limits"][AB].values, 18, rtol=0.01)
    assert best.history[-1] == pytest.approx(model.totals(best.run).time_spent_veh_h.iloc[-1])


def test_a_ctm_road_has_its_triangular_diagram():
    for density, flow in [(0.01, 0.2), (0.1, 0.2), (0.025, 0.5)]:
        for scheme, tolerance in (("ctm", 1e-12), ("ctm-smooth", 0.03)):
            run = cf.simulate(
                traffic.road(100, 5, 20, 0.15, scheme, capacity=0.5), {"O": density}, [0, 5], "euler"
            )
            np.testing.assert_allclose([*run["move"][1], *run["enter"][1]], flow, rtol=tolerance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demand": {"z": 1}}, "origin 'z'"),
        ({"demand": {"a": -1}}, "between 0 and"),
        ({"turns": {AB: {BC: 0.5}}}, "add up to 1"),
        ({"turns": {BC: {AB: 1}}}, "do not meet"),
        ({"signals": {AB: 2}}, "between 0 and 1"),
        ({"metering": {CD: 1}}, "not an open link"),
        ({"scheme": "lax-friedrichs"}, "scheme with a demand"),
        ({"graph": nx.DiGraph([AB])}, "positive number for 'length'"),
        ({"graph": nx.Graph([AB])}, "DiGraph"),
        ({"time_step": 1e-7}, "over the limit"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(cf.ModelError, match=message):
        traffic.network(**{"graph": roads(AB, BC), **options})


def test_anaheim_settles_at_its_published_flows(shared):
    worst, stray = network_cases.anaheim_steady_error(shared, "trm")
    assert worst < 0.01
    assert stray == 0


def test_counts_on_a_third_of_anaheim_halve_the_error_on_the_rest(shared):
    before, after = network_cases.anaheim_calibration(shared)
    assert after < before / 2


def test_a_merge_and_a_bottleneck_agree_with_uxsim(peer):
    assert network_cases.corridor_by_us() == pytest.approx(
        network_cases.corridor_by_uxsim(peer("uxsim")), rel=0.05
    )


def merge_counts():
    graph, times = roads(AB, EB, BC), np.arange(0, 1801, 300)
    true = build(graph, demand={"a": 0.25, "e": 0.15})
    table = true.link_table(true.simulate(times))
    return graph, times, {link: table.flow_veh_h[table.link == link].to_numpy() / 3600 for link in (AB, BC)}


@pytest.mark.parametrize("guess", [(0.6, 0.3), (2.0, 0.15), (0.1, 1.5), (0.02, 0.02)])
@pytest.mark.parametrize("scheme", ["ctm", "ctm-smooth", "trm"])
def test_a_fit_leaves_a_first_guess_that_jams(scheme, guess):
    graph, times, counts = merge_counts()
    fit = traffic.fit_network(build(graph, scheme, demand=dict(zip("ae", guess, strict=True))), times, counts)
    assert fit.values["demand"] == pytest.approx({AB: 0.25, EB: 0.15}, rel=0.1)


def test_a_fit_notices_a_wrong_unit_and_says_when_it_has_failed():
    graph, times, counts = merge_counts()
    model = build(graph, demand={"a": 0.2, "e": 0.2})
    for factor in (3600, 300):
        with pytest.raises(cf.DataError, match="not in veh/s"):
            traffic.fit_network(model, times, {link: factor * each for link, each in counts.items()})
    with pytest.raises(cf.DataError, match="not in m/s"):
        traffic.fit_network(model, times, speeds={AB: [70] * 6})
    with pytest.warns(cf.FitWarning, match="has not been fitted"):
        assert traffic.fit_network(model, times, {AB: 2 * counts[AB], BC: counts[BC] / 2}).warnings


def test_a_few_impossible_trips_are_listed_and_the_rest_run():
    with pytest.warns(cf.DataWarning, match="from 'c' to 'a'. Their 36 of 396 veh/h"):
        model = build(roads(AB, BC), trips={("a", "c"): 0.1, ("c", "a"): 0.01})
    assert (model.unserved_trips, flows(model, BC)) == ({("c", "a"): 0.01}, pytest.approx([0.1]))
