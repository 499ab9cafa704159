import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crnflow as cf
from crnflow import traffic


def test_one_segment_is_clipped_to_each_box_that_it_crosses():
    boxes = traffic.edie([7, 7], [-5, 25], [-75, 375], [0, 10, 20], [0, 100, 200])
    np.testing.assert_allclose(boxes.density * 1000, [[20 / 3, 10 / 3], [0, 10 / 3]])
    np.testing.assert_allclose(boxes.flow * 1000, [[100, 50], [0, 50]])
    assert np.isnan(boxes.speed[1, 0])


def test_a_standing_vehicle_counts_once_and_a_long_gap_is_not_bridged():
    samples = ["a"] * 3, [0, 10, 20], [100, 100, 100], [0, 20], [0, 100, 200]
    assert traffic.edie(*samples).density.tolist() == [[0, 0.01]]
    assert not traffic.edie(*samples, max_gap=5).density.any()
    with pytest.raises(cf.DataError, match="Vehicle a is in two places"):
        traffic.edie(["a", "a"], [0, 0], [0, 1], [0, 1], [0, 1])


@given(st.integers(0, 10_000))
def test_edie_agrees_with_counting_dense_samples(seed):
    random = np.random.default_rng(seed)
    times, positions = np.sort(random.uniform(-5, 35, (4, 6))), random.uniform(-20, 120, (4, 6))
    edges, order = (np.linspace(0, 30, 4), np.array([0, 10, 55, 100])), random.permutation(24)
    boxes = traffic.edie(
        np.repeat(range(4), 6)[order], times.ravel()[order], positions.ravel()[order], *edges
    )
    spent = 0
    for t, x in zip(times, positions, strict=True):
        dense = np.arange(t[0], t[-1], 1e-3)
        spent += 1e-3 * np.histogram2d(dense, np.interp(dense, t, x), edges)[0]
    np.testing.assert_allclose(boxes.density * 10 * np.diff(edges[1]), spent, atol=0.02)


def test_a_trip_waits_out_a_standstill_and_is_unknown_beyond_the_record():
    speed = np.array([[10, 0, 10], [10, 20, 10], [10, 20, 5], [np.nan, 20, 5]])
    field = traffic.Field(np.arange(4) * 20.0, np.array([0.0, 100, 200]), speed, speed, speed)
    np.testing.assert_allclose(field.travel_times([0, 30, 58, 79, -1]), [30, 20, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(field.travel_times([20], start=75, end=125), [2.5])


def test_any_two_quantities_give_the_third():
    k, q, v = np.full((2, 1), 0.05), np.ones((2, 1)), np.full((2, 1), 20.0)
    for given_ in ({"density": k, "flow": q}, {"flow": q, "speed": v}, {"density": k, "speed": v}):
        detectors = traffic.Detectors([0, 5], [0], **given_)
        np.testing.assert_allclose([detectors.density, detectors.flow, detectors.speed], [k, q, v])


def test_baselines_are_exact_on_what_they_assume():
    times, positions = np.arange(60) * 5.0, np.array([0.0, 100, 200])
    linear = 0.1 + 1e-4 * positions + 1e-4 * times[:, None]
    holes = np.where(np.arange(180).reshape(60, 3) == 40, np.nan, linear)
    found = traffic.linear_interpolation(traffic.Detectors(times, positions, holes, 5 * holes), [50])
    np.testing.assert_allclose(found.density[:, 0], 0.105 + 1e-4 * times)

    def wave(x):
        return 0.2 + 1e-4 * (times[:, None] + np.array(x) / 5)

    found = traffic.adaptive_smoothing(
        traffic.Detectors(times, positions, wave(positions)), [50], jam_wave=-5
    )
    np.testing.assert_allclose(found.density[20:40], wave([50])[20:40])
