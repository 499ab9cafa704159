"""One synthetic data set, written in each layout and form, must read as the same table or give the named error."""

import gzip

import numpy as np
import pandas as pd
import pytest
from detector_tables import (
    COUNTS,
    DENSITY,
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

import crnflow as cf

PLACES = {"positions": dict(zip(NAMES, POSTS * MILE, strict=True))}
BERLIN, AUTUMN, SPRING = (
    {"timezone": "Europe/Berlin"},
    ("2024-10-27 01:30", "Europe/Berlin"),
    ("2024-03-31 01:00", "Europe/Berlin"),
)
OCCUPANCY = table().assign(occ=100 * DENSITY.ravel() / 2 * 6.5)
SAME = {
    "clean": (clean(), {}),
    "density and flow": (
        named(s="Time (s)", m="Position [m]", vpkm="Density (veh/km)", vph="Flow (vehicles per hour)"),
        {},
    ),
    "run together": (named(s="TIMESEC", m="positionM", vph="FlowVPH", kmh="avgspeedkmh"), {}),
    "American": (named(when="Date/Time", post="Milepost", count="Vehicle Count", mph="Speed (mph)"), {}),
    "per five minutes": (
        named(when="5 Minutes", post="Abs_PM", count="Flow (Veh/5 Minutes)", mph="Speed (mph)"),
        {},
    ),
    "other columns": (clean().assign(speed_limit_mph=55, quality="ok", speed_85_km_h=99), {}),
    "unit flags": (
        named(s="time", post="position", count="volume", mph="speed"),
        {"units": {"time": "s", "position": "mi", "flow": "count", "speed": "mph"}},
    ),
    "foreign names": (
        named(s="Zeit (s)", m="Ort (m)", vph="q (Kfz/h)", kmh="v (km/h)"),
        {"columns": {"time": "Zeit (s)", "position": "Ort (m)", "flow": "q (Kfz/h)", "speed": "v (km/h)"}},
    ),
    "per lane": (
        named(
            table().assign(vph=6 * COUNTS.sum(axis=2).ravel(), n=2),
            s="time_s",
            m="x_m",
            vph="flow_vphpl",
            kmh="speed_kph",
            n="Lanes",
        ),
        {},
    ),
    "occupancy": (
        named(OCCUPANCY, s="time_s", m="x_m", count="count", occ="Occupancy (%)"),
        {"vehicle_length": 6.5, "lanes": 2},
    ),
    "lower mileposts": (
        named(table().assign(post=50 - table().post), s="time_s", post="MP", vph="flow_vph", mph="speed_mph"),
        {"direction": "decreasing"},
    ),
    "southbound": (
        named(
            table().assign(post=50 - table().post, d="SB"),
            s="time_s",
            post="milepost",
            vph="flow_vph",
            mph="speed_mph",
            d="Direction",
        ),
        {},
    ),
    "names": (named(s="time_s", name="Station ID", count="count", mph="speed_mph"), PLACES),
    "a row for each lane": (
        named(by_lane(), s="time_s", m="position_m", lane="Lane", count="count", mph="speed_mph"),
        {},
    ),
    "wide by name": (wide(vph="{name} flow (veh/h)", mph="speed_mph_{name}"), PLACES),
    "wide by position": (wide(vph="flow_veh_h_{post}mi", kmh="Speed at MP {post} (km/h)"), {}),
    "shuffled and repeated": (
        pd.concat([clean(), clean()[:7]]).sample(frac=1, random_state=0).iloc[:, ::-1],
        {},
    ),
    "clocks a little apart": (clean().assign(time_s=clean().time_s + [0, 2, 1] * ROWS), {}),
    "a stretch": (
        pd.concat([clean(), clean()[:9].assign(position_m=lambda rows: rows.position_m + 9000)]),
        {"between": (0, 5000)},
    ),
    "date and clock apart": (
        dated("%H:%M").assign(Date="25.11.2024").rename(columns={"Timestamp": "Time"}),
        {},
    ),
    "either way round": (dated("%m/%d/%Y %H:%M", table("2024-03-04 23:00")), {"date_order": "mdy"}),
    "offsets in autumn": (dated("%Y-%m-%dT%H:%M:%S%z", table(*AUTUMN)), {}),
    "zone names in spring": (dated("%Y-%m-%d %H:%M %Z", table(*SPRING)), {}),
    "local autumn": (dated("%d.%m.%Y %H:%M", table(*AUTUMN)), BERLIN),
    "local autumn, newest first": (dated("%d.%m.%Y %H:%M", table(*AUTUMN))[::-1], BERLIN),
    "local spring": (dated("%d.%m.%Y %H:%M", table(*SPRING)), BERLIN),
    **{
        form: (dated(form, table("2024-11-25 11:00")), {})
        for form in [
            "%Y-%m-%d %H:%M:%S",
            "%Y/%m/%d %H:%M",
            "%Y%m%dT%H%M%S",
            "%Y-%m-%dT%H:%M:%S.000Z",
            "%d/%m/%Y %H:%M",
            "%m/%d/%y %I:%M %p",
            "%d-%b-%Y %H:%M",
            "%a, %d %B %Y %H:%M:%S GMT",
            "%b %d, %Y %I:%M:%S %p",
            "%H:%M:%S",
            "%I:%M %p",
        ]
    },
}


@pytest.mark.parametrize("name", SAME)
def test_a_layout_reads_as_the_clean_table(write, name):
    frame, options = SAME[name]
    check(cf.io.read_detectors(write(frame), **options))


LONG = pd.concat([clean()] * 5).to_csv(index=False)  # beyond the lines that are read one by one
FORMS = {
    "marked": LONG.encode("utf-8-sig"),
    "UTF-16": LONG.replace(",", "\t").encode("utf-16"),
    "code page and titles": ("Zählstellen, März\nDate:,2024-11-25\nTime interval,5 min\n\n" + LONG).encode(
        "cp1252"
    ),
    "gzip": gzip.compress(LONG.replace("\n", "\r\n").encode(), mtime=0),
    "decimal commas": LONG.replace(",", ";").replace(".", ","),
    "aligned": "".join(f"  {line.replace(',', '    ')} \n" for line in LONG.splitlines()),
    "empty rows and a second header": LONG + ",,,\n\n" + LONG,
    "a second header alone": LONG + LONG,
    "thousands": pd.concat([clean()] * 5)
    .assign(flow_veh_h=lambda rows: rows.flow_veh_h.map("{:,}".format))
    .to_csv(index=False),
    "commented": "# made by a logger\n# " + LONG + "# the end\n",
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_reads_as_the_clean_table(write, name):
    check(cf.io.read_detectors(write(FORMS[name])))


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "frame"])
def test_workbooks_parquet_and_frames_keep_their_own_numbers_and_dates(tmp_path, kind):
    frame, path = (
        named(when="time", post="milepost", count="count", mph="speed_mph"),
        tmp_path / f"loops.{kind}",
    )
    if kind == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"About": ["synthetic"]}).to_excel(book, sheet_name="Notes")
            frame.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    elif kind == "parquet":
        frame.assign(time=frame.time.dt.tz_localize("Europe/Berlin")).to_parquet(path)
    detectors = cf.io.read_detectors(frame.set_index("time") if kind == "frame" else path)
    check(detectors)
    assert detectors.start == ("2024-11-25 06:00:00 UTC" if kind == "parquet" else "2024-11-25 07:00:00")


