"""Each kind of shared work on a cluster on loopback, against the same work done here."""

import functools
import os
import types
import warnings

import numpy as np
import pandas as pd
import pytest
from models import decay, declared

import crnflow as cf
from crnflow.cli import main
from crnflow.traffic._estimation import decomposition

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client(peer):
    distributed = peer("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_an_ensemble_and_a_multistart_are_the_same_on_a_cluster(client):
    here, there = (
        cf.simulate(decay(), {"A": 90}, [0, 1, 2], "ssa", runs=9, seed=3, executor=each)
        for each in (None, client)
    )
    np.testing.assert_array_equal(here["A"], there["A"])
    data = {"time": [1, 2, 3], "A": [4.1, 1.9, 1.0]}
    here, there = (cf.fit(decay(), data, {"A": 8}, ["k"], starts=3, executor=each) for each in (None, client))
    assert (here.starts, here.parameters) == (there.starts, there.parameters)


def test_cross_validation_and_draws_are_the_same_on_a_cluster(client):
    seen = cf.calibration.Observation("A", [[8, 8], [4.2, 3.9], [2.2, 1.9]], at=[0, 0], noise=0.1)
    objective = cf.calibration.Objective(
        decay(), {"A": 8}, [0, 1, 2], [seen], [cf.calibration.Unknown("k", 0.5)], dt=0.25
    )
    here, there = (cf.calibration.cross_validate(objective, executor=each) for each in (None, client))
    np.testing.assert_array_equal(here.predictions, there.predictions)
    here, there = (cf.calibration.posterior(objective, [0.6], 3, executor=each) for each in (None, client))
    np.testing.assert_array_equal(here.draws, there.draws)


def test_the_windows_of_a_record_are_the_same_from_the_command_line(client, tmp_path, monkeypatch):
    monkeypatch.setattr(decomposition, "_MOST_ROWS", 45)
    times, positions = (each.ravel() for each in np.meshgrid(30 * np.arange(26), [0, 400, 800]))
    table = {
        "time_s": times,
        "position_m": positions,
        "flow_veh_h": 3000 + 300 * np.sin(times / 70),
        "speed_km_h": 72,
    }
    pd.DataFrame(table).to_csv(tmp_path / "loops.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "estimate",
                str(tmp_path / "loops.csv"),
                "--out",
                str(tmp_path),
                "--scheduler",
                client.scheduler.address,
            ]
        )
    with warnings.catch_warnings(action="ignore", category=cf.FitWarning):
        here, there = cf.traffic.estimate(cf.io.read_detectors(tmp_path / "loops.csv")), cf.io.load(tmp_path)
    assert len(there.fitted_values["sections"]) > 1
    np.testing.assert_allclose([there.density, there.density_sd], [here.density, here.density_sd], rtol=1e-6)


def test_a_sweep_survives_a_worker_that_dies_midway(client, tmp_path):
    model = declared("A B", {"A -> B": "k"}, k=1.0)
    cases, parent, marker = [{"k": 0.1 * n} for n in range(8)], os.getpid(), tmp_path / "died"

    def fatal(work, *arguments):
        """Ends the first worker that gets a job."""
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return work(*arguments)

    executor = types.SimpleNamespace(submit=functools.partial(client.get_executor(pure=False).submit, fatal))
    here, there = (cf.sweep(model, {"A": 1}, [0, 1], cases, executor=each) for each in (None, executor))
    assert marker.exists()
    np.testing.assert_array_equal([run["B"] for run in here], [run["B"] for run in there])
    np.testing.assert_allclose([run["A"][-1, 0] for run in there], np.exp(-0.1 * np.arange(8)))
