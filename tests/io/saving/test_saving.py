import dataclasses
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from models import decay, ring
from random_models import TIMES, draw_model
from scoring import quiet_estimate

import crnflow as cf

#: Synthetic results as each format version wrote them. They must open in every later release.
STORED = Path(__file__).parent / "stored"


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(thing):
        cf.io.save(thing, tmp_path / "saved")
        return cf.io.load(tmp_path / "saved")

    return saved_and_loaded


def assert_same(first, second):
    assert type(first) is type(second)
    for field in dataclasses.fields(first):
        one, other = getattr(first, field.name), getattr(second, field.name)
        (assert_same if dataclasses.is_dataclass(one) else np.testing.assert_equal)(one, other)


@pytest.mark.parametrize("seed", range(6))
def test_a_run_and_its_derivative_come_back_with_their_model(again, seed):
    drawn = draw_model(seed)
    initial, parameters = drawn.arguments(drawn.values)
    runs = cf.tangent(drawn.model, initial, TIMES, {"p": 1.0}, 0.05, parameters, "numpy")
    for run, back in zip(
        runs, [again(runs[0]), pickle.loads(pickle.dumps(runs[1])) if seed else again(runs[1])], strict=True
    ):
        for name in [*"ABCOF", *drawn.reactions]:
            np.testing.assert_array_equal(back[name], run[name])
            np.testing.assert_allclose(back[cf.Average(name)], run[cf.Average(name)], rtol=1e-12)
            assert back.sites(name) == run.sites(name)
        assert (back.dt, back.method, back.nodes) == (run.dt, run.method, run.nodes)
    assert repr(again(drawn.model)) == repr(drawn.model)


def test_a_random_run_keeps_its_draws(again):
    run = cf.simulate(ring(5), {"O": [1, 1, 0, 0, 0]}, [0, 3, 6], "ssa", runs=3)
    back = again(run)
    assert back.seed == run.seed
    assert back.to_pandas().equals(run.to_pandas())
    np.testing.assert_array_equal(back[cf.Average("move")], run[cf.Average("move")])


def test_a_fit_can_still_be_profiled(again):
    result = cf.fit(decay(), {"time": [1, 2, 3], "A": [4.1, 1.9, 1.0]}, {"A": 8}, {"k": (0, np.inf)})
    back = again(result)
    assert (back.summary(), back.parameters) == (result.summary(), result.parameters)
    assert back.profile("k").equals(result.profile("k"))


def test_estimates_and_calibrations_come_back_whole(again, tmp_path):
    flow = 0.8 + 0.1 * np.sin(np.arange(36.0)).reshape(12, 3)
    flow[3, 1] = np.nan
    detectors = cf.traffic.Detectors(
        30 * np.arange(12), [0, 400, 800], flow=flow, speed=0 * flow + 20, lanes=2
    )
    state = quiet_estimate(detectors)
    assert_same(again(state), state)
    cf.io.write_estimate(state, tmp_path / "out")
    assert cf.io.load(tmp_path / "out").detectors.lanes.tolist() == [2, 2, 2]
    density = cf.simulate(
        cf.traffic.road(1, 8, max_speed=1, jam_density=1), {"O": np.linspace(0.1, 0.6, 8)}, [0, 0.1, 0.2]
    )["O"]
    calibration = cf.traffic.calibrate(density, 0.1, 1 / 8)
    assert_same(again(calibration), calibration)


def test_what_version_1_stored_opens():
    run, result, state = (cf.io.load(STORED / f"{kind}_1.npz") for kind in ("run", "fit", "estimate"))
    np.testing.assert_allclose(run.amount("O").sum(axis=1), 1.5)
    np.testing.assert_allclose(run["move"][0], [0, 0.25, 0.25, 0])
    assert result.parameters["k"] == pytest.approx(np.log(2))
    assert result.run([0, 4])["A"][-1, 0] == pytest.approx(0.5)
    np.testing.assert_allclose(state.speed, 20, rtol=0.05)
    assert state.detectors.positions.tolist() == [0, 400, 800]


def test_a_network_that_version_1_stored_runs_as_it_did():
    model, run = (cf.io.load(STORED / f"{kind}_1.npz") for kind in ("network", "network_run"))
    np.testing.assert_allclose(
        cf.simulate(model, {}, run.times, "euler", dt=2)["O"], run["O"], rtol=1e-9, atol=1e-12
    )
    assert run.amount("O")[-1].sum() == pytest.approx(0.5 * 300)


def test_an_estimate_of_version_1_is_still_written_and_reported(tmp_path):
    state = cf.io.load(STORED / "estimate_1.npz")
    cf.io.write_estimate(state, tmp_path)
    cf.plot.report(state, tmp_path / "report.html")
    assert (state.readings, state.speed_sd, state.detectors.chainage.sign) == (None, None, 1)
    assert list(pd.read_csv(tmp_path / "estimate.csv"))[-1] == "density_sd_veh_km"


