import lane_drop
import numpy as np
import pandas as pd
import pytest

import crnflow as cf
from crnflow import traffic

WAVES = lane_drop.waves()


def tracked(rows, tracker=None):
    tracker = tracker or traffic.Tracker(WAVES.positions, 30, ahead=[120])
    for row in rows:
        tracker.update(WAVES.times[row], WAVES.flow[row], WAVES.speed[row])
    return tracker


def test_a_wave_is_forecast_far_better_than_by_the_last_reading_and_within_its_band():
    tracker, errors, sds = tracked(range(60)), [], []
    for row in range(60, 116):
        table = tracked([row], tracker).forecast()[:8]
        errors.append(table.speed_km_h / 3.6 - WAVES.speed[row + 4, :8])
        sds.append(table.speed_sd_km_h / 3.6)
    assert np.std(errors) < 0.3 * np.std(WAVES.speed[4:] - WAVES.speed[:-4])
    assert 0.8 < np.mean(np.abs(errors) < 1.645 * np.array(sds)) < 0.98
    state = tracker.state()
    truth = lane_drop.waves(117, state.position_m.to_numpy()).speed[-2:].mean(axis=0)
    assert np.abs(state.speed_km_h / 3.6 - truth).mean() < 1.2


def test_late_and_repeated_readings_give_what_punctual_ones_do():
    shuffled = tracked([*range(8), 9, 10, 10, 8, 3, 11])
    pd.testing.assert_frame_equal(shuffled.forecast(), tracked(range(12)).forecast(), check_exact=True)


def test_a_reading_that_is_too_late_or_impossible_is_counted_and_left_out():
    tracker = tracked([0, *range(2, 40)])
    before = tracker.forecast()
    pd.testing.assert_frame_equal(tracked([1], tracker).forecast(), before)
    tracker.update(1200, WAVES.flow[40], np.where(WAVES.positions == 1000, 255, WAVES.speed[40]))
    assert tracker.left_out == {"faulty": 1, "late": 11}
    assert tracker.forecast().speed_km_h.max() < 90


def test_a_saved_tracker_goes_on_alike_and_does_not_grow(tmp_path):
    tracker, sizes = tracked(range(85)), []
    for rows in ([86, 85], range(87, 110)):
        cf.io.save(tracker, tmp_path / "tracker.npz")
        sizes.append((tmp_path / "tracker.npz").stat().st_size)
        loaded = tracked(rows, cf.io.load(tmp_path / "tracker.npz"))
        pd.testing.assert_frame_equal(loaded.forecast(), tracked(rows, tracker).forecast(), check_exact=True)
    assert sizes[1] == pytest.approx(sizes[0], abs=200)


def test_after_a_long_silence_the_road_is_found_anew():
    tracker = tracked(range(5))
    tracker.update(86400, [1.0] * 11, [30.0] * 11)
    np.testing.assert_allclose(tracker.forecast().speed_km_h, 108, rtol=0.02)


def test_speeds_in_the_wrong_unit_are_refused():
    tracker = traffic.Tracker(WAVES.positions, 30)
    with pytest.raises(cf.DataError, match=r"unit|km/h"):
        [tracker.update(30 * row, WAVES.flow[row], 100 + WAVES.speed[row]) for row in range(20)]
