"""Whatever a file holds, a reader returns something sound or raises InputError. It never even warns.

FUZZ_EXAMPLES=20000 makes a long run with fresh examples.
"""

import contextlib
import io
import os
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sim_core.errors import InputError
from sim_core.formats.detectors import ReadOptions, read_measurements, read_sites
from sim_core.formats.gmns import read_gmns
from sim_core.formats.text import read_text

pytestmark = pytest.mark.filterwarnings("error")
fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 250)),
    derandomize="FUZZ_EXAMPLES" not in os.environ,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

DETECTOR_FILES = [
    "time,detector,count,speed_kmh / 0,a,1,50 / 60,a,2,60 / 0,b,3,70",
    "date,hour,site,lane,flow,observed / 13.02.2024,1,a,1,5,100 / 13.02.2024,24,a,1,5,0",
    "start,end,site,direction,count / 2024-10-27 02:00,2024-10-27 02:30,a,N,1 / 2024-10-27 02:30,03:00,a,S,1",
    "time,a,b / ,veh/h,mph / 2024-03-31T01:00+01:00,1,2 / 2024-03-31T03:00+02:00,3,4",
    "time,duration_s,lane 1,lane 2,site / 2024-03-31 02:00,60,1,2,a / 2024-03-31 02:01,60,3,4,a",
    "site,date,07:00-07:15,07:15-07:30 / a,02/13/2024,1,2 / a,02/14/2024,3,4",
    "yr,m,d,hh,mm,site,vol / 2024,2,13,7,0,a,1 / 2024,2,13,7,15,a,2",
    "Detector,Time,qPKW,qLKW,vPKW,vLKW / d,0,3,1,100,80 / d,1,8,0,110,0",
    "Start Date,04/02/2019 / Time,VDS,AggFlow / 10:00,1,5 / 10:05,1,6",
    "10/04/2022 00:00:00,1,4,101,N,ML,.4,50,80,88,.01,70 / 10/04/2022 00:05:00,1,4,101,N,ML,.4,50,0,8,.01,70",
]
NETWORK = {
    "config": "short_length,long_length,speed,crs / meter,meter,kph,",
    "node": "node_id,x_coord,y_coord,ctrl_type,node_type / 1,0,0,, / 2,100,0,signal, / 3,100,100,,external",
    "link": "link_id,from_node_id,to_node_id,directed,length,lanes,free_speed,capacity,geometry_id,dir_flag"
    " / 1,1,2,0,100,2,50,1800,1,1 / 2,2,3,0,100,,50,,,",
    "geometry": 'geometry_id,geometry / 1,"LINESTRING (0 0,100 0)"',
    "lane": "link_id,lane_num / 2,1",
    "segment": "link_id,ref_node_id,start_lr,end_lr,l_lanes_added / 1,1,60,100,1",
    "movement": "node_id,ib_link_id,ob_link_id,start_ib_lane,end_ib_lane,type,ctrl_type / 2,1,2,-1,1,left,yield",
}
AWKWARD = (
    '|0|1|2|3|-1|24|0.5|1e17|-1e17|1e999|1e-320|nan|1.234|"1,234"|²|٣|1707807600|99999999|4326|3857|total|"|'
    "24:00|999:00|00:00-00:00|0001-01-01|9999-12-31 23:59|1901-01-01 00:00+19:59|2024-02-30|2024-03-31 02:30|"
    "1 May 24|time|date|end|hour|minute|count|speed|detector|lane|year|all|ft|mile|1:reverse"
)
cells = st.sampled_from(AWKWARD.split("|")) | st.text(max_size=6) | st.floats().map(str)
CHOICES = {
    "timezone": ["Europe/Berlin", "Australia/Lord_Howe"],
    "stamp": ["start", "end", "within"],
    "interval_s": [1, 7.7, 900, 86400],
    "time_unit": ["s", "h", "hhmm"],
    "date": ["2024-03-31", "0001-01-01"],
    "date_order": ["mdy", "ymd"],
    "repeats": ["sum", "last"],
    "decimal": ["comma"],
    "wide": [True],
    "header": ["time,detector,count", ",", "hour"],
    "encoding": ["utf-16", "shift_jis", "utf-7"],
    **{f"{role}_column": ["1", "2", "3+4"] for role in ("time", "date", "detector", "lane", "count", "speed")},
}
choices = st.sampled_from([(name, value) for name, values in CHOICES.items() for value in values])
options = st.lists(choices, max_size=3).map(lambda chosen: ReadOptions(**dict(chosen)))


@st.composite
def edited(draw, text):
    """A valid table with a few cells changed, and cells or rows dropped or repeated."""
    rows = [row.split(",") for row in text.split(" / ")]
    for _ in range(draw(st.integers(0, 3))):
        row = draw(st.sampled_from(rows))
        at = draw(st.integers(0, len(row)))
        match draw(st.integers(0, 7)):
            case 0:
                del row[at : at + 1]
            case 1:
                rows.append(list(row))
            case 2:
                row.clear()
            case _:
                row[at : at + 1] = [draw(cells)]
    return "\n".join(map(",".join, rows)).encode()


@st.composite
def damaged(draw, data):
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.binary(max_size=4)) + data[at + draw(st.integers(0, 4)) :]


def small_workbook():
    book = openpyxl.Workbook()
    for row in (["time", "a"], [0, 1], [60, 2]):
        book.active.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


LOOPS = b'<?xml version="1.0" encoding="latin1"?><d><interval begin="0" end="60" id="a" nVehContrib="1"/></d>'
starts = st.sampled_from([b"", b"\x1f\x8b\x08", b"PK\x03\x04", b"\xff\xfe", b"<", b"sep=", b"detector,link\n"])
junk = st.builds(bytes.__add__, starts, st.binary(max_size=40))


def check_measurements(data, options):
    try:
        found = read_measurements(data, options)
    except InputError:
        return
    assert found.count.shape == found.speed_kmh.shape == (len(found.start_s), len(found.detectors))
    assert found.count.size and found.interval_s >= 1 and (np.diff(found.start_s) > 0).all()
    assert not (found.count < 0).any() and not np.isinf([found.count, found.speed_kmh]).any()
    assert "".join(found.plain_csv()).startswith("time,detector,count")


@fuzz
@given(st.sampled_from(DETECTOR_FILES).flatmap(edited), options)
def test_edited_detector_tables(data, options):
    check_measurements(data, options)


@fuzz
@given(junk | damaged(LOOPS) | damaged(small_workbook()), options)
def test_damaged_detector_files(data, options):
    check_measurements(data, options)


@fuzz
@given(junk | edited("detector,link / a,1 / b,2"), st.sampled_from([read_text, read_sites]))
def test_other_files(data, reader):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(InputError):
        Path(folder, "file").write_bytes(data)
        reader(Path(folder, "file"))


@fuzz
@given(st.data(), st.sampled_from([None, "m", "mi", "coordinates"]))
def test_edited_gmns_tables(data, length_unit):
    changed = data.draw(st.sets(st.sampled_from(sorted(NETWORK)), max_size=2))
    with tempfile.TemporaryDirectory() as folder:
        for name, text in NETWORK.items():
            content = data.draw(edited(text)) if name in changed else text.replace(" / ", "\n").encode()
            Path(folder, f"{name}.csv").write_bytes(content)
        try:
            network = read_gmns(Path(folder), length_unit=length_unit)
        except InputError:
            assert changed
        else:
            assert network.model_validate_json(network.model_dump_json()).links == network.links
