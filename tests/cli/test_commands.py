import errno
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from models import decay

import crnflow as cf
from crnflow import plot
from crnflow.cli import main
from crnflow.tables.files.writing import staged

FILES = {
    ".crnflow.json",
    "estimate.csv",
    "readings.csv",
    "estimate.npz",
    "summary.json",
    "report.html",
    "density.png",
    "fitted_speeds.png",
    "fundamental_diagram.png",
}


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


@pytest.fixture
def table(tmp_path):
    times, positions = np.meshgrid(1_700_000_000 + 30 * np.arange(20), [0, 400, 800], indexing="ij")
    flow = 3000 + 300 * np.sin((times - positions / 20) / 70)
    path = tmp_path / "<b onclick=x>[red].csv"
    pd.DataFrame(
        {
            "time_s": times.ravel(),
            "position_m": positions.ravel(),
            "flow_veh_h": flow.ravel(),
            "speed_km_h": 72,
        }
    ).to_csv(path)
    return path


@pytest.mark.parametrize("method", ["default", "published"])
def test_estimate_writes_a_row_for_each_time_and_cell(table, tmp_path, method):
    out = tmp_path / "out"
    assert (
        status("estimate", table, "--lanes", 2, "--cell-length", 100, "--out", out, "--method", method) == 0
    )
    assert {path.name for path in out.iterdir()} == FILES
    result = pd.read_csv(out / "estimate.csv")
    assert list(result) == ["time_s", "position_m", "density_veh_km", "flow_veh_h", "speed_km_h"] + [
        "density_sd_veh_km",
        "speed_sd_km_h",
        "flow_sd_veh_h",
    ] * (method == "default")
    assert result.time_s.tolist() == np.repeat(1_700_000_000 + 30 * np.arange(20), 9).tolist()
    assert result.position_m[:9].tolist() == list(range(0, 801, 100))
    assert result.density_veh_km.mean() == pytest.approx(3000 / 72, rel=0.03)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["format_version"], summary["settings"]["method"]) == (1, method)
    assert list(summary["validation"]) == ["estimate", "linear interpolation", "adaptive smoothing"]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;b onclick=x&gt;[red].csv" in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}


def test_ramps_and_lane_changes_reach_the_estimate(table, tmp_path):
    assert (
        status("estimate", table, "--lanes", 3, "--lane-change", "500:2", "--ramp", 200, "--out", tmp_path)
        == 0
    )
    settings = json.loads((tmp_path / "summary.json").read_text())["settings"]
    assert (settings["lanes"], settings["lane_changes_m"], settings["ramps_m"]) == ([3, 2], [500], [200])
    assert table.exists()


def test_bad_input_gives_status_2_and_one_message(table, tmp_path, capsys):
    table.write_text("time_s,position_m,density_veh_km\n0,0,10\n0,90,1840\n5,0,1900\n")
    assert status("estimate", table, "--lanes", 5, "--out", tmp_path / "out") == 2
    assert (
        f"{table}, line 3: density 1840 veh/km is above the jam density of 5 lanes (1100 veh/km)"
        in capsys.readouterr().err
    )
    assert status("estimate", tmp_path / "none.csv", "--out", tmp_path) == 2
    assert status("estimate", table, "--out", table) == 2
    assert status("estimate", table, "--out", tmp_path, "--lanes", 2, "--lane-change", "soon") == 2


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("failure", "code"), [(OSError(errno.ENOSPC, "No space left on device"), 2), (KeyboardInterrupt, 130)]
)
def test_a_full_disk_or_an_interrupt_leaves_earlier_results_as_they_were(
    table, tmp_path, monkeypatch, failure, code
):
    def fail(*_):
        raise failure

    command = "estimate", table, "--out", tmp_path / "out", "--cell-length"
    with staged(tmp_path / "out", ()) as scratch:
        (scratch / "estimate.csv").write_text("earlier")
    earlier = contents(tmp_path / "out")
    monkeypatch.setattr(plot, "report", fail)
    assert status(*command, 200) == code
    assert contents(tmp_path / "out") == earlier


def test_grid_writes_what_estimate_reads_and_replaces_only_its_own_file(tmp_path, capsys):
    (tmp_path / "tracks.csv").write_text("Auto;t;x\n1;0;0\n1;10;200,0\n2;0;100\n2;5;200\n")
    out = tmp_path / "out" / "boxes.csv"
    command = "grid", tmp_path / "tracks.csv", "--out", out, "--cell-length", 100, "--column", "vehicle=Auto"
    assert status(*command) == 2
    assert "--time-unit" in capsys.readouterr().err
    for _ in range(2):
        assert status(*command, "--time-unit", "s", "--position-unit", "m") == 0
    assert "Column 'x' is the position, in m" in capsys.readouterr().out
    np.testing.assert_allclose(cf.io.read_detectors(out).density, [[0.01, 0.01], [0, 0.01]])
    out.write_text("the user's own")
    assert status(*command, "--time-unit", "s", "--position-unit", "m") == 2
    assert "not as crnflow wrote it" in capsys.readouterr().err
    assert out.read_text() == "the user's own"


def test_the_demo_beats_both_baselines_on_its_synthetic_truth(tmp_path, capsys):
    assert status("demo", "--out", tmp_path) == 0
    rows = capsys.readouterr().out.split("synthetic truth")[1].splitlines()[3:6]
    ours, linear, smoothing = (np.array(row.split()[-3:], dtype=float) for row in rows)
    assert (ours < np.minimum(linear, smoothing)).all()
    assert {path.name for path in tmp_path.iterdir()} == FILES | {
        "truth_and_estimate.png",
        "synthetic_detectors.csv",
    }


def test_heavy_libraries_load_only_when_used():
    program = (
        "import sys, crnflow as cf, crnflow.cli\n"
        "assert 'sympy' not in sys.modules\n"
        "m = cf.Model(); m.add_species('A'); cf.simulate(m, {}, [0, 1], 'euler')\n"
        "print([name for name in ('numba', 'pandas', 'matplotlib') if name in sys.modules])"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )


def test_an_sbml_model_is_simulated_to_a_table_and_a_picture(tmp_path, capsys):
    cf.io.write_sbml(decay(), tmp_path / "decay.xml", {"A": 1})
    command = "simulate", tmp_path / "decay.xml", "--out", tmp_path, "--duration", 2
    assert status(*command, "--interval", 1, "--set", "k=2", "--set", "A=3") == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "simulation.csv").A, 3 * np.exp([0, -2, -4]))
    assert (tmp_path / "simulation.png").read_bytes().startswith(b"\x89PNG")
    assert status(*command, "--scheme", "ctm") == 2
    assert "--scheme is for a road network" in capsys.readouterr().err