def test_a_file_for_each_detector_is_placed_by_the_folders_table(write, tmp_path):
    for name, rows in table().groupby("name"):
        write(named(rows, when="Date_Time", count="RadarVehiclesCount", mph="RadarSpeed_MPH_"), f"{name}.csv")
    with pytest.raises(cf.DataError, match=r"detector 'S1' lies.*--positions"):
        cf.io.read_detectors(tmp_path)
    write(pd.DataFrame({"File": [f"{name}.csv" for name in NAMES], "Milepost": POSTS}), "positions.csv")
    check(cf.io.read_detectors(tmp_path))


def test_a_wide_file_for_each_quantity_says_it_in_its_name(write):
    files = [write(wide(vph="{post}"), "flow_veh_h.csv"), write(wide(mph="{post}"), "speed.csv")]
    check(cf.io.read_detectors(files, units={"position": "mi", "speed": "mph"}))


@pytest.mark.parametrize("raw", [False, True])
def test_pems_files_are_read_with_their_metadata(write, raw):
    lines = []
    for number, row in enumerate(table("2024-03-04 07:00").itertuples()):
        lead = f"{row.when:%m/%d/%Y %H:%M:%S},{400001 + number % 3}"
        lanes = [f"{COUNTS[divmod(number, 3)][lane]},.1,{MPH[divmod(number, 3)][lane]}" for lane in (0, 1)]
        others = [lead.replace(",4000", f",{stem}") for stem in (5000, 6000)]
        if raw:
            lines += [f"{each},{','.join(lanes)}" + "," * 18 for each in [lead, *others]]
        else:
            tail = f".4,20,100,{row.count},.08,{row.mph!r}" + ",,,,,0" * 8
            lines += [
                f"{each},4,80,{way},{tail}"
                for each, way in zip([lead, *others], ["W,ML", "W,OR", "E,ML"], strict=True)
            ]
    meta = "ID\tFwy\tDir\tDistrict\tState_PM\tAbs_PM\tLength\tType\tLanes\tName\n" + "".join(
        f"{stem + n}\t80\t{way}\t4\tR{n}\t{90 - POSTS[n]}\t.4\t{kind}\t2\tSome St\n"
        for n in range(3)
        for stem, way, kind in [(400001, "W", "ML"), (500001, "W", "OR"), (600001, "E", "ML")]
    )
    files = (
        write(gzip.compress("\n".join(lines).encode()), "d04_text_station.txt.gz"),
        write(meta, "d04_text_meta.txt"),
    )
    with pytest.raises(cf.DataError, match=r"roads 80E, 80W\. Choose one \(--road\)"):
        cf.io.read_detectors(*files)
    detectors = cf.io.read_detectors(*files, road="80W")
    check(detectors)
    assert (detectors.lanes.tolist(), detectors.start) == ([2, 2, 2], "2024-03-04 15:00:00 UTC")


