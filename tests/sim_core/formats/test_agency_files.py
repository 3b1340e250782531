"""What agencies' exports mean: error codes, flags, running totals, rates, end times, dates and languages."""

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from sim_core.errors import InputError
from sim_core.formats.detectors import ReadOptions, read_measurements
from tests.sim_core.formats.test_detectors import NAN, T0, T1, assert_is_the_example, read


def series(values, step_s=300, name="count", **options):
    start = datetime(2024, 2, 13, 6)
    rows = (f"{start + timedelta(seconds=i * step_s)},A,{value}" for i, value in enumerate(values))
    return read(" / ".join([f"time,detector,{name}", *rows]), **options)


def assert_counts(found, expected):
    np.testing.assert_array_equal(found.count[:, 0], expected)


@pytest.mark.parametrize(
    ("code", "step_s"),
    [(65535, 60), (65535, 86400), (255, 60), (1023, 300), (9999, 3600), (2**32 - 1, 900), (7000, 60)],
)
def test_error_codes_are_missing(code, step_s):
    assert_counts(series([31, code, 28, 30], step_s), [31, NAN, 28, 30])


def test_a_count_that_only_looks_like_a_code_is_kept():
    assert_counts(series([900, 1023, 950]), [900, 1023, 950])
    found = series([31, 255, 28], 900)
    assert_counts(found, [31, 255, 28])
    assert "--missing" in found.notes[0]


@pytest.mark.parametrize(
    ("totals", "counts"),
    [
        ([1840200, 1840285, 1840370], [85, 85]),
        ([65400, 65485, 34, 119, 204], [85, 85, 85, 85]),
        ([999850, 999935, 20, 105], [85, 85, 85]),
        ([40000, 40085, 40170, 12, 97], [85, 85, NAN, 85]),
        ([40000, 40085, 0, 40255, 40340], [85, NAN, NAN, 85]),
        ([40000, 40085, "", 40255, 40340], [85, NAN, NAN, 85]),
        ([40000, 40085, 65535, 40255, 40340], [85, NAN, NAN, 85]),
    ],
    ids=["rises", "wraps in bits", "wraps in digits", "is reset", "drops out", "has a gap", "has a code"],
)
def test_running_totals(totals, counts):
    found = series(totals)
    assert_counts(found, counts)
    assert found.start_s[0] == 6 * 3600


def test_small_running_totals_need_a_name_or_a_flag():
    totals = range(0, 120, 10)
    assert_counts(series(totals, name="Cumulative count"), [10] * 11)
    assert "running total" in series(totals).notes[0]
    with pytest.raises(InputError, match="--count-unit"):
        series(totals, name="total_count")
    assert_counts(series(totals, name="total_count", count_unit="cumulative"), [10] * 11)


def test_multiples_show_that_a_flow_is_a_rate():
    rates = [420, 240, 480, 0, 660]
    assert_counts(series(rates, 60, "flow"), [7, 4, 8, 0, 11])
    assert_counts(series([1260, 900, 1500, 1140], 60, "volume"), [21, 15, 25, 19])
    assert "like rates" in series(rates[:4], 60, "volume").notes[0]
    with pytest.raises(InputError, match="more than a road carries"):
        series([1261, 900, 1507, 1140], 60, "volume")


@pytest.mark.parametrize(
    ("name", "sound", "wrong"),
    [
        ("error", "N", "E"),
        ("data_error_intensiteit", "0", "1"),
        ("AnzFahrzeugeStatus", "Gemessen", "Imputiert"),
        ("is_valid", "TRUE", "FALSE"),
        ("% Observed", "50", "0"),
        ("Qualité", "mesuré", "reconstitué"),
        ("count_flag", "", "suspect"),
    ],
)
def test_flagged_rows_are_missing(name, sound, wrong):
    text = f"time,detector,count,{name} / 0,A,5,{sound} / 60,A,6,{wrong}"
    assert_counts(read(text), [5, NAN])
    assert_counts(read(text, keep_imputed=True), [5, 6])


def test_a_flag_judges_only_what_it_is_named_after():
    found = read("time,detector,count,speed_kmh,speed_error / 0,A,5,50,0 / 60,A,6,60,1")
    np.testing.assert_array_equal(np.hstack([found.count, found.speed_kmh]), [[5, 50], [6, NAN]])
    found = read("time,A,A_status,B,B_status / 0,1,ok,2,ok / 60,3,failed,4,ok")
    np.testing.assert_array_equal(found.count, [[1, 2], [NAN, 4]])


