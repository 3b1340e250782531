"""The same few measurements as different agencies would write them, and files that must be refused."""

import io
import re
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest

from sim_core.errors import InputError
from sim_core.formats.detectors import ReadOptions, read_measurements, read_sites

NAN = np.nan


def read(text, **options):
    data = text if isinstance(text, bytes) else text.replace(" / ", "\n").encode()
    return read_measurements(data, ReadOptions(**options))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def assert_is_the_example(found):
    """Detector A counted 10 from 07:00 and 20 from 07:15, on 13 February 2024."""
    assert (found.origin.replace(tzinfo=None), found.interval_s) == (datetime(2024, 2, 13), 900)
    assert (found.detectors, found.start_s.tolist()) == (("A",), [25200, 26100])
    assert found.count.tolist() == [[10], [20]]


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-02-13T07:00:00", "2024-02-13T07:15:00", {}),
        ("2024-02-13 07:00:00.000+01:00", "2024-02-13 07:15:00.000+01:00", {}),
        ("2024-02-13 07:00-07:00", "2024-02-13 07:15-07:00", {}),
        ("2024-02-13 07:00-07:15", "2024-02-13 07:15-07:30", {}),
        ("13/02/2024 7:00", "13/02/2024 7:15", {}),
        ("2/13/24 7:00 AM", "2/13/24 7:15 AM", {}),
        ("13.02.2024 07.00", "13.02.2024 07.15", {}),
        ("13-Feb-24 07:00", "13-Feb-24 07:15", {}),
        ('"Tue, February 13, 2024 7am"', '"Tue, February 13, 2024 7:15 a.m."', {}),
        ("202402130700", "202402130715", {}),
        ("20240213T070000Z", "20240213T071500Z", {}),
        ("1707807600", "1707808500", {}),
        ("1707807600000", "1707808500000", {}),
        ("1707804000", "1707804900", {"timezone": "Europe/Berlin"}),
        ("24/02/13 07:00", "24/02/13 07:15", {"date_order": "ymd"}),
        ("07:00", "07:15", {"date": date(2024, 2, 13)}),
        ("0700", "0715", {"date": date(2024, 2, 13), "time_unit": "hhmm"}),
        ("2024-02-13 07:15", "2024-02-13 07:30", {"stamp": "end"}),
        ("2024-02-13 07:14:59", "2024-02-13 07:29:59", {"stamp": "end"}),
        ("2024-02-13 07:01", "2024-02-13 07:17", {"stamp": "within", "interval_s": 900}),
    ],
)
def test_ways_to_write_a_time(first, second, options):
    assert_is_the_example(read(f"time,detector,count / {first},A,10 / {second},A,20", **options))


