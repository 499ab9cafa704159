import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scoring import errors, quiet_estimate, sensors

import crnflow as cf
from crnflow import traffic
from crnflow.traffic._data.screening import find_suspects
from crnflow.traffic._estimation import decomposition

COLUMNS = [0, 6, 12, 18, 24]


@pytest.fixture(scope="module")
def truth():
    return traffic.synthetic_jam(seed=5, duration=600, headway=1.6)


def steady(flows, speeds=20.0, positions=(0, 400, 800), rows=30, **options):
    shape = rows, len(positions)
    tables = {"flow": np.broadcast_to(flows, shape), "speed": np.broadcast_to(speeds, shape)}
    return traffic.Detectors(30.0 * np.arange(rows), positions, **tables, **options)


def test_steady_traffic_is_estimated_as_steady():
    shares = []
    state = quiet_estimate(steady(1.0), 2, cell_length=50, progress=lambda _, share: shares.append(share))
    np.testing.assert_allclose(state.positions, np.arange(0, 801, 50))
    np.testing.assert_allclose(state.density, 0.05, rtol=0.01)
    np.testing.assert_allclose(state.travel_times([60]), 40, rtol=0.01)
    assert (np.array([state.density_sd, state.flow_sd, state.speed_sd]) > 0).all()
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_a_known_ramp_puts_the_step_in_flow_where_it_is():
    state = quiet_estimate(steady([1.0, 1.0, 1.4]), 3, ramps=[traffic.Ramp(700)])
    np.testing.assert_allclose(state.flow[10, [5, 6, 8]], [1, 1, 1.4], rtol=0.02)


def test_measured_ramps_show_traffic_that_no_detector_sees():
    ramps = [traffic.Ramp(100, 0.3), traffic.Ramp(300, np.r_[np.nan, np.full(29, -0.3)])]
    assert quiet_estimate(steady(1.0), 3, ramps=ramps).flow[10, 2] == pytest.approx(1.3, rel=0.03)


def test_the_queue_ends_near_the_lane_drop():
    detectors = steady(1.0, [5.0, 5.0, 25.0])
    early, late = (quiet_estimate(detectors, {0: 3, drop: 2}).speed[10, 6] for drop in (470, 730))
    assert early > 1.4 * late
    assert quiet_estimate(steady(1.0, lanes=[3, 3, 2])).settings["lane_changes_m"] == [600]


def test_density_alone_is_used_with_a_warning_about_flow(truth):
    detectors = traffic.Detectors(truth.times, truth.positions[COLUMNS], truth.density[:, COLUMNS])
    with pytest.warns(cf.FitWarning) as caught:
        state = traffic.estimate(detectors, 3)
    assert "flow and speed are poorly known" in str(caught[0].message)
    assert list(state.validation["estimate"]) == ["density"]
    linear = traffic.linear_interpolation(sensors(truth, COLUMNS), truth.positions)
    assert errors(state, truth, detectors)[0] < 0.7 * errors(linear, truth, detectors)[0]


def test_windows_and_stretches_leave_no_seams(truth, monkeypatch):
    detectors = sensors(truth, list(range(0, 25, 4)))
    whole = quiet_estimate(detectors, 3, 40)
    monkeypatch.setattr(decomposition, "_MOST_ROWS", 80)
    monkeypatch.setattr(decomposition, "_MOST_DETECTORS", 5)
    cut = quiet_estimate(detectors, 3, 40)
    assert len(cut.fitted_values["sections"]) == 4
    assert (errors(cut, truth, detectors)[:2] < 1.25 * errors(whole, truth, detectors)[:2]).all()
    for axis in (0, 1):
        jumps, own = (
            np.abs(np.diff(state.density - truth.density, axis=axis)).mean(axis=1 - axis)
            for state in (cut, whole)
        )
        assert jumps.max() < 1.3 * own.max()


def test_a_detector_that_undercounts_is_pointed_out_and_sound_ones_are_not(truth):
    assert not find_suspects(sensors(truth, COLUMNS))
    with pytest.warns(cf.FitWarning) as caught:
        state = traffic.estimate(steady([1.0, 1.0, 0.7, 1.0, 1.0], positions=range(0, 2000, 400)), 2)
    assert state.suspects == {800: "its flow is 30% below theirs"}
    assert "The detector at 800 m disagrees" in str(caught[0].message)