def test_an_unknown_flag_gets_a_warning_whose_advice_works():
    text = "time,detector,count,QC / 0,A,5,7 / 60,A,6,9"
    assert re.search("Warning: 'QC' looks like a quality flag.*--quality-column.*--good", read(text).notes[0])
    assert_counts(read(text, quality_column="QC", good="7,8"), [5, NAN])


def test_a_speed_of_zero_beside_a_count_is_missing():
    assert np.isnan(read("Detector;Time;qPKW;qLKW;vPKW;vLKW / d;0;431;0;0;0", interval_s=3600).speed_kmh).all()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("last_day", [17, 18])
def test_midnight_closes_the_day(order, last_day):
    rows = ["2026-03-17,23:30,A,10", "2026-03-17,23:45,A,12", f"2026-03-{last_day},00:00,A,14"]
    found = read(" / ".join(["Date,End Time,detector,count", *rows[::order]]))
    assert found.time_at(found.start_s[0]) == datetime(2026, 3, 17, 23, 15)
    assert (np.diff(found.start_s).tolist(), found.count[:, 0].tolist()) == ([900, 900], [10, 12, 14])


@pytest.mark.parametrize(
    "text",
    [
        "site,date,time,count / " + " / ".join(f"A,2024-02-13,{(h + 1) % 24}:00,{h}" for h in range(24)),
        f"site,date,{','.join(f'{(h + 1) % 24}:00' for h in range(24))} / A,2024-02-13,{','.join(map(str, range(24)))}",
    ],
    ids=["rows", "columns"],
)
def test_a_day_that_finishes_with_midnight_is_stamped_at_the_ends(text):
    found = read(text)
    assert found.origin == datetime(2024, 2, 13)
    assert (found.start_s / 3600).tolist() == found.count[:, 0].tolist() == list(range(24))


def test_sumo_times_on_a_second_day():
    times = ["23:50:00", "24:00:00", "1:00:10:00", "1:00:20:00"]
    rows = (f'<interval begin="{times[i]}" end="{times[i + 1]}" id="L" nVehContrib="6"/>' for i in range(3))
    found = read(f"<detector>{''.join(rows)}</detector>")
    assert (found.interval_s, found.start_s.tolist()) == (600, [85800, 86400, 87000])


@pytest.mark.parametrize(
    ("rows", "first"),
    [
        ("240102,2,1,5 / 240102,2,2,6", "2024-01-02"),
        ("020124,Di,1,5 / 020124,Di,2,6", "2024-01-02"),
        ("240102,,1,5 / 240102,,2,6 / 240103,,1,6", "2024-01-02"),
        ("13022024,,1,5 / 13022024,,2,6", "2024-02-13"),
        ("01/02/2024,Thursday,1,5 / 01/02/2024,Thursday,2,6", "2024-02-01"),
        ("1/3/2024,,22,5 / 1/3/2024,,23,6 / 1/4/2024,,0,6", "2024-01-03"),
    ],
    ids=["weekday number", "weekday name", "one year", "year last", "slashes", "through midnight"],
)
def test_the_file_settles_the_order_of_its_dates(rows, first):
    assert read(f"date,weekday,hour,count / {rows}", detector="A").origin == datetime.fromisoformat(first)


def test_a_thirteenth_day_outranks_a_known_layout():
    header = "5 Minutes,Lane 1 Flow (Veh/5 Minutes),# Lane Points,% Observed"
    found = read(f"{header} / 12/06/2023 23:55,7,1,100 / 13/06/2023 0:00,5,1,100", detector="A")
    assert (found.origin, found.detectors) == (datetime(2023, 6, 12), ("A",))
    assert read(f"{header} / 12/06/2023 0:00,7,1,100 / 12/06/2023 0:05,5,1,100", detector="A").origin.month == 12