T0, T1 = "2024-02-13 07:00", "2024-02-13 07:15"
LAYOUTS = {
    "newest first": f"time,detector,count / {T1},A,20 / {T0},A,10",
    "title and total": f"Counts, by site / Start date,today,Site,all / / SITE ID|Timestamp|Total Volume"
    f" / A|{T0}|10 / A|{T1}|20 / Total||30 / End of report",
    "date and time apart": "Zählstelle;Datum;Uhrzeit;Anzahl / A;13.02.2024;07:00;10,0 / A;13.02.2024;07:15;20,0",
    "five columns of time": "Yr,M,D,HH,MM,Vol,SegmentID / 2024,2,13,7,0,10,A / 2024,2,13,7,15,20,A",
    "hour derived from the time": f"date,hour,site,count / {T0},7,A,10 / {T1},7,A,20",
    "start and end": f"from,to,sensor,vehicles / {T0},{T1},A,10 / {T1},2024-02-13 07:30,A,20",
    "start and end in four columns": "start date,start time,end date,end time,site,count"
    " / 2024-02-13,7:00,2024-02-13,7:15,A,10 / 2024-02-13,7:15,2024-02-13,7:30,A,20",
    "end only": f"end_time,sensor,vehicles / {T1},A,10 / 2024-02-13 07:30,A,20",
    "rate": f"time,detector,Flow (veh/h) / {T0},A,40 / {T1},A,80",
    "rate in a row of units": f"time,detector,flow / ,,veh/h / {T0},A,40 / {T1},A,80",
    "flow per interval": f"time,detector,Flow (Veh/15 Minutes) / {T0},A,10 / {T1},A,20",
    "lane rows": f"time,station,lane,volume / {T0},A,1,4 / {T0},A,2,6 / {T1},A,1,20 / {T1},A,2,0",
    "lane rows with a total": f"time,station,lane,volume / {T0},A,1,4 / {T0},A,all,10 / {T1},A,all,20",
    "lane columns": f"time,station,Lane 1 Count,Lane 2 Count,Lane 3 Count / {T0},A,4,6, / {T1},A,20,0,",
    "detector columns": f"time,A,Total / {T0},10,10 / {T1},20,20",
    "pandas index": f",A / {T0},10 / {T1},20",
    "detector and quantity columns": f"time,A_count,A_occupancy / {T0},10,0.1 / {T1},20,0.2",
    "time-of-day columns": "SegmentID,Date,7:00-7:15AM,7:15-7:30AM / A,02/13/2024,10,20",
    "timestamp columns": f"station,{T0},{T1} / A,10,20",
    "files joined": f"time,detector,count / {T0},A,10 / time,detector,count / {T0},A,10 / {T1},A,20",
    "WebTRIS daily": "Site Name,Report Date,Time Period Ending,Time Interval,Avg mph,Total Volume"
    " / A,13/02/2024 00:00:00,07:14:00,28,60,10 / A,13/02/2024 00:00:00,07:29:00,29,61,20",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(text):
    assert_is_the_example(read(text))


@pytest.mark.parametrize(
    ("text", "advice", "options"),
    [
        (f"{T0},A,x,10 / {T1},A,x,20", "--header", {"header": "time,detector,,count"}),
        (f"a,b,site,count / {T1},{T0},A,10 / {T1},{T1},A,20", "--time-column", {"time_column": "2"}),
        (f"time,site,n / {T0},A,10 / {T1},A,20", "--count-column", {"count_column": "3"}),
        (f"time,site,cars,trucks / {T0},A,9,1 / {T1},A,15,5", "--count-column", {"count_column": "cars+trucks"}),
        (f"time,site,count,volume / {T0},A,1,10 / {T1},A,2,20", "--count-column", {"count_column": "volume"}),
        (f"time,site,flow / {T0},A,40 / {T1},A,80", "--count-unit", {"count_unit": "vph"}),
        (f"time,site,count,speed / {T0},A,10,50 / {T1},A,20,50", "--speed-unit", {"speed_unit": "ignore"}),
        (f"time,count / {T0},10 / {T1},20", "--detector", {"detector": "A"}),
        (
            f"time,site,kind,count / {T0},A,x,4 / {T0},A,y,6 / {T1},A,x,20 / {T1},A,y,0",
            "--lane-column",
            {"lane_column": "kind"},
        ),
        (f"time,site,count / {T0},A,4 / {T0},A,6 / {T1},A,20", "--repeats", {"repeats": "sum"}),
        (f"time,site,count / {T0},A,4 / {T1},A,20 / {T0},A,10", "--repeats", {"repeats": "last"}),
        ("time,site,count / 07:00,A,10 / 07:15,A,20", "--date", {"date": "2024-02-13"}),
        ("day,time,site,count / 2024-02-13,420,A,10 / 2024-02-13,435,A,20", "--time-unit", {"time_unit": "min"}),
        ("time,site,count / 2024-02-13 7:14,A,10 / 2024-02-13 7:29,A,20", "--stamp", {"stamp": "end"}),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(text, advice, options):
    with pytest.raises(InputError, match=re.escape(f"({advice})")):
        read(text)
    assert_is_the_example(read(text, **options))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("", "no rows"),
        ("0,A,1", "--interval-s"),
        ("0,A,1 / 60,A,many", "line 3, column 'count': 'many' is not a number"),
        ("0,A,1 / 60,A,inf", "not a number"),
        ("0,A,1 / 60,,1", "line 3.*does not name a detector"),
        ("0,A,1 / ,A,1", "line 3.*must hold a time"),
        ("0,A,1 / 60,A,1,5", "line 3: has 4 cells"),
        ('0,A,1 / 60,"A,1 / 120,A,1', "line 3: a quotation mark"),
        ("0,A,1 / 60,A,1 / 120,A,1 / 190,A,1", "line 5: its time is not a whole number of 60 s"),
        ("0,A,1 / 60,A,1 / 0,B,5 / 300,B,5 / 600,B,5 / 900,B,5", "line 4: this detector never reports every 60"),
        ("45335.25,A,1 / 45335.5,A,1", "Write the times as dates"),
        ("23:00,A,1 / 23:30,A,1 / 00:00,A,1", "--date"),
        ("13/02/2024 7:00,A,1 / 02/14/2024 7:00,A,1", "line 3.*same order"),
        (f"{T0}Z,A,1 / {T1},A,1", "line 3.*no offset"),
        ("0,1.00101E+14,1 / 60,1.00101E+14,1", "lost digits"),
    ],
)
def test_refusals_name_the_place_and_the_cause(rows, cause):
    with pytest.raises(InputError, match=cause):
        read("time,detector,count / " + rows)


def test_times_of_day_that_pass_midnight_are_refused():
    with pytest.raises(InputError, match="line 4: the times pass midnight"):
        read("time,detector,count / 23:00,A,1 / 23:30,A,1 / 00:00,A,1", date="2024-02-13")


def test_day_or_month_first_is_never_guessed():
    text = "time,detector,count / 01/02/2024 00:00,A,1 / 01/02/2024 00:05,A,2"
    with pytest.raises(InputError, match="--date-order"):
        read(text)
    assert read(text, date_order="dmy").origin == datetime(2024, 2, 1)
    assert read(text, date_order="mdy").origin == datetime(2024, 1, 2)


def test_thousands_or_decimals_are_never_guessed():
    text = "time;detector;count / 0;A;1.234 / 3600;A;987"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal="comma").count[0, 0] == 1234
    assert read(text, decimal="point").count[0, 0] == 1.234
    assert read("time;detector;count;speed_kmh / 0;A;1.234;88,5 / 3600;A;987;90").count[0, 0] == 1234


