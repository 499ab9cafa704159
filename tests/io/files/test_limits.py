import gzip
import zipfile

import pytest

import crnflow as cf
from crnflow.tables.files import text as _text
from crnflow.tables.files.writing import spreadsheet_text
from crnflow.tables.formats import table

HEADER = b"time_s,position_m,flow_veh_h\n"


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.write(HEADER + b"0,0,1\n" * 2_000_000)
        file.truncate(2_000_000_000)  # a hole, which takes no room on disk
        with pytest.raises(cf.DataError, match=f"over {table.MOST_ROWS:,} rows"):
            cf.io.read_detectors(file.name)
        file.truncate(_text.MOST_BYTES + 1)
        with pytest.raises(cf.DataError, match="bytes, over the limit"):
            cf.io.read_detectors(file.name)
        file.truncate(0)


def test_packed_bombs_are_refused(tmp_path):
    (tmp_path / "bomb.csv.gz").write_bytes(
        gzip.compress(HEADER) + gzip.compress(b"0,0,1\n" * 2_000_000) * 100
    )
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(30_000_000))
    for name in ("bomb.csv.gz", "bomb.xlsx"):
        with pytest.raises(cf.DataError, match="unpacks to"):
            cf.io.read_detectors(tmp_path / name)


@pytest.mark.parametrize("read", ["read_detectors", "read_trajectories", "read_network", "read_sbml"])
def test_every_xml_reader_refuses_entities(tmp_path, read):
    (tmp_path / "x.xml").write_text('<!DOCTYPE x [<!ENTITY a "bb"><!ENTITY b "&a;&a;">]><x>&b;</x>')
    with pytest.raises(cf.DataError, match="declares XML entities"):
        getattr(cf.io, read)(tmp_path / "x.xml")


@pytest.mark.parametrize("name", ["=1+1", " +1", "-x", "@SUM(A1)", "\tx"])
def test_a_name_cannot_become_a_formula(name):
    assert spreadsheet_text(name) == "'" + name