def test_sumo_loops_are_added_up_by_position(write):
    intervals = [
        f'<interval begin="{row.s}" end="{row.s + 300}" id="{row.name}_{row.lane}" nVehContrib="{row.count}" speed="99" '
        f'harmonicMeanSpeed="{row.mph * MILE / 3600!r}"/>'
        for row in by_lane().itertuples()
    ]
    loops = [
        f'<inductionLoop id="{row.name}_{row.lane}" lane="main_{row.lane}" pos="{row.m!r}"/>'
        for row in by_lane()[:6].itertuples()
    ]
    files = (
        write(f"<detector>{''.join(intervals)}</detector>", "e1.xml"),
        write(f"<additional>{''.join(loops)}</additional>", "e1.add.xml"),
    )
    check(cf.io.read_detectors(*files))


def test_the_public_matrices_give_their_published_averages(shared):
    folder, options = shared / "data" / "ngsim", {"matrix_rows": "position", "interval": 5, "spacing": 19.96}
    files = [folder / f"NGSIM_US101_{name}_Data.txt" for name in ("Density", "Flow")]
    detectors = cf.io.read_detectors(
        files, units={"density": "veh/ft", "flow": "veh/s", "position": "ft"}, **options
    )
    truth = cf.io.read_detectors(folder / "us101_truth.csv")
    for name in ("density", "flow"):
        np.testing.assert_allclose(
            getattr(detectors, name)[:, 1:-1].reshape(540, 17, 6).mean(axis=2),
            getattr(truth, name),
            atol=2e-5,
        )
    with pytest.raises(cf.DataError, match="--density-unit"):
        cf.io.read_detectors(files, **options)
    with pytest.raises(cf.DataError, match="--matrix-rows"):
        cf.io.read_detectors(files)


def test_the_public_radars_are_read_with_their_gaps(shared):
    folder = shared / "data" / "detectors"
    detectors = cf.io.read_detectors(folder, {"SB4": 0, "SB5": 800, "SB6": 1600})
    for column, name in enumerate(["SB4", "SB5", "SB6"]):
        _, mph, count = (values for _, values in pd.read_csv(folder / f"{name}.csv").items())
        np.testing.assert_allclose(
            [detectors.flow[:, column], detectors.speed[:, column]],
            [count / 300, mph.where(count > 0) * 0.44704],
        )
    assert detectors.start == "2014-11-25 00:00:00"


