"""Durations, periods and names, in the types and spellings that pandas, Arrow and people give them."""

import datetime
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import crnflow as cf

SECONDS = 86_340 + 30.0 * np.arange(4)  # past the end of a day
SINCE = pd.Series(pd.to_timedelta(np.repeat(SECONDS, 2), unit="s"))
START = pd.Timestamp("2024-05-13")


def readings(time, name="time"):
    return pd.DataFrame({name: time, "position_m": [0, 500] * 4, "flow_veh_h": 1800, "speed_km_h": 90.5})


def parquet(table, folder):
    pq.write_table(pa.table(table), folder / "t.parquet")
    return folder / "t.parquet"


DURATIONS = {
    **{unit: SINCE.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")},
    "arrow": SINCE.astype(pd.ArrowDtype(pa.duration("ms"))),
    "printed by pandas": SINCE.astype(str),
    "printed by Python": SINCE.map(lambda since: str(datetime.timedelta(seconds=since.total_seconds()))),
    "ISO 8601": SINCE.map(pd.Timedelta.isoformat),
}


@pytest.mark.parametrize("kind", DURATIONS)
def test_durations_are_read_as_their_seconds(tmp_path, write, kind):
    table = readings(DURATIONS[kind])
    for source in (table, parquet(table, tmp_path), write(table)):
        np.testing.assert_array_equal(cf.io.read_detectors(source).times, SECONDS)


def test_a_duration_keeps_its_length_whatever_unit_its_column_names(tmp_path):
    path = parquet(readings(SINCE, "time_min"), tmp_path)
    np.testing.assert_array_equal(cf.io.read_detectors(path).times, SECONDS)


def test_a_duration_beside_a_date_is_the_time_of_that_day(write):
    table = readings(SINCE - pd.Timedelta(hours=12)).assign(date=START)
    for source in (table, write(table)):
        assert cf.io.read_detectors(source).start == "2024-05-13 11:59:00"


def test_periods_in_parquet_are_read_by_their_starts(tmp_path):
    periods = pd.Series(pd.period_range(START, periods=4, freq="5min").repeat(2))
    bare = pa.table(readings(periods.array.asi8))
    marks = {
        "ARROW:extension:name": "pandas.period",
        "ARROW:extension:metadata": json.dumps({"freq": "5min"}),
    }
    marked = bare.cast(bare.schema.set(0, pa.field("time", pa.int64(), metadata=marks)))
    for table in (marked, readings(periods)):
        detectors = cf.io.read_detectors(parquet(table, tmp_path))
        assert (detectors.start, detectors.interval) == ("2024-05-13 00:00:00", 300)


def test_durations_in_measurements_are_refused_since_a_models_time_has_no_unit(tmp_path):
    table = pd.DataFrame({"time": SINCE, "A": 1.0})
    for source in (table, parquet(table, tmp_path)):
        with pytest.raises(cf.DataError, match="durations"):
            cf.io.read_measurements(source)


def test_names_keep_their_spelling(write):
    names = ["№ 83", "Ｂ²", "ﬁeld"]
    path = write(pd.DataFrame({"time": [0, 1, 2], "node": names, "µ": ["１", "−2", "3"]}))
    read = cf.io.read_measurements(path)
    assert (read.node.tolist(), read["µ"].tolist()) == (names, [1, -2, 3])
    links = write(pd.DataFrame({"from": names[:2], "to": names[1:], "length_m": 400, "speed_km_h": 50}))
    assert list(cf.io.read_network(links)) == names
    loops = write(readings(np.repeat(SECONDS, 2), "time_s").assign(detector=names[:2] * 4))
    assert cf.io.read_detectors(loops).names == tuple(names[:2])


def test_a_row_of_units_is_no_measurement(write):
    expected = pd.DataFrame({"time": [0.0, 1.0], "node": ["a", "b"], "A": [5.0, 3.0]})
    pd.testing.assert_frame_equal(
        cf.io.read_measurements(write("time,node,A\n-,-,-\n0,a,5\n1,b,3\n")), expected
    )
    with pytest.warns(cf.DataWarning, match=r"line 2 is taken for a row of units \(h, mM\)"):
        read = cf.io.read_measurements(write("time,node,A\nh,,mM\n0,a,5\n1,b,3\n"))
    pd.testing.assert_frame_equal(read, expected)


def test_an_accent_is_one_letter_however_it_is_stored(write):
    read = cf.io.read_measurements(write("time,node,A\n0,Cafe\u0301,5\n1,Caf\u00e9,3\n"))
    assert set(read.node) == {"Café"}


@pytest.mark.parametrize(
    ("rows", "advice"),
    [("0,(5)", "with a minus sign"), ("0,5 mM", "without its unit"), ("0,5\n1,?", "Leave a gap empty")],
)
def test_a_cell_that_is_no_number_gets_advice_that_fits(write, rows, advice):
    with pytest.raises(cf.DataError, match=advice):
        cf.io.read_measurements(write(f"time,A\n{rows}\n2,1\n3,1\n"))


def test_a_table_may_come_with_a_code_fence_or_a_row_of_totals(write, tmp_path):
    write("```\nnode_id,x_coord,y_coord\n1,8.50,47.3\n2,8.51,47.3\nTotal,17.01,94.6\n```\n", "node.csv")
    write("link_id,from_node_id,to_node_id,lanes,capacity\n1,1,2,1,1800\n", "link.csv")
    with pytest.warns(cf.DataWarning):
        roads = cf.io.read_network(tmp_path)
    assert roads.edges[1, 2]["length"] == pytest.approx(754, abs=1)  # 0.01° of longitude there
    trips = write("<END OF METADATA>\nOrigin 1\n2 : 360;\n", "TRIPS.TNTP")
    assert cf.io.read_demand(trips, roads) == {"trips": {(1, 2): 0.1}}
