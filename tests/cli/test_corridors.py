import subprocess
import sys
import time

import lane_drop
import numpy as np
import pandas as pd
import pytest

import crnflow as cf
from crnflow.cli import main
from crnflow.cli._following import Follower

COLUMNS = ["time_s", "position_m", "flow_veh_h", "speed_km_h"]
WAVES = lane_drop.waves(30, lane_drop.STATIONS[:4]).to_pandas()[COLUMNS].round(1)


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments)])
    return stop.value.code


def test_a_corridor_on_falling_mileposts_is_fitted_and_changed_on_the_files_own_scales(
    write, tmp_path, capsys
):
    table = lane_drop.detectors().to_pandas()[COLUMNS]
    table["milepost"] = 20 - table.pop("position_m") / 1609.344
    table["timestamp"] = pd.Timestamp("2024-05-13 07:00") + pd.to_timedelta(table.pop("time_s"), "s")
    flags = "--direction", "decreasing", "--lanes", 3
    assert status("corridor", write(table), "--out", tmp_path / "fit", *flags) == 0
    corridor = cf.io.load(saved := tmp_path / "fit/corridor.npz")
    simulated = pd.read_csv(tmp_path / "fit/simulated.csv")
    np.testing.assert_allclose(simulated, corridor.readings().to_pandas()[COLUMNS], atol=1e-6)
    assert "GEH under 5" in (tmp_path / "fit/report.html").read_text()

    closure = "--close-lane", "19.5:19", "--close-lane", "19.5:19", "--during", "7:10", "7:25"
    assert status("simulate", saved, "--out", tmp_path / "closed", *closure) == 0
    expected = corridor.close_lanes((804.672, 1609.344), (600, 1500), 2).measures()
    measures = pd.read_csv(tmp_path / "closed/measures.csv", index_col=0)
    assert dict(measures.changed) == pytest.approx(expected, abs=1e-3)
    assert measures.difference.delay_veh_h > 20
    for flags, message in (
        (["--close-lane", "19"], "takes FROM:TO"),
        (["--during", "7:00", "8:00"], "Give one of them"),
        (["--add-lane", "19:18", "--during", "7", "8"], "such as 7:30"),
        (["--add-lane", "3:4"], "from milepost 20 to milepost 16.893"),
        (["--scheme", "ctm"], "is for a network file"),
    ):
        assert status("simulate", saved, "--out", tmp_path / "closed", *flags) == 2
        assert message in capsys.readouterr().err


def test_cutting_a_file_short_changes_no_earlier_forecast(write, tmp_path):
    for name, table in {"whole": WAVES, "cut": WAVES[:68]}.items():
        assert status("forecast", write(table), "--out", tmp_path / name, "--ahead", 2, "--ahead", 5) == 0
    whole, cut = ((tmp_path / name / "forecast.csv").read_text() for name in ("whole", "cut"))
    assert whole.startswith(cut)
    assert (whole.count("\n"), cut.count("\n")) == (1 + 2 * 120, 1 + 2 * 68)


def followed(file, out, text, ends):
    """A new start for each piece, as after a kill."""
    for end in ends:
        file.write_bytes(text[:end])
        Follower(file, {"lanes": None}, out, [120]).step()
        if (out / "forecast.csv").exists() and end < len(text):
            with (out / "forecast.csv").open("a") as table:
                table.write("half a row,")
    return pd.read_csv(out / "forecast.csv")


@pytest.mark.parametrize("dated", [False, True])
def test_a_growing_file_gives_the_same_however_its_lines_are_cut(tmp_path, dated):
    table = WAVES.iloc[
        [*range(41), *range(42, 60), 41, 59, *range(60, 120)]
    ]  # one is late, and one comes twice
    if dated:
        table = table.assign(time_s=pd.Timestamp("2024-05-13 23:52") + pd.to_timedelta(table.time_s, "s"))
    text = table.rename(columns={"time_s": "timestamp"} if dated else {}).to_csv(index=False).encode()
    ends = [len(text) * share // 100 for share in (17, 36, 37, 81, 100)]
    pieces = followed(tmp_path / "loops.csv", tmp_path / "pieces", text, ends)
    pd.testing.assert_frame_equal(
        pieces, followed(tmp_path / "loops.csv", tmp_path / "whole", text, ends[-1:])
    )
    assert pieces.time_s.tolist() == (WAVES.time_s + 120).tolist()


@pytest.mark.parametrize("wrong", [3000, 9e6])
def test_one_row_with_a_time_far_ahead_does_not_stop_a_follower(tmp_path, wrong):
    table = WAVES.copy()
    table.loc[50, "time_s"] = wrong
    text = table.to_csv(index=False).encode()
    ends = [len(text) * share // 100 for share in (30, 45, 100)]
    assert (
        followed(tmp_path / "loops.csv", tmp_path / "out", text, ends).time_s.tolist()
        == (WAVES.time_s + 120).tolist()
    )


def test_a_follower_that_is_killed_resumes_with_the_results_of_a_replay(write, tmp_path, capsys):
    file, out = write(WAVES[:60]), tmp_path / "live"
    command = ["forecast", file, "--out", out, "--ahead", "2", "--follow"]
    with subprocess.Popen([sys.executable, "-c", "from crnflow.cli import main; main()", *command]) as child:
        while not (out / "forecast.csv").exists() and child.poll() is None:
            time.sleep(0.02)
        child.kill()
    assert status("forecast", write(WAVES), "--out", tmp_path / "replay", "--ahead", 2) == 0
    assert Follower(file, {"lanes": None}, out, [120]).step()
    assert (out / "forecast.csv").read_text() == (tmp_path / "replay/forecast.csv").read_text()
    assert 'http-equiv="refresh"' in (out / "forecast.html").read_text()

    assert status(*command, "--ahead", 9) == 2
    assert "made with --ahead 2." in capsys.readouterr().err
    write(WAVES[:60])
    assert status(*command) == 2
    assert "no longer holds the lines" in capsys.readouterr().err