def test_a_stuck_detector_is_pointed_out(truth):
    detectors = sensors(truth, COLUMNS)
    detectors.flow[:, 1] = detectors.flow[:, 1].mean()
    assert find_suspects(detectors) == {260: "its flow never changes"}


def test_it_says_so_when_a_baseline_does_better():
    # Density on a straight line between the detectors, which linear interpolation gets exactly.
    state = quiet_estimate(steady(1.0, 1 / np.array([0.04, 0.1, 0.16])), 3)
    assert any("density is worse than linear interpolation" in warning for warning in state.warnings)


def test_one_impossible_speed_is_left_out_with_a_warning():
    detectors = steady(1.0, np.where(np.arange(90).reshape(30, 3) == 40, 200, 20))
    state = quiet_estimate(detectors, 2)
    assert "At 400 m and 390 s: speed 720 km/h is faster" in state.warnings[0]
    np.testing.assert_allclose(state.speed, 20, rtol=0.01)
    assert detectors.speed.max() == 200


def test_outages_an_empty_road_and_two_detectors_give_finite_results():
    flow = np.ones((30, 3))
    flow[5:15], flow[20:, 0], flow[:, 1], flow[16:19, [0, 2]] = np.nan, np.nan, np.nan, 0
    state = quiet_estimate(steady(flow, np.where(flow > 0, 20, np.nan)))
    assert np.isfinite(state.to_pandas()).all(axis=None)
    assert state.validation == {}
    assert "400 m has no readings" in state.warnings[0]
    assert np.isfinite(quiet_estimate(steady(1.0, rows=2)).to_pandas()).all(axis=None)


@pytest.mark.parametrize(
    ("detectors", "options", "message"),
    [
        (steady(1.0, 2.0), {"lanes": 2}, r"500 veh/km is above the jam density of 2 lanes \(440 veh/km\)"),
        (steady(1.0, 200.0), {}, "faster than traffic goes"),
        (steady(1.0, np.nan), {}, "needs density, or both flow and speed"),
        (steady(1.0, positions=[0]), {}, "two or more detectors"),
        (steady(1.0), {"lanes": 0}, "lanes must be a whole number"),
        (steady(1.0), {"cell_length": 1e-7}, "over the limit"),
        (steady(1.0), {"cell_length": 0.05}, "is in metres"),
        (steady(1.0), {"ramps": [traffic.Ramp(900)]}, "between the end detectors"),
        (steady(1.0), {"ramps": [traffic.Ramp(90, [1, 2])]}, "each of 30 intervals"),
        (steady(1.0), {"method": "published", "cell_length": 900}, "fall in one cell"),
    ],
)
def test_bad_input_is_named(detectors, options, message):
    with pytest.raises(cf.CrnflowError, match=message):
        traffic.estimate(detectors, **options)


@settings(max_examples=25)
@given(st.data())
def test_any_record_gives_finite_traffic_or_our_own_error(data):
    random = np.random.default_rng(data.draw(st.integers(0, 10_000)))
    shape = data.draw(st.sampled_from([2, 5, 40])), data.draw(st.integers(2, 6))
    interval, top = data.draw(st.sampled_from([5, 30, 900])), data.draw(st.sampled_from([3, 30]))
    speed = random.uniform(0.1, 1, shape) * top
    tables = {"flow": speed * random.uniform(0, 0.05, shape), "speed": speed}
    for table in tables.values():
        table[random.random(shape) < data.draw(st.sampled_from([0, 0.1, 0.7]))] = data.draw(
            st.sampled_from([0, np.nan])
        )
        table[:, random.random(shape[1]) < 0.1] = np.nan
    places = np.cumsum(random.choice([30, 300, 1500], shape[1]))
    try:
        state = quiet_estimate(traffic.Detectors(interval * np.arange(shape[0]), places, **tables), 3)
    except cf.DataError as error:
        outcome = [str(error)]
    else:
        outcome = [state.to_pandas().drop(columns=["time_s", "position_m"]), state.readings.to_pandas()]
        assert all(np.isfinite(each).all(axis=None) and (each >= 0).all(axis=None) for each in outcome)
        np.testing.assert_allclose(state.flow, state.density * state.speed, rtol=1e-6, atol=1e-9)
    assert outcome