REFUSED = {
    "day or its month first.*--date-order": dated("%m/%d/%Y %H:%M", table("2024-03-04 07:00")),
    "line 7: the time .* the other way round": with_cell(
        dated("%m/%d/%Y %H:%M"), 5, "Timestamp", "25/11/2024 07:05"
    ),
    "line 7: .* states a time zone": with_cell(dated("%F %R"), 5, "Timestamp", "2024-11-25 07:05Z"),
    "two different values .*--timezone": dated("%F %R", table(*AUTUMN)),
    "skips the hour .*--timezone": dated("%F %R", table(*SPRING)),
    "day before. Add a column of dates": dated("%H:%M", table("2024-11-25 23:00")),
    "'speed' has no unit .*--speed-unit": named(s="time_s", m="x_m", vph="flow_vph", mph="speed"),
    "'Speed \\(knots\\)' has no unit .*--speed-unit": named(
        s="time_s", m="x_m", vph="flow_vph", mph="Speed (knots)"
    ),
    "'volume' has no unit .*--flow-unit": named(s="time_s", m="x_m", vph="volume", mph="speed_mph"),
    "'time' has no unit .*--time-unit": named(s="time", m="x_m", vph="flow_vph", mph="speed_mph"),
    "--vehicle-length": named(OCCUPANCY, s="time_s", m="x_m", count="count", occ="occupancy_pct"),
    "one lane.*--lanes": named(s="time_s", m="x_m", vph="flow (veh/h/lane)", mph="speed_mph"),
    "--column lane=": named(by_lane(), s="time_s", m="x_m", lane="Spur", count="count", mph="speed_mph"),
    "roads N, S.*--road": pd.concat([clean().assign(dir="N"), clean().assign(dir="S")]),
    "--quantity": wide(vph="{name}"),
    "crnflow grid": named(s="time_s", name="vehicle_id", m="position_m", kmh="speed_km_h"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_unclear_is_refused_with_the_flag_that_settles_it(write, message):
    with pytest.raises(cf.DataError, match=message):
        cf.io.read_detectors(write(REFUSED[message]))


def test_a_flag_may_not_contradict_the_header(write):
    with pytest.raises(cf.DataError, match="is in km/h, but --speed-unit says mi/h"):
        cf.io.read_detectors(write(clean()), units={"speed": "mph"})


def test_jams_that_run_up_the_mileposts_ask_for_the_direction(write):
    jam = cf.traffic.synthetic_jam(1, duration=600, headway=1.5).to_pandas().query("position_m % 240 == 20")
    onward, back = (
        jam.assign(milepost=5 + sign * jam.position_m / MILE).drop(columns="position_m") for sign in (1, -1)
    )
    expected = cf.io.read_detectors(write(onward))
    with pytest.raises(cf.DataError, match="--direction decreasing"):
        cf.io.read_detectors(write(back))
    np.testing.assert_array_equal(
        cf.io.read_detectors(write(back), direction="decreasing").flow, expected.flow
    )


def test_gaps_and_what_was_dropped_are_told(write):
    text = "time_s,x_m,count,speed_km_h,remark\n0,0,0,88,\n60,0,-1,NA,\n120,0,6,0,\n180,0,30,72,\n180,0,30,72,again\n"
    detectors = cf.io.read_detectors(write(text))
    np.testing.assert_allclose(
        [detectors.flow[:, 0], detectors.speed[:, 0]], [[0, np.nan, 0.1, 0.5], [np.nan] * 3 + [20]]
    )
    told = "\n".join(detectors.notes)
    for part in (
        "'speed_km_h' is the speed, in km/h",
        "not used: 'remark'",
        "Dropped 1 repeated row.",
        "no vehicle passed",
        "4 intervals of 60 s",
    ):
        assert part in told


def test_measurements_for_a_fit_come_through_the_same_reader(write):
    model = cf.Model()
    model.add_species("Pinene")
    path = write("Run 3\n\nTime;PINENE\n1.230;88,35\n3.060;NA\n".encode("utf-16"))
    expected = pd.DataFrame({"time": [1230.0, 3060.0], "Pinene": [88.35, np.nan]})
    pd.testing.assert_frame_equal(cf.io.read_measurements(path, model), expected)
