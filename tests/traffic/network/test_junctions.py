"""Junctions, signals and capacities beside their known answers. Flows are in veh/h."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crnflow as cf
from crnflow import traffic
from crnflow.traffic import Signal

SCHEMES = ["ctm", "trm", "godunov"]


def junction(into, out, speed=15.0, length=300.0):
    graph = nx.DiGraph()
    for number, capacity in enumerate(into):
        graph.add_edge(f"in{number}", "x", length=length, max_speed=speed, capacity=capacity / 3600)
    for number, capacity in enumerate(out):
        graph.add_edge("x", f"out{number}", length=length, max_speed=speed, capacity=capacity / 3600)
    return graph


def steady(model, start=6000, span=600):
    table = model.link_table(model.simulate([0, start, start + span]))
    return table[table.time_s == start].set_index("link").flow_veh_h.to_dict()


def sent(graph, demands, scheme="ctm", start=6000, **options):
    """What each approach sends, for demands by approach and exit."""
    demands = np.array(demands, dtype=float)
    used = [number for number, row in enumerate(demands) if row.any()]
    model = traffic.network(
        graph, scheme, demand={f"in{i}": demands[i].sum() / 3600 for i in used},
        turns={
            (f"in{i}", "x"): {("x", f"out{j}"): each / demands[i].sum() for j, each in enumerate(demands[i])} for i in used
        },
        **options,
    )  # fmt: skip
    flows = steady(model, start)
    return [flows[f"in{number}", "x"] for number in range(len(demands))]


def node_model(demands, capacities, supplies, priorities):
    """Tampère and others (2011), as an algorithm: settle the exit that is scarcest, and go on with the rest."""
    sending, fractions = (
        np.minimum(demands.sum(axis=1), capacities),
        demands / demands.sum(axis=1, keepdims=True),
    )
    flows, waiting, left = (
        np.zeros(len(demands)),
        np.ones(len(demands), dtype=bool),
        np.array(supplies, dtype=float),
    )
    while waiting.any():
        claims = (priorities * waiting) @ fractions
        levels = np.divide(left, claims, out=np.full(len(left), np.inf), where=claims > 0)
        rivals, level = waiting & (fractions[:, levels.argmin()] > 0), levels.min()
        content = rivals & (sending <= level * priorities)
        settled = content if content.any() else rivals
        flows[settled] = np.minimum(sending, level * priorities)[settled]
        waiting, left = waiting & ~settled, left - (flows * settled) @ fractions
    return flows


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("into", "out", "demands", "right"),
    [
        ([1800] * 3, [1800], [[1700], [0], [0]], [1700, 0, 0]),
        ([3600, 1800], [1800], [[3600], [1800]], [1200, 600]),
        ([1800, 1800], [900, 1800], [[180, 1620], [1800, 0]], [818, 818]),
        (
            [1000, 2000, 1000, 2000], [1000, 2000, 1000, 2000],
            [[0, 50, 150, 300], [100, 0, 300, 1600], [100, 100, 0, 600], [100, 800, 800, 0]], [500, 1370, 800, 1370],
        ),
    ],
)  # fmt: skip
def test_known_junctions(scheme, into, out, demands, right):
    assert sent(junction(into, out, speed=30 / 3.6), demands, scheme) == pytest.approx(right, rel=5e-3)


@settings(max_examples=120)
@given(st.integers(0, 2**31), st.sampled_from(SCHEMES), st.sampled_from([None, 0.5, 2, 10]), st.booleans())
def test_random_junctions_have_the_flows_of_the_node_model(seed, scheme, step, stated):
    random = np.random.default_rng(seed)
    into, out = (random.uniform(500, 5000, random.integers(1, 5)) for _ in range(2))
    shares = random.uniform(0.05, 1, (len(into), len(out))) * (random.random((len(into), len(out))) < 0.7)
    shares[np.arange(len(into)), random.integers(len(out), size=len(into))] += 0.2
    demands = (
        shares / shares.sum(axis=1, keepdims=True) * (into * random.uniform(0.1, 1.3, len(into)))[:, None]
    )
    graph, priorities = (
        junction(into, out, random.uniform(5, 35)),
        random.lognormal(0, 1, len(into)) if stated else into,
    )
    for number, priority in enumerate(priorities if stated else ()):
        graph.edges[f"in{number}", "x"]["priority"] = priority
    found = sent(graph, demands, scheme, start=30_000, time_step=step)
    assert found == pytest.approx(node_model(demands, into, out, priorities), rel=0.02)


def test_a_minor_road_takes_all_that_the_major_leaves_and_hides_no_queue():
    graph = junction([1800, 1800], [1800])
    graph.edges["in0", "x"]["priority"] = 1000
    assert sent(graph, [[1000], [1800]]) == pytest.approx([1000, 800], rel=1e-3)
    assert sent(graph, [[0], [1800]]) == pytest.approx([0, 1800], rel=1e-3)
    model = traffic.network(graph, "ctm")
    assert model.parameters["jam_density"][model.cells(("x", "out0"))].max() < 0.2


SERIES = cf.TimeSeries(np.add.outer(np.arange(0, 7200, 60), [0, 21]).ravel(), [1, 0] * 120, "step")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("step", [None, 1, 4, 7])
@pytest.mark.parametrize(
    "light", [SERIES, Signal(60, 21), Signal(60, 25, offset=7.3, lost_time=4), Signal(60, [(0, 9), (30, 42)])]
)
def test_a_signal_passes_its_share_of_green_whatever_the_step(scheme, step, light):
    graph = junction([1800], [1800], length=1600)
    assert sent(graph, [[1800]], scheme, signals={("in0", "x"): light}, time_step=step) == pytest.approx(
        [630], rel=2e-3
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_approaches_that_take_turns_fill_the_exit(scheme):
    signals = {("in0", "x"): Signal(60, 30), ("in1", "x"): Signal(60, 30, offset=30)}
    found = sent(junction([1800] * 3, [1800], 30 / 3.6), [[1800], [1800], [0]], scheme, signals=signals)
    assert found == pytest.approx([900, 900, 0], rel=5e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize(
    ("demands", "right"), [([900, 250], 1150), ([900, 600], 750), ([1700, 100], 1200 * 18 / 17)]
)
def test_turns_with_their_own_lights_wait_apart(scheme, step, demands, right):
    """The second turn can pass 300, and the first 1,200. The one that is full holds up both."""
    signals = {
        (("in0", "x"), ("x", "out0")): Signal(60, 40),
        (("in0", "x"), ("x", "out1")): Signal(60, 10, offset=45),
    }
    found = sent(junction([1800], [1800, 1800]), [demands], scheme, signals=signals, time_step=step)
    assert found == pytest.approx([right], rel=0.01)


def test_a_green_wave_has_no_second_stop_and_its_split_a_gradient():
    graph = nx.DiGraph()
    graph.add_edges_from(["ab", "bc", "cd"], length=300, max_speed=15)

    def built(offset):
        signals = {("a", "b"): Signal(60, 30), ("b", "c"): Signal(60, 30, offset)}
        return traffic.network(graph, "ctm", demand={"a": 0.5}, signals=signals, time_step=1)

    times = [
        built(offset).link_table(built(offset).simulate([0, 600, 1200])).travel_time_s.iloc[-2]
        for offset in (20, 50)
    ]
    assert times == pytest.approx([20, 50], abs=1)
    graph.remove_node("d")
    model = traffic.network(
        graph, "ctm", demand={"a": 0.5}, signals={("a", "b"): Signal(60, 30.5)}, time_step=1
    )
    pullback = cf.adjoint(model, {}, [0, 600, 1200], dt=1)[1]
    assert pullback({cf.Average("turn"): [[0, 0], [1, 0]]})["green_time"].sum() == pytest.approx(
        0.5 / 60, rel=1e-6
    )


@pytest.mark.parametrize("scheme", [*SCHEMES, "ctm-smooth"])
def test_a_motorway_lane_carries_what_real_ones_do(scheme):
    graph = nx.DiGraph([("a", "b", {"length": 2000, "max_speed": 33.3})])
    assert steady(traffic.network(graph, scheme, demand={"a": 4000 / 3600}))["a", "b"] == pytest.approx(
        1800, rel=0.025
    )
    assert steady(traffic.network(graph, scheme, demand={"a": 2}, lane_capacity=0.6))[
        "a", "b"
    ] == pytest.approx(2160, rel=0.025)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_queue_discharges_below_capacity_and_outlasts_its_cause(scheme):
    graph = junction([3600], [1800], speed=30, length=1500)
    for demand, right in [
        (1750 / 3600, 1750),
        (0.6, 1620),
        (cf.TimeSeries([0, 600], [0.6, 1700 / 3600], "step"), 1620),
    ]:
        model = traffic.network(graph, scheme, demand={"in0": demand}, capacity_drop=0.1)
        assert steady(model)["x", "out0"] == pytest.approx(right, rel=0.005)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("lengths", [[5] * 200, [400, 5, 1, 0, 594], [*[100, 5] * 6, 370]])
def test_short_links_do_not_slow_light_traffic(scheme, lengths):
    graph = nx.DiGraph(
        (number, number + 1, {"length": each, "max_speed": 50 / 3.6}) for number, each in enumerate(lengths)
    )
    model = traffic.network(graph, scheme, demand={0: 0.001})
    run = model.simulate([0, 600, 700])
    assert model.totals(run).on_links.iloc[-1] / 0.001 == pytest.approx(72, rel=0.02)
    assert model.link_table(run).query("time_s == 600").travel_time_s.sum() == pytest.approx(72, rel=0.02)


def test_a_step_too_long_for_the_links_is_told():
    graph = nx.DiGraph((number, number + 1, {"length": 5, "max_speed": 50 / 3.6}) for number in range(200))
    with pytest.warns(cf.DataWarning, match="add 128 s to the mean trip"):
        traffic.network(graph, "ctm", demand={0: 0.01}, time_step=1)


@pytest.mark.parametrize("speed", ["max_speed", "max_speed[i]", "max_speed [ j ]"])
def test_a_speed_limit_holds_however_a_scheme_spells_the_speed(speed):
    scheme = traffic.Scheme(
        f"min({speed} * O[ i ], capacity, wave_speed * F[j])", "min(max_speed[i] * O[i], capacity)", True
    )
    graph = nx.DiGraph([("a", "b", {"length": 1000, "max_speed": 30})])
    model = traffic.network(graph, scheme, demand={"a": 0.1}, speed_limits={("a", "b"): 10})
    assert model.link_table(model.simulate([0, 600, 700])).speed_km_h.iloc[-1] == pytest.approx(36)


def test_turns_may_change_in_time_also_behind_their_own_lights():
    shares = {
        ("x", "out0"): cf.TimeSeries([0, 3000], [1, 0.25], "step"),
        ("x", "out1"): cf.TimeSeries([0, 3000], [0, 0.75], "step"),
    }
    for signals in ({}, {(("in0", "x"), ("x", "out1")): Signal(60, 40)}):
        model = traffic.network(
            junction([1800], [1800] * 2),
            "ctm",
            demand={"in0": 0.2},
            turns={("in0", "x"): shares},
            signals=signals,
        )
        assert [steady(model, start)["x", "out1"] for start in (1200, 4200)] == pytest.approx(
            [0, 540], rel=1e-3
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Signal(60, 70), "must fit in its cycle"), (lambda: Signal(60, [(0, 30), (20, 40)]), "must not overlap"),
        (lambda: Signal(0, 0), "cycle"), (lambda: Signal(60, 30, lost_time=-1), "lost_time"),
        (lambda: traffic.network(junction([1800], [1800]), capacity_drop=10), "such as 0.1"),
        (lambda: traffic.network(junction([1800], [1800]), lane_capacity=1800), "in veh/s"),
        (lambda: traffic.network(junction([1800], [1800]), traffic.Scheme("speed * O[i]", "O[i]")), "'max_speed'"),
        (lambda: traffic.network(junction([1800], [1800]), signals={(("x", "out0"), ("in0", "x")): 1}), "do not meet"),
    ],
)  # fmt: skip
def test_a_mistake_is_named(make, message):
    with pytest.raises(cf.ModelError, match=message):
        make()
