import itertools
import pickle
import runpy

import lane_drop
import numpy as np
import pytest

import crnflow as cf
from crnflow import traffic
from crnflow.traffic._models.corridor import fitting

pytestmark = pytest.mark.xdist_group("corridor")
LANES = {0: 3, lane_drop.DROP_AT: 2}


@pytest.fixture(scope="module")
def corridor():
    return traffic.fit_corridor(lane_drop.detectors(), LANES)


def delay(model):
    return model.measures()["delay_veh_h"]


def test_the_bottleneck_and_its_delay_are_those_of_the_closed_form(corridor):
    shown = corridor.road_table().query("capacity_shown")
    assert shown.position_m.between(3900, 4700).all()
    assert (shown.capacity_veh_h * (1 - shown.capacity_drop)).min() == pytest.approx(4320, rel=0.05)
    assert delay(corridor) == pytest.approx(lane_drop.delay(), rel=0.1)
    assert corridor.incidents == ()
    assert corridor.acceptance()["speed_error_km_h"] < 4
    assert corridor.acceptance()["geh_under_5"] == 1


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_another_demand_changes_the_delay_as_in_the_closed_form(corridor, factor):
    change = delay(corridor.scale_demand(factor)) - delay(corridor)
    assert change == pytest.approx(lane_drop.delay(factor) - lane_drop.delay(), rel=0.12)


def test_vehicles_are_conserved_behind_a_full_closure(corridor):
    closed = corridor.close_lanes((2000, 2400), (600, 1500), lanes=3)
    run = closed.simulate(closed.times)
    assert closed.readings(run).flow[16:24, 6].max() < 0.01
    totals = closed.totals(run)
    came = np.diff(run.times) @ run[cf.Average("arrive")].sum(axis=1)
    held = totals.arrived + totals.on_links + totals.waiting
    assert held.iloc[-1] - held.iloc[0] == pytest.approx(came, rel=1e-9)
    assert closed.measures(run)["waiting_veh_h"] > 1


def test_a_lane_through_the_bottleneck_ends_the_queue_and_a_limit_sets_the_speed(corridor):
    wider = corridor.add_lanes((0, 5500))
    assert delay(wider) < 0.15 * delay(corridor)
    limited = wider.limit_speed(20, during=(6000, 8000)).readings().speed
    assert limited[110:130].mean() == pytest.approx(20, rel=0.05)
    assert limited[140:].mean() == pytest.approx(28, rel=0.05)


def test_a_saved_corridor_is_the_same_and_can_be_changed(corridor, tmp_path):
    cf.io.save(changed := corridor.close_lanes((1000, 1500), (0, 900)), tmp_path / "corridor.npz")
    loaded = cf.io.load(tmp_path / "corridor.npz")
    assert isinstance(loaded, traffic.Network)
    assert (loaded.readings().speed == changed.readings().speed).all()
    assert delay(loaded.scale_demand(1.1)) == delay(changed.scale_demand(1.1))


def test_what_a_user_declares_on_a_corridor_is_never_lost(corridor, tmp_path):
    edited = corridor.copy().scale_demand(1.0)
    edited.add_reaction("F -> O", law=1e-5, where=[3], name="unpark")
    cf.io.save(edited, tmp_path / "edited.npz")
    for model in (edited, cf.io.load(tmp_path / "edited.npz"), pickle.loads(pickle.dumps(edited))):
        assert "unpark" in model.reactions
        assert model.measures() == edited.measures()
        with pytest.raises(cf.ModelError, match="would lose"):
            model.scale_demand(1.1)
    assert delay(pickle.loads(pickle.dumps(corridor)).scale_demand(1.0)) == delay(corridor) < delay(edited)


def test_a_corridor_goes_on_from_a_run(corridor):
    whole, first = corridor.simulate(corridor.times), corridor.simulate(corridor.times[:61])
    later = corridor.simulate(corridor.times[60:], first)
    np.testing.assert_allclose(corridor.readings(later).speed, corridor.readings(whole).speed[60:])
    np.testing.assert_allclose(corridor.totals(later), corridor.totals(whole).iloc[60:])
    pieces = [corridor.measures(run)["delay_veh_h"] for run in (first, later)]
    assert sum(pieces) == pytest.approx(delay(corridor))


@pytest.mark.parametrize("free", [["demand"], ["demand", "turns", "max_speed"]])
def test_a_corridor_is_fitted_as_any_network(corridor, free):
    times, truth = corridor.times[::10], corridor.scale_demand(0.8)
    table = truth.link_table(truth.simulate(times))
    flows = {link: table.flow_veh_h[table.link == link] / 3600 for link in corridor.links[::3]}
    fit = traffic.fit_network(corridor, times, flows, free=free, noise=0.01)
    (given,), (found,) = corridor.parameters["demand"].values(), fit.values["demand"].values()
    np.testing.assert_allclose(found.values, 0.8 * given, rtol=0.01)
    assert list(fit.values["demand"]) == [corridor.links[0]]
    if "turns" in free:
        assert min(fit.values["turns"][a][b] for a, b in itertools.pairwise(corridor.links)) > 0.95


