"""Biased stations, ramps, probes and what an engineer reads off: on synthetic roads, and a sample of real ones."""

import functools
import runpy

import numpy as np
import pandas as pd
import pytest
from scoring import quiet_estimate

import crnflow as cf
from crnflow import traffic
from crnflow.traffic._estimation.congestion import delays, find_bottlenecks

PLACES = 600.0 * np.arange(6)


def noisy(flow=1.2, speed=27.0, rows=60, seed=0):
    random, shape = np.random.default_rng(seed), (rows, len(PLACES))
    tables = {"flow": flow * random.normal(1, 0.05, shape), "speed": speed * random.normal(1, 0.02, shape)}
    return traffic.Detectors(30.0 * np.arange(rows), PLACES, **tables)


def probes_at(speed_of, every=45, end=1700):
    """Vehicles that follow a speed by position, and report each 3 s."""
    places = np.arange(0, 3001.0, 5)
    passing = np.r_[0, np.cumsum(5 / speed_of(places[1:]))]
    reports = np.arange(0, passing[-1], 3)
    tracks = [
        pd.DataFrame(
            {"vehicle": start, "time_s": start + reports, "position_m": np.interp(reports, passing, places)}
        )
        for start in range(0, end, every)
    ]
    return pd.concat(tracks)


def test_stations_that_zigzag_do_not_make_the_road_zigzag():
    state = quiet_estimate(noisy(1.2 * np.array([1, 1.15, 0.87, 1.12, 0.9, 1])), 3)
    assert np.ptp(state.flow.mean(axis=0)) < 0.4 * 1.2 * (1.15 - 0.87)
    assert state.fitted_values["sections"][0]["trust_in_the_reaction"]["speed"] == 0
    np.testing.assert_allclose(state.speed, 27, rtol=0.06)


def test_probes_correct_a_bias_that_all_stations_share():
    probes = cf.io.read_trajectories(probes_at(lambda at: 0 * at + 24.0))
    assert quiet_estimate(noisy(), 3, probes=probes).speed.mean() == pytest.approx(24, abs=0.5)


def test_probes_show_a_slow_spot_between_two_stations():
    probes = cf.io.read_trajectories(probes_at(lambda at: np.where(abs(at - 1500) < 200, 15.0, 27.0)))
    speeds = quiet_estimate(noisy(), 3, 100, probes=probes).speed.mean(axis=0)
    assert speeds[15] < 20
    np.testing.assert_allclose(speeds[[3, 27]], 27, rtol=0.06)


def test_a_parked_probe_is_left_out():
    parked = pd.DataFrame({"vehicle": -1, "time_s": np.arange(300, 900, 3), "position_m": 1500})
    probes = cf.io.read_trajectories(pd.concat([probes_at(lambda at: 0 * at + 27.0, 200), parked]))
    state = quiet_estimate(noisy(), 3, probes=probes)
    assert state.speed.min() > 25
    assert "parked beside flowing traffic" in state.warnings[0]


def test_probes_on_another_clock_or_going_the_other_way_are_refused():
    tracks = probes_at(lambda at: 0 * at + 27.0, 600)
    for message, table in {
        "No probe lies within": tracks.assign(time_s=tracks.time_s + 36_000),
        "other way": tracks.assign(position_m=3000 - tracks.position_m),
    }.items():
        with pytest.raises(cf.DataError, match=message):
            traffic.estimate(noisy(), 3, probes=cf.io.read_trajectories(table))


def test_a_ramps_bad_counts_are_left_out():
    joining = np.random.default_rng(1).normal(0.3, 0.03, 60)
    joining[30] = 255 / 30
    state = quiet_estimate(noisy(1.2 + 0.3 * (PLACES > 1300)), 3, 100, ramps=[traffic.Ramp(1300, joining)])
    assert "Left out 1 count of the ramp at 1300 m" in state.warnings[0]
    np.testing.assert_allclose(state.flow[28:33, [10, 16]].mean(axis=0), [1.2, 1.5], rtol=0.06)