def test_a_code_page_matters_only_for_names():
    text = "time,detector,count,note\n0,{},1,Straße\n60,{},2,"
    assert read(text.format("A", "A").encode("cp1252")).detectors == ("A",)
    with pytest.raises(InputError, match="--encoding"):
        read(text.format("Süd", "Süd").encode("cp1252"))
    assert read(text.format("Юг", "Юг").encode("cp1251", "replace"), encoding="cp1251").detectors == ("Юг",)


@pytest.mark.parametrize(
    ("written", "names"),
    [(("12.0", "7.0"), ("12", "7")), (("007", "7"), ("007", "7")), (("288.0", "288.5"), ("288.0", "288.5"))],
)
def test_names_that_look_like_numbers(written, names):
    rows = " / ".join(f"0,{name},1" for name in written)
    assert read(f"time,detector,count / {rows}", interval_s=60).detectors == names


def test_what_was_not_measured_is_missing():
    found = read(
        "time,detector,count,speed_mph,imputed / 0,A,,50,no / 60,A,-1,-1,no / 120,A,0,0,no / 180,A,7,50,yes"
        " / 240,A,9999,255,no / 360,A,n/a,NULL,no",
        missing=9999,
    )
    assert (found.origin, found.start_s.tolist()) == (None, [0, 60, 120, 180, 240, 360])
    np.testing.assert_array_equal(found.count[:, 0], [NAN, NAN, 0, NAN, NAN, NAN])
    np.testing.assert_array_equal(found.speed_kmh[:, 0], [80.4672, NAN, NAN, NAN, NAN, NAN])


