"""Doing what a message says must work."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from detector_tables import MILE, NAMES, POSTS, by_lane, check, clean, dated, named, table, wide

import crnflow as cf
from crnflow.cli import _estimating, main

VALUES = {"m": "position_m", "vph": "flow_veh_h", "kmh": "speed_km_h"}
BY_NAME = named(s="time_s", name="station", count="count", mph="speed_mph")
OCCUPIED = table().assign(o=table().vpkm * 6.5 / 30)  # percent, on three lanes
LISTED = pd.DataFrame({"station": NAMES, "milepost": POSTS})
TRACKS = pd.DataFrame(
    {"vehicle": [1, 1, 2, 2], "time_s": [0, 50, 300, 350], "position_m": [0, 1000, 0, 1000]}
)
LOOPS = "".join(
    f'<interval begin="{row.s}" end="{row.s + 300}" id="{row.name}_{row.lane}" nVehContrib="{row.count}" '
    f'speed="{row.mph * MILE / 3600!r}"/>'
    for row in by_lane().itertuples()
)
EDGES = "".join(
    f'<edge id="{n}" from="{n}" to="{n + 1}"><lane id="{n}_0" index="0" speed="30" length="{length!r}"/></edge>'
    for n, length in enumerate([*(np.diff(POSTS) * MILE).tolist(), 100])
)


def backwards():
    jam = cf.traffic.synthetic_jam(1, duration=300, headway=1.5).to_pandas().query("position_m % 240 == 20")
    return jam.assign(position_m=1000 - jam.position_m)


#: By the flags that the one message must add: the files, of which the first is named, and any flags to begin with.
CASES = {
    "--position-unit --time-unit --flow-unit --speed-unit": [named(s="time", m="position", count="volume", kmh="speed")],
    "--flow-unit --speed-unit": [named(s="time_s", post="milepost", vph="volume", mph="speed")],
    "--density-unit": [named(s="time_s", m="x_m", vpkm="density", vph="flow_vph")],
    "--date-order": [dated("%m/%d/%Y %H:%M", table("2024-03-04 07:00"))],
    "--timezone": [dated("%F %R", table("2024-03-31 01:00", "Europe/Berlin"))],
    "--timezone ": [dated("%F %R", table("2024-11-03 00:30", "America/Chicago"))],
    "--road": [pd.concat([clean().assign(dir="N"), clean()[:9].assign(dir="S")])],
    "--column": [clean().assign(avg_speed_mph=1)],
    "--column ": [named(by_lane(), s="time_s", m="x_m", lane="Spur", count="count", mph="speed_mph")],
    "--column  ": [clean().assign(start_s=table().s + 7)],
    "--column --column --column --column": [named(s="Zeit (s)", m="Ort (m)", vph="q (Kfz/h)", kmh="v (km/h)")],
    "--column --speed-unit": [named(s="time_s", m="x_m", vph="flow_vph", kmh="speed of cars")],
    "--positions": [BY_NAME, LISTED],
    "--column --positions": [BY_NAME.rename(columns={"station": "Querschnitt"}), LISTED],
    "--vehicle-length --lanes": [named(OCCUPIED, s="time_s", m="x_m", count="count", o="occ_pct")],
    "--lanes": [named(table().assign(vph=table().vph / 3), s="time_s", m="x_m", vph="flow_vphpl", kmh="speed_kph")],
    "--position-unit": [wide(vph="flow_vph {m}", kmh="speed_kph {m}")],
    "--positions --network": [
        {
            "loops.xml": f"<detector>{LOOPS}</detector>",
            "loops.add.xml": "<additional>"
            + "".join(f'<inductionLoop id="{NAMES[n // 2]}_{n % 2 + 1}" lane="{n // 2}_0" pos="0"/>' for n in range(6))
            + "</additional>",
            "road.net.xml": f"<net>{EDGES}</net>",
        }
    ],
}  # fmt: skip


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command up to the fit. Gives its status, its message, and what would have been fitted."""
    monkeypatch.chdir(tmp_path)
    seen = {}

    def record(detectors, *_, **options):
        seen.update(options, detectors=detectors)
        raise SystemExit(0)

    monkeypatch.setattr(_estimating, "_estimate", record)

    def command(text):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(text)[1:])
        return stop.value.code, capsys.readouterr().err, seen

    return command


def cured(run, command):
    """What the pasted command reads, and the flags that it added."""
    status, message, _ = run(command)
    assert status == 2
    pasted = message.splitlines()[-1].strip()
    assert pasted.startswith(command), message
    status, message, seen = run(pasted)
    assert status == 0, message
    return seen, re.findall(r"--[\w-]+", pasted.removeprefix(command))


@pytest.mark.parametrize("flags", CASES)
def test_the_pasted_command_reads_the_road(run, write, flags):
    first = CASES[flags][0]
    files = (
        first
        if isinstance(first, dict)
        else dict(zip(["my loops.csv", "places.csv"], CASES[flags], strict=False))
    )
    for name, content in files.items():
        write(content, name)
    seen, added = cured(run, f"crnflow estimate {shlex.quote(next(iter(files)))} --out out")
    assert added == flags.split()
    check(seen["detectors"])