def test_a_corridors_controls_are_optimised_as_any_networks(corridor):
    limited = corridor.scale_demand(0.5).limit_speed(10, (0, 1000)).limit_speed(12, (1000, 2000))
    best = traffic.optimize_controls(limited, limited.times[[0, -1]], speed_limits=(8, 20), iterations=30)
    speeds = np.hstack([limit.values for limit in best.values["speed_limits"].values()])
    np.testing.assert_allclose(speeds, 20, rtol=0.01)
    assert best.history[-1] == pytest.approx(limited.totals(best.run).time_spent_veh_h.iloc[-1])


def test_a_fit_that_is_stranded_without_the_nudging_tries_again(monkeypatch):
    stages, minimize = itertools.count(1), fitting.minimize

    def stranded_once(objective, start, **options):
        if next(stages) == len(fitting.STAGES):
            return minimize(objective, objective.start + 1, iterations=0)
        return minimize(objective, start, **options)

    monkeypatch.setattr(fitting, "minimize", stranded_once)
    assert traffic.fit_corridor(lane_drop.detectors(), LANES).acceptance()["speed_error_km_h"] < 4
    assert next(stages) > len(fitting.STAGES) + 2


def test_an_incident_is_found_and_can_be_taken_out():
    capacity = np.where((lane_drop.SECONDS > 2400) & (lane_drop.SECONDS < 3600), 0.5, 1.6)
    model = traffic.fit_corridor(lane_drop.detectors(0.8, capacity), 3)
    (incident,) = model.incidents
    assert [incident.position, incident.start, incident.end] == pytest.approx([4250, 2400, 3600], abs=400)
    assert delay(model.without_incidents()) < 0.2 * delay(model)


def test_two_days_share_the_road_and_keep_their_demands():
    days = [lane_drop.detectors(factor, seed=seed) for seed, factor in enumerate((1.0, 0.95))]
    flow, speed = (
        np.vstack([getattr(days[0], name), np.full((1290, 11), np.nan), getattr(days[1], name)])
        for name in ("flow", "speed")
    )
    both = traffic.Detectors(60 * np.arange(len(flow)), lane_drop.STATIONS, flow=flow, speed=speed)
    simulated = traffic.fit_corridor(both, LANES).readings()
    for rows, day in zip((slice(150), slice(-150, None)), days, strict=True):
        assert simulated.flow[rows].mean() == pytest.approx(day.flow.mean(), rel=0.01)
        assert np.abs(simulated.speed[rows] - day.speed).mean() < 1


def test_a_counted_ramp_is_used_and_its_meter_holds():
    read = lane_drop.detectors(0.5)
    joining = np.where(lane_drop.STATIONS > 2250, 0.3, 0)
    read = traffic.Detectors(read.times, read.positions, flow=read.flow + joining, speed=read.speed)
    with pytest.warns(cf.FitWarning, match="never leaves free flow, so it shows no capacities"):
        model = traffic.fit_corridor(read, 3, ramps=[traffic.Ramp(2250, np.full(150, 0.3))])
    metered = model.meter(2250, 0.2, (0, 3600))
    assert np.diff(metered.readings().flow[40:55, [3, 6]]).mean() == pytest.approx(0.2, abs=0.02)
    # The queue grows by 0.1 veh/s for an hour, which alone is 180 vehicle hours.
    assert 170 < metered.measures()["waiting_veh_h"] < 240
    best = traffic.optimize_controls(metered, [0, 3600], metering=(0.1, 0.5), iterations=20)
    ((link, rate),) = best.values["metering"].items()
    assert (model.roads.nodes[link[0]]["x"], rate.values[0] > 0.29) == (2250, True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model.close_lanes((9000, 9500)), "not on the road"),
        (lambda model: model.close_lanes((100, 900), lanes=4), "only 3 lanes"),
        (lambda model: model.close_lanes((100, 900), (25200, 27000)), "outside the run"),
        (lambda model: model.limit_speed(80), "Divide km/h by 3.6"),
        (lambda model: model.meter(-900, 0.2), "no on-ramp"),
    ],
)
def test_a_change_that_makes_no_sense_is_refused(corridor, change, message):
    with pytest.raises(cf.ModelError, match=message):
        change(corridor)


@pytest.mark.filterwarnings("ignore::crnflow.FitWarning")
def test_a_real_day_meets_the_acceptance_figures_and_metering_saves_time(shared):
    table = runpy.run_path(shared / "score_corridors.py")["CASES"]["i210_4"].table()
    model = traffic.fit_corridor(cf.io.read_detectors(table))
    error, geh, times = model.acceptance().values()
    assert (error < 8.1, geh >= 0.85, times >= 0.95) == (True, True, True)
    assert delay(model.optimize_metering(iterations=20)) < 0.97 * delay(model)


@pytest.mark.parametrize("dead", [[0], [5], [10], [0, 1, 9, 10]])
def test_a_dead_station_is_left_out_wherever_it_lies(dead):
    read = lane_drop.detectors(0.5).select(slice(None), slice(40))
    flow, speed = read.flow.copy(), read.speed.copy()
    flow[:, dead] = speed[:, dead] = np.nan
    with pytest.warns(cf.FitWarning) as caught:
        model = traffic.fit_corridor(traffic.Detectors(read.times, read.positions, flow=flow, speed=speed), 3)
    assert any("left out" in str(warning.message) for warning in caught)
    working = np.delete(read.positions, dead)
    assert model.readings().positions[[0, -1]].tolist() == working[[0, -1]].tolist()
    assert model.readings().flow.mean() == pytest.approx(read.flow.mean(), rel=0.02)
    assert model.acceptance()["speed_error_km_h"] < 4