def test_a_sum_of_lanes_is_missing_if_a_lane_is():
    found = read("time,site,lane,count,speed_kmh / 0,A,1,30,100 / 0,A,2,10,60 / 60,A,1,5,90")
    np.testing.assert_array_equal(np.hstack([found.count, found.speed_kmh]), [[40, 90], [NAN, NAN]])


def test_directions_are_not_summed():
    found = read(
        "count_point_id,direction_of_travel,year,count_date,hour,all_motor_vehicles / 5,N,2024,2024-02-13,7,1"
        " / 5,S,2024,2024-02-13,7,2 / 5,N,2024,2024-02-13,8,3 / 6,E,2024,2024-02-13,8,4"
    )
    assert (found.detectors, found.start_s.tolist()) == (("5/N", "5/S", "6"), [25200, 28800])


def test_wide_table_with_two_header_rows():
    found = read("time,A,A,B / ,count,mph,veh/h / 0,1,50,120 / 60,3,60,240")
    assert (found.detectors, found.count.tolist()) == (("A", "B"), [[1, 2], [3, 4]])
    assert found.speed_kmh[0, 0] == 80.4672


def test_a_wide_table_of_fractions_may_be_speeds():
    with pytest.raises(InputError, match="fractions"):
        read("time,773869,767541 / 0,64.4,67.6 / 300,62.7,68.5")


@pytest.mark.parametrize(
    "text",
    [
        "site,date,time,count / " + " / ".join(f"A,2024-02-13,{hour + 1}:00,{hour}" for hour in range(24)),
        "site,date,hour,count / " + " / ".join(f"A,2024-02-13,{hour + 1},{hour}" for hour in range(24)),
        f"site,date,{','.join(f'hour_{h:02}' for h in range(24))} / A,2024-02-13,{','.join(map(str, range(24)))}",
    ],
)
def test_numbered_hours_cover_one_day(text):
    found = read(text)
    assert found.origin == datetime(2024, 2, 13)
    assert (found.start_s / 3600).tolist() == found.count[:, 0].tolist() == list(range(24))


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_the_clocks_repeat(order):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = [f"2024-10-27 {clock},A,{i}" for i, clock in enumerate(clocks)]
    text = " / ".join(["time,detector,count", *rows[::order]])
    with pytest.raises(InputError, match="--timezone"):
        read(text)
    found = read(text, timezone="Europe/Berlin")
    assert found.start_s.tolist() == [5400 + 1800 * i for i in range(6)]
    assert found.count[:, 0].tolist() == list(range(6))
    assert "2024-10-27T02:00:00+01:00,A,3" in (plain := "".join(found.plain_csv()))
    assert read(plain).start_s.tolist() == found.start_s.tolist()


def test_the_hour_that_the_clocks_skip():
    text = "time,detector,count / 2024-03-31 01:00,A,1 / 2024-03-31 02:00,A,{} / 2024-03-31 03:00,A,2"
    assert read(text.format(""), timezone="Europe/Berlin").start_s.tolist() == [3600, 7200]
    with pytest.raises(InputError, match="line 3: its time does not exist"):
        read(text.format(5), timezone="Europe/Berlin")


def test_workbook_with_typed_cells_on_a_later_sheet():
    day = datetime(2024, 2, 13)
    rows = [[], [None, "Date", "Time", "Site", "Count"], [None, day, time(7), "A", 10.0]]
    rows.append([None, day, timedelta(hours=7.25, milliseconds=-2), "A", 20])
    assert_is_the_example(read(workbook(About=[["Made by the city"]], Data=rows)))
    with pytest.raises(InputError, match="--sheet"):
        read(workbook(North=rows, South=rows))
    assert_is_the_example(read(workbook(North=rows[:3], South=rows), sheet="south"))


