"""Synthetic roads with one fault each, real traffic that is no fault, and faults put into real days."""

import faults
import numpy as np
import pytest
from scoring import quiet_estimate

import crnflow as cf
from crnflow import traffic
from crnflow.traffic._data.screening import runs_backwards

ROWS, DURING = 240, slice(80, 160)


def road(count=36, seed=0, interval=30):
    """Counts and speeds (m/s) of five stations in free flow."""
    random = np.random.default_rng(seed)
    return random.binomial(3 * count, 1 / 3, (ROWS, 5)) * 1.0, random.normal(27, 0.7, (ROWS, 5)).round(2)


def detectors(counts, speeds, interval=30, **options):
    times = interval * np.arange(len(counts))
    return traffic.Detectors(
        times, 500 * np.arange(counts.shape[1]), flow=counts / interval, speed=speeds, **options
    )


def statuses(*tables, **options):
    return np.array(traffic.Detectors.STATUSES)[faults.faults_of(detectors(*tables, **options), 3)]


FAULTS = {
    "impossible": [lambda n, v: (n + 200, v), lambda n, v: (n, v + 40), lambda n, v: (n, v / 40)],
    "stuck": [lambda n, v: (n[0], v[0]), lambda n, v: (n, v[0]), lambda n, v: (n[0], v)],
    "dead": [lambda n, v: (0, 0), lambda n, v: (0, np.nan)],
    "contradicted": [lambda n, v: (n, v / 3), lambda n, v: (n, v * 1.6), lambda n, v: (n // 2, v)],
}


@pytest.mark.parametrize(
    ("status", "fault"), [(name, each) for name, kinds in FAULTS.items() for each in kinds]
)
def test_a_fault_is_found_where_it_is_and_nowhere_else(status, fault):
    counts, speeds = road()
    counts[DURING, 2], speeds[DURING, 2] = fault(counts[DURING, 2], speeds[DURING, 2])
    found = statuses(counts, speeds)
    assert np.mean(found[DURING, 2] == status) > 0.95
    found[DURING, 2] = "ok"
    assert np.sum(found != "ok") <= 4


def test_a_code_is_found_among_counts_of_its_own_size():
    counts, speeds = road(400)
    counts[[20, 90], 1] = 255
    assert np.argwhere(statuses(counts, speeds, interval=300) == "sentinel").tolist() == [[20, 1], [90, 1]]


@pytest.mark.parametrize("columns", [[0], [4], [1, 2], [0, 1, 2, 3, 4]])
def test_end_stations_neighbours_and_a_whole_feed_can_be_dead(columns):
    counts, speeds = road()
    counts[DURING, columns] = speeds[DURING, columns] = 0
    found = statuses(counts, speeds)
    assert (found[DURING, columns] == "dead").all()
    assert np.sum(found != "ok") == 80 * len(columns)


@pytest.mark.parametrize("mean", [0.2, 1, 3, 36])
def test_sound_stations_keep_their_readings_by_day_and_by_night(mean):
    """Over many records, since a whole speed does now and then repeat twenty times by chance."""
    random = np.random.default_rng(0)
    counts = random.poisson(mean, (25, ROWS, 5)) * 1.0
    speeds = np.where(counts > 0, random.normal(29, 3 / np.sqrt(np.maximum(counts, 1))).round(), 0)
    assert np.mean([statuses(*each) != "ok" for each in zip(counts, speeds, strict=True)]) < 0.002


def closure(with_occupancy):
    """The road is shut behind the third station for 15 minutes. The queue grows upstream, and beyond it is empty."""
    counts, speeds = road()
    occupancy = np.full(counts.shape, 0.09)
    for column, (start, stop) in enumerate([(93, 120), (88, 116), (83, 112), (81, 111), (82, 112)]):
        counts[start:stop, column] = speeds[start:stop, column] = 0
        occupancy[start:stop, column] = 0.8 * (column < 3)
        if column < 3:
            counts[[start - 1, stop], column], speeds[[start - 1, stop], column] = 12, 3
    return counts, speeds, {"occupancy": occupancy} if with_occupancy else {}


@pytest.mark.parametrize("with_occupancy", [False, True])
def test_a_standstill_is_no_fault_and_is_estimated_as_a_full_road(with_occupancy):
    counts, speeds, options = closure(with_occupancy)
    state = quiet_estimate(detectors(counts, speeds, **options), 3, cell_length=100)
    assert not state.readings.faults.any()
    assert state.speed[102, :10].max() < 2
    assert state.density[102, :10].min() > 0.2
    assert state.density[102, 17] < 0.02


def test_a_station_that_crawls_alone_in_light_traffic_is_flagged_through_the_jam_that_follows():
    counts, speeds = road()
    counts[:130] //= 3
    speeds[130:] -= 12
    speeds[:, 2] -= np.where(np.arange(ROWS) < 130, 17, 6)
    assert (statuses(counts, speeds)[:, 2] == "contradicted").mean() > 0.95


def test_a_short_queue_in_heavy_traffic_is_no_fault():
    counts, speeds = road()
    speeds[:, 2] -= 15 * np.interp(np.arange(ROWS), [70, 80, 160, 170], [0, 1, 1, 0])
    assert (statuses(counts, speeds) == "ok").all()


def test_faults_neither_enter_the_fit_nor_stay_in_the_readings():
    counts, speeds = (each[:60] for each in road())
    counts[:, 2] *= 1.1  # its own gain, which a filled value must have too
    counts[20:40, 2] = speeds[20:40, 2] = 0
    counts[5, 1] = 255
    state = quiet_estimate(detectors(counts, speeds), 3)
    np.testing.assert_allclose(state.speed, 27, rtol=0.08)
    assert state.flow[20:40].mean() == pytest.approx(1.2, rel=0.06)
    assert state.readings.flow[20:40, 2].mean() == pytest.approx(1.32, rel=0.05)
    assert state.readings.status_counts()[1:3] == [{"ok": 59, "impossible": 1}, {"ok": 40, "dead": 20}]
    np.testing.assert_array_equal(state.readings.flow[:, 0], counts[:, 0] / 30)
    assert "20 at 1000 m from 600 s" in state.warnings[1]


def test_one_broken_station_is_left_out_but_a_wrong_unit_is_refused():
    counts, speeds = (each[:30] for each in road())
    state = quiet_estimate(detectors(counts, speeds * [1, 3.6, 1, 1, 1]), 3)
    assert state.detectors.positions.tolist() == [0, 1000, 1500, 2000]
    np.testing.assert_allclose(state.readings.speed, 27, rtol=0.12)
    with pytest.raises(cf.DataError, match=r"like 100% of the readings\. Check the units"):
        traffic.estimate(detectors(counts * 12, speeds), 3)


@pytest.mark.parametrize("seconds", [200, 600])
def test_a_road_read_backwards_shows_in_a_short_record(seconds):
    truth, at = traffic.synthetic_jam(1, duration=seconds, headway=1.5), [0, 6, 12, 18, 24]
    onward, back = (
        traffic.Detectors(truth.times, truth.positions[at], truth.density[:, order], truth.flow[:, order])
        for order in (at, at[::-1])
    )
    assert (runs_backwards(onward), runs_backwards(back)) == (False, True)


@pytest.mark.parametrize("day", ["i24_20240711", "i880_20080208", "i405_0409"])
def test_faults_put_into_a_real_day_are_flagged_and_little_else(shared, day):
    read = cf.io.read_detectors(shared / "data" / "corridors" / f"{day}.csv.gz")
    assert np.mean(faults.faults_of(read) > 0) < 0.02
    for kind in ("impossible", "count of 255", "stuck", "dead"):  # the benchmark has them all
        assert faults.share_flagged(read, kind, 4) > 0.95


def test_a_lane_that_drops_out_of_a_real_day_is_flagged(shared):
    flagged, others = faults.share_of_lost_lanes_flagged(shared, 12)
    assert flagged > 0.95
    assert others < 0.02


def test_a_queue_that_clears_from_its_tail_is_no_sign_of_a_road_read_backwards():
    times, positions = 60.0 * np.arange(120), 500.0 * np.arange(30)
    queued = 1 / (1 + np.exp((times[:, None] - 1200 - positions / 5) / 30))
    assert not runs_backwards(
        traffic.Detectors(times, positions, flow=0.6 + 0.4 * queued, speed=28 - 22 * queued)
    )
