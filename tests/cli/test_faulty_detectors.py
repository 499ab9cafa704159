"""The small failing inputs, through the whole command."""

import json

import numpy as np
import pandas as pd
import pytest

from crnflow.cli import main

#: The files, the flow (veh/h) at 600 m or throughout with its tolerance, the statuses beside ok, and a note.
CASES = [
    ("one_crawl_reading", 4500, 0.1, {"impossible": 1}, "above the jam density"),
    ("one_negative_speed", 4500, 0.1, {"impossible": 1}, "speed is negative"),
    ("count_255", 4600, 0.1, {"impossible": 1}, "more than 3 lanes carry"),
    ("dead_station_zeros", 4600, 0.1, {"dead": 12}, "12 at 600 m from 360 s"),
    ("clock_jitter", 4500, 0.1, {}, "onto intervals of 30 s"),
    ("duplicate_differs", 4500, 0.1, {}, "line 43 and line 98"),
    ("date_and_timestamp", 4500, 0.1, {}, "'timestamp' is the time"),
    ("split_flow split_speed", 4800, 0.002, {}, "'AggSpeed' is the speed, in mi/h"),
    ("detector_per_lane detector_per_lane_positions", 3780, 0.002, {}, "Lanes are added up"),
    ("detector_per_lane_equal detector_per_lane_positions", 4320, 0.002, {}, "Lanes are added up"),
]


@pytest.mark.parametrize(("names", "flow", "tolerance", "statuses", "note"), CASES)
def test_the_right_flow_comes_out_with_a_note(
    shared, tmp_path, capsys, names, flow, tolerance, statuses, note
):
    files = [str(shared / "faults" / "detectors" / f"{name}.csv") for name in names.split()]
    with pytest.raises(SystemExit, match="0"):
        main(["estimate", *files, "--lanes", "3", "--out", str(tmp_path)])
    assert note in "".join(capsys.readouterr())
    estimate, readings = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("estimate", "readings"))
    at_fault = estimate.query("position_m == 600 and time_s in (300, 540)")
    np.testing.assert_allclose((at_fault if len(at_fault) else estimate).flow_veh_h, flow, rtol=tolerance)
    np.testing.assert_allclose(estimate.speed_km_h, 97, rtol=0.07)
    assert list(readings)[:5] == ["time_s", "position_m", "flow_veh_h", "speed_km_h", "status"]
    assert readings.notna().all(axis=None)
    assert readings.query("status != 'ok'").status.value_counts().to_dict() == statuses
    assert json.loads((tmp_path / "summary.json").read_text())["bottlenecks"] == []