def test_occupancy_lowers_speeds_that_miss_the_standing_time():
    read = noisy(speed=np.where(np.arange(60) < 30, 27, 8.0)[:, None])
    occupancy = (
        2 * read.density * np.where(read.speed < 15, 2, 1)
    )  # so the space mean is half of what was read
    timed = traffic.Detectors(read.times, PLACES, flow=read.flow, speed=read.speed, occupancy=occupancy)
    plain, corrected = (quiet_estimate(each, 3).speed for each in (read, timed))
    assert corrected[45:].mean() / plain[45:].mean() == pytest.approx(0.5**0.25, rel=0.03)
    assert corrected[:15].mean() == pytest.approx(27, rel=0.02)


def queue_field(slow):
    times, places = np.meshgrid(60.0 * np.arange(120), np.arange(0, 6001.0, 100), indexing="ij")
    speed = np.where(slow(times, places), 5, 25.0)
    return traffic.Field(times[:, 0], places[0], 1 / speed, np.ones(speed.shape), speed)


def test_a_queues_delay_place_time_and_length_are_those_of_its_box():
    field = queue_field(lambda t, x: (t >= 1800) & (t < 5400) & (x > 2050) & (x < 4050))
    vehicles, lost_by_each = 3600, 2000 / 5 - 2000 / 25
    assert delays(field, 25).sum() == pytest.approx(vehicles * lost_by_each)
    (found,) = find_bottlenecks(field, 25)
    assert (found.position, found.start, found.end, found.queue_length) == (4000, 1800, 5400, 2000)
    assert found.delay == pytest.approx(vehicles * lost_by_each)


def test_a_jam_that_travels_is_no_bottleneck():
    assert find_bottlenecks(queue_field(lambda t, x: abs(x - 9000 + 5 * t) < 600), 25) == []


@pytest.fixture(scope="module")
def score(shared):
    """The shared scorer, with the library in place of the command."""
    scorer = runpy.run_path(shared / "score_corridors.py")

    def run(_, table, result, probes=None):
        tracks = None if probes is None else cf.io.read_trajectories(probes)
        state = quiet_estimate(cf.io.read_detectors(table), probes=tracks)
        return (state if result == "estimate.csv" else state.readings).to_pandas()

    scorer["hidden"].__globals__["crnflow"] = run
    return functools.cache(lambda test, case: scorer[test](scorer["CASES"][case]))


@pytest.mark.parametrize(("case", "speed", "flow"), [("i24_9", 0.88, 0.95), ("i405_8", 0.97, 0.97)])
def test_hidden_stations_of_real_roads_are_estimated_within_the_targets(score, case, speed, flow):
    found = score("hidden", case)
    assert found["speed"] < speed
    assert found["flow"] < flow
    assert all(0.82 < found[f"{name} within 90%"] < 0.96 for name in ("speed", "flow"))


def test_real_probes_and_a_real_outage_are_within_the_targets(score):
    assert score("probes", "i880_am")["speed"] < 0.68
    assert score("outage", "i405_8")["speed"] < 0.7
    assert score("outage", "i405_8")["flow"] < 0.8


def test_no_speed_is_invented_beside_a_real_incident(shared):
    read = cf.io.read_detectors(shared / "data" / "corridors" / "i880_20080208.csv.gz", between=(2000, 7600))
    given = read.select(slice(None, None, 2), slice(0, 180))
    state = quiet_estimate(given)
    around = pd.DataFrame(given.speed).rolling(13, center=True, min_periods=1)
    gap = np.clip(np.searchsorted(given.positions, state.positions) - 1, 0, len(given.positions) - 2)
    low, high = (
        np.stack([each.to_numpy()[:, gap + side] for side in (0, 1)]) for each in (around.min(), around.max())
    )
    assert (
        np.mean((state.speed < low.min(axis=0) - 10 / 3.6) | (state.speed > high.max(axis=0) + 10 / 3.6))
        < 0.01
    )
