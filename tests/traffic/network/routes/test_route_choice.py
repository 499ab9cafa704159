import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from route_cases import braess, roads

import crnflow as cf
from crnflow import traffic

TWO_ROUTES = ("oa", 50, 2), ("ab", 100, 1), ("bd", 50, 0.4), ("ac", 150, 1), ("cd", 100, 1)


def adapting(graph, rate, scheme="ctm", **options):
    return traffic.network(graph, scheme, trips={("o", "d"): rate}, routing="adaptive", **options)


def by_link(model, run, column):
    table = model.link_table(run)
    return {"".join(link): rows[column].to_numpy() for link, rows in table.groupby("link")}


def route_times(model, run, *routes):
    times = by_link(model, run, "travel_time_s")
    return [sum(times[a + b][-1] for a, b in itertools.pairwise(route)) for route in routes]


@pytest.mark.parametrize("both_ways", [False, True])
def test_two_unequal_routes_settle_at_equal_times_without_flipping(both_ways):
    model = adapting(roads(*TWO_ROUTES, both_ways=both_ways), 0.7)
    run = model.simulate(np.arange(0, 7201, 60))
    assert route_times(model, run, "abd", "acd") == pytest.approx([250, 250], rel=0.01)
    assert_allclose(by_link(model, run, "flow_veh_h")["ac"][60:], 0.3 * 3600, rtol=0.02)
    assert model.travel_time(run, "o", "d", 5000) == pytest.approx(300, rel=0.01)


def test_nobody_takes_the_slower_route_in_light_traffic_unless_the_choice_is_blunt():
    graph, times = roads(*TWO_ROUTES), [0, 7200, 7500]
    shares = [
        by_link(model := adapting(graph, 0.1, sharpness=each), model.simulate(times), "flow_veh_h")["ac"][-1]
        / 360
        for each in (50, 0.2)
    ]
    assert shares[0] < 1e-12
    assert 0.3 < shares[1] < 0.5


@pytest.mark.parametrize("fixed_share", [0, 0.25])
def test_traffic_goes_round_an_incident_and_comes_back_without_circling(fixed_share):
    closure = {("b", "d"): cf.TimeSeries([0, 600, 1800], [1, 0, 1], "step")}
    model = adapting(roads(*TWO_ROUTES, both_ways=True), 0.1, incidents=closure, fixed_share=fixed_share)
    flows = by_link(model, model.simulate([0, 600, 1200, 1800, 9000, 9600]), "flow_veh_h")
    assert flows["ac"][[0, 2, 4]] == pytest.approx([0, 360 * (1 - fixed_share), 0], abs=1)
    assert flows["ao"].sum() + flows["ca"].sum() + flows["dc"].sum() + flows["db"].sum() < 1e-6
    assert flows["ba"][2:].sum() < 1


def test_a_toll_is_worth_its_seconds():
    model = adapting(roads(*TWO_ROUTES), 0.7, tolls={("a", "b"): 60})
    assert route_times(model, model.simulate([0, 7000, 7200]), "abd", "acd") == pytest.approx(
        [190, 250], rel=0.01
    )


def test_braess_added_link_slows_everyone_and_optimised_tolls_undo_that():
    times, without, added = [0, 7200, 9000], *(adapting(braess(each), 0.98, "trm") for each in (False, True))
    before, after = (each.travel_time(each.simulate(times), "o", "d", 7200) for each in (without, added))
    assert before == pytest.approx(210 + 200 / (1 + np.sqrt(1 - 0.49)), rel=0.01)
    assert min(after, *route_times(added, added.simulate(times), "oad", "obd", "oabd")) > 1.06 * before
    found = traffic.optimize_controls(added, times, tolls=(0, 200), iterations=25)
    tolled = adapting(braess(True), 0.98, "trm", tolls=found.values["tolls"])
    assert tolled.travel_time(tolled.simulate(times), "o", "d", 7200) < before
    assert tolled.totals(tolled.simulate(times)).time_spent_veh_h.iloc[-1] == pytest.approx(found.history[-1])


