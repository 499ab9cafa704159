"""Agencies' layouts, spreadsheets' habits and slips: first on the synthetic road, then as published."""

import numpy as np
import pandas as pd
import pytest
from detector_tables import (
    COUNTS,
    FLOW,
    MILE,
    MPH,
    NAMES,
    POSTS,
    ROWS,
    by_lane,
    check,
    clean,
    dated,
    named,
    table,
    wide,
    with_cell,
)
from hypothesis import given
from hypothesis import strategies as st

import crnflow as cf

SERIAL = (table().when - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
VALUES = {"m": "position_m", "vph": "flow_veh_h", "kmh": "speed_km_h"}
PLAIN = named(s="Time", m="Position", vph="Flow", kmh="Speed")


def under_header(frame, *cells):
    return pd.concat([pd.DataFrame([cells], columns=frame.columns), frame.astype(object)])


def lane_columns(pattern):
    lanes = {
        pattern.format(lane=lane + 1, name=name, unit=unit): values[..., lane].ravel()
        for lane in (0, 1)
        for name, unit, values in (("volume", "count", COUNTS), ("speed", "mph", MPH))
    }
    return named(s="time_s", m="position_m").assign(**lanes)


def ragged():
    return "".join(
        line.rstrip(",") + "\n" for line in clean().assign(remark="", by="").to_csv(index=False).splitlines()
    )


HABITS = {
    "serial dates": named(table().assign(when=SERIAL.round(5)), when="Date Time", **VALUES),
    "a serial date and a share of a day": named(
        table().assign(d=SERIAL // 1, t=SERIAL % 1), d="Date", t="Time", **VALUES
    ),
    "a serial date and a clock": dated("%H:%M").assign(Date=45621),
    "shares of a day": named(table().assign(t=SERIAL % 1), t="Time", **VALUES),
    "Unix time": named(table().assign(s=1_732_518_000 + table().s), s="timestamp", **VALUES),
    "a date and a timestamp": dated("%F %T").assign(date="2024-11-25"),
    "a date, a clock and a timestamp": dated("%F %T").assign(
        date="2024-11-25", time=table().when.dt.strftime("%R")
    ),
    "a row of units": under_header(PLAIN, "s", "m", "veh/h", "km/h"),
    "units in brackets beside a date": under_header(
        dated("%F %R").set_axis(PLAIN.columns, axis=1), "hh:mm", "[m]", "[veh/h]", "[km/h]"
    ),
    "units said twice": under_header(clean(), "s", "m", "veh/h", "km/h"),
    "a total row": pd.concat(
        [clean(), pd.DataFrame([["Total", "", 1e6, ""], ["Average", "", 2400, 71]], columns=clean().columns)]
    ),
    "a total for each time": pd.concat([clean(), clean()[::3].assign(position_m="Total")]),
    "a sum without a word": pd.concat([clean(), pd.DataFrame({"flow_veh_h": [1e6]})]),
    "units in the cells": PLAIN.assign(
        **{
            name: PLAIN[name].map(repr) + unit
            for name, unit in zip(PLAIN, (" s", "m", " veh/h", " km/h"), strict=True)
        }
    ),
    "two units in one column": clean().assign(
        position_m=[f"{at / 1000!r} km" if at > 1000 else f"{at!r} m" for at in table().m]
    ),
    "a position only on a station's first row": named(
        table().assign(m=table().m[:3]), s="time_s", name="station", **VALUES
    ),
    "a station that is renamed": named(
        table().assign(name=table().name + (table().s > 3000).map({True: " new", False: ""})),
        s="time_s",
        name="station",
        **VALUES,
    ),
    "a blank position without names": with_cell(clean(), 40, "position_m", ""),
    "rows without their last empty cells": ragged(),
    "a last line cut short": clean().to_csv(index=False) + "9000,0.0,21",
    "a row of too many cells": clean().to_csv(index=False) + "0,0,1,2,3\n",
    "a mistyped year": pd.concat(
        [dated("%F %R"), with_cell(dated("%F %R")[:1], 0, "Timestamp", "2042-11-25 07:05")]
    ),
    "a time that is none": pd.concat(
        [dated("%F %R"), with_cell(dated("%F %R")[:1], 0, "Timestamp", "2024-13-11 07:05")]
    ),
    "a row between two intervals": pd.concat([clean(), clean()[:1].assign(time_s=450)]),
    "a revised row": pd.concat([clean()[:1].assign(flow_veh_h=clean().flow_veh_h[0] + 12), clean()]),
    "the same position in two units": clean().assign(milepost=table().post),
    "lane1_speed": lane_columns("lane{lane}_{name}_{unit}"),
    "Speed L1": lane_columns("{name} L{lane} ({unit})"),
    "speed_1": lane_columns("{name}_{lane} [{unit}]"),
    "totals among the lanes": named(
        pd.concat([by_lane(), table().assign(lane="All", mph=1)]),
        s="time_s",
        m="x_m",
        lane="lane",
        count="count",
        mph="speed_mph",
    ),
    "a total with only one of its lanes": named(
        pd.concat([by_lane()[::2], table().assign(lane="Total")]),
        s="time_s",
        m="x_m",
        lane="lane",
        count="count",
        mph="speed_mph",
    ),
    "detectors at one position": named(
        by_lane().assign(name=by_lane().name + by_lane().lane.map("_{}".format)),
        s="time_s",
        name="detector",
        m="x_m",
        count="count",
        mph="speed_mph",
    ),
    "a column of totals": wide(vph="flow_veh_h {m} m", kmh="speed_km_h {m} m").assign(Total=1),
}


@pytest.mark.parametrize("name", HABITS)
def test_a_habit_or_a_slip_reads_as_the_clean_table(write, name):
    check(cf.io.read_detectors(write(HABITS[name])))


def test_serial_dates_are_the_dates_that_the_spreadsheet_shows(write):
    assert cf.io.read_detectors(write(HABITS["serial dates"])).start == "2024-11-25 07:00:00"


@pytest.mark.parametrize(
    ("cell", "status", "note"),
    [("lots", "no flow", "line 9: 'lots'"), ("-20", "impossible", "line 9: the flow is negative")],
)
def test_one_bad_cell_is_a_gap_with_a_note(write, cell, status, note):
    read = cf.io.read_detectors(write(with_cell(clean(), 7, "flow_veh_h", cell)))
    assert np.argwhere(np.isnan(read.flow)).tolist() == [[2, 1]]
    assert read.status_counts()[1] == {"ok": ROWS - 1, status: 1}
    assert note in "".join(read.notes)


def test_two_rows_far_apart_are_both_left_out(write):
    read = cf.io.read_detectors(write(pd.concat([clean(), clean()[:1].assign(flow_veh_h=9)])))
    assert read.status_counts()[0] == {"ok": ROWS - 1, "conflicting rows": 1}


@given(
    st.integers(0, 1000), st.sampled_from([0.01, 0.05, 0.12]), st.booleans(), st.sampled_from([20, 30, 300])
)
def test_clocks_that_jitter_are_snapped(seed, share, only_late, interval):
    random = np.random.default_rng(seed)
    errors = (
        share
        * interval
        * (random.uniform(only_late - 1, 1, 3 * ROWS) + np.tile(random.uniform(0, 1, 3), ROWS))
    )
    read = cf.io.read_detectors(clean().assign(time_s=3600 + table().s / 300 * interval + errors))
    np.testing.assert_allclose(read.times, 3600 + interval * np.arange(ROWS))
    np.testing.assert_allclose(read.flow, FLOW)


def test_a_detector_that_counts_over_two_intervals_is_not_doubled():
    counts = named(s="time_s", m="x_m", mph="speed_mph").assign(count=np.tile([100, 200, 100], ROWS))
    read = cf.io.read_detectors(counts[(counts["count"] == 100) | (counts.time_s % 600 == 0)])
    np.testing.assert_allclose(read.flow[::2], 100 / 300)


def test_a_file_for_each_quantity_and_station_is_joined(write):
    files = [
        write(named(rows, s="time_s", **{key: column}), f"{name}_{column[:5]}.csv")
        for name, rows in table().groupby("name")
        for key, column in (("count", "count"), ("mph", "speed_mph"))
    ]
    check(cf.io.read_detectors(files, dict(zip(NAMES, POSTS * MILE, strict=True))))


def test_a_detector_for_each_lane_takes_its_lane_and_direction_from_the_list(write):
    rows = by_lane().assign(id=by_lane().name + by_lane().lane.map("{}".format), post=50 - by_lane().post)
    listed = named(
        rows[:6].assign(text=rows.name[:6] + " SB"),
        id="detectorid",
        post="milepost",
        lane="lanenumber",
        text="place",
    )
    files = [
        write(with_cell(listed.reset_index(drop=True), 3, "milepost", ""), "list.csv"),
        write(named(rows, s="time_s", id="detectorid", count="count", mph="speed_mph")),
    ]
    read = cf.io.read_detectors(files)
    check(read)
    assert read.lanes.tolist() == [2, 2, 2]
    np.testing.assert_allclose(read.chainage.marks(read.positions), 50 - POSTS)


@pytest.mark.parametrize("twin", ["A", "Z"])
def test_of_two_whole_stations_at_one_postmile_the_one_on_this_road_is_kept(write, twin):
    other = table().query("name == 'S2'").assign(name=twin, count=9, mph=70)
    check(
        cf.io.read_detectors(
            write(
                named(
                    pd.concat([table(), other]).assign(n=2),
                    s="time_s",
                    name="station",
                    post="postmile",
                    n="lanes",
                    count="count",
                    mph="speed_mph",
                )
            )
        )
    )


def test_a_lane_of_zeros_is_a_gap_but_a_lane_closed_everywhere_is_not():
    lanes = lane_columns("lane{lane}_{name}_{unit}")
    during, here = lanes.time_s.between(3000, 5700), lanes.position_m == 0
    for rows, faulty in ((during & here, 10), (during, 0)):
        read = cf.io.read_detectors(lanes.assign(lane2_volume_count=lanes.lane2_volume_count.mask(rows, 0)))
        assert np.isnan(read.flow).sum() == read.status_counts()[0].get("lane out", 0) == faulty


def test_a_lane_whose_traffic_moved_over_is_no_fault():
    lanes = lane_columns("lane{lane}_{name}_{unit}")
    moved = lanes.time_s.between(3000, 5700) & (lanes.position_m == 0)
    lanes.loc[moved, "lane1_volume_count"] += lanes.lane2_volume_count[moved]
    lanes.loc[moved, "lane2_volume_count"] = 0
    np.testing.assert_allclose(cf.io.read_detectors(lanes).flow, FLOW)


def test_ramps_come_onto_the_detectors_clock_and_scale(write):
    road = cf.io.read_detectors(
        named(
            table().assign(post=50 - table().post),
            when="time",
            post="milepost",
            count="count",
            mph="speed_mph",
        ),
        direction="decreasing",
    )
    quarters = pd.date_range("2024-11-25 06:45", periods=8, freq="15min")
    ramps = pd.concat(
        pd.DataFrame({"time": quarters, "milepost": post, "type": kind, "count": 90 * np.arange(8)})
        for post, kind in ((39.5, "on"), (39.5, "off"), (20, "on"))
    )
    with pytest.warns(cf.DataWarning, match="Dropped 1 ramp beyond the end stations"):
        found = cf.io.read_ramps(write(ramps), road)
    expected = np.r_[np.repeat(0.1 * np.arange(1, 8), 3), [np.nan] * 9]
    np.testing.assert_allclose([ramp.position for ramp in found], 0.25 * MILE)
    np.testing.assert_allclose(sorted((ramp.flow for ramp in found), key=np.nansum), [-expected, expected])


@pytest.fixture(scope="module")
def corridors(shared):
    return shared / "data" / "corridors"


def test_the_published_radars_give_the_prepared_day(corridors):
    file = corridors / "published" / "i24_2024-07-09.csv.gz"
    with pytest.raises(
        cf.DataError, match=r"add: --speed-unit mph --flow-unit count --direction decreasing$"
    ):
        cf.io.read_detectors(file)
    read = cf.io.read_detectors(
        file, units={"speed": "mph", "flow": "count"}, direction="decreasing", timezone="America/Chicago"
    )
    prepared = cf.io.read_detectors(corridors / "i24_20240709.csv.gz")
    np.testing.assert_allclose(read.positions, prepared.positions - prepared.positions[0], atol=0.2)
    assert read.clock.text(read.times[0]) == "2024-07-09 06:00:30"
    for name in ("flow", "speed"):
        assert np.mean(np.isclose(getattr(read, name), getattr(prepared, name), rtol=0.01)) > 0.99


def test_the_published_workbooks_give_the_prepared_day(corridors):
    read = cf.io.read_detectors(sorted(corridors.glob("published/i405_*.xlsx")), between=(8, 13))
    prepared = cf.io.read_detectors(corridors / "i405_0408.csv.gz")
    assert read.clock.text(read.times[0]) == "2019-04-08 10:00:00"
    known = ~np.isnan(prepared.flow)
    for name in ("flow", "speed", "occupancy"):
        np.testing.assert_allclose(getattr(read, name)[known], getattr(prepared, name)[known], rtol=0.005)
    assert read.lanes.tolist() == prepared.lanes.tolist()


@pytest.mark.parametrize(("road", "first"), [("3", 14.32), ("4", 24.77)])
def test_portlands_loops_add_up_by_station(corridors, road, first):
    files = sorted(corridors.glob("published/portland_*"))
    read = cf.io.read_detectors(files, road=road, units={"speed": "mph", "flow": "count"})
    loops = (
        pd.read_csv(files[1])
        .merge(pd.read_csv(files[0]))
        .query(f"highwayid == {road} and milepost == {first}")
    )
    assert read.chainage.marks(read.positions[0]) == pytest.approx(first)
    assert 20 * np.nansum(read.flow[:, 0]) == pytest.approx(loops.volume.sum())


@pytest.mark.parametrize(
    ("file", "road"), [("d04_text_meta_2025_01_15.txt.gz", "17N"), ("d05_text_meta_2025_04_18.txt", "101N")]
)
def test_published_metadata_places_synthetic_readings(corridors, write, file, road):
    meta = pd.read_csv(corridors / "published" / file, sep="\t").query("Type == 'ML'")
    lines = [
        f"05/13/2024 07:{minute:02}:00,{name},100,.1,60" + "," * 21 for minute in (0, 5) for name in meta.ID
    ]
    read = cf.io.read_detectors(
        [write("\n".join(lines), "raw.txt"), corridors / "published" / file], road=road
    )
    own = meta[meta.Fwy.astype(str) + meta.Dir == road]
    assert own.Abs_PM.duplicated().any()
    np.testing.assert_allclose(read.positions / MILE, np.unique(own.Abs_PM))
    np.testing.assert_allclose(read.flow, 100 / 300)
    assert not {"501010052", "501017072"} & set(read.names)  # whose names say that they face south
    with pytest.raises(cf.DataError, match="has no readings"):
        cf.io.read_detectors(corridors / "published" / file)


def test_a_pems_station_file_gives_its_ramps_with_their_signs(write):
    kinds = {700001: ("ML", 1), 700002: ("OR", 1.2), 700003: ("FR", 1.4), 700004: ("ML", 2)}
    rows = [
        f"05/13/2024 07:{minute:02}:00,{name},7,405,N,{kind},.5,40,100,{300 if kind == 'ML' else 30},.1,60"
        for minute in (0, 5)
        for name, (kind, _) in kinds.items()
    ]
    listed = "".join(f"{name}\t405\tN\t{at}\t{kind}\n" for name, (kind, at) in kinds.items())
    files = write("\n".join(rows), "stations.txt"), write("ID\tFwy\tDir\tAbs_PM\tType\n" + listed, "meta.txt")
    with pytest.warns(cf.DataWarning):
        ramps = cf.io.read_ramps(files[0], cf.io.read_detectors(*files), files[1])
    np.testing.assert_allclose(
        [[ramp.position / MILE, *ramp.flow] for ramp in ramps], [[1.2, 0.1, 0.1], [1.4, -0.1, -0.1]]
    )


def test_real_ramps_keep_their_signs(corridors):
    with pytest.warns(cf.DataWarning):
        ramps = cf.io.read_ramps(
            corridors / "i210_20140204_ramps.csv.gz", cf.io.read_detectors(corridors / "i210_20140204.csv.gz")
        )
    table = pd.read_csv(corridors / "i210_20140204_ramps.csv.gz").query("68.3 < position_m < 30637.2")
    assert len(ramps) == table.station.nunique()
    assert 3600 * sum(np.nansum(ramp.flow) for ramp in ramps) == pytest.approx(table.flow_veh_h.sum())
