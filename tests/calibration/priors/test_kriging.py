import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crnflow as cf
from crnflow import calibration as cal


def points(rows, positions, **scales):
    return cal.Points(np.asarray(rows), np.asarray(positions, dtype=float), scales or {"field": 1.0})


def test_one_noisy_reading_gives_the_closed_form():
    waves = {"field": [cal.Wave(2, 10, 100)], "sensor": [cal.Wave(1)]}
    read, wanted = points([0], [0], field=1, sensor=1), points([0, 3], [0, 50])
    mean, variance = cal.krige(waves, read, np.array([5.0]), wanted, 5)
    covariance = 4 * np.array([1, np.exp(-15 / 10 - 50 / 100)])
    np.testing.assert_allclose([mean, variance], [covariance, 4 - covariance**2 / 5], rtol=1e-6)


def test_a_travelling_pattern_arrives_after_its_delay():
    values = np.random.default_rng(0).normal(size=200)
    waves, rows = {"field": [cal.Wave(1, 2, 1e9, -5)]}, np.arange(200)
    mean, _ = cal.krige(waves, points(rows, [300] * 200), values, points(rows, [0] * 200), 10)
    np.testing.assert_allclose(mean[6:], values[:-6], atol=1e-4)


@given(st.integers(0, 1000), st.integers(1, 4), st.sampled_from([False, True, "time"]))
def test_it_equals_a_dense_solve_over_all_instants(seed, instants, smooth):
    random = np.random.default_rng(seed)
    rows, places, scale = (
        random.integers(0, 6, 14),
        random.choice([0, 40, 130.0], 14),
        random.uniform(0.5, 2, 14),
    )
    values, wave = random.normal(size=9), cal.Wave(1.5, 12, 90, -4, smooth)
    every = points(rows, places, field=scale, noise=np.arange(14) < 9)
    mean, variance = cal.krige(
        {"field": [wave], "noise": [cal.Wave(0.5)]}, every[:9], values, every[9:], 10, refinement=instants
    )

    times, at = (10 * (rows[:, None] + np.arange(instants) / instants)).ravel(), np.repeat(places, instants)
    lag, gap = np.abs(times[:, None] - times + (at[:, None] - at) / 4) / 12, np.abs(at[:, None] - at) / 90
    gap = gap * (3**0.5 if smooth is True else 1)
    fine = 1.5**2 * np.exp(-lag - gap) * (1 + lag * bool(smooth)) * (1 + gap * (smooth is True))
    full = fine.reshape(14, instants, 14, instants).mean(axis=(1, 3)) * np.outer(scale, scale)
    gain = np.linalg.solve(full[:9, :9] + 0.25 / instants * np.eye(9), full[:9, 9:]).T
    np.testing.assert_allclose(mean, gain @ values, atol=1e-5)
    np.testing.assert_allclose(variance, np.diag(full[9:, 9:] - gain @ full[:9, 9:]), atol=1e-5)


def test_a_sensors_bias_stays_out_of_the_field():
    waves = {
        "field": [cal.Wave(1, np.inf, np.inf)],
        "bias": [cal.Wave(10, np.inf)],
        "noise": [cal.Wave(0.01)],
    }
    read = points([0, 1], [0, 0], field=1, bias=1, noise=1) + points([1], [50], field=1, noise=1)
    mean, _ = cal.krige(waves, read, np.array([7.0, 7.0, 2.0]), points([0], [0]), 1)
    assert mean[0] == pytest.approx(2, abs=1e-3)


def test_a_gap_or_an_unknown_scale_is_named():
    waves, here = {"field": [cal.Wave(1)]}, points([0], [0])
    with pytest.raises(cf.DataError, match="finite value"):
        cal.krige(waves, here, np.array([np.nan]), here, 1)
    with pytest.raises(cf.ModelError, match="'feild'"):
        cal.krige(waves, here, np.ones(1), points([0], [0], feild=1), 1)