@pytest.mark.parametrize("name", ["demand", "toll", "capacity", "green_time"])
def test_gradients_pass_through_the_choice(name):
    lights = {("c", "d"): traffic.Signal(60, 43)}
    model = adapting(
        roads(*TWO_ROUTES), 0.7, "ctm-smooth", tolls={("a", "b"): 21.0}, signals=lights, fixed_share=0.1
    )
    times, own = [0, 900, 1800], model.parameters[name]
    weights = {cf.Average("O"): model.by_link({("a", "c"): 1.0, ("a", "b"): 0.3})}
    if isinstance(own, dict):
        change, moved = dict.fromkeys(own, 1.0), lambda by: {key: each + by for key, each in own.items()}
    else:
        change = own * (own > 1 if name == "green_time" else own < 0.5)
        moved = lambda by: own + by * change  # noqa: E731
    run, pullback = cf.adjoint(model, {}, times, dt=model.time_step, wrt=name)
    gradient = pullback(weights)[name]
    up, down = (model.simulate(times, parameters={name: moved(by)})[cf.Average("O")] for by in (1e-6, -1e-6))
    expected = np.sum(weights[cf.Average("O")] * (up - down)) / 2e-6
    slope = cf.tangent(model, {}, times, {name: change}, dt=run.dt)[1][cf.Average("O")]
    assert abs(expected) > 1e-4
    assert (sum(gradient.values()) if isinstance(own, dict) else gradient @ change) == pytest.approx(
        expected, rel=1e-4
    )
    assert np.sum(weights[cf.Average("O")] * slope) == pytest.approx(expected, rel=1e-4)


def test_green_goes_to_the_busier_approach_and_the_clearances_stay():
    graph, trips = (
        roads(("am", 50, 0.5), ("bm", 50, 0.5), ("mx", 50, 0.5), ("my", 50, 0.5)),
        {("a", "x"): 0.3, ("b", "y"): 0.08},
    )
    lights = {("a", "m"): traffic.Signal(60, 27, offset=45), ("b", "m"): traffic.Signal(60, 27, offset=15)}
    model = traffic.network(graph, "ctm-smooth", trips=trips, signals=lights)
    found = traffic.optimize_controls(model, [0, 1800], green_times=(7, 60), iterations=30)
    (a, a_length), (b, b_length) = (light.windows[0] for light in found.values["signals"].values())
    assert 36 < a_length < 45
    assert [a_length + b_length, (b - a - a_length) % 60] == pytest.approx([54, 3])
    assert found.history[-1] < 0.6 * found.history[0]
    again = traffic.network(graph, "ctm-smooth", trips=trips, signals=found.values["signals"])
    assert again.totals(again.simulate([0, 1800])).time_spent_veh_h[1800] == pytest.approx(found.history[-1])


def test_a_trip_table_is_estimated_from_counts():
    graph = roads(("am", 50, 1), ("bm", 50, 1), ("mx", 50, 1), ("my", 50, 1), ("by", 60, 1))
    true, times = {("a", "x"): 0.3, ("a", "y"): 0.1, ("b", "x"): 0.05, ("b", "y"): 0.2}, [0, 900, 1800]
    truth, guess = (
        traffic.network(graph, "ctm-smooth", trips=each, routing="adaptive")
        for each in (true, dict.fromkeys(true, 0.15))
    )
    counts = {
        tuple(link): each / 3600 for link, each in by_link(truth, truth.simulate(times), "flow_veh_h").items()
    }
    fit = traffic.fit_network(guess, times, counts, noise=0.01)
    assert fit.values["trips"] == pytest.approx(true, rel=0.02)
    assert fit.values["turns"]["a", "m"]["m", "x"] == pytest.approx(0.75, rel=0.02)


def test_counts_without_a_number_are_refused():
    with pytest.raises(cf.DataError, match="hold no number"):
        traffic.fit_network(adapting(roads(*TWO_ROUTES), 0.5), [0, 300], {("a", "c"): []})


def test_the_turns_alone_are_fitted_on_the_network_with_fixed_turns_when_routing_is_left_out():
    graph, trips = roads(("ab", 15, 1), ("bc", 15, 1), ("bd", 15, 1)), {("a", "c"): 0.2, ("a", "d"): 0.1}

    def turns(**routing):
        model = traffic.network(graph, trips=trips, **routing)
        return traffic.fit_network(model, [0, 300, 600], {("b", "c"): [0.15, 0.15]}, free=["turns"]).values

    with pytest.warns(cf.DataWarning, match="routing='turns'"):
        found = turns()
    assert found == turns(routing="turns")