def test_what_version_2_stored_opens():
    state, tracks = (cf.io.load(STORED / f"{kind}_2.npz") for kind in ("estimate", "trajectories"))
    np.testing.assert_allclose(state.speed, 20, rtol=0.05)
    assert state.speed_sd.shape == state.flow_sd.shape == state.speed.shape
    assert state.readings.status_counts()[1] == {"ok": 5, "impossible": 1}
    assert state.readings.place(1) == "milepost 11.75 (B)"
    assert state.detectors.clock.text(30) == "2024-05-13 07:00:30"
    np.testing.assert_allclose(state.detectors.occupancy[0], 0.1)
    np.testing.assert_allclose([*tracks.speeds, *tracks.chainage.marks(tracks.positions)], [20, 20, 1.2, 1])


def test_what_version_3_stored_opens():
    run = cf.io.load(STORED / "run_3.npz")
    assert run.events.name.tolist() == ["dose 1", "slow"]
    np.testing.assert_allclose(run.events.time, [0, np.log(2) + 1])
    np.testing.assert_allclose([run["A"][1, 0], run["k"][1, 0]], [4 / np.e, 0], atol=1e-9)


def test_what_version_4_stored_opens():
    clusters, routes = (cf.io.load(STORED / f"{kind}_run_4.npz") for kind in ("axes", "routes"))
    assert clusters.axes == {"size": (1, 2, 3, 4, 5)}
    np.testing.assert_allclose([clusters["mass"][:, 0], clusters["C"][:, 0] @ np.arange(1, 6)], 1)
    assert routes.amount("O_car")[-1].sum() == pytest.approx(60)
    assert routes[cf.Average("depart")].sum() == pytest.approx(0.2)  # which is solved for again


def test_the_run_that_version_5_stored_goes_on_with_its_reduction_and_its_waiting_event():
    run = cf.io.load(STORED / "run_5.npz")
    assert (run.sites("H"), run["inflow"][0].tolist()) == (["c"], [0, 1, 2])
    later = cf.simulate(run.model, run, [1, 3])
    assert later.events.time.tolist() == pytest.approx([np.log(2) + 1])
    np.testing.assert_allclose(later["H"][-1], 2 * (1 - np.exp(-3)) + 10)


def test_the_corridor_and_the_tracker_that_version_4_stored_go_on():
    corridor, tracker = (cf.io.load(STORED / f"{kind}_4.npz") for kind in ("corridor", "tracker"))
    np.testing.assert_allclose(corridor.readings().speed, 25, rtol=0.02)
    assert corridor.scale_demand(1.1).readings().flow[-1, -1] == pytest.approx(0.55, rel=0.01)
    assert (tracker.time, tracker.bookmark) == (1140, {"line": 7})
    tracker.update(1200, [0.5] * 3, [25] * 3)
    np.testing.assert_allclose(tracker.forecast().speed_km_h, 90, rtol=0.01)


def test_the_fits_that_version_3_stored_open():
    counts, petab = (cf.io.load(STORED / f"{kind}_3.npz") for kind in ("fit", "petab_fit"))
    assert counts.parameters["k"] == pytest.approx(
        (12 + 4) / (3 + 0.5), rel=1e-4
    )  # the mode of a gamma posterior
    assert counts.profile("k").negative_log_posterior.min() == pytest.approx(counts.starts[0])
    assert petab.log_likelihood == pytest.approx(-petab.starts[0])
    assert petab.residuals.measured.tolist() == [1.9, 1.0, 4.7, 1.9, 1.4]


def test_a_later_version_or_a_pickle_is_refused(tmp_path):
    np.savez(tmp_path / "later.npz", format_version=99)
    np.savez(tmp_path / "pickled.npz", format_version=1, contents=np.array([{}], dtype=object))
    for name, message in {"later": "format version 99", "pickled": "not saved by crnflow"}.items():
        with pytest.raises(cf.DataError, match=message):
            cf.io.load(tmp_path / f"{name}.npz")
    with zipfile.ZipFile(tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("contents.npy", bytes(20_000_000))
    with pytest.raises(cf.DataError, match="over the limit"):
        cf.io.load(tmp_path / "bomb.npz")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1), st.binary(max_size=3), st.booleans())
def test_a_damaged_file_is_refused_or_still_whole(tmp_path, share, inserted, cut):
    data = (STORED / "run_1.npz").read_bytes()
    at = int(share * len(data))
    (tmp_path / "run.npz").write_bytes(data[:at] + inserted + (b"" if cut else data[at + len(inserted) :]))
    try:
        outcome = cf.io.load(tmp_path / "run.npz")["O"][0].tolist()
    except cf.DataError as error:
        outcome = str(error)
    assert outcome == [0, 1, 0.5, 0] or "run.npz" in outcome


def test_the_sweep_and_the_prepared_run_that_version_5_stored_solve_again():
    runs, solve = cf.io.load(STORED / "sweep_5.npz")
    decay = np.exp(-np.outer([0.5, 2], [0, 1, 2]))
    np.testing.assert_allclose(
        [runs["A"][[0, 2], :, 0], runs["loss"][[0, 2], :, 0] / [[0.5], [2]]], [decay] * 2, rtol=1e-8
    )
    assert (list(runs.failures), runs.cases.k.tolist()) == ([1], [0.5, -1, 2])
    np.testing.assert_allclose(solve(k=2)["A"][:, 0], decay[1], rtol=1e-8)
