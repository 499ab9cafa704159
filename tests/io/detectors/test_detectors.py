import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import crnflow as cf

HEADER = "time_s,position_m,density_veh_km,flow_veh_h\n"
ROWS = ["0,10.5,50,3600\n", "0,200,25.5,1800\n", "30,10.5,,\n", "30,200,100,720\n"]
CLEAN = HEADER + "".join(ROWS)


@pytest.fixture
def read(tmp_path):
    def from_content(content):
        path = tmp_path / "loops.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cf.io.read_detectors(path)

    return from_content


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        ("Zählstellen\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n,,,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ",").replace("3600", "3.600"),
        CLEAN.replace("3600", '"3,600"'),
        CLEAN.replace(",,", ",NA,-1"),
        CLEAN.replace(ROWS[2], ""),
        HEADER + "".join(ROWS[::-1]) + ROWS[0],
        "Time (s),POSITION [m],Density (veh/km),flowVehH\n" + "".join(ROWS),
        "speed_m_s,position_km,flow_veh_s,time_min\n20,0.0105,1,0\n19.60784313725,0.2,0.5,0\n2,0.2,0.2,0.5\n",
    ],
    ids=range(18),
)
def test_every_ordinary_form_reads_the_same(read, content):
    detectors = read(content)
    np.testing.assert_allclose([*detectors.times, *detectors.positions], [0, 30, 10.5, 200])
    np.testing.assert_allclose(detectors.density, [[0.05, 0.0255], [np.nan, 0.1]])
    np.testing.assert_allclose(detectors.flow, [[1, 0.5], [np.nan, 0.2]])


def test_an_interval_without_rows_is_a_gap(read):
    detectors = read(CLEAN + "90,200,1,1\n")
    assert detectors.times.tolist() == [0, 30, 60, 90]
    assert np.isnan(detectors.density[2]).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        (HEADER, "no rows"),
        (b"PK\x03\x04\0\0", "not a workbook"),
        ("a,b\n1,2\n", "no header with a time"),
        ("time_s,position_m\n0,0\n", "no column of density"),
        (CLEAN.replace("density_veh_km", "density"), "'density' has no unit that we know"),
        (CLEAN.replace("flow_veh_h", "density_veh_m"), "both give the density"),
        (CLEAN.replace("1800", "lots"), "line 3: 'lots' under 'flow_veh_h' is not a number"),
        (CLEAN.replace("1800", "inf"), "line 3"),
        (CLEAN.replace("25.5", "25,5"), "line 3: 5 cells in a table of 4"),
        (HEADER + "0,0,-5,1\n30,0,-7,1\n", "line 2: the density is negative. So are most"),
        (CLEAN.replace("30,200", ",200"), "line 5: the time is missing"),
        (CLEAN + "0,200,26,1800\n", "line 3 and line 6: two different values of density"),
        (CLEAN + "3e9,200,1,1\n", "line 6: the time 3000000000 s lies"),
        (CLEAN + "60,200,1,1\n105,200,1,1\n", "line 7: the time 105 s does not fit intervals of 30 s"),
        ("time_s;position_m;flow_veh_h\n0;0;1,800\n5;0;900\n", "decimal mark or a thousands separator"),
    ],
)
def test_a_fault_is_named_with_its_place(read, content, message):
    with pytest.raises(cf.DataError, match=message):
        read(content)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, len(CLEAN)), st.integers(0, 5), st.text('0123456789,.;"-e\n\r\0 x', max_size=5))
def test_a_damaged_file_is_read_or_refused_with_our_own_error(read, at, cut, inserted):
    try:
        outcome = read(CLEAN[:at] + inserted + CLEAN[at + cut :])
    except cf.DataError as error:
        outcome = str(error)
    assert "loops.csv" in outcome if isinstance(outcome, str) else outcome.interval > 0


NAMES = [
    "time_s",
    "date",
    "Time",
    "x_m",
    "milepost",
    "id",
    "vehicle",
    "lane",
    "lanes",
    "count",
    "speed_mph",
    "occ %",
    "S1",
    "",
    "dir",
]
CELLS = [
    "0",
    "1",
    "5",
    "10",
    "-1",
    "1,5",
    "1e308",
    "",
    "NA",
    "x",
    "07:00",
    "2024-01-13",
    "13/1/24 7:05",
    "1/2/2024",
    "2024-01-13T07:00Z",
    "N",
]


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_table_is_read_or_refused_with_our_own_error(tmp_path, data):
    header = data.draw(
        st.sampled_from([["time_s", "x_m", "count"], ["vehicle", "time_s", "x_m"], ["date"], []])
    )
    header = header + data.draw(st.lists(st.sampled_from(NAMES), max_size=4))
    cells = st.sampled_from(data.draw(st.sampled_from([CELLS[:4], CELLS[:9], CELLS, CELLS[10:]])))
    rows = data.draw(st.lists(st.lists(cells, min_size=len(header), max_size=len(header)), max_size=6))
    (tmp_path / "any.csv").write_text("\n".join(";".join(row) for row in [header, *rows]))
    options = data.draw(
        st.sampled_from(
            [{}, {"timezone": "America/Chicago"}, {"between": (0, 7)}, {"direction": "decreasing"}]
        )
    )
    for read in (
        cf.io.read_detectors,
        lambda *given, **more: cf.io.read_trajectories(*given, **more).averages(1, 1),
    ):
        try:
            outcome = read(tmp_path / "any.csv", **options).interval
        except cf.CrnflowError as error:
            outcome = len(str(error))
        assert outcome > 0