def test_a_road_read_backwards_is_turned_round(run, write):
    write(backwards())
    seen, added = cured(run, "crnflow estimate loops.csv --out out")
    assert (added, seen["detectors"].chainage.sign) == (["--direction"], -1)


def test_a_bare_matrix_a_decimal_mark_and_a_sheet_are_asked_for(run, write):
    write("31 35 52\n30 48 77\n33 71 90\n", "matrix.txt")
    seen, added = cured(run, "crnflow estimate matrix.txt --out out")
    assert added == ["--matrix-rows", "--interval", "--spacing", "--quantity", "--density-unit"]
    assert seen["detectors"].density[1, 2] == pytest.approx(0.077)
    write("time_s;position_m;flow_veh_h;speed_km_h\n0;0;1800;95,125\n5;0;900;90\n")
    assert cured(run, "crnflow estimate loops.csv --out out")[0]["detectors"].speed[0, 0] == pytest.approx(
        95.125 / 3.6
    )
    with pd.ExcelWriter("days.xlsx") as book:
        for name in ("Monday one", "Tuesday"):
            clean().to_excel(book, sheet_name=name, index=False)
    check(cured(run, "crnflow estimate days.xlsx --out out")[0]["detectors"])


def test_one_message_covers_detectors_ramps_and_probes(run, write):
    write(named(s="time_s", m="position_m", vph="flow_veh_h", kmh="speed"))
    write(pd.DataFrame({"time_s": [0, 300], "position_m": 500, "flow": [601, -1]}), "ramps.csv")
    write(TRACKS.rename(columns={"time_s": "time"}), "probes.csv")
    seen, added = cured(run, "crnflow estimate loops.csv --out out --ramps ramps.csv --probes probes.csv")
    assert added == ["--speed-unit", "--flow-unit", "--time-unit"]
    np.testing.assert_allclose(3600 * seen["ramps"][0].flow[:2], [601, -1], rtol=1e-5)
    np.testing.assert_allclose(seen["probes"].sample_speeds(), 20)


def test_the_cures_of_grid_work(run, write):
    both_ways = pd.concat([TRACKS, TRACKS[:2].assign(vehicle=3, position_m=[900, 0])])
    write(both_ways.assign(car=7), "tracks.csv")
    _, added = cured(run, "crnflow grid tracks.csv --interval 50 --cell-length 500")
    assert added == ["--column", "--direction"]
    assert pd.read_csv("grid.csv").speed_km_h.max() == pytest.approx(72)


#: Where nothing can be guessed: the file, the first flags, what the message says, and what the user then adds.
BY_HAND = [
    (BY_NAME, "", "columns detector and position_m", "--positions elsewhere/where.csv"),
    (named(s="Zeit", **VALUES), "", "--column time=NAME", "--column time=Zeit --time-unit s"),
    (
        named(s="time_s", m="x_m", vph="q", kmh="v"), "", "--column flow=NAME",
        "--column flow=q --column speed=v --flow-unit veh/h --speed-unit km/h",
    ),
    (clean(), "--speed-unit mph", "Correct one of them", "--speed-unit km/h"),
    (clean(), "--lane-change 5000:2", "needs --lanes", "--lanes 3"),
    (clean(), "--timezone Berlin", "such as America/Chicago", "--timezone America/Chicago"),
    (
        named(table().assign(vph=table().vph / 3), s="time_s", m="x_m", vph="flow_vphpl", kmh="speed_kph"),
        "--lane-change 5000:2", "needs --lanes", "--lanes 3",
    ),
    (
        named(OCCUPIED, s="time_s", m="x_m", count="count", o="occ"),
        "--lanes 3 --vehicle-length 6.5 --occupancy-unit fraction", "--occupancy-unit right", "--occupancy-unit percent",
    ),
]  # fmt: skip


@pytest.mark.parametrize(("frame", "first", "says", "then"), BY_HAND)
def test_a_cure_that_needs_the_users_knowledge_works(run, write, frame, first, says, then):
    write(frame)
    Path("elsewhere").mkdir()
    write(pd.DataFrame({"detector": NAMES, "position_m": POSTS * MILE}), "elsewhere/where.csv")
    status, message, _ = run(f"crnflow estimate loops.csv --out out {first}")
    assert (status, says in message) == (2, True), message
    status, message, seen = run(f"crnflow estimate loops.csv --out out {first} {then}")
    assert status == 0, message
    check(seen["detectors"])


def test_every_keyword_that_a_message_can_offer_is_pasted_here():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(cf.__file__).parent.glob("**/*.py"))
    offered = set(re.findall(r'SuggestedOption\(\s*"(\w+)"', source))
    pasted = (
        "units columns date_order timezone road positions vehicle_length lanes network direction matrix_rows"
    )
    assert offered == {
        *pasted.split(),
        "quantity",
        "decimal",
        "sheet",
        "length_unit",
    }  # the last in io/networks