def test_sumo_loop_output_drops_a_last_interval_that_was_cut_short():
    interval = '<interval begin="{}" end="{}" id="e1" nVehContrib="{}" flow="0" speed="{}"/>'
    rows = [("0.00", "60.00", 3, "10.00"), ("60.00", "120.00", 0, "-1.00"), ("120.00", "130.00", 1, "9.00")]
    found = read(f'<?xml version="1.0"?><detector>{"".join(interval.format(*row) for row in rows)}</detector>')
    assert (found.origin, found.interval_s, found.start_s.tolist()) == (None, 60, [0, 60])
    np.testing.assert_array_equal(np.hstack([found.count, found.speed_kmh]), [[3, 36], [0, NAN]])


def test_dfrouter_flows_sum_cars_and_lorries():
    found = read("Detector;Time;qPKW;qLKW;vPKW;vLKW / d;0;30;10;100;80 / d;5;8;0;110;0")
    assert (found.interval_s, found.start_s.tolist()) == (300, [0, 300])
    assert np.hstack([found.count, found.speed_kmh]).tolist() == [[40, 95], [8, 110]]


def test_by_link():
    found = read(
        "time,detector,count,speed_kmh / 0,a,30,100 / 0,b,10,60 / 0,c,,70 / 0,d,1,1 / 0,e,1,1 / 60,a,1,50"
    ).by_link({"a": "x", "b": "x", "c": "y", "e": "z", "silent": "z"})
    assert found.detectors == ("x", "y", "z")
    np.testing.assert_array_equal(found.count, [[40, NAN, NAN], [NAN, NAN, NAN]])
    np.testing.assert_array_equal(found.speed_kmh[0, :2], [90, 70])
    assert "'d'" in found.notes[0] and "'silent'" in found.notes[1]
    with pytest.raises(InputError, match="none of the measured detectors"):
        found.by_link({})


def test_sites(tmp_path):
    path = tmp_path / "detectors.csv"
    path.write_text("Link;Detector\n'-4#1;a\n", encoding="utf-16")
    assert [(site.id, site.link) for site in read_sites(path)] == [("a", "-4#1")]
    for rows, cause in (("a,x\na,y", "already on line 2"), ("a,x\nb,", "line 3.*must hold an id")):
        path.write_text("detector,link\n" + rows)
        with pytest.raises(InputError, match=cause):
            read_sites(path)


@pytest.mark.parametrize(
    "text",
    [
        "time,detector,count\n" + "".join(f"{i},d{i},1\n" for i in range(1000)),
        "time" + "".join(f",d{i}" for i in range(1000)) + "\n0,1" * 1000,
        "time,detector,count" + "," * 2000 + "\n0,a,1" * 1000,
        "," * 1_000_001,
    ],
    ids=["long", "wide", "short rows", "one line"],
)
def test_a_small_file_cannot_ask_for_a_huge_table(text):
    with pytest.raises(InputError, match="over the limit"):
        read_measurements(text.encode(), ReadOptions(interval_s=1), max_bytes=2**20)


def test_spellings_of_a_name_are_one_detector_unless_they_report_together():
    found = read("time,detector,count / 0,NORD.,1 / 60,Nord,2 / 120,Nord,3 / 0,e1,4 / 0,E1,5")
    assert (found.detectors, found.count[:, 1].tolist()) == (("E1", "Nord", "e1"), [1, 2, 3])
    assert "'NORD.' was read as 'Nord'" in found.notes[0]


def test_data_above_the_header_is_not_skipped_as_a_title():
    with pytest.raises(InputError, match="line 1 looks like data"):
        read(f"2024-02-13 06:45,A,5 / time,detector,count / {T0},A,10 / {T1},A,20")


def test_a_spreadsheet_s_number_for_a_day_is_not_taken_for_seconds():
    with pytest.raises(InputError, match="format the column as dates"):
        read_measurements(b"time,detector,count\n46401.291667,a,30\n", ReadOptions(interval_s=300))