LAYOUTS = {
    "Dutch": f"start_meetperiode;naam_meetlocatie;aantal_voertuigen / {T0};A;10 / {T1};A;20",
    "French": f"Identifiant du capteur;Date et heure de comptage;Débit horaire / A;{T0};40 / A;{T1};80",
    "Italian": "Postazione;Data;Ora;Transiti / A;13/02/2024;07:00;10 / A;13/02/2024;07:15;20",
    "Spanish": f"id;fecha;intensidad (veh/h) / A;{T0};40 / A;{T1};80",
    "Swiss": f"MSID,ZSID,MessungDatZeit,LieferDat,AnzFahrzeuge / A,Z,{T0},2024-03-01,10 / A,Z,{T1},2024-03-01,20",
    "no known word": "Päivä;Kello;A / 13.02.2024;07:00;10 / 13.02.2024;07:15;20",
    "row numbers": f"k,time,A / 1,{T0},10 / 2,{T1},20 / 3,{T1},20",
    "weather": f"time,A,Temperature,Road / {T0},10,3,wet / {T1},20,4,dry",
    "date in the corner": "Name/Date: 2024_02_13;7:00;7:15;7:30 / A;10;20;",
    "a row for each day": "Number,Location,Latitude,Start Time,7:00,7:15 / 0970,A,-37.8,13/2/2024,10,20",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(text):
    found = read(text)
    assert (found.origin, found.detectors) == (datetime(2024, 2, 13), ("A",))
    assert (found.start_s[:2].tolist(), found.count[:2, 0].tolist()) == ([25200, 26100], [10, 20])


def test_columns_are_chosen_and_left_out():
    text = "time,site,D1Z,D1B,D2Z,D2B / 0,x,1,50,2,60 / 60,x,3,70,4,80"
    for options in ({"columns": "*z"}, {"columns": "D1Z, 5"}, {"skip_columns": "*B,site"}):
        found = read(text, **options)
        assert (found.detectors, found.count.tolist()) == (("D1Z", "D2Z"), [[1, 2], [3, 4]])
    assert read(f"{text} / 0,y,1,1,1,1", columns="D1Z").detectors == ("x/D1Z", "y/D1Z")
    with pytest.raises(InputError, match="has no column 'E\\*'"):
        read(text, columns="E*")


def test_detectors_that_are_numbered_within_their_site():
    assert read("time,site,detector,count / 0,a,1,5 / 0,b,1,6", interval_s=60).detectors == ("a/1", "b/1")


def test_one_message_names_every_missing_flag():
    text = "time,site,flow,speed / 02/01/2024 07:00,A,40,50"
    with pytest.raises(InputError) as refusal:
        read(text)
    flags = set(re.findall(r"\(--([\w-]+)\)", str(refusal.value)))
    assert flags == {"date-order", "speed-unit", "interval-s", "count-unit"}
    assert_counts(read(text, date_order="dmy", speed_unit="mph", interval_s=900, count_unit="vph"), [10])


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_parquet_is_read_and_written(tmp_path, zone):
    times = pd.DatetimeIndex([T0, T1], tz=zone)
    frame = pd.DataFrame({"site": pd.Categorical(["A", "A"]), "count": [10, 20], "speed_kmh": [1.234, None]}, times)
    frame.assign(shape=[[1], [2]]).to_parquet(tmp_path / "in")
    assert_is_the_example(found := read_measurements(tmp_path / "in"))
    found.write(tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet")["time"].tolist() == times.tolist()
    assert_is_the_example(again := read_measurements(tmp_path / "out.parquet"))
    np.testing.assert_array_equal(again.speed_kmh[:, 0], [1.234, NAN])
    with pytest.raises(InputError, match="damaged or cut short"):
        read((tmp_path / "in").read_bytes()[:-20])


CASES = [
    ("sentinel.csv", {}, 1, "2026-05-04T09:00", [31, NAN, 28, 30]),
    ("cumulative.csv", {}, 1, "2026-03-17T06:00", [85] * 11),
    ("madrid.csv", {}, 1, "2022-01-03T07:00", [300, NAN]),
    ("zurich.csv", {}, 1, "2024-01-02T07:00", [300, NAN]),
    ("ndw.csv", {}, 1, "2019-02-12T00:00", [7, 4]),
    ("midnight-end.csv", {}, 1, "2026-03-17T23:15", [10, 12, 14]),
    ("jamar.txt", {}, 2, "2024-01-03T11:30", [49, 68]),
    ("bast.csv", {"count_column": "KFZ_R1"}, 1, "2024-01-02T00:00", range(101, 125)),
    ("pems-day-first.csv", {}, 1, "2023-06-12T23:50", [9, 7, 5, 6]),
    ("muenster.csv", {}, 5, "2015-01-02T00:00", [4, 2, 0]),
    ("scats.csv", {}, 1, "2006-10-01T00:00", [86, 83]),
    ("paris.csv", {}, 1, "2021-12-02T00:00+01:00", [307, 180]),
    ("paris.csv", {"time_column": "3"}, 1, "2021-12-02T00:00+01:00", [307, 180]),
    ("darmstadt.csv", {"columns": "D??Z"}, 7, "2024-01-07T00:56", [0] * 5),
]


@pytest.mark.parametrize(("file", "options", "detectors", "start", "counts"), CASES)
def test_exports(shared_data, file, options, detectors, start, counts):
    found = read_measurements(shared_data.parent / "cases/files" / file, ReadOptions(**options))
    assert (len(found.detectors), found.time_at(found.start_s[0])) == (detectors, datetime.fromisoformat(start))
    np.testing.assert_array_equal(found.count[: len(counts), 0], counts)
