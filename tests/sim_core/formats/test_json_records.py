"""Detector readings as JSON."""

import json

import pytest

from sim_core.errors import InputError
from sim_core.formats.detectors import ReadOptions, read_measurements

ROWS = [
    {"time": f"2027-01-04T07:0{minute}:00Z", "detector": name, "count": count, "speed_kmh": speed}
    for minute, name, count, speed in [(0, "a", 30, 88.5), (0, "b", 10, -1), (5, "a", 25, 90), (5, "b", None, None)]
]
BY_TIME = [{"time": rows[0]["time"], "sensors": [{**row, "time": 1} for row in rows]} for rows in (ROWS[:2], ROWS[2:])]
NESTED = [
    {"when": {"utc": r["time"]}, "at": {"ref": r["detector"]}, "n": r["count"], "v": r["speed_kmh"]} for r in ROWS
]
MAPPING = {"time_column": "when.utc", "detector_column": "at.ref", "count_column": "n", "speed_column": "v"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (json.dumps(ROWS, indent=2), {}),
        ("\n".join(map(json.dumps, ROWS)), {}),
        (json.dumps({"version": 2, "links": [{"rel": "self"}], "data": {"items": ROWS}}), {}),
        (json.dumps(BY_TIME), {"time_column": "time"}),
        (json.dumps({"now": ROWS, "usual": ROWS[:1]}), {"sheet": "now"}),
        (json.dumps(NESTED), MAPPING | {"speed_unit": "kmh", "count_unit": "vehicles"}),
    ],
    ids=["list", "lines", "wrapped", "inherited", "chosen", "mapped"],
)
def test_objects_are_rows(text, options):
    assert "".join(read_measurements(text.encode(), ReadOptions(**options)).plain_csv()).splitlines()[1:] == [
        "2027-01-04T07:00:00+00:00,a,30,88.5",
        "2027-01-04T07:00:00+00:00,b,10,",
        "2027-01-04T07:05:00+00:00,a,25,90",
        "2027-01-04T07:05:00+00:00,b,,",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [(json.dumps(ROWS)[:-5], "line 1: the JSON is damaged"), ("[]", "is empty"), ('{"a":' * 5000, "nested too deeply")],
    ids=["cut", "empty", "deep"],
)
def test_damaged_json_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read_measurements(text.encode())


def test_a_path_may_be_text(tmp_path):
    (tmp_path / "rows.json").write_text(json.dumps(ROWS))
    assert read_measurements(str(tmp_path / "rows.json")).detectors == ("a", "b")
